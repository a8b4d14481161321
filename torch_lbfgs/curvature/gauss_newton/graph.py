"""Finding, in an autograd graph, where weights meet points.

A weight is a parameter, or any tensor that is computed from parameters alone, as under weight
normalisation. The graph does not show constants, so that is a guess. A wrong one costs only speed,
since the Jacobian is checked.
"""

import math
from collections.abc import Hashable, Iterator, Sequence
from typing import Any

import torch
from torch import Tensor

Node = Any
Edge = tuple[Node, int]  # a tensor, as the node that made it and its place among the outputs

PRODUCTS = ("Addmm", "Mm", "Bmm")
# These give the same entries in another order or shape.
RESHAPES = (
    *("T", "Transpose", "Permute", "View", "UnsafeView", "ReshapeAlias"),
    *("Squeeze", "Unsqueeze", "Clone", "Alias"),
)
_LAYERS = (*PRODUCTS, "Convolution")
_REENTRANT = (
    "GaussNewton cannot find the Jacobian through a reentrant checkpoint, which hides its weights "
    "from autograd. Pass use_reentrant=False to torch.utils.checkpoint.checkpoint."
)


def kind(node: Node) -> str:
    """The operation's name, such as "Mm". The derivative of a fused one ends in "Backward"."""
    return node.name().rpartition("Backward")[0]


def shape(edge: Edge) -> tuple[int, ...]:
    return tuple(edge[0]._input_metadata[edge[1]].shape)


def inputs(node: Node) -> list[Edge]:
    """Those that are differentiated."""
    return [edge for edge in node.next_functions if edge[0] is not None]


class Graph:
    """The graph of one tensor of residuals.

    Attributes:
        meetings: Each node that takes a weight and gives none, with that input's place.
    """

    def __init__(self, residuals: Tensor, params: Sequence[Tensor]) -> None:
        self._index = {id(param): index for index, param in enumerate(params)}
        self._kind = residuals.shape, residuals.dtype
        self._sources: dict[Node, set[int]] = {}
        self.meetings: list[tuple[Node, int]] = []
        for node in _inputs_first(residuals.grad_fn):
            if kind(node) == "CheckpointFunction":
                raise ValueError(_REENTRANT)
            if (index := self.parameter(node)) is not None:
                self._sources[node] = {index}
            elif self._gives_weight(node):
                self._sources[node] = set().union(*map(self.sources, inputs(node)))
            else:
                edges = enumerate(node.next_functions)
                self.meetings += [(node, at) for at, edge in edges if edge[0] in self._sources]

    @property
    def has_layers(self) -> bool:
        """Whether a weight acts as a matrix. One may instead be a table of unlike coefficients."""
        return any(
            kind(node) in _LAYERS and sum(side > 1 for side in shape(node.next_functions[at])) > 1
            for node, at in self.meetings
        )

    @property
    def form(self) -> Hashable:
        """Equal for two graphs in which the weights meet as many points in the same ways."""
        return self._kind, *((node.name(), at, shape((node, 0))) for node, at in self.meetings)

    def parameter(self, node: Node) -> int | None:
        return self._index.get(id(getattr(node, "variable", None)))

    def sources(self, weight: Edge) -> set[int]:
        """The parameters that a weight is computed from."""
        return self._sources[weight[0]]

    def origin(self, weight: Edge, as_matrix: bool) -> tuple[Edge, bool]:
        """The earliest tensor with the same entries, and whether they are transposed there."""
        found, sides = (weight, False), shape(weight)
        places = torch.arange(math.prod(sides), dtype=torch.int32, device="cpu").view(sides)
        orders = [places, places.mT] if as_matrix else [places]
        while kind(node := weight[0]) in RESHAPES:
            places, weight = node(places), node.next_functions[0]
            for flipped, order in enumerate(orders):
                if places.flatten().equal(order.flatten()):
                    found = weight, bool(flipped)
                    break
        return found

    def _gives_weight(self, node: Node) -> bool:
        given = inputs(node)
        if not given or any(parent not in self._sources for parent, _ in given):
            return False
        if len(given) == len(node.next_functions) > 1:
            return True
        # A constant may hold the points. If so, it makes the result larger, or is multiplied out.
        largest = max(math.prod(shape(edge)) for edge in given)
        return kind(node) not in _LAYERS and math.prod(shape((node, 0))) <= largest


def _inputs_first(root: Node | None) -> Iterator[Node]:
    seen, stack = set(), [] if root is None else [(root, False)]
    while stack:
        node, is_ready = stack.pop()
        if is_ready:
            yield node
        elif node not in seen:
            seen.add(node)
            stack += [(node, True), *((parent, False) for parent, _ in inputs(node))]
