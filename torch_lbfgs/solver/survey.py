"""What is left to gain at a point where the method has stalled.

A stall at a minimum looks just like one on badly scaled variables, and the method's own model
cannot tell them apart, since it is the model that has failed. So the curvature is measured afresh,
by finite differences of the gradient. Nothing here depends on how the run began.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torch_lbfgs.objective.objective import Objective, relative_noise

BALANCING_PROBES = 7  # each halves the logarithm of the imbalance between the variables
DIRECTIONS = 16
ATTEMPTS = 5  # at finding a direction's length
# Earlier directions are kept, to restore the conjugacy that rounding loses, if they are this small.
_KEPT_NUMBERS = 2**22


@dataclass
class Survey:
    """The Newton step, as far as the probes could find it.

    Attributes:
        step: Approximately -inv(B) g, with B the Hessian.
        promise: The fall in loss that the step promises, g'inv(B)g / 2.
        negligible: A fall that rounding explains.
        scales: Approximately the inverse of B's diagonal, over its largest entry.
        saturated: Which variables the loss hardly feels, even over a move of their own size.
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


def survey(objective: Objective) -> Survey:
    return _Surveyor(objective).run()


class _Surveyor:
    def __init__(self, objective: Objective) -> None:
        self.objective, self.space, self.point = objective, objective.space, objective.point
        # What the rounding of x can add to the loss: a bound, and an estimate.
        self.floor = self.zero = 0.0
        self._responses = torch.full_like(self.point.x, math.inf)
        self._felt = torch.ones_like(self.point.x, dtype=torch.bool)
        self.generator = torch.Generator().manual_seed(0)

    @property
    def rise(self) -> float:
        """The s'y that probes aim for: half of the digits above rounding."""
        root = math.sqrt(self.objective.eps)
        return max(root * abs(self.point.loss), self.floor / root, self.space.tiny)

    def run(self) -> Survey:
        probes = min(BALANCING_PROBES, self.objective.calls_left // 3)
        lengths = self._balance(int(probes))
        saturated = self._responses.mul_(self.point.x.abs()) < self.rise
        # The length of a variable that has no effect has grown without limit.
        longest, overall = self.space.measure(max_norms=[lengths * self._felt, lengths])
        longest = longest or overall
        shares = lengths.div_(longest).clamp_(max=1)
        step, promise, complete = self._solve(shares, longest)
        scales = shares.square_().clamp_(min=self.space.tiny**0.75)
        loss = abs(self.point.loss)
        tolerance = slight_share(self.objective.eps) * loss
        negligible = tolerance + 10 * self.floor
        # Where there are too many directions to measure, the floor may hide a long descent.
        sure = self.space.dimension <= DIRECTIONS or loss <= self.zero or promise <= tolerance
        at_minimum = complete and sure and (promise <= negligible or loss <= 10 * self.floor)
        return Survey(step, promise, negligible, scales, saturated, complete, at_minimum)

    def _balance(self, probes: int) -> Tensor:
        """Return a length for each variable, over which they all raise the loss alike.

        This is Ruiz's equilibration, with the Hessian's rows sampled by random products (Bradley
        and Murray, "Matrix-free approximate equilibration", 2011).
        """
        objective, x, g = self.objective, self.point.x, self.point.g
        root, eps = math.sqrt(objective.eps), objective.parameters.coarsest_eps
        lengths, from_zero = x.abs().mul_(math.sqrt(eps)), root**1.5 * max(objective.extent, 1.0)
        for index in range(probes):
            if index == 1:
                lengths.masked_fill_(lengths == 0, from_zero)
            s, y = probe(objective, jitter(x, self.generator).mul_(lengths))
            (sy,) = self.space.measure([(s, y)])
            rises = y.abs_().mul(lengths)
            (total,) = self.space.measure([(y, lengths)])
            if not math.isfinite(total):
                lengths.mul_(root)
                continue
            self._responses = (y / lengths).mul_(x.abs()).add_(g.abs())
            if index == 0:  # this probe was in proportion to the rounding of x
                self.floor, self.zero = eps * total / 4, eps * sy
            self._felt = rises.addcmul_(g.abs(), lengths, value=root) > 0
            ratios = rises.reciprocal_().mul_(self.rise / self.space.dimension)
            lengths.mul_(ratios.sqrt_().clamp_(max=1 / root))
            lengths = torch.maximum(lengths, x.abs().mul_(4 * eps))
        return lengths.masked_fill_(lengths == 0, from_zero)

    def _solve(self, shares: Tensor, longest: float) -> tuple[Tensor, float, bool]:
        """Preconditioned conjugate directions on B step = -g, one probe for each."""
        space = self.space
        wanted = min(space.dimension, DIRECTIONS)
        kept = max(min(wanted, _KEPT_NUMBERS // space.dimension), 1)
        S, Y = space.zeros(kept), space.zeros(kept)  # each pair scaled so that s'y = 1
        residual, step = self.point.free_g.neg(), space.zeros()
        promise, found = 0.0, 0
        while found < wanted:
            (largest,) = space.measure(max_norms=[p := residual * shares])
            if not largest:
                break
            p.div_(largest).mul_(shares).mul_(longest)
            space.combine(1.0, p, -space.dots(Y, p), S, p)
            measured = self._measure(p, residual, S, Y)
            if measured is None:
                return step, promise, False
            s, y, sy, fall = measured
            if not math.isfinite(sy):
                return step, math.inf, True
            found += 1
            if not sy > max(space.eps * abs(fall), space.tiny):
                # No minimum lies this way. The probe itself is as much as can be promised.
                step.add_(s, alpha=math.copysign(1, fall))
                promise += abs(fall) + abs(sy) / 2
                break
            step.add_(s, alpha=fall / sy)
            promise += fall / sy * fall / 2
            residual.sub_(y, alpha=fall / sy)
            torch.mul(s, sy**-0.5, out=S[found % kept])
            torch.mul(y, sy**-0.5, out=Y[found % kept])
        return step, promise, True

    def _measure(
        self, p: Tensor, residual: Tensor, S: Tensor, Y: Tensor
    ) -> tuple[Tensor, Tensor, float, float] | None:
        """Probe along p at a fitting length. Return s, y, s'y and s'residual, if calls allow."""
        space = self.space
        for _ in range(ATTEMPTS):
            if self.objective.calls_left < 2:  # one is for the step itself
                return None
            s, y = probe(self.objective, p)
            overlap = -space.dots(S, y)
            space.combine(1.0, s, overlap, S, s)
            space.combine(1.0, y, overlap, Y, y)
            sy, fall, size = space.measure([(s, y), (s, residual)], [s])
            factor = self._correction(sy, fall, size)
            if 0.1 < factor < 10:
                return s, y, sy, fall
            torch.mul(s if math.isfinite(sy) else p, factor, out=p)
        return s, y, math.nan, fall

    def _correction(self, sy: float, fall: float, size: float) -> float:
        """By how much to lengthen a probe that showed this curvature and slope."""
        root = math.sqrt(self.objective.eps)
        if not math.isfinite(sy):
            return root
        if not size:  # lost in the rounding of x, or no direction is left
            return 1.0
        return min(math.sqrt(self.rise / (abs(sy) + root * abs(fall) or math.ulp(0))), 1 / root)


def probe(objective: Objective, move: Tensor) -> tuple[Tensor, Tensor]:
    """Return the move that was made and the change in the gradient, until the next call."""
    point, trial = objective.point, objective.trial

    def free(vector: Tensor) -> Tensor:  # a variable that is pressed against a bound stays there
        return vector.masked_fill_(point.to_bound.logical_not(), 0) if objective.box else vector

    objective.propose(free(move), 1.0)
    objective.parameters.read(trial.x_views)
    return trial.x.sub_(point.x), free(trial.g.sub_(point.g))


def jitter(like: Tensor, generator: torch.Generator) -> Tensor:
    """Random signs, with sizes that vary so that like variables never cancel exactly."""
    draws = torch.empty(like.shape, dtype=like.dtype, device="cpu")
    draws.uniform_(-0.5, 0.5, generator=generator)
    return draws.add_(draws.sign(), alpha=0.75).to(like.device)
