"""What a term's calls and its graph show of the network: its inputs, and its saturation.

They serve where hooks could not, since the closure may be given only the trained tensors.
"""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor
from torch.nn import functional
from torch.overrides import TorchFunctionMode

from torch_lbfgs.closures.eager import eagerly
from torch_lbfgs.linalg.tensors import graph_nodes, on_host_as

_PRODUCTS = {functional.linear, torch.matmul, Tensor.matmul, Tensor.__matmul__, torch.mm, Tensor.mm}
# Each bounded activation's centre and radius.
_BOUNDED = {"TanhBackward0": (0.0, 1.0), "SigmoidBackward0": (0.5, 0.5)}
_FLAT = 0.99  # of the radius, beyond which the slope is under 2% of its largest
_FEWEST_UNITS, _FEWEST_ROWS = 4, 8  # fewer units may be a function in the equation


class FirstInputs(TorchFunctionMode):
    """Sees the forward products alone, since those of a derivative are made inside autograd.

    Attributes:
        found: By its weight, the inputs of each layer that no other comes before, on the host.
    """

    def __init__(self) -> None:
        self.found: dict[Tensor, list[Tensor]] = {}

    @contextmanager
    def watching(self) -> Iterator[None]:
        with eagerly(), self:
            yield

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result = func(*args, **(kwargs or {}))
        if func in _PRODUCTS and len(args) > 1 and result.requires_grad and args[1].ndim == 2:
            x, factor = args[:2]
            weight = _leaf(factor.grad_fn) if factor.grad_fn else factor
            is_first = not any(map(is_layer, graph_nodes([x])))
            if is_first and weight is not None and weight.requires_grad:
                rows = on_host_as(x.real, torch.float64).reshape(-1, x.shape[-1])
                self.found.setdefault(weight, []).append(rows)
        return result


def saturation(residuals: Sequence[Tensor]) -> float:
    """The largest share of any layer's activations that lie where their function is flat."""
    shares = [0.0]
    for node in graph_nodes(residuals):
        if shape := _BOUNDED.get(node.name()):
            values = node._saved_result.detach()
            if (
                values.ndim == 2
                and len(values) >= _FEWEST_ROWS
                and values.shape[1] >= _FEWEST_UNITS
            ):
                shares.append(float(((values - shape[0]).abs() > _FLAT * shape[1]).float().mean()))
    return max(shares)


def is_layer(node: Any) -> bool:
    is_product = node.name() in ("AddmmBackward0", "MmBackward0")
    return is_product and _leaf(node.next_functions[-1][0]) is not None


def _leaf(factor: Any) -> Any:
    while factor is not None and factor.name() in ("TBackward0", "PermuteBackward0"):
        factor = factor.next_functions[0][0]
    return getattr(factor, "variable", None)
