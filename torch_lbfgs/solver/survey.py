"""What is left to gain at a point where the method has stalled.

A stall at a minimum looks just like one on badly scaled variables, and the method's own model
cannot tell them apart, since it is the model that has failed. So the curvature is measured afresh,
by finite differences of the gradient. Nothing here depends on how the run began.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torch_lbfgs.objective.objective import Objective

BALANCING_PROBES = 7  # each halves the logarithm of the imbalance between the variables
DIRECTIONS = 16
ATTEMPTS = 5  # at finding a direction's length
# Earlier directions are kept, to restore the conjugacy that rounding loses, if they are this small.
_KEPT_NUMBERS = 2**22
# A probe is our own experiment, so one that leaves the loss's domain is no fault of the user's.
_DOMAIN_ERRORS = (ValueError, ArithmeticError)


@dataclass
class Survey:
    """The Newton step, as far as the probes could find it.

    Attributes:
        step: Approximately -inv(B) g, with B the Hessian.
        gain: The fall in loss that the step promises, g'inv(B)g / 2.
        negligible: A gain that rounding explains.
        scales: Approximately the inverse of B's diagonal, over its largest entry.
        saturated: Which variables the loss hardly feels, even over a move of their own size.
        directions: How many directions were measured.
        complete: Whether the budget allowed all the probes.
    """

    step: Tensor
    gain: float
    negligible: float
    scales: Tensor
    saturated: Tensor
    directions: int
    complete: bool

    @property
    def at_minimum(self) -> bool:
        return self.gain <= self.negligible and (self.complete or self.directions > 0)


def survey(objective: Objective) -> Survey:
    return _Surveyor(objective).run()


class _Surveyor:
    def __init__(self, objective: Objective) -> None:
        self.objective, self.space, self.point = objective, objective.space, objective.point
        # A variable that its gradient presses against a bound stays there.
        self.held = self.point.to_bound.logical_not() if objective.box else None
        (extent,) = self.space.measure(peaks=[self.point.x])
        # A probe goes further than this only where the slope is seen to hold.
        self.near = objective.eps**0.25 * max(extent, 1.0)
        self.floor = 0.0  # the loss that rounding x alone accounts for
        self._responses = torch.full_like(self.point.x, math.inf)
        self.generator = torch.Generator().manual_seed(0)

    @property
    def rise(self) -> float:
        """The s'y that probes aim for: half of the digits above rounding."""
        root = math.sqrt(self.objective.eps)
        return max(root * abs(self.point.loss), self.floor / root, self.space.limits[0])

    def run(self) -> Survey:
        probes = min(BALANCING_PROBES, self.objective.calls_left // 3)
        lengths = self._balance(int(probes))
        saturated = self._responses.mul_(self.point.x.abs()) < self.rise
        (longest,) = self.space.measure(peaks=[lengths])
        scales = lengths.div_(longest).square_().clamp_(min=self.space.limits[0] ** 0.75)
        step, gain, directions, complete = self._solve(scales, longest)
        loss = abs(self.point.loss)
        tolerance = math.sqrt(self.objective.eps) * loss / 30
        # The loss of a fit rounds more coarsely than a plain sum: each residual carries an error.
        scatter = min(math.sqrt(self.floor * loss), loss / 1000)
        negligible = max(tolerance, self.objective.noise, scatter) + 10 * self.floor
        return Survey(step, gain, negligible, scales, saturated, directions, complete)

    def _balance(self, probes: int) -> Tensor:
        """Return a length for each variable, over which they all raise the loss alike.

        This is Ruiz's equilibration, with the Hessian's rows sampled by random products (Bradley
        and Murray, "Matrix-free approximate equilibration", 2011).
        """
        objective, x, g = self.objective, self.point.x, self.point.g
        root, eps = math.sqrt(objective.eps), objective.parameters.coarsest_eps
        lengths = x.abs().mul_(math.sqrt(eps))
        for index in range(probes):
            if index == 1:
                lengths.masked_fill_(lengths == 0, root * self.near)
            _, y = self._probe(jitter(x, self.generator).mul_(lengths))
            rises = y.abs_().mul(lengths)
            (total,) = self.space.measure([(y, lengths)])
            if not math.isfinite(total):
                lengths.mul_(root)
                continue
            self._responses = (y / lengths).mul_(x.abs()).add_(g.abs())
            if index == 0:  # this probe was in proportion to the rounding of x
                self.floor = eps * total / 4
            rises.addcmul_(g.abs(), lengths, value=root)
            ratios = rises.reciprocal_().mul_(self.rise / self.space.dimension)
            # The last probes are averaged, since each is a noisy sample.
            lengths.mul_(
                ratios.pow_(0.5 if index < BALANCING_PROBES - 2 else 0.3).clamp_(max=1 / root)
            )
            lengths = lengths.where(y < g.abs() / 2, lengths.clamp(max=self.near))
            lengths = torch.maximum(lengths, x.abs().mul_(4 * eps))
        return lengths.masked_fill_(lengths == 0, root * self.near)

    def _solve(self, scales: Tensor, longest: float) -> tuple[Tensor, float, int, bool]:
        """Preconditioned conjugate directions on B step = -g, one probe for each."""
        space = self.space
        wanted = min(space.dimension, DIRECTIONS)
        kept = max(min(wanted, _KEPT_NUMBERS // space.dimension), 1)
        S, Y = space.zeros(kept), space.zeros(kept)  # each pair scaled so that s'y = 1
        residual, step = self._free(self.point.g.neg()), space.zeros()
        gain, found = 0.0, 0
        while found < wanted:
            (peak,) = space.measure(peaks=[p := residual * scales.sqrt()])
            if not peak:
                break
            p.div_(peak).mul_(scales.sqrt()).mul_(longest)
            space.combine(1.0, p, -space.dots(Y, p), S, p)
            measured = self._measure(p, residual, S, Y)
            if measured is None:
                return step, gain, found, False
            s, y, sy, fall = measured
            if not math.isfinite(sy):
                return step, math.inf, found, True
            found += 1
            if not sy > max(space.eps * abs(fall), space.limits[0]):
                # No minimum lies this way. The probe itself is as much as can be promised.
                step.add_(s, alpha=math.copysign(1, fall))
                gain += abs(fall) + abs(sy) / 2
                break
            step.add_(s, alpha=fall / sy)
            gain += fall / sy * fall / 2
            residual.sub_(y, alpha=fall / sy)
            torch.mul(s, sy**-0.5, out=S[found % kept])
            torch.mul(y, sy**-0.5, out=Y[found % kept])
        return step, gain, found, True

    def _measure(
        self, p: Tensor, residual: Tensor, S: Tensor, Y: Tensor
    ) -> tuple[Tensor, Tensor, float, float] | None:
        """Probe along p at a fitting length. Return s, y, s'y and s'residual, if calls allow."""
        space = self.space
        length, short, long = 1.0, 0.0, math.inf
        for _ in range(ATTEMPTS):
            if self.objective.calls_left < 2:  # one is for the step itself
                return None
            s, y = self._probe(p)
            overlap = -space.dots(S, y)
            space.combine(1.0, s, overlap, S, s)
            space.combine(1.0, y, overlap, Y, y)
            sy, fall, size = space.measure([(s, y), (s, residual)], [s])
            factor = self._correction(sy, fall, size)
            if 0.1 < factor < 10:
                return s, y, sy, fall
            short, long = (length, long) if factor > 1 else (short, length)
            if short and long < math.inf:  # the loss is far from quadratic, so bisect
                factor = math.sqrt(short * long) / length
            torch.mul(s if math.isfinite(sy) else p, factor, out=p)
            length *= factor
        return s, y, math.nan, fall

    def _correction(self, sy: float, fall: float, size: float) -> float:
        """By how much to lengthen a probe that showed this curvature and slope."""
        root = math.sqrt(self.objective.eps)
        if not math.isfinite(sy):
            return root
        if not size:  # lost in the rounding of x, or no direction is left
            return 1.0
        factor = min(math.sqrt(self.rise / (abs(sy) + root * abs(fall) or math.ulp(0))), 1 / root)
        return factor if sy < abs(fall) / 2 else min(factor, max(self.near / size, 1))

    def _probe(self, move: Tensor) -> tuple[Tensor, Tensor]:
        """Return the move that was made and the change in the gradient, until the next probe."""
        self.objective.propose(self._free(move), 1.0, _DOMAIN_ERRORS)
        trial = self.objective.trial
        self.objective.parameters.read(trial.x_views)
        return trial.x.sub_(self.point.x), self._free(trial.g.sub_(self.point.g))

    def _free(self, vector: Tensor) -> Tensor:
        return vector if self.held is None else vector.masked_fill_(self.held, 0)


def jitter(like: Tensor, generator: torch.Generator) -> Tensor:
    """Random signs, with sizes that vary so that like variables never cancel exactly."""
    draws = torch.empty(like.shape, dtype=like.dtype, device="cpu")
    draws.uniform_(-0.5, 0.5, generator=generator)
    return draws.add_(draws.sign(), alpha=0.75).to(like.device)
