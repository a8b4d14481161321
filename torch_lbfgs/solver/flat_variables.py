"""Variables whose slope says nothing, so that only a trial can tell if they are at their best.

Both loops try these moves before they call a fit converged. Each row is a problem of its own. The
moves off a bound and off a plateau are guesses that go far, so no network is given them.
"""

import math

import torch
from torch import Tensor
from torch.nn.functional import pad

from torch_lbfgs.solver.near import NEAR

# Tried for as long as the loss rises.
OFF_BOUNDS_STEPS = tuple(8.0**-power / 2 for power in range(9))
# Tried until it changes. Small ones do not leap the minimum, and large ones undo a wrong unit.
PLATEAU_FACTORS = (2.0, 4.0, 8.0, 2.0**6, 2.0**12, 2.0**18)


def off_bounds(
    x: Tensor, g: Tensor, lower: Tensor, upper: Tensor, slight: Tensor | float
) -> Tensor:
    """Across the box, for each variable at a bound whose own size is worth only a ``slight`` loss.

    Two such variables can make a saddle, and one may be where an exponential has saturated.
    """
    width = upper - lower
    rounding = torch.finfo(x.dtype).eps * width.nan_to_num(0, 0)
    width = width.where(width < math.inf, _largest(x))
    # A variable may have crept just above a floor that guards a division, or above 0.
    near = torch.minimum(x.abs() / 10, width / 1000).maximum(rounding)
    way = (x - lower <= near).to(x.dtype) - (upper - x <= near).to(x.dtype)
    is_pressed = way * g * x.abs().where(x != 0, width) > slight
    return (way * width).masked_fill_(is_pressed, 0)


def off_plateau(x: Tensor, g: Tensor, saturated: Tensor, factor: Tensor | float) -> Tensor:
    """Multiply or divide each saturated variable, by the sign of its slope, or else toward 0."""
    downhill = (x.sign() * g.sign()).neg_().masked_fill_(g == 0, -1).mul_(saturated)
    return x * (factor**downhill - 1)


def along_zero_slopes(x: Tensor, g: Tensor, jitters: Tensor, eps: float) -> Tensor:
    """A short move of the variables whose gradient is exactly 0, as if cut from the graph."""
    share = min(eps**0.25, NEAR)
    return (jitters * x.abs().where(x != 0, _largest(x))).mul_(share).masked_fill_(g != 0, 0)


def _largest(x: Tensor) -> Tensor:
    largest = pad(x.abs(), (0, 1)).amax(-1, keepdim=True)  # a rank's shard may be empty
    return largest.masked_fill_(largest == 0, 1)
