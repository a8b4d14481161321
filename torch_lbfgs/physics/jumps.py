"""Finding where a function of points jumps along a line."""

from collections.abc import Callable

import torch
from torch import Tensor

_STANDS_OUT = 4  # times the bends two steps to either side
_ABOVE_ROUNDING = 1e3  # epsilons of the function's size
_LEAST = 1e-9  # of that size
_MOST_JUMPS = 1024
_HALVINGS = 24  # after which any smooth step that points could resolve has flattened
_MORE_HALVINGS = 30  # which place a jump to the last digit


def find_jumps(function: Callable[[Tensor], Tensor], lines: Tensor, dtype: torch.dtype) -> Tensor:
    """Return a point just past each jump. Two within one step may be missed.

    Args:
        function: From (n, d) points to (n, k) values, both on the host in float64.
        lines: Evenly spaced points, with the shape (lines, points, d).
        dtype: In which the function works.
    """
    values = torch.stack([function(line) for line in lines]).nan_to_num(
        torch.nan, torch.nan, torch.nan
    )
    sizes = values.abs().nan_to_num(0).amax((0, 1))
    values = values / sizes.where(sizes > 0, 1)
    # A jump shows as one step unlike both its neighbours, whatever the slope.
    steps = values.diff(dim=1)
    around = torch.cat([steps[:, 1:2], steps, steps[:, -2:-1]], 1)
    bends = torch.minimum((steps - around[:, :-2]).abs(), (steps - around[:, 2:]).abs())
    beyond = torch.nn.functional.pad(bends, (0, 0, 2, 2))
    usual = torch.minimum(beyond[:, :-4], beyond[:, 4:])
    least = max(_ABOVE_ROUNDING * torch.finfo(dtype).eps, _LEAST)
    line, at, column = (bends > _STANDS_OUT * usual + least).nonzero(as_tuple=True)
    order = bends[line, at, column].argsort(descending=True)[:_MOST_JUMPS]
    line, at, column = line[order], at[order], column[order]
    low, high = lines[line, at], lines[line, at + 1]
    below, above = values[line, at, column], values[line, at + 1, column]
    before, after = around[line, at, column], around[line, at + 2, column]
    trend, height = before.where(before.abs() < after.abs(), after), bends[line, at, column]
    for _ in range(_HALVINGS):
        if not len(low):
            break
        middle, trend = ((low + high) / 2).to(dtype).double(), trend / 2
        inside = function(middle).gather(1, column[:, None])[:, 0] / sizes[column]
        is_before = (inside - below - trend).abs() > (above - inside - trend).abs()
        low, high = low.where(is_before[:, None], middle), middle.where(is_before[:, None], high)
        below, above = below.where(is_before, inside), inside.where(is_before, above)
        keeps = (above - below - trend).abs() > height / 4  # where a slope's would halve each time
        low, high, below, above, trend, height, column = (
            each[keeps] for each in (low, high, below, above, trend, height, column)
        )
    is_jump = (above - below - trend).abs() < 4 * height  # a pole's grows
    low, high, below, above, column = (each[is_jump] for each in (low, high, below, above, column))
    for _ in range(_MORE_HALVINGS if len(low) else 0):
        middle = ((low + high) / 2).to(dtype).double()
        inside = function(middle).gather(1, column[:, None])[:, 0] / sizes[column]
        is_before = ((inside - below).abs() > (above - inside).abs())[:, None]
        low, high = low.where(is_before, middle), middle.where(is_before, high)
    return high


def lines_through(points: Tensor, axis: int, low: float, high: float, count: int) -> Tensor:
    """One through each point, along a coordinate. They stop just short of its ends."""
    shares = (torch.arange(count, dtype=torch.float64, device="cpu") + 0.5) / count
    lines = points[:, None].repeat(1, count, 1)
    lines[..., axis] = low + (high - low) * shares
    return lines
