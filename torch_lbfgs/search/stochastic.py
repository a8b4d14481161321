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
# the number of steps. The number was fitted to the held-out loss in benchmarks/few_passes.py.
_BOLDNESS = 19.0
# The curvature is measured at the first step, at this one, and then ever more rarely: each check
# costs a call, and the curvature changes most at first.
_SECOND_CHECK, _CHECK_SPACING = 32, 4
# The steps of a cycle add up to at most this many times the parameters' norm, unless they are
# within this share of the measured parabola's.
_ROAM, _SAFE = 4.0, 0.25


class Cycle:
    """Steps along -P m, with m the running mean of the chunks' gradients g.

    The length is a multiple of Polyak's, f / g'P g, which would bring a chunk's loss f to zero if
    it were linear (Loizou and others, "Stochastic Polyak step-size for SGD", 2021). It falls in a
    straight line to nothing, so that the noise averages out. Zero may be far below the true
    minimum, so no step passes the minimum of the parabola that a second call on a chunk shows.

    Attributes:
        late_loss: The chunks' mean loss over the second half of the cycle.
        left: The share of its passes that it has yet to spend.
    """

    def __init__(self, inner: Surrogate, whitening: Whitening) -> None:
        """``inner`` starts with the full loss and its gradient, and is moved."""
        self.inner, self.whitening = inner, whitening
        self._momentum, self._direction = inner.point.free_g.clone(), inner.space.zeros()
        self._loss = abs(inner.point.loss)
        self._gPg = whitening.learn_(inner.point.free_g.clone()).item()
        self._longest, self._next_check = math.inf, 0
        self.late_loss, self.left = 0.0, 1.0

    def run(self, passes: float, seed: int, share: float) -> None:
        """Spend at most so many passes, as the last ``share`` of a cycle that was cut short.

        A loss that is not finite ends it.
        """
        inner, sampler, steps, late = self.inner, self.inner.sampler, 0, 0.0
        with sampler.one_by_one(seed):
            budget, step = passes * sampler.whole, 0.0
            boldness = share**2 * _BOLDNESS / (passes * math.sqrt(sampler.count))
            while sampler.spent + sampler.largest <= budget:
                sampler.move_on()
                if not math.isfinite(sum(inner.propose_on_chunk(self._direction, step))):
                    return
                inner.adopt()
                step = boldness * self._learn(sampler)
                while steps >= self._next_check and sampler.spent + 2 * sampler.largest <= budget:
                    if not self._check(step, steps):
                        return
                steps, self.left = steps + 1, 1 - sampler.spent / budget
                step = self.left * min(step, self._limit(passes * sampler.count))
                if self.left < 0.5:
                    late += sampler.weight
                    self.late_loss += (inner.point.loss - self.late_loss) * sampler.weight / late

    def _learn(self, sampler: Sampler) -> float:
        """Set the direction from a new chunk, and return Polyak's step."""
        point, share = self.inner.point, sampler.weight * sampler.count / sampler.whole
        g = torch.mul(point.free_g, share, out=self._direction)  # a small chunk counts for less
        self._momentum.lerp_(g, 1 - _INERTIA)
        self._loss = _INERTIA * self._loss + share * abs(point.loss)
        self._gPg = _INERTIA * self._gPg + self.whitening.learn_(g).item()
        self.whitening.apply(self._momentum, -1.0, out=self._direction)
        return self._loss / (self._gPg + self.inner.space.tiny)

    def _limit(self, steps: float) -> float:
        """The longest step. One parabola says little of a network whose weights change wholly."""
        x, direction, space = self.inner.point.x, self._direction, self.inner.space
        xx, dd = space.measure([(x, x), (direction, direction)])
        by_norm = 2 * _ROAM / steps * math.sqrt(xx / (dd + space.tiny))
        return min(self._longest, max(_SAFE * self._longest, by_norm))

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
