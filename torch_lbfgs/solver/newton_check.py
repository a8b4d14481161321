"""What is left to gain at a point where the method has stalled.

A stall at a minimum looks just like one on badly scaled variables, and the method's own model
cannot tell them apart, since it is the model that has failed. So the curvature is measured afresh,
by finite differences of the gradient, under the rule of ``near.py``.
"""

import math
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torch_lbfgs.linalg.kernels import combine
from torch_lbfgs.objective.objective import Objective, relative_noise
from torch_lbfgs.solver import near

BALANCING_PROBES = 7  # every second one mirrors the one before
# The most that a Newton check measures. That covers a fit, and keeps a network's ending cheap.
DIRECTIONS = 16
ATTEMPTS = 5  # at finding a direction's length
# Earlier directions are kept, to restore the conjugacy that rounding loses, if they are this small.
_KEPT_NUMBERS = 2**22


@dataclass
class NewtonCheck:
    """The Newton step, as far as the probes could find it.

    Attributes:
        step: Approximately -inv(B) g, with B the Hessian, less its flat directions.
        promise: The fall in loss that the step promises, g'inv(B)g / 2.
        negligible: A fall that rounding explains.
        scales: Approximately the inverse of B's diagonal, over its largest entry.
        saturated: Which variables have a true slope, but too slight to matter over their own size.
        complete: Whether the budget allowed all the probes.
        at_minimum: The verdict.
    """

    step: Tensor
    promise: float
    negligible: float
    scales: Tensor
    saturated: Tensor
    complete: bool
    at_minimum: bool


def slight_share(eps: float) -> float:
    """The share of the loss that is not worth going on for."""
    return max(math.sqrt(eps) / 30, relative_noise(eps))


def newton_check(objective: Objective) -> NewtonCheck:
    return _Checker(objective).run()


class _Checker:
    def __init__(self, objective: Objective) -> None:
        self.objective, self.space, self.point = objective, objective.space, objective.point
        self.size = objective.measure_extent() or 1.0
        # What the rounding of x can add to the loss: a bound, and an estimate.
        self.floor = self.zero = 0.0
        self.is_partial = False  # whether some weights act too faintly to be measured near

    @property
    def rise(self) -> float:
        """The s'y that probes aim for: half of the digits above rounding."""
        root = math.sqrt(self.objective.eps)
        return max(root * abs(self.point.loss), self.floor / root, self.space.tiny)

    def run(self) -> NewtonCheck:
        lengths, flat, saturated = self._balance()
        (longest,) = self.space.measure(max_norms=[lengths])
        shares = lengths.div_(longest)
        left_out = flat | (self.point.to_bound == 0) if self.objective.box else flat
        step, promise, complete = self._solve(shares.masked_fill(left_out, 0), longest)
        scales = shares.square_().clamp_(min=self.space.tiny**0.75)
        loss = abs(self.point.loss)
        tolerance = slight_share(self.objective.eps) * loss
        negligible = tolerance + 10 * self.floor
        # Where there are too many directions to measure, the floor may hide a long descent.
        sure = self.space.dimension <= DIRECTIONS or loss <= self.zero or promise <= tolerance
        sure &= not self.is_partial
        at_minimum = complete and sure and (promise <= negligible or loss <= 10 * self.floor)
        return NewtonCheck(step, promise, negligible, scales, saturated, complete, at_minimum)

    def _balance(self) -> tuple[Tensor, Tensor, Tensor]:
        """Return lengths over which all variables raise the loss alike, the flat and the saturated.

        A length may be far longer than the probes that it is estimated from.
        """
        objective, space, x, g = self.objective, self.space, self.point.x, self.point.free_g
        eps, draws = objective.parameters.coarsest_eps, torch.Generator().manual_seed(0)
        usual = self.size * math.sqrt(math.sqrt(eps) / space.dimension)
        lengths, smooth = x.abs().mul_(math.sqrt(eps)), space.zeros()
        flat = saturated = torch.zeros_like(x, dtype=torch.bool)
        faint = ~flat
        for index in range(0, int(min(BALANCING_PROBES, objective.calls_left // 3)), 2):
            move = near.jitter(x, draws).mul_(lengths.clamp(max=near.NEAR * self.size))
            s, y = near.probe(objective, move)
            sy, total = space.measure([(s, y), (y.abs(), move.abs())])
            if not math.isfinite(total):
                lengths.mul_(math.sqrt(eps))
                continue
            if index == 0:  # this probe was in proportion to the rounding of x
                self.floor, self.zero = eps * total / 3, eps * sy
            if index + 1 < BALANCING_PROBES:
                y = y.clone()
                smooth.add_(near.smoothness(g, y, near.probe(objective, move.neg_())[1]))
            flat = near.is_flat(smooth, g, y, self.rise / self.size)
            faint &= y.abs() * usual < self.rise / space.dimension / near.HOLDS**2
            response = (y / move).abs_().mul_(x.abs()).add_(g.abs()).mul_(x.abs())
            saturated = ~flat & (g != 0) & (response < self.rise)
            lengths.masked_fill_(lengths == 0, math.sqrt(eps) * usual)
            lengths = near.rebalanced(lengths, x, g, y, self.rise / space.dimension, eps)
            lengths = lengths.clamp(max=usual).where(flat | space.is_network, lengths)
        if space.is_network:
            self.is_partial = space.measure(max_norms=[g * (faint & ~flat)])[0] > 0
        return lengths.masked_fill_(lengths == 0, math.sqrt(eps) * usual), flat, saturated

    def _solve(self, shares: Tensor, longest: float) -> tuple[Tensor, float, bool]:
        """Preconditioned conjugate directions on B step = -g, one probe for each."""
        space = self.space
        free = (shares > 0).to(shares)
        wanted = min(round(space.measure([(free, free)])[0]), DIRECTIONS)
        kept = max(min(wanted, _KEPT_NUMBERS // space.dimension), 1)
        S, Y = space.zeros(kept), space.zeros(kept)  # each pair scaled so that s'y = 1
        residual, step, promise = self.point.free_g.neg(), space.zeros(), 0.0
        for found in range(wanted):
            (largest,) = space.measure(max_norms=[p := residual * shares])
            if not largest:
                break
            p.div_(largest).mul_(shares).mul_(longest)
            combine(1.0, p, -space.dots(Y, p), S, p)
            measured = self._measure(p, residual, S, Y)
            if measured is None:
                return step, promise, False
            s, y, sy, fall, fits = measured
            if not math.isfinite(sy):
                return step, math.inf, True
            noise = self.objective.eps * abs(self.point.loss)
            length, gain = map(float, near.newton_along(*_numbers(sy, fall, self.rise, noise)))
            step.add_(s, alpha=length)
            stretch = (s / shares).where(shares > 0, 0).div_(longest)
            sDs = self.rise * space.measure([(stretch, stretch)])[0] / space.dimension
            hides_more = near.is_too_narrow(*_numbers(sy, sDs, self.rise), eps=self.objective.eps)
            # Where the terms of the loss cancel, what seems flat may be lost in rounding.
            is_lost = sy < self.rise / near.HOLDS**2 and self.floor > self.objective.resolution
            is_known = fits and not (is_lost or (hides_more and found + 1 < wanted))
            promise += gain if is_known else math.inf
            if not sy > max(space.eps * abs(fall), space.tiny):  # no minimum lies this way
                break
            residual.sub_(y, alpha=fall / sy)
            torch.mul(s, sy**-0.5, out=S[found % kept])
            torch.mul(y, sy**-0.5, out=Y[found % kept])
        return step, promise, True

    def _measure(
        self, p: Tensor, residual: Tensor, S: Tensor, Y: Tensor
    ) -> tuple[Tensor, Tensor, float, float, bool] | None:
        """Probe along p, if calls allow. Return s, y, s'y, s'residual and if the length fits."""
        objective, space, reach = self.objective, self.space, near.NEAR * self.size
        is_fit = not space.is_network
        p.mul_(reach / max(*space.measure(max_norms=[p]), reach))
        for _ in range(ATTEMPTS):
            if objective.calls_left < 2:  # one is for the step itself
                return None
            s, y = near.probe(objective, p)
            overlap = -space.dots(S, y)
            combine(1.0, s, overlap, S, s)
            combine(1.0, y, overlap, Y, y)
            sy, fall, size = space.measure([(s, y), (s, residual)], [s])
            numbers = _numbers(sy, fall, reach / size if size else math.inf, self.rise)
            factor = float(near.lengthening(*numbers, eps=objective.eps, may_go_far=is_fit))
            if fits := 1 / near.HOLDS < factor < near.HOLDS:
                break
            torch.mul(s if math.isfinite(sy) else p, factor, out=p)
        return s, y, sy, fall, fits


def _numbers(*values: float) -> Any:
    """The formulas take tensors, for the sake of the batched loop."""
    return torch.tensor(values, dtype=torch.float64, device="cpu").unbind()
