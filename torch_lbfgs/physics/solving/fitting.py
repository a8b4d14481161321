"""Newton's method for the correction: least squares on the terms, linearised where they stand.

The damping is at the level of rounding, so a fit is free to do anything between its points. Fresh
points show where it has, and the worst of them join the fit, until none are much worse.
"""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torch_lbfgs.physics.linearised import unweighted
from torch_lbfgs.physics.solving.basis import Basis
from torch_lbfgs.physics.solving.sample import Part, Sampler
from torch_lbfgs.physics.solving.triangle import Triangle

# For each column: the rows that a fit starts with, that check it, and that one check may add.
_FITTED, _CHECKED, _ADDED = 2, 3, 0.3
_FEWEST_ROWS = 256
_MOST_CHECKS = 6
_NEARLY = 1.5  # two residuals are as good as each other within this factor
# The root of the damping, as a share of the largest column, and at least so many epsilons.
_FLOOR, _EPSILONS = 3e-14, 10
_HALVINGS = 2


class Rows(NamedTuple):
    """A part's J and r, both times the ``scales``, of which the ``discounts`` are a factor."""

    part: Part
    J: Tensor
    r: Tensor
    scales: Tensor
    discounts: Tensor


class Fit:
    """One factorisation, and all the steps that it serves.

    Args:
        only_looks: It will take no step, so it needs less damping against the model's rounding.

    Attributes:
        fitted: The rows, with J as it was at first and r as it is now.
        fresh: Points that it has never fitted.
        before, size: The root of the loss on the fitted rows, at first and now.
        least: What the linearised terms promise for that.
        excess: How many times worse the fresh points were.
    """

    def __init__(self, basis: Basis, sampler: Sampler, only_looks: bool = False) -> None:
        self.basis, self.sampler, self._origin = basis, sampler, basis.read()
        self._unit = max(basis.subspace.size, _FEWEST_ROWS)
        first = sampler.draw(_FITTED * self._unit)
        self.fitted = list(self._linearised(sampler.discounted([*first, *sampler.grown(first)])))
        squares = torch.stack([rows.J.norm(dim=0) for rows in self.fitted]).norm(dim=0)
        share = max(_FLOOR, (1 if only_looks else _EPSILONS) * basis.subspace.space.eps)
        floor = share * squares.nan_to_num(0, 0).max().clamp(min=1e-100)
        self.triangle, self.before = Triangle(floor.expand_as(squares), basis.damped()), self.size
        for rows in self.fitted:
            self.triangle.add(rows.J, rows.r)

    @property
    def size(self) -> float:
        return float(torch.cat([rows.r for rows in self.fitted]).norm().nan_to_num(math.inf))

    @property
    def has_converged(self) -> bool:
        """Whether linearising again would gain nothing."""
        return self.size <= _NEARLY * self.least

    def run(self) -> bool:
        """Return False if it has found nothing better. The correction is then as it was."""
        step = self._checked_step()
        bound = _NEARLY * max(self.before, self.least)
        for halvings in range(1, _HALVINGS + 1):
            if not self.size <= bound:
                self._go(self._origin, step / 2**halvings)
        while not self.has_converged and self._chord_step():
            pass
        if not (is_better := self.size <= bound < math.inf):
            self.basis.write(self._origin)
        return is_better

    def next_step(self) -> Tensor:
        """Newton's, with the old Jacobian."""
        gradient = sum(rows.r @ rows.J for rows in self.fitted)
        gradient = gradient + self.triangle.floor**2 * self.basis.damped()
        return self.triangle.inverse_times(gradient[:, None])[:, 0]

    def loose_moves(self, count: int) -> Tensor:
        """Take no step, and return random moves that change the loss's root by 1, as columns.

        They are long in the directions that the terms hardly fix. One that fresh points see and the
        fitted ones did not has only slipped between them, so fresh points measure them.
        """
        floor = self.triangle.floor[:, None]
        moves = self.triangle.inverse_root_times(
            self.sampler.stream.normal(floor.expand(-1, count))
        )
        effects = [rows.J @ moves for rows in self._linearised(self.sampler.draw(self._unit))]
        # Making their effects orthogonal keeps a few such moves from swamping the rest.
        factor = torch.linalg.qr(torch.cat([*effects, floor * moves]), mode="r").R
        return torch.linalg.solve_triangular(factor, moves, upper=True, left=False)

    def weighted(self, rows: Rows, residuals: Sequence[Tensor]) -> Tensor:
        """Other values of these rows' residuals, weighted as they are."""
        counted = self.sampler.counted(rows.part, residuals)
        return self.basis.subspace.flat(unweighted(counted)) * rows.scales

    def _linearised(self, sample: Sequence[Part]) -> Iterator[Rows]:
        subspace = self.basis.subspace
        for part, residuals in self.sampler.evaluate(sample):
            plain = unweighted(self.sampler.counted(part, residuals))
            r = subspace.flat(plain)
            scales, discounts = self.sampler.scales(part, residuals).to(r.device)
            bands = [band for _, band in subspace.bands(plain)]
            J = bands[0] if len(bands) == 1 else torch.cat(bands)
            yield Rows(part, J.mul_(scales[:, None]), r * scales, scales, discounts)

    def _checked_step(self) -> Tensor:
        """Take the step of least squares, with more rows for as long as fresh points need them."""
        sampler, last = self.sampler, math.inf
        for checks_left in reversed(range(_MOST_CHECKS)):
            step, self.least = self.triangle.solution()
            self.basis.write(self._origin, step)
            self.fresh = sampler.draw(_CHECKED * self._unit)
            losses = sampler.losses(self.fresh)
            worst, own, rest = sampler.largest(self.fresh, losses, _ADDED / _CHECKED)
            # Only the worst can matter as outliers, and those are told by the residual at first.
            self.basis.write(self._origin)
            worst = sampler.discounted(worst)
            fresh = rest + sum(
                float(each @ p.discounts) for each, p in zip(own, worst, strict=True)
            )
            fresh, is_last = math.sqrt(fresh), not (checks_left and self.least < math.inf)
            # A step that is wild between the points spoils a nonlinear term on them too, so a
            # residual above the promise is taken as the equation's own only once it stops falling.
            if is_last or fresh <= _NEARLY * self.least or last / _NEARLY < fresh:
                self._go(self._origin, step)
                self.excess = max(fresh / self.size, 1) if self.size else 1
                if is_last or self.excess <= _NEARLY:
                    break
                self.basis.write(self._origin)
            for rows in self._linearised(worst):
                self.fitted.append(rows)
                self.triangle.add(rows.J, rows.r)
            last = fresh
        return step

    def _chord_step(self) -> bool:
        """Return whether another is worth it."""
        here, fitted, before = self.basis.read(), self.fitted, self.size
        self._go(here, self.next_step())
        if not self.size < before:
            self.basis.write(here)
            self.fitted = fitted
        return self.size < before / _NEARLY

    def _go(self, origin: Sequence[Tensor], step: Tensor) -> None:
        self.basis.write(origin, step)
        found = self.sampler.evaluate([rows.part for rows in self.fitted])
        self.fitted = [
            rows._replace(r=self.weighted(rows, residuals))
            for rows, (_, residuals) in zip(self.fitted, found, strict=True)
        ]
