"""Steihaug's truncated conjugate gradients, which solve every model's B p = -g."""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torch_lbfgs.linalg.space import Space

# In exact arithmetic n iterations end it. Rounding asks for more, and a large n for a limit.
_MAX_ITERATIONS = 1000


class Step(NamedTuple):
    """A step p, the fall -g'p - p'B p / 2 that the model promises, and the norm of p."""

    p: Tensor
    fall: float
    length: float


def steihaug(
    space: Space,
    g: Tensor,
    product: Callable[[Tensor], Tensor | None],
    precondition: Callable[[Tensor], Tensor],
    tolerance: float,
    radius: float = math.inf,
) -> Step:
    """Lower g'p + p'B p / 2 from p = 0, keeping p within ``radius`` in the preconditioner's norm.

    The iterates grow steadily in that norm, so the first to cross the boundary ends the search.
    So does negative curvature: the step follows it to the boundary, or, without one, as far as
    it would have gone had the curvature been positive.

    Reference: T. Steihaug, "The conjugate gradient method and trust regions in large scale
    optimization", SIAM Journal on Numerical Analysis 20 (1983).
    """
    (scale,) = space.measure(max_norms=[g])
    p = torch.zeros_like(g)
    if not 0 < scale < math.inf:
        return Step(p, 0.0, 0.0)
    # With a residual of order 1, d'B d is in range whenever B is.
    residual, radius = g / -scale, radius / scale
    d = precondition(residual).clone()
    (rz,) = space.measure([(residual, d)])
    enough = max(tolerance, space.eps) ** 2 * rz
    pp, pd, dd, fall = 0.0, 0.0, rz, 0.0  # products in the preconditioner's norm
    for _ in range(min(2 * space.n + 5, _MAX_ITERATIONS)):
        if not rz > enough or (Bd := product(d)) is None:
            break
        (curvature,) = space.measure([(d, Bd)])
        step = rz / abs(curvature) if curvature else math.inf
        last = curvature <= 0 or pp + step * (2 * pd + step * dd) >= radius * radius
        if last and radius < math.inf:
            slack = max(radius * radius - pp, 0.0)
            step = slack / (pd + math.sqrt(pd * pd + dd * slack)) if slack else 0.0
        if not (step < space.huge and math.isfinite(curvature)):
            break
        p.add_(d, alpha=step)
        pp += step * (2 * pd + step * dd)
        fall += step * (rz - step * curvature / 2)
        if last:
            break
        z = precondition(residual.sub_(Bd, alpha=step))
        (rz_new,) = space.measure([(residual, z)])
        beta, rz = rz_new / rz, rz_new
        pd, dd = beta * (pd + step * dd), rz + beta * beta * dd
        d.mul_(beta).add_(z)
    return Step(p.mul_(scale), fall * scale * scale, math.sqrt(pp) * scale)
