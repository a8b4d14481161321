"""Variables whose slope says nothing, so that only a trial can tell if they are at their best.

Both loops try these moves before they call a point converged. Each row is a problem of its own.
"""

import math

import torch
from torch import Tensor

OFF_BOUNDS_STEPS = (1 / 2, 1 / 16, 1 / 128)


def off_bounds(
    x: Tensor, g: Tensor, lower: Tensor, upper: Tensor, slight: Tensor | float
) -> Tensor:
    """Across the box, for each variable that is on a bound and is only ``slight``ly pressed to it.

    Two such variables can make a saddle, and one may be where an exponential has saturated.
    """
    width = upper - lower
    width = width.where(width < math.inf, _sizes(x))
    move = width * (x == lower) - width * (x == upper)
    return move.masked_fill_((move * g).abs() > slight, 0)


def along_zero_slopes(x: Tensor, g: Tensor, jitters: Tensor, eps: float) -> Tensor:
    """A short move of the variables whose gradient is exactly 0, as if cut from the graph."""
    return (jitters * _sizes(x)).mul_(eps**0.25).masked_fill_(g != 0, 0)


def _sizes(x: Tensor) -> Tensor:
    largest = x.abs().amax(-1, keepdim=True)
    return torch.where(x != 0, x.abs(), largest.masked_fill_(largest == 0, 1))
