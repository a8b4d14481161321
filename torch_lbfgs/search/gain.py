"""The test of a step that the trust region and Levenberg-Marquardt share."""

import math

from torch_lbfgs.search.wolfe import Trial

# The usual gain ratios at which a step is taken, and at which the model is trusted further.
ACCEPTABLE, GOOD = 1e-4, 0.75


def gain_ratio(trials: list[Trial], slope: float, fall: float, noise: float) -> float | None:
    """Return the last trial's fall in loss over the ``fall`` that the model promised.

    ``slope`` is over the whole step, at its start. None says that shortening is of no more use.
    """
    trial = trials[-1]
    change, end_slope = trial.change, trial.slope * trial.step
    if abs(change) <= noise:
        if len(trials) > 1 and end_slope < 0.9 * slope:
            return None  # neither the loss nor the slope changes over so short a step
        change = (slope + end_slope) / 2  # as in the line search, go by slopes
    return -change / fall if trial.finite else -math.inf
