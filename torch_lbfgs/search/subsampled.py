"""Finding moves on samples of the data, and testing them on all of it."""

import math
from typing import Any

from torch import Tensor

from torch_lbfgs.curvature.model import DirectionModel
from torch_lbfgs.curvature.whitening import Whitening
from torch_lbfgs.objective.objective import MOST_UNSEEN, Objective, Stopped
from torch_lbfgs.objective.point import Pair
from torch_lbfgs.objective.surrogate import Surrogate
from torch_lbfgs.search.base import Failure
from torch_lbfgs.search.initial_step import InitialStep
from torch_lbfgs.search.line import LineSearch, along
from torch_lbfgs.search.stochastic import Cycle
from torch_lbfgs.storage.stateful import damaged, keys

# A sample is one chunk in so many: a single chunk, then a small sample, then the usual one.
_SINGLE, _SMALL, _USUAL = 2**30, 32, 8
# A larger sample than one chunk in so many saves nothing.
_FEWEST_PARTS = 3
# The passes in each cycle of steps on single chunks.
_CYCLES = (2, 6, 18)
_LEAST_PASSES = 0.5  # the rest of one that was cut short is skipped if it is less
# A cycle has levelled off if it ends less than this share of f - f* below its second half's mean.
_LEVEL = 0.03
_FEWEST_STEPS = 16  # a shorter cycle is too noisy to show that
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
        turn: How many cycles and samples have been used.
        parts: A sample is one chunk in so many.
        damping: The share of a sample's move that is tried first. During the cycles, the share
            of the next one that is still to come.
        move: What a sample has proposed and the full loss has yet to test. Otherwise it is empty.
    """

    saved = keys("turn", "parts", "damping", line="initial_step")
    saved_in_run = keys("move")

    def __init__(self, model: DirectionModel, factored: bool) -> None:
        super().__init__(model)
        self._factored = factored
        self.move = self._no_move = model.space.small_zeros(0)

    def restart(self) -> None:
        super().restart()
        self.turn, self.parts, self.damping = 0, _SINGLE, 1.0

    def begin(self, changed: bool, on_batches: bool) -> None:
        super().begin(changed, on_batches)
        self.move, self._is_in_cycle = self._no_move, False
        if changed and self.parts < _USUAL:
            self.parts, self.damping = _USUAL, 1.0
        if self.parts == _SINGLE and self.turn >= len(_CYCLES):  # as older checkpoints may be
            self.parts = _SMALL

    def retreat(self) -> None:
        super().retreat()
        if self._is_in_cycle:
            self._shorten_cycle(0.5)

    def advance(self, objective: Objective) -> Pair | Failure | None:
        sampler, pair = objective.closure.sampler, None
        if sampler and len(self.move):
            pair = self._test_move(objective, sampler.count)
        elif sampler and min(self.parts, sampler.count) >= _FEWEST_PARTS:
            if self.parts == _SINGLE and objective.calls_left > 1:
                pair = self._by_cycle(objective, sampler.count)
            elif objective.calls_left > _RESERVE:
                self._find_move(objective, sampler.count)
                return None
        return pair or super().advance(objective)

    def takes_single_chunks(self, full: Objective) -> bool:
        sampler = full.closure.sampler
        return sampler is not None and sampler.count >= _FEWEST_PARTS and self.parts == _SINGLE

    def new_cycle(self, full: Objective) -> Cycle:
        return Cycle(Surrogate(full), Whitening(full.space, self._factored))

    def _by_cycle(self, full: Objective, chunks: int) -> Pair | None:
        passes, left = self.damping * _CYCLES[self.turn], full.calls_left - 1
        cycle, number, rest = self.new_cycle(full), self.turn + 1, 0.0
        self._is_in_cycle = True
        try:
            # Leave no short rest.
            cycle.run(left if left <= 2 * passes else passes, number, self.damping**2, number)
            full.announce(1.0)
        except Stopped:
            rest = cycle.left
            _allow_last_call(full)
        move = cycle.inner.finish()
        slope, size = full.space.measure([(full.point.g, move)], [move])
        change, end_slope = full.propose(move, 1.0)
        self._is_in_cycle = False
        is_lower = -math.inf < change < 0 and math.isfinite(end_slope)
        is_too_short = passes * chunks < _FEWEST_STEPS
        late_fall = cycle.late_loss - full.trial.loss
        still_falls = is_lower and (is_too_short or late_fall > _LEVEL * cycle.spread)
        if self._shorten_cycle(rest if is_lower else rest / 2) and not still_falls:
            self.parts = _SMALL
        if not is_lower:
            return None
        pair = full.commit(1.0, min(slope, change), size)  # a winding path may start uphill
        pair.slope = end_slope
        return pair

    def _shorten_cycle(self, share: float) -> bool:
        """Leave only a share of this cycle to come, and return whether that has ended it."""
        self.damping *= share
        if has_ended := self.damping * _CYCLES[self.turn] < _LEAST_PASSES:
            self.turn, self.damping = self.turn + 1, 1.0
            self.parts = _SMALL if self.turn == len(_CYCLES) else _SINGLE
        return has_ended

    def _find_move(self, full: Objective, chunks: int) -> None:
        if self.parts == _SMALL and full.calls_left > 2 * _RESERVE:
            # Many cheap pairs teach the model, but their move fits the sample's noise.
            self._run_on_sample(full, calls=min(_SMALL, max(chunks, _USUAL)) - 1)
            self.parts = _USUAL
        else:
            self.parts = min(self.parts, _USUAL)
            self.move = self._run_on_sample(full, calls=_USUAL - 1).mul_(self.damping)

    def _test_move(self, full: Objective, chunks: int) -> Pair | None:
        try:
            full.announce(1.0)
        except Stopped:
            _allow_last_call(full)
        pair = along(full, self.move.to(full.point.x), self.initial_step)
        self.move = self._no_move
        if isinstance(pair, Pair):
            # Where the slope would be zero. A sample's minimum is usually too far.
            best = pair.step * pair.promise / max(pair.promise + pair.slope, pair.promise / 4)
            self.damping = min(self.damping * math.sqrt(best), 1.0)
        if isinstance(pair, Failure) or self.damping < _LEAST_DAMPING:
            self.parts, self.damping = min(self.parts, chunks) // 2, 1.0
        return pair if isinstance(pair, Pair) else None

    def _run_on_sample(self, full: Objective, calls: int) -> Tensor:
        """No callback runs within this, since its checkpoint would hold a model half taught."""
        passes = min(MOST_UNSEEN, full.calls_left - _RESERVE)
        if full.closure.work > 1:  # or runs that are stopped at once would never get anywhere
            full.announce(passes)
        inner, initial_step, model = (
            Surrogate(full),
            InitialStep(self.initial_step.options),
            self.model,
        )
        initial_step.reach, self.turn = self.initial_step.reach, self.turn + 1
        try:
            with inner.on_sample(self.parts, self.turn, calls, passes):
                while inner.calls_left > 0:
                    direction = model.direction(inner.point)
                    pair = along(inner, direction, initial_step, model.c2, model.knows_length)
                    if isinstance(pair, Failure):
                        break
                    if pair.promise > inner.noise:
                        model.learn(pair)
        finally:
            self.initial_step.trying = initial_step.trying
        return inner.finish()

    def _import(self, name: str, value: Any) -> Any:
        if name == "move" and value.shape not in ((0,), (self.model.space.n,)):
            raise damaged(f"its move has the shape {tuple(value.shape)}")
        return value


def _allow_last_call(full: Objective) -> None:
    """What the samples have found is worth a pass to keep, even though the run is to stop."""
    full.max_eval = full.closure.cost + 1
