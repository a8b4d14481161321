"""What each point adds to a weight's gradient, for the operations in which weights meet points."""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from torch_lbfgs.curvature.gauss_newton.graph import PRODUCTS, Edge, Graph, Node, kind, shape


class OuterProducts(NamedTuple):
    """Row k adds outer(left[k], right[k]) to a gradient. ``flows`` is the one from backward."""

    left: Tensor
    right: Tensor
    flows: Tensor


class Use(NamedTuple):
    """A weight in a node. ``terms`` takes the gradient at the node's output."""

    node: Node
    weight: Edge
    terms: Callable[[Tensor], OuterProducts | None]


def read_use(graph: Graph, node: Node, place: int) -> Use:
    name, given = kind(node), node.next_functions[place]
    is_factor = name in PRODUCTS and place >= len(node.next_functions) - 2
    weight, flipped = graph.origin(given, is_factor)
    if is_factor:
        on_right = place == len(node.next_functions) - 1
        left = "_saved_mat1" if name == "Addmm" else "_saved_self"
        other = getattr(node, left if on_right else "_saved_mat2").detach()
        return Use(node, weight, partial(_of_factor, other, on_right, flipped))
    return Use(node, weight, partial(_by_entry, node, place))


def _of_factor(other: Tensor, on_right: bool, flipped: bool, flow: Tensor) -> OuterProducts | None:
    """In other @ W the rows are the points. In W @ other, the columns are."""
    if flow.ndim == 3:  # einsum makes its products as batches of one
        if len(flow) > 1:
            return None
        other, flow = other[0], flow[0]
    left, right = (other, flow) if on_right else (flow.T, other.T)
    flows = right if on_right else left
    return OuterProducts(right, left, flows) if flipped else OuterProducts(left, right, flows)


def _by_entry(node: Node, place: int, flow: Tensor) -> OuterProducts | None:
    """The weight is broadcast. Its gradient sums over those dimensions, which hold the points."""
    own, entries = shape(node.next_functions[place]), _before_summing(node, place, flow)
    if entries is None or entries.shape != flow.shape or len(own) > flow.ndim:
        return None
    padded = (1,) * (flow.ndim - len(own)) + own
    if any(side not in (1, whole) for side, whole in zip(padded, flow.shape, strict=True)):
        return None
    spread = [dim for dim, side in enumerate(padded) if side < flow.shape[dim]]
    if len(spread) > 1 and spread[-1] == flow.ndim - 1:  # one number for all of a layer's units
        entries = entries.sum(spread.pop(), keepdim=True)
    rows = entries.movedim(spread, list(range(len(spread)))).reshape(-1, math.prod(own))
    return OuterProducts(rows, torch.ones_like(rows[:, :1]), rows)


def _before_summing(node: Node, place: int, flow: Tensor) -> Tensor | None:
    name = kind(node)
    if name in ("Addmm", "Expand") or (name, place) == ("NativeLayerNorm", 2):
        return flow
    if name == "NativeLayerNorm":
        return flow * (node._saved_input - node._saved_result1) * node._saved_result2
    if name == "FusedRmsNorm":
        return flow * node._saved_input * node._saved_result1
    if name == "NativeLayerNormBackward":  # a symmetric map of the weight times grad_out
        if place != 4:  # the bias plays no part in it
            return None
        saved = node._saved_input, node._saved_normalized_shape, node._saved_mean, node._saved_rstd
        wanted = [True, False, False]
        mapped = torch.ops.aten.native_layer_norm_backward(flow, *saved, None, None, wanted)[0]
        return mapped * node._saved_grad_out
    if not callable(node) or len(node._input_metadata) > 1:
        return None
    gradients = node(flow)  # autograd's engine does the summing, and not the node
    return gradients[place] if isinstance(gradients, tuple) else gradients
