"""What a term's autograd graph shows of the network: its inputs, and whether it has saturated.

The graph serves where hooks could not, since the closure may be given only the trained tensors.
"""

from collections.abc import Sequence
from typing import Any

from torch import Tensor

from torch_lbfgs.linalg.tensors import graph_nodes, nodes_from

# For each kind of matrix product, the place of its input, and the name under which it keeps that.
_PRODUCTS = {"AddmmBackward0": (1, "_saved_mat1"), "MmBackward0": (0, "_saved_self")}
# Each bounded activation's centre and radius.
_BOUNDED = {"TanhBackward0": (0.0, 1.0), "SigmoidBackward0": (0.5, 0.5)}
_FLAT = 0.99  # of the radius, beyond which the slope is under 2% of its largest
_FEWEST_UNITS, _FEWEST_ROWS = 4, 8  # fewer units may be a function in the equation


def first_inputs(residuals: Sequence[Tensor]) -> list[tuple[Tensor, Tensor]]:
    """The weight and the input of each layer that no other comes before."""
    layers = sorted(filter(is_layer, graph_nodes(residuals)), key=lambda node: node._sequence_nr())
    found = []
    for node in layers:
        # A derivative is made of products too, with no bias. They come after the forward pass,
        # unless the network is one product, of which the derivative keeps nothing.
        is_forward = node.name() == "AddmmBackward0" or (node is layers[0] and len(layers) > 1)
        place, name = _PRODUCTS[node.name()]
        if is_forward and not any(map(is_layer, nodes_from([node.next_functions[place][0]]))):
            found.append((_weight_of(node), getattr(node, name).detach()))
    return found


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
    return _weight_of(node) is not None


def _weight_of(node: Any) -> Any:
    if node.name() not in _PRODUCTS:
        return None
    factor = node.next_functions[-1][0]
    while factor is not None and factor.name() == "TBackward0":
        factor = factor.next_functions[0][0]
    return getattr(factor, "variable", None)
