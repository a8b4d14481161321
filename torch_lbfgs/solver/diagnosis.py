"""Faults of the loss that make searches fail: kinks, and gradients that do not match it."""

import math
from itertools import pairwise

import torch
from torch import Tensor

from torch_lbfgs.objective.objective import Objective
from torch_lbfgs.objective.point import Pair
from torch_lbfgs.solver import unfelt
from torch_lbfgs.solver.result import Status
from torch_lbfgs.solver.stopping import StoppingTests
from torch_lbfgs.solver.survey import jitter

# A cliff in the loss can outrun its slopes once. So many times in a row, the slopes are wrong.
_SUSPICIOUS = 3
# Searches normally take one to three trials. A run ends once it has used so many more than an
# allowance for each. That is tight when the gradient is known to be wrong, or when all that the
# trials buy is a move below the rounding of the largest parameter.
_HOPELESS, _ALLOWANCE, _TIGHT_ALLOWANCE = 300, 12, 3


def has_kink(objective: Objective) -> bool:
    """Whether the slope down the gradient jumps. On a smooth loss it changes in proportion."""
    down, point = objective.point.free_g.neg(), objective.point
    slope, size, extent = objective.space.measure([(point.g, down)], [down, point.x])
    if objective.calls_left < 3 or size < objective.space.tiny:
        return False
    down, slope = down.div_(size), slope / size  # or a tiny gradient would overflow the step
    step = math.sqrt(objective.eps) * (extent or 1.0)
    jumps = [objective.propose(down, step * factor)[1] - slope for factor in (1 / 8, 1, 8)]
    # A kink's jump is about the size of the slope. One that is far larger has only saturated.
    return any(0 < long < min(3 * short, -100 * slope) for short, long in pairwise(jumps))


def gradient_is_wrong(objective: Objective, direction: Tensor) -> bool:
    """Test the mean value theorem along a direction of descent.

    Over a short move the loss cannot rise faster than the greater of its slopes at the two ends.
    An excess in proportion to the move is neither rounding nor curvature.
    """
    (slope,) = objective.space.measure([(objective.point.g, direction)])
    if not -math.inf < slope < 0 or objective.calls_left < 3:
        return False
    rates = []
    for step in (1 / 4, 1 / 8, 1 / 16):
        change, _ = objective.propose(direction, step)
        objective.parameters.read(objective.trial.x_views)
        # Rounding bends a short move, so the slopes must be along the one that was made.
        move = objective.trial.x.sub_(objective.point.x).div_(step)
        slope, end_slope = objective.space.measure(
            [(objective.point.g, move), (objective.trial.g, move)]
        )
        excess = change - step * max(slope, end_slope)
        if not (end_slope < 0 and objective.noise < excess < math.inf):
            return False
        rates.append(change / step - (slope + end_slope) / 2)
    return max(rates) < 1.25 * min(rates)


def has_cut_variables(objective: Objective) -> bool:
    """Whether the loss changes smoothly with variables whose gradient stays exactly 0."""
    point, eps = objective.point, objective.parameters.coarsest_eps
    move = unfelt.along_zero_slopes(point.x, point.g, jitter(point.x, torch.Generator()), eps)
    changes: list[float] = []
    while len(changes) < 2:
        if not (objective.calls_left and objective.space.measure(max_norms=[move])[0]):
            return False
        change, slope = objective.propose(move, 0.5 ** len(changes))
        if not objective.clear_change < abs(change) < math.inf:
            return False
        if slope:  # some of them are simply at their best
            move.masked_fill_(objective.trial.g != 0, 0)
        else:
            changes.append(change)
    return 1.5 < changes[0] / changes[1] < 5  # a jump or a drift would not halve


class FaultDetector:
    """Looks for faults under which each search still succeeds, so that they show only over many."""

    def __init__(self, objective: Objective, stopping: StoppingTests) -> None:
        self.objective, self.stopping = objective, stopping
        self.fault: Status | None = None
        self._outruns = self._excess_trials = 0
        self._trials = objective.closure.calls - objective.closure.products

    def inspect(self, pair: Pair) -> Status | None:
        """Note an accepted step. Return a status if going on is not worth the calls."""
        self._outruns = self._outruns + 1 if self._outruns_slopes(pair) else 0
        if self._outruns == _SUSPICIOUS:
            self.fault = Status.WRONG_GRADIENT
        trials = self.objective.closure.calls - self.objective.closure.products
        crawls = self.stopping.is_settled(self.objective, pair)
        allowance = _TIGHT_ALLOWANCE if self.fault or crawls else _ALLOWANCE
        self._excess_trials = max(self._excess_trials + trials - self._trials - allowance, 0)
        self._trials = trials
        return (self.fault or Status.NOT_SMOOTH) if self._excess_trials >= _HOPELESS else None

    def _outruns_slopes(self, pair: Pair) -> bool:
        """Whether the loss fell far faster than its slope at either end, as under clipping."""
        objective, extent = self.objective, self.stopping.extent
        fall = objective.trial.loss - objective.point.loss
        resolved = fall > objective.clear_change and pair.size > math.sqrt(objective.eps) * extent
        return resolved and fall > 3 * max(pair.promise, -pair.slope)
