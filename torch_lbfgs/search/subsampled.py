"""Finding moves on samples of the data, and testing them on all of it."""

import math

from torch import Tensor

from torch_lbfgs.curvature.model import DirectionModel
from torch_lbfgs.curvature.whitening import Whitening
from torch_lbfgs.objective.objective import Objective
from torch_lbfgs.objective.point import Pair
from torch_lbfgs.objective.surrogate import Surrogate
from torch_lbfgs.search.base import Failure
from torch_lbfgs.search.line import LineSearch, along
from torch_lbfgs.search.pace import Pace
from torch_lbfgs.search.stochastic import Stretch
from torch_lbfgs.storage.stateful import keys

# A sample is one chunk in so many: a single chunk, then a small sample, then the usual one.
_SINGLE, _SMALL, _USUAL = 2**30, 32, 8
# A larger sample than one chunk in so many saves nothing.
_FEWEST_PARTS = 3
# The passes in each stretch of steps on single chunks.
_STRETCHES = (2, 6, 18)
# A stretch that ends above this share of the mean loss of its second half has levelled off.
_LEVEL = 0.9
_FEWEST_STEPS = 16  # a shorter stretch is too noisy to show that
# If the full loss accepts less than this much of a sample's move, the samples are too small.
_LEAST_DAMPING = 0.1
_RESERVE = 2  # passes kept for the search on the full loss


class SubsampledSearch(LineSearch):
    """A line search whose move, if the closure offers samples, comes from a short run on them.

    Only the full loss accepts a point, so poor samples cost time and never the answer. Whenever
    they stop paying they grow: from single chunks, which serve stochastic steps, to corrected
    samples, which serve the model's own, and at last to all the data.

    Args:
        factored: Whether the stochastic steps may learn a basis for each weight matrix.

    Attributes:
        turn: How many stretches and samples have been used.
        parts: A sample is one chunk in so many.
        damping: The share of a sample's move that is tried first.
    """

    saved = keys("turn", "parts", "damping", line="pace")

    def __init__(self, model: DirectionModel, factored: bool) -> None:
        super().__init__(model)
        self._factored = factored

    def reset(self) -> None:
        super().reset()
        self.turn, self.parts, self.damping = 0, _SINGLE, 1.0

    def begin(self, changed: bool, on_batches: bool) -> None:
        super().begin(changed, on_batches)
        if changed and self.parts < _USUAL:
            self.parts, self.damping = _USUAL, 1.0

    def advance(self, objective: Objective) -> Pair | Failure:
        samples, pair = objective.closure.samples, None
        if samples and min(self.parts, samples.count) >= _FEWEST_PARTS:
            if self.parts == _SINGLE and objective.calls_left > 1:
                pair = self._by_stretch(objective, samples.count)
            elif objective.calls_left > _RESERVE:
                pair = self._by_sample(objective, samples.count)
        return pair or super().advance(objective)

    def _by_stretch(self, full: Objective, chunks: int) -> Pair | None:
        passes, left = _STRETCHES[self.turn], full.calls_left - 1
        self.turn += 1
        inner = Surrogate(full)
        stretch = Stretch(inner, Whitening(full.space, self._factored))
        stretch.run(left if left < 2 * passes else passes, seed=self.turn)  # leave no short rest
        move = inner.finish()
        slope, size = full.space.measure([(full.point.g, move)], [move])
        change, end_slope = full.propose(move, 1.0)
        is_lower = -math.inf < change < 0 and math.isfinite(end_slope)
        is_too_short = passes * chunks < _FEWEST_STEPS
        still_falls = is_lower and (is_too_short or full.trial.loss < _LEVEL * stretch.late_loss)
        if not still_falls or self.turn == len(_STRETCHES):
            self.parts = _SMALL
        if not is_lower:
            return None
        pair = full.commit(1.0, min(slope, change), size)  # a winding path may start uphill
        pair.slope = end_slope
        return pair

    def _by_sample(self, full: Objective, chunks: int) -> Pair | None:
        if self.parts == _SMALL and full.calls_left > 2 * _RESERVE:
            # Many cheap pairs teach the model, but their move fits the sample's noise.
            self._run_on_sample(full, calls=min(_SMALL, max(chunks, _USUAL)) - 1)
        self.parts = min(self.parts, _USUAL)
        move = self._run_on_sample(full, calls=_USUAL - 1).mul_(self.damping)
        pair = along(full, move, self.pace)
        if isinstance(pair, Pair):
            # Where the slope would be zero. A sample's minimum is usually too far.
            best = pair.step * pair.promise / max(pair.promise + pair.slope, pair.promise / 4)
            self.damping = min(self.damping * math.sqrt(best), 1.0)
        if isinstance(pair, Failure) or self.damping < _LEAST_DAMPING:
            self.parts, self.damping = min(self.parts, chunks) // 2, 1.0
        return pair if isinstance(pair, Pair) else None

    def _run_on_sample(self, full: Objective, calls: int) -> Tensor:
        inner, pace, model = Surrogate(full), Pace(self.pace.options), self.model
        self.turn += 1
        with inner.on_sample(self.parts, self.turn, calls, full.calls_left - _RESERVE):
            while inner.calls_left > 0:
                direction = model.direction(inner.point)
                pair = along(inner, direction, pace, model.c2, model.knows_length)
                if isinstance(pair, Failure):
                    break
                if pair.promise > inner.noise:
                    model.update(pair)
        return inner.finish()
