"""The power of two that keeps the squares of the gradient within the dtype. It changes no digit."""

import math

from torch_lbfgs.linalg.space import Space


def rescaling(space: Space, grad_norm: float, fresh: bool) -> float:
    """Return the factor by which ``space.metric.loss_scale`` should change, which is usually 1.

    A change discards the curvature, so it comes readily only while that is ``fresh``.
    """
    exponent, reach = math.frexp(grad_norm)[1], math.log2(space.huge)
    if abs(exponent) <= reach * (1 if fresh else 3) / 8:
        return 1.0
    # The scale itself must stay within the dtype.
    power = max(2 - reach, min(math.log2(space.metric.loss_scale) - exponent, reach - 2))
    factor = 2.0 ** round(power) / space.metric.loss_scale
    return factor if space.tiny < factor < space.huge else 1.0
