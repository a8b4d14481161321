"""Why searches fail."""

import math

from torch_lbfgs.search.base import Failure
from torch_lbfgs.search.wolfe import Trial
from torch_lbfgs.solver.result import Status
from torch_lbfgs.solver.stopping import Monitor
from torch_lbfgs.space.objective import Objective
from torch_lbfgs.space.point import Pair

# A change in loss counts as evidence only when it is this far above rounding.
_CLEAR = 100
# A cliff in the loss can outrun its slopes once. So many times in a row, the slopes are wrong.
_SUSPICIOUS = 3
# Searches normally take one to three trials. A run ends once it has used so many more than an
# allowance for each. That is tight when the gradient is known to be wrong, or when all that the
# trials buy is a move below the rounding of the largest parameter.
_HOPELESS, _ALLOWANCE, _TIGHT_ALLOWANCE = 300, 12, 3


def diagnose(failure: Failure, noise: float) -> Status:
    """Name the cause from the trials alone. Rounding is what remains when nothing else fits."""
    trials = sorted(trial for trial in failure.trials if trial.change or not trial.finite)
    if not math.isfinite(failure.slope) or (trials and not trials[0].finite):
        return Status.NOT_FINITE
    rising = [trial for trial in trials if trial.finite and trial.change > _CLEAR * noise]
    for short, middle, long in zip(rising, rising[1:], rising[2:], strict=False):
        if _in_proportion(short, middle, long):
            # The loss truly climbs from step 0. The gradient either admits it or does not.
            return Status.NOT_SMOOTH if short.slope > 0 else Status.WRONG_GRADIENT
    return Status.PRECISION_LIMIT


def is_random(objective: Objective, failure: Failure) -> bool:
    """If the trials give grounds, spend a call to see whether the loss repeats."""
    # Sums on a GPU differ from call to call in their last digits, which is harmless.
    margin = max(
        _CLEAR * objective.noise, math.sqrt(objective.eps) * abs(objective.point.loss) / 10
    )
    shortest = min(failure.trials, default=None)
    if shortest is None or not abs(shortest.change) > margin or not objective.calls_left:
        return False
    change, _ = objective.propose(objective.point.g, 0.0)
    return margin < abs(change) < math.inf


class Watch:
    """Looks for faults that let every search scrape through, and so show only over many."""

    def __init__(self, objective: Objective, monitor: Monitor) -> None:
        self.objective, self.monitor = objective, monitor
        self.fault: Status | None = None
        self._outruns = self._strain = self._trials = 0

    def inspect(self, pair: Pair) -> Status | None:
        """Note an accepted step. Return a status if going on is not worth the calls."""
        self._outruns = self._outruns + 1 if self._outruns_slopes(pair) else 0
        if self._outruns == _SUSPICIOUS:
            self.fault = Status.WRONG_GRADIENT
        trials = self.objective.closure.calls - self.objective.closure.products
        crawls = self.monitor.is_settled(self.objective, pair)
        allowance = _TIGHT_ALLOWANCE if self.fault or crawls else _ALLOWANCE
        self._strain = max(self._strain + trials - self._trials - allowance, 0)
        self._trials = trials
        return (self.fault or Status.NOT_SMOOTH) if self._strain >= _HOPELESS else None

    def _outruns_slopes(self, pair: Pair) -> bool:
        """Whether the loss fell far faster than its slope at either end, as under clipping."""
        objective, extent = self.objective, self.monitor.extent
        fall = objective.trial.loss - objective.point.loss
        resolved = fall > _CLEAR * objective.noise and pair.size > math.sqrt(objective.eps) * extent
        return resolved and fall > 3 * max(pair.gain, -pair.slope)


def _in_proportion(*trials: Trial) -> bool:
    rates = [trial.change / trial.step for trial in trials]
    return trials[-1].step > 3 * trials[0].step and max(rates) < 1.25 * min(rates)
