"""From the groups' ``bounds`` to a box: checking them, and bringing the start inside."""

import math
from collections.abc import Hashable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from itertools import compress
from numbers import Real
from typing import Any

import torch
from torch import Tensor
from torch.nn.parameter import is_lazy

from torch_lbfgs.frontend.plan import find_active, has_bounds
from torch_lbfgs.linalg.space import Space
from torch_lbfgs.linalg.tensors import (
    as_flags,
    has_float64,
    is_sharded,
    on_host_as,
    real_view,
    which_are_nonzero,
)
from torch_lbfgs.objective.box import Box, Sides

# Errors, each with a flag that says whether to raise it. All flags are read in one wait.
Faults = list[tuple[str, Tensor]]
_NOT_PAIRS = (
    "Unlike scipy.optimize.minimize, it takes no pair for each variable: give a tensor of all the "
    "lower bounds, and one of all the upper."
)
AMBIGUOUS = f"bounds={{!r}} is read as (lower, upper). {_NOT_PAIRS}"


class Bounds:
    """The checked sides of every parameter as the groups now stand, or none if none has any."""

    def __init__(self, groups: list[dict[str, Any]]) -> None:
        self._groups = groups
        self._params: list[Tensor] = []
        self._sides: list[Sides] = []
        faults: Faults = []
        if not has_bounds(groups):
            return
        for index, group in enumerate(groups):
            checked: dict[Hashable, Sides] = {}  # like parameters share their sides
            for param in group["params"]:
                owner = f"Parameter group {index}"
                given = _given_sides(param, group.get("bounds"), owner)
                if (kind := (param.dtype, param.device)) not in checked:
                    checked[kind] = _in_dtype(*given, param, owner, faults)
                self._params.append(param)
                self._sides.append(checked[kind])
        for (message, _), found in zip(faults, as_flags([flag for _, flag in faults]), strict=True):
            if found:
                raise ValueError(message)

    def box(self, space: Space, active: list[int]) -> Box | None:
        return Box(space, [self._sides[index] for index in active]) if self._sides else None

    def entered(self) -> AbstractContextManager[None]:
        """Project the moving parameters into their bounds, and undo that if the start fails."""
        return self._entered() if self._sides else nullcontext()

    @contextmanager
    def _entered(self) -> Iterator[None]:
        before = []
        try:
            # Until a closure has set gradients by hand, nothing shows which of them will move.
            by_hand = not any(param.requires_grad for param in self._params)
            moving = range(len(self._params)) if by_hand else find_active(self._groups)
            params = [real_view(self._params[index]) for index in moving]
            sides = [self._sides[index] for index in moving]
            for param, values in _outside(params, sides):
                before.append((param, param.clone()))
                param.copy_(values)
            yield
        except BaseException:
            for param, values in before:
                param.copy_(values)
            raise


def is_ambiguous(bounds: Any) -> bool:
    """Whether two pairs might be meant as those of two variables, and would differ if so."""
    if not isinstance(bounds, tuple | list) or len(bounds) != 2:
        return False
    are_pairs = all(isinstance(side, tuple | list) and len(side) == 2 for side in bounds)
    if not are_pairs or (type(bounds), type(bounds[0])) == (tuple, list):
        return False
    a, b, c, d = (end for side in bounds for end in side)
    return all(isinstance(end, Real) for end in (a, b, c, d)) and a < b != c < d


def _outside(params: list[Tensor], sides: list[Sides]) -> list[tuple[Tensor, Tensor]]:
    """Return each parameter that is out of its bounds, with its projection."""
    if not params:
        return []
    lowers: list[Any] = [lower for lower, _ in sides]
    uppers: list[Any] = [upper for _, upper in sides]
    if all(isinstance(side, float) for side in lowers + uppers):
        inside = torch._foreach_clamp_max(torch._foreach_clamp_min(params, lowers), uppers)
    else:
        inside = tuple(map(torch.clamp, params, lowers, uppers))
    moved = which_are_nonzero(torch._foreach_sub(inside, params))
    return list(compress(zip(params, inside, strict=True), moved))


def _given_sides(param: Tensor, bounds: Any, owner: str) -> tuple[Tensor, Tensor]:
    """Check the form of ``bounds``, and return them as tensors. Errors name ``owner``."""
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
        raise ValueError(
            f"{owner} needs bounds as a pair (lower, upper), but has {bounds!r}. {_NOT_PAIRS}"
        )
    lower = _side(bounds[0], -math.inf, param, f"{owner}'s lower bound")
    return lower, _side(bounds[1], math.inf, param, f"{owner}'s upper bound")


def _in_dtype(lower: Tensor, upper: Tensor, param: Tensor, owner: str, faults: Faults) -> Sides:
    """Round the sides to the parameter's dtype, and add checks of their values to ``faults``."""
    # Numbers stay on the host, and so do all sides for MPS, which has no float64.
    on_host = all(side.is_cpu for side in (lower, upper)) or not has_float64(param.device)
    lower, upper = (
        _exact(side, torch.device("cpu") if on_host else param.device) for side in (lower, upper)
    )
    for name, side in (("lower", lower), ("upper", upper)):
        message = f"{owner}'s {name} bound holds NaN. Use None or an infinity for no limit."
        faults.append((message, side.isnan().any()))
    message = (
        f"{owner} has crossed bounds: no finite value lies between lower and upper. "
        "Give them as (lower, upper), with None for no limit."
    )
    faults.append((message, ((lower > upper) | (lower == math.inf) | (upper == -math.inf)).any()))
    dtype = param.dtype.to_real()
    low, high = _round_toward(lower, dtype, math.inf), _round_toward(upper, dtype, -math.inf)
    narrow = low > high  # the dtype has no number in between, so take the nearest
    low, high = lower.to(dtype).where(narrow, low), lower.to(dtype).where(narrow, high)
    if on_host and not low.ndim:
        return low.item(), high.item()
    return low.to(param.device), high.to(param.device)


def _exact(side: Tensor, device: torch.device) -> Tensor:
    if side.device.type == "cpu" and not side.ndim:  # filling needs no wait, unlike a copy
        return torch.full((), side.item(), dtype=torch.float64, device=device)
    return side.to(device).double()


def _side(side: Any, default: float, param: Tensor, name: str) -> Tensor:
    try:
        given: Any = default if side is None else side
        values = given if torch.is_tensor(given) else on_host_as(given, torch.float64)
        values.expand(param.shape)
    except (TypeError, ValueError, RuntimeError) as error:
        wrong = f"has shape {tuple(side.shape)}" if hasattr(side, "shape") else f"is {side!r}"
        raise ValueError(
            f"{name} must be None, a number, or a tensor that broadcasts to the shape "
            f"{tuple(param.shape)}, but it {wrong}. Give other shapes groups of their own."
        ) from error
    if values.ndim and is_sharded(param):
        raise ValueError(f"{name} is a tensor, but a sharded parameter takes only numbers.")
    return values.detach()


def _round_toward(exact: Tensor, dtype: torch.dtype, way: float) -> Tensor:
    """Round into the box, so that no point of the dtype lies outside it by one rounding."""
    rounded = exact.to(dtype)
    outside = rounded.double() < exact if way > 0 else rounded.double() > exact
    return rounded.nextafter(torch.full_like(rounded, way)).where(outside, rounded)
