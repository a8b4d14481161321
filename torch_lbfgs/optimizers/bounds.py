"""From the groups' ``bounds`` to a box: checking them, and bringing the start inside."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor
from torch.nn.parameter import is_lazy

from torch_lbfgs.optimizers.plan import find_active, has_bounds
from torch_lbfgs.space.box import Box, Sides
from torch_lbfgs.space.parameters import real_view
from torch_lbfgs.space.ranks import is_sharded
from torch_lbfgs.space.vectors import Space


class Bounds:
    """The checked sides of every parameter as the groups now stand, or none if none has any."""

    def __init__(self, groups: list[dict[str, Any]]) -> None:
        self._groups = groups
        self._params: list[Tensor] = []
        self._sides: list[Sides] = []
        for index, group in enumerate(groups if has_bounds(groups) else []):
            for param in group["params"]:
                self._params.append(param)
                self._sides.append(_sides_for(param, group["bounds"], f"Parameter group {index}"))

    def box(self, space: Space, active: list[int]) -> Box | None:
        return Box(space, [self._sides[index] for index in active]) if self._sides else None

    @contextmanager
    def entered(self) -> Iterator[None]:
        """Project the moving parameters into their bounds, and undo that if the start fails."""
        before = []
        try:
            # Until a closure has set gradients by hand, nothing shows which of them will move.
            by_hand = not any(param.requires_grad for param in self._params)
            for index in range(len(self._params)) if by_hand else find_active(self._groups):
                param, sides = real_view(self._params[index]), self._sides[index]
                if not torch.equal(param.clamp(*sides), param):
                    before.append((param, param.clone()))
                    param.clamp_(*sides)
            yield
        except BaseException:
            for param, values in before:
                param.copy_(values)
            raise


def _sides_for(param: Tensor, bounds: Any, owner: str) -> Sides:
    """Check ``bounds``, and return them in the parameter's dtype. Errors name ``owner``."""
    if is_lazy(param):
        raise ValueError(
            f"{owner} has a lazy parameter, whose shape bounds need. Run the model once first."
        )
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
