"""Running a one-dimensional search along a model's direction."""

import math

from torch import Tensor

from torch_lbfgs.curvature.model import DirectionModel
from torch_lbfgs.objective.objective import Objective
from torch_lbfgs.objective.point import Pair
from torch_lbfgs.search import long_moves
from torch_lbfgs.search.base import Failure, Search
from torch_lbfgs.search.initial_step import InitialStep
from torch_lbfgs.search.wolfe import Halving, Trial, WolfeSearch
from torch_lbfgs.storage.stateful import keys

# A search that needs more is on a kink or a wrong gradient, which the recovery then looks for.
MAX_TRIALS = 20


class LineSearch(Search):
    """Searches along the model's direction."""

    saved = keys(line="initial_step")
    model: DirectionModel

    def advance(self, objective: Objective) -> Pair | Failure | None:
        model = self.model
        direction = model.direction(objective.point)
        return along(objective, direction, self.initial_step, model.c2, model.knows_length)


def downhill(objective: Objective, initial_step: InitialStep) -> Pair | Failure:
    steepest = objective.space.metric.weigh_(-objective.point.free_g)
    return along(objective, steepest, initial_step, knows_length=False)


def along(
    objective: Objective,
    direction: Tensor,
    initial_step: InitialStep,
    c2: float = DirectionModel.c2,
    knows_length: bool = True,
    max_trials: int = MAX_TRIALS,
    least_fall: float | None = None,
) -> Pair | Failure:
    """Make the trials along a direction, and commit the step that they find.

    Args:
        least_fall: If given, even the slightest slope is followed, but the loss must fall so far.
    """
    slope, size = objective.space.measure([(objective.point.g, direction)], [direction])
    if not -math.inf < slope < 0:
        return Failure(slope, [])

    def evaluate(step: float) -> Trial:
        initial_step.trying = step * size
        trial = Trial(step, *objective.propose(direction, step))
        initial_step.trying = 0.0
        return trial

    def commit(trial: Trial) -> Pair:
        pair = objective.commit(trial.step, slope, size)
        pair.slope, pair.held_back = trial.step * trial.slope, first == repaid
        initial_step.note_step(pair)
        return pair

    # Longer steps could overflow the parameters or the step itself.
    longest = min(objective.parameters.largest / 4, initial_step.reach) / size
    longest = min(longest, objective.space.huge / 4)
    first = min(initial_step.first_trial(objective, slope, size, knows_length), longest)
    if least_fall is None:
        least_fall, flat = -math.inf, long_moves.longest_if_flat(objective, slope, size)
        if first > (longest := min(longest, flat)):
            return Failure(slope, [])
    repaid = long_moves.longest_repaid(objective, direction, slope, size, first)
    first, longest = min(first, repaid), min(longest, repaid)
    c1, c2 = initial_step.options.c1, initial_step.options.c2 or c2
    rule = (
        Halving(first, objective.noise)
        if initial_step.is_fixed
        else WolfeSearch(slope, first, objective.noise, c1, c2, initial_step.growth)
    )
    trials: list[Trial] = []
    best = Trial(0.0, 0.0, slope)
    # Returning to an earlier trial takes a call, so keep one in hand once there is a best.
    while objective.calls_left > (1 if best.step else 0):
        trials.append(trial := evaluate(rule.step))
        initial_step.unfinished = 0.0
        if rule.accepts(trial):
            if -trial.change <= least_fall:
                return Failure(slope, trials)
            pair = commit(trial)
            if knows_length:  # then s = -step H g, and so s'inv(H)s = step * promise
                pair.shortened, pair.predicted = pair.step / first, pair.step * pair.promise
            return pair
        if trial.finite and trial.change < best.change:
            best = trial
        if rule.stuck or not 0 < rule.step <= longest:
            break
        if len(trials) == max_trials or not objective.calls_left:
            # Starting afresh next time would repeat the same trials for ever.
            initial_step.unfinished = -rule.step * slope
            break
    if best.step and best is not trials[-1]:
        best = evaluate(best.step)
    if best.finite and -best.change > max(least_fall, 0):
        return commit(best)
    initial_step.reach = math.inf  # it may be what kept the search from succeeding
    return Failure(slope, trials)
