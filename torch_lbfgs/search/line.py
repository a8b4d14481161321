"""Running a one-dimensional search along a model's direction."""

import math

from torch import Tensor

from torch_lbfgs.curvature.model import DirectionModel
from torch_lbfgs.objective.objective import Objective
from torch_lbfgs.objective.point import Pair
from torch_lbfgs.search.base import Failure, Search, SearchOptions
from torch_lbfgs.search.fixed import FixedStep
from torch_lbfgs.search.wolfe import Trial, WolfeSearch
from torch_lbfgs.storage.stateful import Stateful, keys

MAX_TRIALS = 20
# An lr below 1 asks for trials that stay near. Each is at most so many times the last good one.
_CAUTIOUS_GROWTH = 3.0
# After the closure raises, the next trial moves this fraction as far.
RETREAT = 0.25


class LineSearch(Search):
    """Searches along the model's direction."""

    saved = keys("line")
    model: DirectionModel

    def __init__(self, model: DirectionModel) -> None:
        self.model, self.line = model, Line()

    def reset(self) -> None:
        self.line.reset()

    def advance(self, objective: Objective) -> Pair | Failure:
        direction = self.model.direction(objective.point)
        return self.line.along(
            objective, direction, self.options, self.model.c2, self.model.knows_length
        )

    def retry(self, objective: Objective) -> Pair | Failure:
        return self.line.downhill(objective, self.options)


class Line(Stateful):
    """Runs the trials along a direction, and commits the step that it finds."""

    saved = keys("gain", "unfinished", "reach")

    def __init__(self, max_trials: int = MAX_TRIALS) -> None:
        self.max_trials = max_trials
        self.begin(on_batches=False)
        self.reset()

    def reset(self) -> None:
        self.gain = 0.0  # -step * slope for the last accepted step
        self.unfinished = 0.0  # -step * slope for the next trial of a search that was cut short
        self.reach = math.inf  # after an exception, the largest move of any one variable

    def begin(self, on_batches: bool) -> None:
        """Start a ``step``. ``on_batches`` says that the objective changes between steps."""
        self._on_batches = on_batches
        self._last_size = 0.0  # so that each step's first trial is lr

    def forget_search(self) -> None:
        self.unfinished = 0.0

    def downhill(self, objective: Objective, options: SearchOptions) -> Pair | Failure:
        steepest = objective.space.weigh_(-objective.point.free_g)
        return self.along(objective, steepest, options, DirectionModel.c2, knows_length=False)

    def along(
        self,
        objective: Objective,
        direction: Tensor,
        options: SearchOptions,
        c2: float,
        knows_length: bool,
    ) -> Pair | Failure:
        slope, size = objective.space.measure([(objective.point.g, direction)], [direction])
        if not -math.inf < slope < 0:
            return Failure(slope, [])
        # Longer steps could overflow the parameters or the step itself.
        longest = min(objective.parameters.largest / size, objective.space.limits[1]) / 4
        longest = min(longest, self.reach / size)
        damped = options.damps and options.lr < 1 and self._on_batches
        cautious = options.lr < 1 and not (options.fixed_steps or self._on_batches)
        first = self._first_trial(objective, slope, options.lr, knows_length)
        if cautious and knows_length and not self.unfinished:
            # Lengthen the first trial toward the model's own step, as far as past moves vouch for.
            first = max(first, min(_CAUTIOUS_GROWTH * self._last_size / size, 1.0))
        first = min(first, longest)
        growth = _CAUTIOUS_GROWTH if options.lr < 1 else math.inf
        rule = (
            FixedStep(first, objective.noise)
            if options.fixed_steps or damped
            else WolfeSearch(slope, first, objective.noise, options.c1, options.c2 or c2, growth)
        )
        trials: list[Trial] = []
        best = Trial(0.0, 0.0, slope)
        # Returning to an earlier trial takes a call, so keep one in hand once there is a best.
        while objective.calls_left > (1 if best.step else 0):
            trial = self._try(objective, direction, rule.step, size)
            trials.append(trial)
            self.unfinished = 0.0
            if rule.accepts(trial):
                pair = self._commit(objective, trial, slope, size)
                if knows_length:  # then s = -step H g, and so s'inv(H)s = step * gain
                    pair.shortened, pair.predicted = pair.step / first, pair.step * pair.gain
                return pair
            if trial.finite and trial.change < best.change:
                best = trial
            if rule.stuck or not 0 < rule.step <= longest:
                break
            if len(trials) == self.max_trials or not objective.calls_left:
                # Starting afresh next time would repeat the same trials for ever.
                self.unfinished = -rule.step * slope
                break
        if best.step and best is not trials[-1]:
            best = self._try(objective, direction, best.step, size)
        if best.finite and best.change < 0:
            return self._commit(objective, best, slope, size)
        self.reach = math.inf  # it may be what kept the search from succeeding
        return Failure(slope, trials)

    def _try(self, objective: Objective, direction: Tensor, step: float, size: float) -> Trial:
        try:
            return Trial(step, *objective.propose(direction, step))
        except Exception:
            self.reach = RETREAT * step * size  # or the next step would repeat this trial
            raise

    def _first_trial(
        self, objective: Objective, slope: float, lr: float, knows_length: bool
    ) -> float:
        if self.unfinished:
            return self.unfinished / -slope
        if knows_length:
            return lr
        if self.gain:  # expect the same fall in loss as last time
            return self.gain / -slope
        # Down the gradient this is a move of length lr, unless that is out of all proportion to x.
        extent, eps = objective.extent or 1.0, objective.parameters.eps
        length = lr * min(max(1.0, math.sqrt(eps) * extent), extent / eps)
        return length * math.sqrt(objective.point.gg) / -slope

    def _commit(self, objective: Objective, trial: Trial, slope: float, size: float) -> Pair:
        pair = objective.commit(trial.step, slope, size)
        pair.slope = trial.step * trial.slope
        self.gain, self.unfinished, self._last_size = pair.gain, 0.0, pair.size
        self.reach *= 2
        return pair
