"""Why a search found no better point."""

import math

from torch_lbfgs.search.base import Failure
from torch_lbfgs.search.wolfe import Trial
from torch_lbfgs.solver.result import Status
from torch_lbfgs.space.objective import Objective
from torch_lbfgs.space.point import Pair

# A change in loss counts as evidence only when it is this far above rounding.
_CLEAR = 100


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


def outruns_slopes(pair: Pair, objective: Objective, extent: float) -> bool:
    """Whether the loss fell far faster than its slope at either end, as under clipping."""
    if pair.start is None or pair.end is None:
        return False
    fall = pair.start.loss - pair.end.loss
    resolved = fall > _CLEAR * objective.noise and pair.size > math.sqrt(objective.eps) * extent
    return resolved and fall > 3 * max(pair.gain, -pair.slope)


def _in_proportion(*trials: Trial) -> bool:
    rates = [trial.change / trial.step for trial in trials]
    return trials[-1].step > 3 * trials[0].step and max(rates) < 1.25 * min(rates)
