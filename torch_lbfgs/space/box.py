"""Lower and upper bounds on the flat vector."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from torch_lbfgs.space.point import Point
from torch_lbfgs.space.ranks import is_sharded
from torch_lbfgs.space.vectors import Space

Sides = tuple[Tensor, Tensor]


def sides_for(param: Tensor, bounds: Any, owner: str) -> Sides:
    """Check ``bounds``, and return them in the parameter's dtype. Errors name ``owner``."""
    if bounds is None:
        bounds = (None, None)
    elif param.is_complex():
        raise ValueError(
            f"{owner} has bounds and a complex parameter, but complex numbers have no order. "
            "Move it to a group with bounds=None."
        )
    if not isinstance(bounds, tuple | list) or len(bounds) != 2:
        raise ValueError(f"{owner} needs bounds as a pair (lower, upper), but has {bounds!r}.")
    lower = _side(bounds[0], -math.inf, param, f"{owner}'s lower bound")
    upper = _side(bounds[1], math.inf, param, f"{owner}'s upper bound")
    if not ((lower <= upper) & (lower < math.inf) & (upper > -math.inf)).all():
        raise ValueError(
            f"{owner} has crossed bounds: no finite value lies between lower and upper. "
            "Give them as (lower, upper), with None for no limit."
        )
    dtype = param.dtype.to_real()
    low, high = _round_toward(lower, dtype, math.inf), _round_toward(upper, dtype, -math.inf)
    if (narrow := low > high).any():  # the dtype has no number in between, so take the nearest
        low, high = lower.to(dtype).where(narrow, low), lower.to(dtype).where(narrow, high)
    return low.to(param.device), high.to(param.device)


def _side(side: Any, default: float, param: Tensor, name: str) -> Tensor:
    device = side.device if isinstance(side, Tensor) and not side.is_mps else "cpu"
    try:
        values = torch.as_tensor(
            default if side is None else side, dtype=torch.float64, device=device
        )
        values.expand(param.shape)
    except (TypeError, ValueError, RuntimeError) as error:
        given = f"has shape {tuple(side.shape)}" if hasattr(side, "shape") else f"is {side!r}"
        raise ValueError(
            f"{name} must be None, a number, or a tensor that broadcasts to the shape "
            f"{tuple(param.shape)}, but it {given}. Give other shapes groups of their own."
        ) from error
    if values.ndim and is_sharded(param):
        raise ValueError(f"{name} is a tensor, but a sharded parameter takes only numbers.")
    if values.isnan().any():
        raise ValueError(f"{name} holds NaN. Use None or an infinity for no limit.")
    return values.detach() if param.is_mps else values.detach().to(param.device)


def _round_toward(exact: Tensor, dtype: torch.dtype, way: float) -> Tensor:
    """Round into the box, so that no point of the dtype lies outside it by one rounding."""
    rounded = exact.to(dtype)
    outside = rounded.double() < exact if way > 0 else rounded.double() > exact
    return rounded.nextafter(rounded.new_tensor(way)).where(outside, rounded)


class Box:
    """The points with ``lower <= x <= upper``."""

    def __init__(self, space: Space, sides: Sequence[Sides]) -> None:
        self.lower, self.upper = (_flatten(space, each) for each in zip(*sides, strict=True))
        self._room, self._free_g, self._tangent = space.zeros(3)

    def project_(self, x: Tensor) -> Tensor:
        return x.clamp_(self.lower, self.upper)

    def project_path_(self, x: Tensor, direction: Tensor) -> Tensor:
        """Project a point of a line in place, and return the tangent of the projected line."""
        clipped = self._tangent.copy_(x) != self.project_(x)
        return self._tangent.copy_(direction).masked_fill_(clipped, 0)

    def restrict(self, point: Point) -> None:
        """Fill in the point's ``room`` and ``free_g``. The last point to come here loses them."""
        point.room = torch.where(point.g > 0, self.lower, self.upper, out=self._room).sub_(point.x)
        point.free_g = self._free_g.copy_(point.g).masked_fill_(point.room.logical_not(), 0)


def _flatten(space: Space, values: Sequence[Tensor]) -> Tensor:
    """One side for the whole vector: a single number if that is all there is."""
    if all(value.ndim == 0 for value in values) and len({float(value) for value in values}) == 1:
        return values[0].to(space.dtype)
    flat = space.zeros()
    for block, value in zip(space.blocks(flat), values, strict=True):
        block.copy_(value)
    return flat
