"""A cycle of stochastic steps, one for each chunk of the data, with no learning rate."""

import math

import torch

from torch_lbfgs.closures.sampler import Sampler
from torch_lbfgs.curvature.whitening import Whitening
from torch_lbfgs.objective.surrogate import Surrogate

# What the running means of the gradient, the loss and g'P g keep at each step. One chunk's own
# would make the length of the steps leap about.
_INERTIA = 0.7
# A cycle's first step is Polyak's times this, over passes * sqrt(chunks). Its noise grows with
# the number of steps. The number was fitted to the held-out loss in benchmarks/fine_tuning.
_RATE = 19.0
# The curvature is measured at the first step, at this one, and then ever more rarely: each check
# costs a call, and the curvature changes most at first.
_SECOND_CHECK, _CHECK_SPACING = 32, 4
# The steps of a cycle add up to at most this many times the parameters' norm, unless they are
# within this share of the measured parabola's.
_ROAM, _SAFE = 4.0, 0.25
# The first check goes so many times the parameters' norm, since a log-loss flattens with distance.
# It has so many tries to come within this factor of the parabola's minimum.
_FIRST_MOVE, _TRIES, _TRUSTED = 2, 6, 4
# f - f* as a share of the examples' spread, as it was on the problems of that benchmark.
_SPREAD = 0.7
# Of a network's norm, in one step. One chunk can be learned by heart, so its parabola may allow
# steps that leave the network dead.
_MOST = 0.5
# A parabola's slope grows by twice its bend over the step, and a straight rise's by once.
_STRAIGHT = 1.25


class Cycle:
    """Steps along -P m, with m the running mean of the chunks' gradients g.

    The length is a multiple of Polyak's, (f - f*) / g'P g, which would bring a chunk's loss f to
    its least value f* if it were linear (Loizou and others, "Stochastic Polyak step-size for SGD",
    2021). It falls in a straight line to nothing, so that the noise averages out. No step passes
    the minimum of the parabola that a second call on a chunk shows.

    A loss may hold any constant, so only differences can tell f - f*. It is the larger of two
    estimates. By one, f* lies below the start by a multiple of the first parabola's fall. The other
    is the spread of the examples' losses, which shows in how the chunks differ: a square or a
    log-likelihood spreads about as far as it stands above f*.

    Attributes:
        late_loss: The chunks' mean loss over the second half of the cycle.
        spread: The second of those estimates.
        left: The share of its passes that it has yet to spend.
    """

    def __init__(self, inner: Surrogate, whitening: Whitening) -> None:
        """``inner`` starts with the full loss and its gradient, and is moved."""
        self.inner, self.whitening = inner, whitening
        self._momentum, self._direction = inner.point.free_g.clone(), inner.space.zeros()
        self._loss = self._least = inner.point.loss
        self.spread, self._last = 0.0, (inner.point.loss, math.inf)
        self._gPg = (1 - _INERTIA) * whitening.learn_(inner.point.free_g.clone()).item()
        self._longest, self._next_check = math.inf, 0
        self.late_loss, self.left = 0.0, 1.0

    def run(self, passes: float, number: int, lr: float, seed: int, most: float = _MOST) -> None:
        """Spend at most so many passes, with ``lr`` times the usual steps.

        Cycles have a ``number`` from 1. No step is longer than ``most`` times a network's weights.
        A loss that is not finite ends a cycle.
        """
        inner, sampler, steps, late = self.inner, self.inner.sampler, 0, 0.0
        with sampler.one_by_one(seed):
            budget, step = passes * sampler.whole, 0.0
            rate = lr * _RATE / (passes * math.sqrt(sampler.count))
            while sampler.spent + sampler.largest <= budget:
                sampler.move_on()
                if not math.isfinite(sum(inner.propose_on_chunk(self._direction, step))):
                    return
                inner.adopt()
                self._learn(sampler)
                if not (steps or self._start(budget, number)):
                    return
                excess = max(self._loss - self._least, self.spread)
                step = rate * excess / (self._gPg + inner.space.tiny)
                while steps >= self._next_check and sampler.spent + 2 * sampler.largest <= budget:
                    if not self._check(step, steps):
                        return
                steps, self.left = steps + 1, 1 - sampler.spent / budget
                step = self.left * min(step, self._limit(passes * sampler.count, most))
                if self.left < 0.5:
                    late += sampler.weight
                    self.late_loss += (inner.point.loss - self.late_loss) * sampler.weight / late

    def _start(self, budget: float, number: int) -> bool:
        """Find the first parabola, which each cycle leaves shorter. Say if that worked."""
        sampler = self.inner.sampler
        step = _FIRST_MOVE * self._norm_step(1.0) / number**2
        for _ in range(_TRIES):
            self._longest = math.inf
            if sampler.spent + 2 * sampler.largest > budget or not self._check(step, 0):
                return False
            self._longest = min(self._longest, _TRUSTED * step)
            is_far = self._rises_straight(step)
            if 1 / _TRUSTED <= self._longest / step < _TRUSTED and not is_far:
                break
            step = min(2 * self._longest, step / 3 if is_far else math.inf)
        self._least = self._loss - number * self._longest * self._gPg
        return True

    def _rises_straight(self, step: float) -> bool:
        """Such a loss passes for a parabola at any distance, but for its slope at the trial."""
        point, trial, direction = self.inner.point, self.inner.trial, self._direction
        first, last = self.inner.space.measure([(point.g, direction), (trial.g, direction)])
        rise = trial.loss - point.loss
        return rise > 0 and step * (last - first) < _STRAIGHT * (rise - step * first)

    def _norm_step(self, least: float) -> float:
        """The step that is as long as the parameters, or as ``least`` if they are all 0."""
        x, direction, space = self.inner.point.x, self._direction, self.inner.space
        xx, dd = space.measure([(x, x), (direction, direction)])
        return math.sqrt((xx or least) / (dd + space.tiny))

    def _learn(self, sampler: Sampler) -> None:
        """Set the direction from a new chunk."""
        point, share = self.inner.point, sampler.weight * sampler.count / sampler.whole
        g = torch.mul(point.free_g, share, out=self._direction)  # a small chunk counts for less
        self._momentum.lerp_(g, 1 - _INERTIA)
        (before, fewest), self._last = self._last, (point.loss, sampler.examples)
        spread = abs(point.loss - before) * math.sqrt(min(fewest, sampler.examples))
        self._loss += (1 - _INERTIA) * min(share, 1) * (point.loss - self._loss)
        self.spread += (1 - _INERTIA) * (share * _SPREAD * spread - self.spread)
        self._gPg += (1 - _INERTIA) * (self.whitening.learn_(g).item() - self._gPg)
        self.whitening.apply(self._momentum, -1.0, out=self._direction)

    def _limit(self, steps: float, most: float) -> float:
        """The longest step. One parabola says little of a network whose weights change wholly."""
        norm = self._norm_step(0.0)
        roaming = max(_SAFE * self._longest, 2 * _ROAM / steps * norm)
        is_limited = norm and self.inner.space.is_network
        return min(self._longest, roaming, most * norm if is_limited else math.inf)

    def _check(self, step: float, steps: int) -> bool:
        """Measure the curvature along the direction, on the same chunk. Say if that worked."""
        inner, direction, step = self.inner, self._direction, min(step, 2 * self._longest)
        slope, mean_slope = inner.space.measure(
            [(inner.point.g, direction), (self._momentum, direction)]
        )
        change, _ = inner.propose_on_chunk(direction, step)
        bend = max(change - step * slope, inner.noise, inner.space.tiny)
        self._longest = -mean_slope * step * step / (2 * bend)
        if self._longest >= step / 4:  # or else the parabola was fitted too far out
            self._next_check = max(_CHECK_SPACING * steps, _SECOND_CHECK)
        return math.isfinite(change) and self._longest > 0
