"""Getting out of a stall, or finding out why there is no way out."""

import math

from torch_lbfgs.objective.objective import Objective
from torch_lbfgs.objective.point import Pair
from torch_lbfgs.search.base import Search, SearchOptions
from torch_lbfgs.search.line import Line
from torch_lbfgs.solver.diagnosis import gradient_is_wrong
from torch_lbfgs.solver.result import Status
from torch_lbfgs.solver.stopping import StoppingTests
from torch_lbfgs.solver.survey import Survey, survey


def escape(objective: Objective, search: Search, stopping: StoppingTests) -> Pair | None:
    """Survey the point, take the Newton step if it is worth a call, and tell ``stopping``.

    If the step gains clearly, the stall was false, and the method starts afresh in variables
    that are rescaled as the survey found.
    """
    had_whole_budget = objective.closure.calls == 1
    if pair := _try_origin(objective, stopping.extent):
        return pair
    loss, found = objective.point.loss, survey(objective)
    pair = _try_step(objective, found)
    if loss - objective.point.loss <= found.negligible:
        pair = _try_leaving_plateau(objective, found) or pair
    fall = loss - objective.point.loss
    doubtful = not found.at_minimum and fall < found.gain / 10
    if pair and doubtful:  # the next trials reuse the pair's buffers
        pair.s, pair.y = pair.s.clone(), pair.y.clone()
    if doubtful and gradient_is_wrong(objective, found.step):
        stopping.note_stall(Status.WRONG_GRADIENT, ended=True)
    elif pair and fall > found.negligible:
        objective.set_scales(found.scales)
        search.model.reset()
        search.reset()
        stopping.restart(objective)
        pair.moved_yy = None
        (pair.yy,) = objective.space.measure([(pair.y, objective.space.weighed(pair.y))])
    elif found.complete or had_whole_budget:  # or else the next step surveys again
        cause = Status.PRECISION_LIMIT if found.at_minimum else stopping.stall
        stopping.note_stall(cause, ended=True, at_minimum=found.at_minimum)
    return pair


def _try_step(objective: Objective, found: Survey) -> Pair | None:
    if not found.gain > min(objective.noise, found.negligible):
        return None
    # At a minimum, this is a last polish and worth only one call.
    trials = 1 if found.at_minimum else 10
    outcome = Line(trials).along(objective, found.step, SearchOptions(), 0.9, knows_length=True)
    return outcome if isinstance(outcome, Pair) else None


def _try_leaving_plateau(objective: Objective, found: Survey) -> Pair | None:
    """Where an exponential has saturated, only the signs of the slopes are left to go by."""
    point = objective.point
    move = point.x.abs().mul_(point.free_g.sign()).mul_(found.saturated).neg_()
    slope, size = objective.space.measure([(point.g, move)], [move])
    for step in (1 / 2, 3 / 4, 7 / 8) if slope < 0 else ():
        if not objective.calls_left:
            break
        change, end_slope = objective.propose(move, step, (ValueError, ArithmeticError))
        if change < -found.negligible and math.isfinite(end_slope):
            return objective.commit(step, slope, size)
        if not change <= found.negligible:
            break
    return None


def _try_origin(objective: Objective, extent: float) -> Pair | None:
    """Floats have no smallest step near 0, so a run never arrives at a minimum there by itself."""
    point = objective.point
    move = point.x.neg().masked_fill_(point.free_g == 0, 0)
    slope, size = objective.space.measure([(point.g, move)], [move])
    if not (slope < 0 and size <= math.sqrt(objective.parameters.eps) * extent):
        return None
    change, end_slope = objective.propose(move, 1.0, (ValueError, ArithmeticError))
    return objective.commit(1.0, slope, size) if change <= 0 and end_slope == 0 else None
