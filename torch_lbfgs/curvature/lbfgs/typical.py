"""A first guess at the variables' scales, from the starting point."""

import statistics
from math import log

from torch import Tensor

from torch_lbfgs.linalg.space import Space
from torch_lbfgs.objective.point import Point

# People choose starting values by hand for up to about this many coefficients.
_FEW = 32
# Smaller ratios between them may be chance, and L-BFGS soon learns such scales by itself.
_WIDE = 100.0


def typical_scales(space: Space, point: Point) -> Tensor | None:
    """Return weights in proportion to x^2, if the start shows each variable's unit.

    A curve fit may begin with an amplitude of 500 and a rate of 1e-4. Those are units, and not
    chance, if the slopes differ the opposite way, so that the products x g are more even than g.
    """
    if not 1 < space.n == space.dimension <= _FEW:
        return None
    sizes, slopes = point.x.abs().tolist(), point.g.abs().tolist()
    if not (all(sizes) and all(slopes) and _WIDE < max(sizes) / min(sizes) < space.tiny**-0.3):
        return None
    logs = [log(slope) for slope in slopes]
    products = [log(size) + each for size, each in zip(sizes, logs, strict=True)]
    if statistics.pvariance(products) >= statistics.pvariance(logs):
        return None
    return point.x.div(max(sizes)).square_()
