"""Refusing a term whose derivatives would be wrong, though autograd would give them in silence."""

from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from torch_lbfgs.closures.eager import eagerly
from torch_lbfgs.linalg.tensors import real_view
from torch_lbfgs.physics.derivatives import derivatives
from torch_lbfgs.physics.jumps import find_jumps, lines_through
from torch_lbfgs.physics.regions import BoxRegion
from torch_lbfgs.physics.terms import Term, on_host

_ROWS, _LINES, _STEPS = 16, 4, 96
_MOST_AXES = 8  # coordinates along which to look
_FEWEST_VALUES = 1e4  # that the dtype must have within a coordinate's range
# Beside those that give booleans or indices. NumPy could do anything.
_ROUGH = {
    *("sign", "sgn", "heaviside", "copysign", "floor", "ceil", "round", "trunc", "frac", "mod"),
    *("remainder", "fmod", "floordiv", "floor_divide", "atan2", "arctan2", "angle", "abs"),
    *("relu", "relu6", "leaky_relu", "prelu", "elu", "selu", "celu", "hardtanh", "hardswish"),
    *(
        "clamp",
        "clamp_min",
        "clamp_max",
        "clip",
        "max",
        "min",
        "maximum",
        "minimum",
        "amax",
        "amin",
    ),
    *("int", "numpy", "array", "tolist", "grid_sample"),
}
_MIXES = (
    "The term {!r} takes the derivative of values that depend on the other points in their batch, "
    "as they do under BatchNorm in train mode, so that derivative is wrong. Use LayerNorm or eval "
    "mode, and take any mean over the rows after the derivatives."
)
_JUMPS = (
    "The term {!r} takes the derivative of something that jumps, at the point {}. Autograd does "
    "not see a jump, so the wrong equation would be solved. For a coefficient that jumps, give "
    "each side a network and a term of its own, and add a term that joins their values and fluxes. "
    "If it is the slope of a network with ReLU, use a smooth activation such as tanh."
)
_COARSE = (
    "Coordinate {} of the term {!r} runs from {:.10g} to {:.10g}, and {} has only about {:.0f} "
    "numbers in between. Measure it from its start, or use float64."
)


class Differentiated(TorchFunctionMode):
    """Watches one evaluation of a term.

    Attributes:
        found: Each tensor that is differentiated, and what it is differentiated by.
        may_jump: Whether any function was called that can make a jump or a kink.
    """

    def __init__(self) -> None:
        self.found: list[tuple[Tensor, list[Tensor]]] = []
        self._summed: dict[Tensor, Tensor] = {}
        self.may_jump = False

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result = func(*args, **(kwargs or {}))
        is_discrete = torch.is_tensor(result) and result.dtype in (torch.bool, torch.int64)
        self.may_jump |= is_discrete or getattr(func, "__name__", "").strip("_") in _ROUGH
        if func in (Tensor.sum, torch.sum) and not result.ndim:
            self._summed[result] = args[0]
        elif func in (derivatives, torch.autograd.grad):
            outputs, by = ([x] if torch.is_tensor(x) else list(x) for x in args[:2])
            self.found += [(self._summed.get(each, each), by) for each in outputs]
        return result


def check_term(term: Term, like: Tensor, seen: Differentiated) -> None:
    """Raise ``ValueError`` unless its points can be told apart, and its derivatives are true.

    The graph of the evaluation that was ``seen`` must be alive. It is evaluated again only if it
    may jump.
    """
    if (own := term.points) is None or term.region is None:
        return

    def differentiated(points: Tensor) -> Tensor:
        parts = []
        for some in points.split(len(own)):
            with eagerly(), Differentiated() as again:
                term.evaluate(like, some)
            rows = [each for each, _ in again.found if each.shape[:1] == some.shape[:1]]
            parts.append(torch.cat([some[:, :0], *on_host(rows)], 1))
        return torch.cat(parts)

    is_box = isinstance(term.region, BoxRegion)
    ends = (
        term.region.ends if isinstance(term.region, BoxRegion) else torch.stack(own.aminmax(dim=0))
    )
    ranges = [(axis, low, high) for axis, (low, high) in enumerate(ends.T.tolist()) if low < high]
    eps = torch.finfo(torch.promote_types(like.dtype, torch.float32)).eps
    for axis, low, high in ranges:
        # A sampler's fixed coordinate may differ by rounding.
        count = (high - low) / (eps * max(abs(low), abs(high)))
        if count < _FEWEST_VALUES and (is_box or count > 4):
            raise ValueError(_COARSE.format(axis, term.name, low, high, like.dtype, max(count, 1)))
    if any(_mixes_rows(values, by) for values, by in seen.found):
        raise ValueError(_MIXES.format(term.name))
    some = own[:_ROWS]
    if not (seen.may_jump and seen.found and ranges and (values := differentiated(some)).numel()):
        return
    if not differentiated(some).allclose(values, equal_nan=True):  # it is random
        return
    for axis, low, high in ranges[:_MOST_AXES]:
        lines = lines_through(some[: _LINES if len(ranges) > 1 else 1], axis, low, high, _STEPS)
        for point in find_jumps(differentiated, lines, like.dtype):
            if is_box or _is_inside(point, own, axis):
                raise ValueError(_JUMPS.format(term.name, [float(f"{x:.6g}") for x in point]))


def _mixes_rows(values: Tensor, by: list[Tensor]) -> bool:
    """Whether the first half of the rows depends on the points of the second."""
    by = [p for p in by if torch.is_tensor(p) and p.ndim and p.shape[:1] == values.shape[:1]]
    if not (by and values.requires_grad and (half := len(values) // 2)):
        return False
    total = real_view(values)[:half].sum()
    slopes = torch.autograd.grad(total, by, retain_graph=True, materialize_grads=True)
    return any(each[half:].nan_to_num(0, 0, 0).any() for each in slopes)


def _is_inside(point: Tensor, own: Tensor, axis: int) -> bool:
    """A line may leave a sampler's region. Within it, the nearest points lie to both sides."""
    apart = ((own - point) / own.std(0)).nan_to_num(0, 0, 0)
    distances, nearest = apart.norm(dim=1).topk(min(8, len(own)), largest=False)
    sides = apart[nearest, axis].sign()
    return bool(distances[-1] > 1.5 * distances[0] and sides.sum().abs() <= 4)
