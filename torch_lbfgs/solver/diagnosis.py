"""Faults of the loss that make searches fail: kinks, and gradients that do not match it."""

import math
from itertools import pairwise

import torch
from torch import Tensor

from torch_lbfgs.objective.objective import Objective
from torch_lbfgs.objective.point import Pair
from torch_lbfgs.solver import flat_variables
from torch_lbfgs.solver.near import NEAR, jitter
from torch_lbfgs.solver.result import Status
from torch_lbfgs.solver.stopping import StoppingTests
from torch_lbfgs.storage.stateful import Stateful, keys

# A cliff in the loss can outrun its slopes once. So many times in a row, the slopes are tested.
_SUSPICIOUS = 3
# Searches normally take one to three trials. A run ends once it has used so many more than an
# allowance for each. That is tight when the gradient is known to be wrong, or when all that the
# trials buy is a move below the rounding of the largest parameter.
_HOPELESS, _ALLOWANCE, _TIGHT_ALLOWANCE = 300, 12, 3
# The test of a gradient starts from so many times a step, where rounding no longer hides it.
_LONGEST_RUNG, _RUNGS = 30.0, 9


def has_kink(objective: Objective) -> bool:
    """Whether the slope down the gradient jumps. On a smooth loss it changes in proportion."""
    down, point = objective.point.free_g.neg(), objective.point
    slope, size, extent = objective.space.measure([(point.g, down)], [down, point.x])
    if objective.calls_left < 3 or size < objective.space.tiny:
        return False
    down, slope = down.div_(size), slope / size  # or a tiny gradient would overflow the step
    step = min(math.sqrt(objective.eps), NEAR / 8) * (extent or 1.0)
    jumps = [objective.propose(down, step * factor)[1] - slope for factor in (1 / 8, 1, 8)]
    # A kink's jump is about the size of the slope. One that is far larger has only saturated.
    return any(0 < long < min(3 * short, -100 * slope) for short, long in pairwise(jumps))


def gradient_is_wrong(objective: Objective, direction: Tensor) -> bool:
    """Compare the change in loss with its slopes, over ever shorter moves along a direction.

    The mismatch for each unit of length falls as the move shortens if curvature is its cause, and
    rises if rounding is. Only a wrong gradient keeps it steady. At a kink it may be steady too, but
    it is less than the jump in the slope.
    """
    (size,) = objective.space.measure(max_norms=[direction])
    # A loss that has rounded to 0, as cross-entropy can, shows neither its changes nor its noise.
    faint = math.sqrt(objective.eps) * objective.first_slope * objective.space.metric.loss_scale
    has_vanished = not objective.point.loss and objective.point.grad_norm < faint
    if has_vanished or not 0 < size < math.inf:
        return False
    near = NEAR * (objective.measure_extent() or 1.0) / size
    step, rates = min(_LONGEST_RUNG, near), [math.inf]
    for _ in range(int(min(_RUNGS, objective.calls_left))):
        change, _ = objective.propose(direction, step)
        objective.parameters.read(objective.trial.x_views)
        # Rounding bends a short move, so the slopes must be along the one that was made.
        move = objective.trial.x.sub_(objective.point.x)
        low, high = sorted(
            objective.space.measure([(objective.point.g, move), (objective.trial.g, move)])
        )
        mismatch = change - (low + high) / 2
        rates.append(mismatch / step if math.isfinite(mismatch) else math.inf)
        if abs(mismatch) <= objective.noise or abs(rates[-1]) > 3 * abs(rates[-2]):
            return False
        is_steady = len(rates) > 3 and all(0.8 < rates[-1] / rate < 1.25 for rate in rates[-3:])
        if is_steady and abs(mismatch) > high - low:
            # A term that is a small difference rounds to a staircase, whose treads are flat.
            return abs(rates[-1]) * near > math.sqrt(objective.eps) * abs(objective.point.loss)
        step /= 3
    return False


def has_cut_variables(objective: Objective) -> bool:
    """Whether the loss changes smoothly with unmasked variables whose gradient stays exactly 0."""
    point, parameters = objective.point, objective.parameters
    if not any(suspects := objective.closure.suspects(parameters.params, point.used)):
        return False
    jitters = jitter(point.x, torch.Generator()).mul_(objective.space.spread(suspects))
    move = flat_variables.along_zero_slopes(point.x, point.g, jitters, parameters.coarsest_eps)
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


class FaultDetector(Stateful):
    """Looks for faults under which each search still succeeds, so that they show only over many."""

    saved_in_run = keys(is_wrong="_is_wrong", outruns="_outruns", excess_trials="_excess_trials")

    def __init__(self, objective: Objective, stopping: StoppingTests) -> None:
        self.objective, self.stopping = objective, stopping
        self.begin(0)

    def begin(self, trials: int) -> None:
        self._is_wrong, self._outruns, self._excess_trials, self._trials = False, 0, 0, trials

    @property
    def fault(self) -> Status | None:
        return Status.WRONG_GRADIENT if self._is_wrong else None

    def inspect(self, pair: Pair) -> Status | None:
        """Note an accepted step. Return a status if going on is not worth the calls."""
        self._outruns = self._outruns + 1 if self._outruns_slopes(pair) else 0
        point = self.objective.point
        if self._outruns == _SUSPICIOUS and point.grad_norm and not self.fault:
            self._outruns = 0
            down = point.free_g * (-pair.size / _LONGEST_RUNG / point.grad_norm)
            self._is_wrong = gradient_is_wrong(self.objective, down)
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
        return (
            fall > 3 * max(pair.promise, -pair.slope)
            and fall > objective.clear_change
            and pair.size > math.sqrt(objective.eps) * extent
        )
