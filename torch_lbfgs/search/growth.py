"""A network's weights may grow only as fast as the loss repays it.

The scale of the weights before a normalisation hardly matters, but the epsilon in its denominator
leaves a true slope toward infinity. A good quasi-Newton method finds that slope, and multiplies the
weights by 4/3 at each iteration for a gain of millionths. Running statistics cannot keep up.
"""

import math

from torch import Tensor

from torch_lbfgs.objective.objective import Objective

# A move that promises this share of the loss may be of any length. One that promises less may
# enlarge |x| by the square root of its part of that: a tenth for 1e-4, a hundredth for 1e-6.
_PRICE = 1e-2


def longest_step(
    objective: Objective, direction: Tensor, slope: float, size: float, first: float
) -> float:
    """The step along a direction beyond which |x| would grow by more than its gain allows."""
    x, extent = objective.point.x, objective.extent
    # A constant in the loss says nothing of what there is to gain, and the first slope does.
    first_fall = objective.space.loss_scale * objective.first_slope * extent
    stake = min(abs(objective.point.loss), first_fall)
    if not (objective.space.is_network and stake):
        return math.inf
    paid = -slope * first / (_PRICE * stake)
    if paid >= min(first * size / extent, 1.0) ** 2:  # nearly always, and with no sums
        return math.inf
    xx, xd, dd = objective.space.measure([(x, x), (x, direction), (direction, direction)])
    growth = math.sqrt(max(1 + first * (2 * xd + first * dd) / xx, 0)) - 1 if xx else 0.0
    return first * paid / growth**2 if growth > 0 else math.inf
