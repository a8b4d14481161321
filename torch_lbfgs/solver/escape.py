"""Moves that get out of a stall."""

import math

from torch_lbfgs.objective.objective import Objective
from torch_lbfgs.objective.point import Pair
from torch_lbfgs.search.line import along
from torch_lbfgs.search.pace import Pace
from torch_lbfgs.solver import unfelt
from torch_lbfgs.solver.survey import Survey


def try_steps(objective: Objective, found: Survey) -> Pair | None:
    """Take the survey's Newton step if it is worth a call, or else a step off a plateau."""
    loss, pair = objective.point.loss, None
    if found.promise > min(objective.resolution, found.negligible):
        # At a minimum, this is a last polish and worth only one call.
        outcome = along(objective, found.step, Pace(), max_trials=1 if found.at_minimum else 10)
        pair = outcome if isinstance(outcome, Pair) else None
    if loss - objective.point.loss > found.negligible:
        return pair
    return _try_leaving_plateau(objective, found) or pair


def _try_leaving_plateau(objective: Objective, found: Survey) -> Pair | None:
    point = objective.point
    for factor in unfelt.PLATEAU_FACTORS:
        move = unfelt.off_plateau(point.x, point.free_g, found.saturated, factor)
        slope, size = objective.space.measure([(point.g, move)], [move])
        if not (0 < size < objective.parameters.largest / 4 and objective.calls_left):
            break
        change, end_slope = objective.propose(move, 1.0)
        if change < -found.negligible and math.isfinite(end_slope):
            return objective.commit(1.0, slope, size)
        if not change <= found.negligible:
            break
    return None


def try_leaving_bounds(objective: Objective) -> Pair | None:
    if not (box := objective.box):
        return None
    point, slight = objective.point, math.sqrt(objective.eps) * abs(objective.point.loss)
    move = unfelt.off_bounds(point.x, point.g, box.lower, box.upper, slight)
    slope, size = objective.space.measure([(point.g, move)], [move])
    for step in unfelt.OFF_BOUNDS_STEPS if size else ():
        if not objective.calls_left:
            break
        change, end_slope = objective.propose(move, step)
        if -math.inf < change < -max(slight, objective.noise) and math.isfinite(end_slope):
            return objective.commit(step, slope, size)
    return None


def try_origin(objective: Objective, extent: float) -> Pair | None:
    """Floats have no smallest step near 0, so a run never arrives at a minimum there by itself."""
    point = objective.point
    move = point.x.neg().masked_fill_(point.free_g == 0, 0)
    slope, size = objective.space.measure([(point.g, move)], [move])
    if not (slope < 0 and size <= math.sqrt(objective.parameters.eps) * extent):
        return None
    change, end_slope = objective.propose(move, 1.0)
    return objective.commit(1.0, slope, size) if change <= 0 and end_slope == 0 else None
