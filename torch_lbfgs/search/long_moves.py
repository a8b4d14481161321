"""No search makes a long move for a slight gain. ``solver/near.py`` has the rule for endings."""

import math

from torch import Tensor

from torch_lbfgs.objective.objective import Objective

NEAR = 0.01  # of the largest variable
# A move that promises this share of the loss may be of any length. One that promises less may
# enlarge |x| by the square root of its part of that: a tenth for 1e-3, and always a hundredth.
_PRICE = 0.1


def longest_if_flat(objective: Objective, slope: float, size: float) -> float:
    """The step that keeps a fit near, if this slope could be rounding, and otherwise infinity.

    Only the Newton check can tell such a slope from a true one in tiny units. A network is spared,
    since it often makes true progress along such slopes, and ``longest_repaid`` already holds it.
    """
    rounding = 10 * objective.relative_noise * _attainable_decrease(objective)
    is_flat = -slope * objective.extent < rounding * size and not objective.space.is_network
    return NEAR * objective.extent / size if is_flat else math.inf


def longest_repaid(
    objective: Objective, direction: Tensor, slope: float, size: float, first: float
) -> float:
    """The step beyond which a network's weights would grow by more than the gain repays.

    The scale of the weights before a normalisation hardly matters, but the epsilon in its
    denominator leaves a true slope toward infinity. A good quasi-Newton method finds that slope,
    and multiplies the weights by 4/3 at each iteration for a gain of millionths.
    """
    if not (objective.space.is_network and (attainable := _attainable_decrease(objective))):
        return math.inf
    paid, length = -slope * first / (_PRICE * attainable), first * size / objective.extent
    if length <= NEAR or paid >= min(length, 1.0) ** 2:  # usually, and with no sums
        return math.inf
    x = objective.point.x
    xx, xd, dd = objective.space.measure([(x, x), (x, direction), (direction, direction)])
    growth = math.sqrt(max(1 + first * (2 * xd + first * dd) / xx, 0)) - 1 if xx else 0.0
    return first * max(paid / growth, NEAR) / growth if growth > 0 else math.inf


def _attainable_decrease(objective: Objective) -> float:
    """What there is to gain. The loss may hold a large constant, but the first slope does not."""
    first_fall = objective.space.metric.loss_scale * objective.first_slope * objective.extent
    return min(abs(objective.point.loss), first_fall)
