"""How much the readings count beside the equation, how noisy they are, and whether they agree.

The fit minimises |equation|^2 + level^2 (|misfit / noise|^2 + |roughness / its size|^2). If the
level is too high, the equation bends to fit the noise. If it is as low as the residual that the
basis cannot cancel, that residual steers the coefficients. So it lies well between.
"""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from torch_lbfgs.physics.solving.readings import Block
from torch_lbfgs.physics.solving.triangle import Triangle

_SLACK = 30  # where there is room, the level is so many times the residual that is left
# Readings that count for this share of a condition hardly bend the equation. An unknown field has
# directions that the basis can barely form, so it needs the second.
_RIGID = 3e-5, 1e-3
_REACH = 10  # units, over which a coefficient may move before the damping holds it back
# That residual is sought by lowering the readings' weight. Above the last, they may bend it freely.
_SHARES, _BENDING = [1 / 30**step for step in range(11)], 1e-3
_SETTLED, _MOST_ROUNDS = 0.03, 8  # of estimating the noise
_FEWEST_SPARE = 0.1  # degrees of freedom, below which readings show nothing of their noise
_ROUGHER, _RUNGS, _HOPELESS = 3, 24, 20  # the last is in units of -2 log likelihood
_BENDS = 1, 2, 4, 8, 16, 32  # how many ways each test of a pattern looks at
_UNLIKELY = 4  # standard deviations, at which a misfit is not put down to chance
_LOUDER, _SYSTEMATIC = 1.2, 4  # and the ratios below which it does not matter


class Weighing:
    """Sets each block's scale, and its noise where that is not stated.

    Args:
        anchor: Damps the coefficients' moves, which keeps those that nothing determines in place.
        rough: The roughness of the unknown fields. Its noise is the least that it may be given.

    Attributes:
        triangle: Of the equation and all the blocks.
        spare, misfits: For each block of data, its degrees of freedom, and the noise that it shows.
        expected: For each whose misfit is more than noise explains, what that would have been.
    """

    def __init__(
        self,
        equation: Triangle,
        data: Sequence[Block],
        stated: Sequence[float | None],
        anchor: Block,
        rough: Block | None,
    ) -> None:
        self._equation, self._data, self._anchor, self._rough = equation, data, anchor, rough
        self._stated = list(stated)
        for block, noise in zip(data, stated, strict=True):
            misfit = block.misfit(0 * equation.floor)
            block.noise = math.sqrt(misfit / block.count) if noise is None else noise
        self._least = self._least_residual()
        self._smoothest = rough.noise if rough else 0.0
        self._settle()
        self.expected = {at: stated[at] for at in range(len(data)) if self._is_louder(at)}
        for at in self.expected:  # the standard errors then follow the misfit
            self._stated[at], data[at].noise = None, self.misfits[at]
        if self.expected:
            self._settle()
        for at in (at for at, noise in enumerate(stated) if noise is None and not rough):
            if (noise := self._noise_if_systematic(at)) is not None:
                self.expected[at] = noise

    def _least_residual(self) -> float:
        """Lower the readings' weight until they are not what the equation's residual is due to."""
        start, before = 0 * self._equation.floor, math.inf
        size = max((max(b.most * b.misfit(start) ** 0.5, 0.01) for b in self._data), default=0)
        for share in _SHARES:
            for block in self._data:
                block.scale = share * block.most
            left = self._equation.misfit(joined(self._equation, self._data).solution()[0])
            if left > share * size or (share < _BENDING and left > before / 3):
                break
            before = left
        return min(before, 3 * left if size else left)

    def _settle(self) -> None:
        self.level = math.inf
        for _ in range(_MOST_ROUNDS):
            level = self._level()
            if 0.1 < level / self.level < 10:
                return
            self.level, self._anchor.scale = level, level / _REACH
            base = joined(self._equation, [self._anchor])
            self._fit(self._with_roughness(base, self._rough) if self._rough else base)

    def _level(self) -> float:
        """From the residual that is left, and the level at which readings would be conditions."""
        low = max(self._least, 1e-100)
        if not (noisy := [size for each in self._data if (size := each.most * each.noise) > low]):
            return _SLACK * low
        middle, rigid = math.sqrt(low * min(noisy)), _RIGID[bool(self._rough)] * min(noisy)
        return max(rigid, middle / 10, min(_SLACK * low, middle / 2))

    def _with_roughness(self, base: Triangle, rough: Block) -> Triangle:
        """Choose its size by marginal likelihood. Among sizes that are as likely, take the most."""
        scores: list[float] = []
        while len(scores) < _RUNGS and not (scores and scores[-1] > min(scores) + _HOPELESS):
            rough.scale = self.level / (self._smoothest * _ROUGHER ** len(scores))
            scores.append(self._fit(joined(base, [rough])))
        limit = min(scores) + 1
        at = max(at for at, score in enumerate(scores) if not score > limit)
        beyond = (limit - scores[at]) / (scores[at + 1] - scores[at]) if scores[at + 1 :] else 0
        rough.noise = self._smoothest * _ROUGHER ** (at + beyond)
        rough.scale = self.level / rough.noise
        return joined(base, [rough])

    def _fit(self, base: Triangle) -> float:
        """Estimate the noise, and return -2 times the log likelihood of the data."""
        for _ in range(_MOST_ROUNDS):
            for block in self._data:
                block.scale = (
                    min(self.level / block.noise, block.most) if block.noise else block.most
                )
            self.triangle = joined(base, self._data)
            self._step, least = self.triangle.solution()
            self.spare = [_spare(self.triangle, each) for each in self._data]
            self.misfits = [
                math.sqrt(block.misfit(self._step) / spare) if spare > _FEWEST_SPARE else 0.0
                for block, spare in zip(self._data, self.spare, strict=True)
            ]
            change = 0.0
            for block, stated, noise in zip(self._data, self._stated, self.misfits, strict=True):
                if stated is None:
                    old, new = (max(x, self.level / block.most) for x in (block.noise, noise))
                    block.noise, change = noise, max(change, abs(math.log(new / old)))
            if not change > _SETTLED:
                break
        squares = least**2 - base.solution()[1] ** 2 + sum(b.scale**2 * b.rest for b in self._data)
        widths = sum(each.count * math.log(self.level / each.scale) for each in self._data)
        return squares / self.level**2 + 2 * (self.triangle.log_volume - base.log_volume + widths)

    def _is_louder(self, at: int) -> bool:
        """A chi-squared test against the stated noise."""
        ratio, spare = self.misfits[at] * self._data[at].scale / self.level, max(self.spare[at], 1)
        is_unlikely = ratio > _LOUDER and _deviations(ratio**2, spare, math.inf) > _UNLIKELY
        return is_unlikely and self._stated[at] is not None

    def _noise_if_systematic(self, at: int) -> float | None:
        """F tests of whether the misfit lies in the ways that the equation bends most easily."""
        block, spare = self._data[at], self.spare[at]
        if not block.noise > _SLACK * self._least / block.most:
            return None
        ways = torch.linalg.eigh(_hat(self.triangle, block)).eigenvectors.flip(1)
        explained = ((block.r - block.J @ self._step) @ ways).square().cumsum(0).tolist()
        fitted, misfit, found = round(block.count - spare), block.misfit(self._step), []
        for more in _BENDS:
            if fitted + more <= len(explained) and more <= spare / 2:
                share = explained[fitted + more - 1]
                variance = max(misfit - share, 1e-300) / (spare - more)
                ratio = share / more / variance
                if ratio > _SYSTEMATIC and _deviations(ratio, more, spare - more) > _UNLIKELY:
                    found.append(math.sqrt(variance))
        return min(found, default=None)


def joined(triangle: Triangle, blocks: Sequence[Block]) -> Triangle:
    triangle = triangle.copy()
    for each in blocks:
        triangle.add(each.scale * each.J, each.scale * each.r)
    return triangle


def _hat(triangle: Triangle, block: Block) -> Tensor:
    """How a block's fitted values follow its readings."""
    whitened = triangle.whitened(block.scale * block.J.T).nan_to_num(0, 0, 0)
    return whitened.T @ whitened


def _spare(triangle: Triangle, block: Block) -> float:
    """The expected sum of squares that the fit leaves of unit noise in a block's rows."""
    hat = _hat(triangle, block)
    return max(block.count - float(2 * hat.trace() - hat.square().sum()), 0.0)


def _deviations(ratio: float, above: float, below: float) -> float:
    """Paulson's normal approximation to the F distribution with those degrees of freedom."""
    a, b, root = 2 / (9 * above), 2 / (9 * below), ratio ** (1 / 3)
    return ((1 - b) * root - (1 - a)) / math.sqrt(a + b * root**2)
