"""The times at which the terms of a march begin, end or jump."""

from collections.abc import Iterable, Sequence

import torch
from torch import Tensor

from torch_lbfgs.physics.jumps import find_jumps, lines_through
from torch_lbfgs.physics.terms import Term, on_host

ROUNDING = 1e-6  # of the whole time. Ends that are closer are one, as if rounded to float32
# A pulse is found if it lasts longer than the time over the points on one line.
_POINTS, _LINES, _BATCH = 2**15, 8, 4096


def jump_times(term: Term, time: int, first: float, last: float, like: Tensor) -> list[float]:
    """Where its residual jumps though the field is smooth, as when a source is switched on."""
    assert term.points is not None

    def residuals(points: Tensor) -> Tensor:
        parts = (torch.cat(on_host(term.evaluate(like, some)), 1) for some in points.split(_BATCH))
        return torch.cat(list(parts))

    starts = term.points[: _LINES if term.points.shape[1] > 1 else 1]
    lines = lines_through(starts, time, first, last, _POINTS // len(starts))
    found = find_jumps(residuals, lines, like.dtype)[:, time]
    # A front that moves meets each line at another time, and no edge of a window can follow it.
    agreeing = ((found[:, None] - found).abs() <= ROUNDING * (last - first)).sum(1)
    return found[agreeing >= min(len(starts), 2)].tolist()


def merged(times: Iterable[float], ends: Sequence[float]) -> list[float]:
    """In order, from one end to the other, and without those that differ only by rounding."""
    (start, end), slack = ends, ROUNDING * (ends[1] - ends[0])
    kept = [start]
    for time in sorted(times):
        if kept[-1] + slack < time < end - slack:
            kept.append(time)
    return [*kept, end]
