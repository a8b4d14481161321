"""Each problem's pairs and initial matrix, and the direction that they give."""

import math

import torch
from torch import Tensor

from torch_lbfgs.batched.problems import Problems, dot, put_rows_


def is_convex(sy: Tensor, yy: Tensor, promise: Tensor) -> Tensor:
    """As ``Pair.is_convex``."""
    info = torch.finfo(sy.dtype)
    ratio = sy / yy
    return (
        (sy > (info.eps * promise).clamp_(min=info.tiny)) & (ratio > info.tiny) & (ratio < info.max)
    )


def push(p: Problems, chosen: Tensor, s: Tensor, y: Tensor, sy: Tensor) -> None:
    (rows,) = chosen[:, 0].nonzero(as_tuple=True)
    slots = _slots(p, p.count)[rows, 0]
    for ring, new in ((p.S, s), (p.Y, y), (p.sy, sy)):
        put_rows_(ring.flatten(0, 1), slots, new.index_select(0, rows))
    p.count = p.count + chosen


def scalar(p: Problems, s: Tensor, y: Tensor, sy: Tensor) -> Tensor:
    """H0 = s'y / y'y, in the variables as they are scaled."""
    return p.scales * (sy / dot(y * p.scales, y))


def diagonal(p: Problems, s: Tensor, y: Tensor, sy: Tensor) -> Tensor:
    """Scale H0 so that y'H0 y = s'y, and keep the diagonal of the BFGS update of its inverse.

    Reference: J. C. Gilbert and C. Lemaréchal, "Some numerical experiments with variable-storage
    quasi-Newton algorithms", Mathematical Programming 45 (1989).
    """
    B = (dot(y * p.diagonal, y) / sy) / p.diagonal
    Bs = B * s
    updated = B - Bs * (Bs / dot(Bs, s)) + y * (y / sy)
    return torch.maximum(updated, B * torch.finfo(B.dtype).eps).reciprocal_()


def direction(p: Problems, g: Tensor, free: Tensor | None, depth: int) -> Tensor:
    """Return -H g by the two-loop recursion, on all problems' pairs of one age at a time.

    Args:
        free: With bounds, 0 for the variables that are cut out of the pairs, and 1 for the rest.
        depth: The most pairs that any problem has.
    """
    ages = torch.arange(depth, device=g.device)
    slots, stored = _slots(p, p.count - 1 - ages).T.contiguous(), (ages < p.count).T[:, :, None]
    S, Y, whole = (ring.flatten(0, 1) for ring in (p.S, p.Y, p.sy))
    # Leave out pairs whose curvature went with the variables that were cut out.
    least = (whole[slots] * math.sqrt(torch.finfo(g.dtype).eps)).where(stored, math.inf)
    q, passed = g.clone(), []
    for newest, threshold in zip(slots, least, strict=True):
        s, y = S.index_select(0, newest), Y.index_select(0, newest)
        sy = whole.index_select(0, newest) if free is None else dot(s.mul_(free), y)
        sy.masked_fill_(sy <= threshold, math.inf)
        a = dot(s, q).div_(sy)
        q.sub_(a * y)
        passed.append((s, y, sy, a))
    r = q.mul_(p.diagonal if free is None else p.diagonal * free)
    for s, y, sy, a in reversed(passed):
        r.add_(s.mul_(a.sub_(dot(y, r).div_(sy))))
    return r.neg_()


def _slots(p: Problems, numbers: Tensor) -> Tensor:
    """Where each problem's pairs with these serial numbers lie, in the flattened rings."""
    size, m, _ = p.S.shape
    return torch.arange(0, size * m, m, device=numbers.device)[:, None] + numbers % m
