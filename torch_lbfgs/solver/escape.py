"""Moves that get out of a stall."""

import math

import torch
from torch import Tensor

from torch_lbfgs.objective.objective import Objective
from torch_lbfgs.objective.point import Pair
from torch_lbfgs.search.initial_step import InitialStep
from torch_lbfgs.search.line import along
from torch_lbfgs.solver import flat_variables
from torch_lbfgs.solver.near import NEAR
from torch_lbfgs.solver.newton_check import DIRECTIONS, NewtonCheck


def try_steps(objective: Objective, found: NewtonCheck) -> Pair | None:
    """Take the Newton step if it is worth a call, or else a step off a plateau."""
    loss, pair = objective.point.loss, None
    is_near = objective.space.measure(max_norms=[found.step])[0] <= NEAR * objective.extent
    is_polish = found.promise <= found.negligible  # which is worth only one call
    if not is_polish or (is_near and found.promise > objective.resolution):
        trials, least_fall = (1, -math.inf) if is_polish else (10, found.negligible)
        outcome = along(
            objective, found.step, InitialStep(), max_trials=trials, least_fall=least_fall
        )
        pair = outcome if isinstance(outcome, Pair) else None
    if loss - objective.point.loss > found.negligible or objective.space.is_network:
        return pair
    return _try_leaving_plateau(objective, found.saturated, found.negligible) or pair


def try_flat_variables(objective: Objective) -> Pair | None:
    """Move the variables that rest on a bound, and then those that have no slope at all."""
    if objective.space.is_network:
        return None
    point, slight = objective.point, math.sqrt(objective.eps) * abs(objective.point.loss)
    if box := objective.box:
        move = flat_variables.off_bounds(point.x, point.g, box.lower, box.upper, slight)
        for step in flat_variables.OFF_BOUNDS_STEPS:
            pair, change = _try_move(objective, step * move, slight)
            if pair:
                return pair
            if change is None or abs(change) <= slight:
                break
    to_zero = point.x.neg().masked_fill_(point.g.bool(), 0)
    near, *_, far = flat_variables.PLATEAU_FACTORS
    for factor in (near, far) if objective.space.measure(max_norms=[to_zero])[0] else ():
        if not objective.calls_left:
            break
        change, slope = objective.propose(to_zero, 1 - 1 / factor)
        if not abs(change) <= slight:  # or else they have no part in the loss
            is_masked = factor == near and not slope
            return None if is_masked else _try_leaving_plateau(objective, point.g == 0, slight)
    return None


def _try_leaving_plateau(objective: Objective, saturated: Tensor, slight: float) -> Pair | None:
    """Move them all, and then a few one by one, since one's move may undo another's gain."""
    choices, space = [saturated], objective.space
    if space.n == space.dimension <= DIRECTIONS and len(each := saturated.nonzero()) > 1:
        choices += list(each == torch.arange(space.n, device=space.device))
    return next(filter(None, (_try_factors(objective, chosen, slight) for chosen in choices)), None)


def _try_factors(objective: Objective, saturated: Tensor, slight: float) -> Pair | None:
    for factor in flat_variables.PLATEAU_FACTORS:
        move = flat_variables.off_plateau(objective.point.x, objective.point.g, saturated, factor)
        pair, change = _try_move(objective, move, slight)
        if pair or change is None:
            return pair
        g, there = objective.point.g, objective.trial.g
        # If it rose, those that feel it were at their best. Otherwise a true slope stays the same
        # or grows fast, where one of rounding wavers.
        holds = (g == 0) | there.isclose(g, rtol=NEAR, atol=0) | (there / g > 1.5)
        saturated = saturated & (holds if abs(change) <= slight else there == 0)
    return None


def _try_move(
    objective: Objective, move: Tensor, slight: float
) -> tuple[Pair | None, float | None]:
    """Take it if the loss falls clearly, but leave the variables that play no part in that.

    Also return the change in loss, or None if no trial was made.
    """
    slope, size = objective.space.measure([(objective.point.g, move)], [move])
    if not (0 < size < objective.parameters.largest / 4 and objective.calls_left):
        return None, None
    change, end_slope = objective.propose(move, 1.0)
    if not (change < -max(slight, objective.noise) and math.isfinite(change + end_slope)):
        return None, change
    felt = move.masked_fill(objective.trial.g == 0, 0)
    if objective.space.measure(max_norms=[felt - move])[0]:
        return _try_move(objective, felt, slight)[0], change
    return objective.commit(1.0, slope, size), change


def try_origin(objective: Objective, extent: float) -> Pair | None:
    """Floats have no smallest step near 0, so a run never arrives at a minimum there by itself."""
    point = objective.point
    move = point.x.neg().masked_fill_(point.free_g == 0, 0)
    slope, size = objective.space.measure([(point.g, move)], [move])
    if not (slope < 0 and size <= math.sqrt(objective.parameters.eps) * extent):
        return None
    change, end_slope = objective.propose(move, 1.0)
    return objective.commit(1.0, slope, size) if change <= 0 and end_slope == 0 else None
