"""Finding directions on samples of the data, and testing them on all of it."""

import math

from torch import Tensor

from torch_lbfgs.objective.objective import Objective
from torch_lbfgs.objective.point import Pair
from torch_lbfgs.objective.surrogate import Surrogate
from torch_lbfgs.search.base import Failure
from torch_lbfgs.search.line import LineSearch, along
from torch_lbfgs.search.pace import Pace
from torch_lbfgs.storage.stateful import keys

# As (one chunk in so many, closure calls): the samples of the first iteration, and of later ones.
# Longer runs on a sample fit its noise.
_OPENING = ((32, 30), (8, 20))
_PARTS, _CALLS = 8, 7
# A larger sample than one chunk in so many saves nothing.
_FEWEST_PARTS = 3
# If the full loss accepts less than this much of a sample's move, the samples are too small.
_LEAST_DAMPING = 0.1
_RESERVE = 2  # passes kept for the search on the full loss


class SubsampledSearch(LineSearch):
    """A line search whose direction, if the closure offers samples, is a short run on one.

    That run also teaches the model its curvature. Only the search on the full loss accepts a
    point, so poor samples cost time and never the answer. They then grow, until the search is
    the plain one.

    Attributes:
        turn: How many samples have been used.
        parts: A sample is one chunk in so many.
        damping: The share of a sample's move that is tried first.
    """

    saved = keys("turn", "parts", "damping", line="pace")

    def reset(self) -> None:
        super().reset()
        self.turn, self.parts, self.damping = 0, _PARTS, 1.0

    def begin(self, changed: bool, on_batches: bool) -> None:
        super().begin(changed, on_batches)
        if changed and self.parts < _PARTS:
            self.parts, self.damping = _PARTS, 1.0

    def advance(self, objective: Objective) -> Pair | Failure:
        samples = objective.closure.samples
        parts = min(self.parts, samples.count) if samples else 0
        if parts < _FEWEST_PARTS or objective.calls_left <= _RESERVE:
            return super().advance(objective)
        opening = self.turn == 0
        direction = self._move_on_samples(objective).mul_(self.damping)
        pair = along(objective, direction, self.pace)
        if isinstance(pair, Pair) and not opening:
            # Where the slope would be zero. A sample's minimum is usually too far.
            best = pair.step * pair.promise / max(pair.promise + pair.slope, pair.promise / 4)
            self.damping = min(self.damping * math.sqrt(best), 1.0)
        if isinstance(pair, Failure) or self.damping < _LEAST_DAMPING:
            self.parts, self.damping = parts // 2, 1.0
        return pair if isinstance(pair, Pair) else super().advance(objective)

    def _move_on_samples(self, full: Objective) -> Tensor:
        inner, opening = Surrogate(full), self.turn == 0
        for stage, (parts, calls) in enumerate(_OPENING if opening else [(self.parts, _CALLS)]):
            if full.calls_left <= _RESERVE:
                break
            self.turn += 1
            with inner.on_sample(parts, self.turn, calls, full.calls_left - _RESERVE):
                # Far from the minimum a sample is a good guide as it is, for many iterations.
                corrects = stage == 0 and not (opening and inner.resembles_full())
                if corrects:
                    inner.correct(_CALLS - 1)
                self._descend(inner)
            if corrects:
                break
        return inner.finish()

    def _descend(self, inner: Objective) -> None:
        pace, model = Pace(self.pace.options), self.model
        while inner.calls_left:
            direction = model.direction(inner.point)
            pair = along(inner, direction, pace, model.c2, model.knows_length)
            if isinstance(pair, Failure):
                break
            if pair.promise > inner.noise:
                model.update(pair)
