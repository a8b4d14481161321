"""The part that readings and coefficients take in one fit."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

import torch
from torch import Tensor

from torch_lbfgs.linalg.tensors import real_view
from torch_lbfgs.physics.solving.basis import Unknowns
from torch_lbfgs.physics.solving.gauge import GAUGE
from torch_lbfgs.physics.solving.readings import Block, Finding, Sensors, linearised, misfits
from torch_lbfgs.physics.solving.roughness import loosest
from torch_lbfgs.physics.solving.sample import Sampler
from torch_lbfgs.physics.solving.triangle import Triangle
from torch_lbfgs.physics.solving.weighing import Weighing, joined

_FAINT = 1e-4  # a direction in which noise is a smaller share of the variance is left out
_FIRM = 1e-3  # a weight on its roughness, under which a field counts as known
_MOST_FIELDS = 8


class Data:
    """Linearises the readings, and joins them to the equation.

    Args:
        loose_moves: That of ``Fit``, for a triangle and the rows in it that are not the equation's.
        only_looks: The readings then count as conditions do.

    Attributes:
        triangle: Of all the rows.
        rows: Those that are not the equation's, with their scales.
        uncertain: Those rows, each times the share of its width that noise or roughness fills.
        level: The residual that one standard deviation counts for.
    """

    def __init__(
        self,
        sensors: Sequence[Sensors],
        basis: Unknowns,
        sampler: Sampler,
        equation: Triangle,
        loose_moves: Callable[[Triangle, Tensor, int], Tensor],
        only_looks: bool,
    ) -> None:
        self._basis, self._sampler = basis, sampler
        self.sensors = [each for each in sensors if each.weight]
        self.blocks = self._linearised(self.sensors)
        self._anchor = Block(J := basis.coefficient_rows(), 0 * J[:, 0], 0.0, len(J))
        self._rough: list[tuple[Sensors, Block]] = []
        self.triangle, self.level, self._unknowns = equation, 0.0, 0.0
        self.findings: list[Finding] = []
        if only_looks:
            self.blocks = [replace(each, scale=each.most) for each in self.blocks]
            self.triangle = joined(equation, self.blocks) if self.blocks else equation
        elif self.blocks or len(J):
            self._weigh(equation, self._find_unknown_fields(equation, loose_moves))
        blocks = self._with_roughness = [*self.blocks, *(block for _, block in self._rough)]
        self.rows = torch.cat([each.scale * each.J for each in (self._anchor, *blocks)])
        self.uncertain = torch.cat([J[:0], *(self._share(b) * b.scale * b.J for b in blocks)])

    @property
    def has_unknown_field(self) -> bool:
        return bool(self._rough)

    @property
    def is_soft(self) -> bool:
        """Whether noise or roughness decides how much any rows count."""
        return self.has_unknown_field or any(self._share(each) > 1 / 2 for each in self.blocks)

    def gradient(self, step: Tensor) -> Tensor:
        """Of half these rows' squares, as the model stands after that step."""
        anchor, kinds = self._anchor, [*zip(self.sensors, self.blocks, strict=True), *self._rough]
        gradient = -(anchor.scale**2) * (anchor.J @ step) @ anchor.J
        found = list(misfits([each for each, _ in kinds], self._sampler.like))
        for (_, block), r in zip(kinds, found, strict=True):
            gradient += block.scale**2 * self._basis.subspace.gradient(
                real_view(r).square().sum() / 2
            )
        return gradient

    def has_settled(self, step: Tensor) -> bool:
        """Whether a step is within the noise, so that the Jacobian before it is as good as new."""
        changes = (
            self._share(b) * b.scale * float((b.J @ step).norm()) for b in self._with_roughness
        )
        return math.hypot(*changes) <= self.level * max(1, self._unknowns / 4) ** 0.5

    def spread(self) -> Tensor:
        """As columns: independent moves that noise may cause, or that roughness leaves open."""
        whitened = self.triangle.whitened(self.uncertain.T)
        if not whitened.shape[1]:
            return whitened
        shares, ways = torch.linalg.eigh((whitened.T @ whitened).nan_to_num(0, 0, 0))
        ways = ways[:, shares > _FAINT * shares[-1]]
        return self.level * self.triangle.inverse_root_times(whitened @ ways)

    def guesses(self) -> Tensor:
        """As columns: how the answer would change if a coefficient's guess did by its unit."""
        pairs = zip(self.sensors, self.blocks, strict=True)
        holding = self._anchor, *(block for each, block in pairs if each.name == GAUGE)
        rows = torch.cat([each.scale * each.J for each in holding])
        return self.triangle.inverse_times(rows.T @ (rows @ self._anchor.J.T))

    def without_noise(self, moves: Tensor) -> Tensor:
        """Take from loose moves what only noise or roughness would account for."""
        return moves - self.triangle.inverse_times(self.uncertain.T @ (self.uncertain @ moves))

    def _share(self, block: Block) -> float:
        """Of the width that the fit allows these rows, which is their noise unless that is tiny."""
        return block.scale * block.noise / self.level if self.level else 0.0

    def _weigh(self, equation: Triangle, rough: Block | None) -> None:
        stated = [each.stated for each in self.sensors]
        weighing = Weighing(equation, self.blocks, stated, self._anchor, rough)
        self.triangle, self.level = weighing.triangle, weighing.level
        self._unknowns = sum(each.count for each in self.blocks) - sum(weighing.spare)
        self.findings = [
            Finding(
                each.name, each.rows, each.noise, weighing.misfits[at], weighing.expected.get(at)
            )
            for at, each in enumerate(self.sensors)
        ]
        if rough:
            for _, block in self._rough:
                block.scale, block.noise = rough.scale, rough.noise

    def _linearised(self, sensors: Sequence[Sensors]) -> list[Block]:
        return linearised(sensors, self._basis.subspace, self._sampler.like, self._sampler.stream)

    def _find_unknown_fields(
        self, equation: Triangle, loose_moves: Callable[[Triangle, Tensor, int], Tensor]
    ) -> Block | None:
        """Return the roughness of them all."""
        sampler, rows = self._sampler, self._anchor.J[:0]
        may_have = bool(sampler.fields) and any(each.rows > 1 for each in self.sensors)
        for _ in range(_MOST_FIELDS * may_have):
            triangle = joined(equation, [Block(rows, 0 * rows[:, 0], 0.0, len(rows), scale=1.0)])
            rough = loosest(
                sampler.fields,
                self._basis.subspace,
                partial(loose_moves, triangle, rows),
                self._anchor.count,
                sampler.like,
                sampler.stream,
            )
            if rough is None or rough.noise is None:
                break
            (block,) = self._linearised([rough])
            self._rough.append((rough, replace(block, noise=rough.noise)))
            rows = torch.cat([rows, block.J * _FIRM / rough.noise])
        if not self._rough:
            return None
        blocks = [block for _, block in self._rough]
        J, r = (torch.cat(each) for each in zip(*((b.J, b.r) for b in blocks), strict=True))
        return Block(J, r, 0.0, len(r), noise=blocks[0].noise)
