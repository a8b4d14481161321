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
from torch_lbfgs.physics.solving.basis import Unknowns
from torch_lbfgs.physics.solving.data import Data
from torch_lbfgs.physics.solving.readings import Sensors
from torch_lbfgs.physics.solving.sample import Part, Sampler
from torch_lbfgs.physics.solving.triangle import Triangle, floor_for

# For each column: the rows that a fit starts with, that check it, and that one check may add.
_FITTED, _CHECKED, _ADDED = 2, 3, 0.3
_FEWEST_ROWS, _FOR_LAYERS = 256, 1024  # the second is for a fit that looks for thin ones
_MOST_CHECKS = 6
_NEARLY = 1.5  # two residuals are as good as each other within this factor
_HALVINGS = 2
_PULL = 3e-3  # standard deviations, by which the readings may still want to move the answer
_STRAYING = 0.1  # a step toward noisy readings may leave this residual, for the next to cancel


class Rows(NamedTuple):
    """A part's J and r, both times the ``scales``. Without discounts, they would be ``whole``."""

    part: Part
    J: Tensor
    r: Tensor
    scales: Tensor
    whole: Tensor


class Fit:
    """One factorisation, and all the steps that it serves.

    Args:
        only_looks: It will take no step, so it needs less damping against the model's rounding.

    Attributes:
        fitted: The rows of the terms that have regions, with J as it was at first and r as it is.
        fresh: Points that it has never fitted.
        before, size: The root of the loss on the fitted rows, at first and now.
        least: What the linearised terms promise for that.
        excess: How many times worse the fresh points were.
        step: All that it has moved.
        stuck_at: If it leaves this share of the loss, that counts as the most harmful of residuals.
    """

    stuck_at = 1.0

    def __init__(
        self,
        basis: Unknowns,
        sampler: Sampler,
        sensors: Sequence[Sensors],
        only_looks: bool = False,
    ) -> None:
        self.basis, self.sampler, self._origin = basis, sampler, basis.read()
        self._unit = max(basis.subspace.size, _FOR_LAYERS if only_looks else _FEWEST_ROWS)
        self._damped = basis.damped()
        first = sampler.draw(_FITTED * self._unit)
        self.fitted = self._linearised(sampler.discounted([*first, *sampler.grown(first)]))
        eps = basis.subspace.space.eps / (10 if only_looks else 1)
        equation = Triangle(floor_for([rows.J for rows in self.fitted], eps), self._damped)
        for rows in self.fitted:
            equation.add(rows.J, rows.r)
        self.data = Data(sensors, basis, sampler, equation, self.loose_moves, only_looks)
        self.triangle, self.before = self.data.triangle, self.size
        self.step, self._pull, self._gap = 0 * self._damped, 0 * self._damped, math.inf

    @property
    def size(self) -> float:
        return float(torch.cat([rows.r for rows in self.fitted]).norm().nan_to_num(math.inf))

    @property
    def has_settled(self) -> bool:
        return self.data.has_settled(self.step)

    @property
    def has_converged(self) -> bool:
        """Whether linearising again would gain nothing."""
        return self._gap <= _NEARLY * self.least and self.has_settled

    @property
    def gain(self) -> float:
        """How many times the residual has fallen. A move toward the readings is a gain too."""
        return self.before / (self.size or 1) if self.has_settled else math.inf

    def run(self) -> bool:
        """Return False if it has found nothing better. The correction is then as it was."""
        step = self._checked_step()
        bound = _NEARLY * max(self.before, self.least, _STRAYING * self.data.is_soft)
        for halvings in range(_HALVINGS + 1):
            if halvings:
                self._go(step / 2**halvings)
            while self._gap > _NEARLY * self.least and self._chord_step():
                pass
            if self.size <= bound < math.inf:
                return True
        self.basis.write(self._origin)
        return False

    def next_step(self) -> Tensor:
        """Newton's, with the equation's old Jacobian."""
        gradient = sum(rows.r @ rows.J for rows in self.fitted) + self._pull
        gradient = gradient + self.triangle.floor**2 * self.basis.damped()
        return self.triangle.inverse_times(gradient[:, None])[:, 0]

    def loose_moves(
        self, triangle: Triangle, others: Tensor, count: int, also: Sequence[Part] = ()
    ) -> Tensor:
        """Return random moves that change the loss's root by 1, as columns.

        They are long in the directions that the terms hardly fix. One that fresh points see and the
        fitted ones did not has only slipped between them, so fresh points measure them.

        Args:
            others: The triangle's rows that are not the equation's.
            also: More points that measure them.
        """
        floor = triangle.floor[:, None]
        moves = triangle.inverse_root_times(self.sampler.stream.normal(floor.expand(-1, count)))
        fresh = linearised(self.basis, self.sampler, [*self.sampler.draw(self._unit), *also])
        effects = [rows.J @ moves for rows in fresh]
        # Making their effects orthogonal keeps a few such moves from swamping the rest.
        factor = torch.linalg.qr(torch.cat([*effects, others @ moves, floor * moves]), mode="r").R
        return torch.linalg.solve_triangular(factor, moves, upper=True, left=False)

    def weighted(self, rows: Rows, residuals: Sequence[Tensor]) -> Tensor:
        """Other values of these rows' residuals, weighted as they are."""
        counted = self.sampler.counted(rows.part, residuals)
        return self.basis.subspace.flat(unweighted(counted)) * rows.scales

    def _linearised(self, sample: Sequence[Part]) -> list[Rows]:
        return list(linearised(self.basis, self.sampler, sample))

    def _checked_step(self) -> Tensor:
        """Take the step of least squares, with more rows for as long as fresh points need them."""
        sampler, last, linear = self.sampler, math.inf, [*self.fitted]
        for checks_left in reversed(range(_MOST_CHECKS)):
            step, floor = self.triangle.solution()[0], self.triangle.floor
            left = [floor * (step - self._damped), *(rows.r - rows.J @ step for rows in linear)]
            self.least = float(torch.cat(left).norm())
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
                self._go(step)
                self.excess = max(fresh / self.size, 1) if self.size else 1
                if is_last or self.excess <= _NEARLY:
                    break
                self.basis.write(self._origin)
            for rows in self._linearised(worst):
                self.fitted.append(rows)
                linear.append(rows)
                self.triangle.add(rows.J, rows.r)
            last = fresh
        return step

    def _chord_step(self) -> bool:
        """Return whether another is worth it."""
        before, held = self._gap, (self.step, self.fitted, self._pull)
        self._go(self.step + self.next_step())
        if not self._gap < before:
            (self.step, self.fitted, self._pull), self._gap = held, before
            self.basis.write(self._origin, self.step)
        return self._gap < before / _NEARLY

    def _go(self, step: Tensor) -> None:
        """Also find the gap: the residual, or if readings pull harder, their like of it."""
        self.basis.write(self._origin, step)
        found = self.sampler.evaluate([rows.part for rows in self.fitted])
        self.fitted = [
            rows._replace(r=self.weighted(rows, residuals))
            for rows, (_, residuals) in zip(self.fitted, found, strict=True)
        ]
        self.step, self._pull, self._gap = step, self.data.gradient(step), self.size
        if self.data.blocks:
            pull = self.triangle.length(self.next_step())
            self._gap = max(self._gap, pull * min(self.least / (_PULL * self.data.level), 1))


def linearised(basis: Unknowns, sampler: Sampler, sample: Sequence[Part]) -> Iterator[Rows]:
    for part, residuals in sampler.evaluate(sample):
        plain = unweighted(sampler.counted(part, residuals))
        r = basis.subspace.flat(plain)
        scales = sampler.scales(part, residuals).to(r.device)
        bands = [band for _, band in basis.subspace.bands(plain)]
        J = bands[0] if len(bands) == 1 else torch.cat(bands)
        whole = sampler.scales(part._replace(discounts=torch.ones_like(part.shares)), residuals)
        yield Rows(part, J.mul_(scales[:, None]), r * scales, scales, whole.to(r.device))
