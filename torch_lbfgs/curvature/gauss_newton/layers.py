"""The Jacobian's columns for a network's layers, from a few backward passes in all.

Each use of a weight W is a matrix product in the autograd graph, or an operation by entry, also
within derivatives of any order. Row k of it adds outer(a_k, b_k) to W's gradient. In a product, one
factor is the input and the other the gradient at the output. If each row reaches only one residual,
then one backward pass of the residuals' sum gives every factor, and that residual's row of J is the
sum of its own terms. Where W is computed from parameters, the chain rule takes each row on to them.
"""

from collections import Counter, defaultdict
from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor
from torch.autograd.graph import GradientEdge

from torch_lbfgs.curvature.gauss_newton.general import Dense
from torch_lbfgs.curvature.gauss_newton.graph import Edge, Graph, shape
from torch_lbfgs.curvature.gauss_newton.uses import OuterProducts, read_use
from torch_lbfgs.linalg.tensors import grad_with_graph

_CHAINED_NUMBERS = 2**19  # of J at a time, so that they stay in the cache
_GATHER = 8  # a column alone costs as much as so many within whole rows
# To find which residual a row reaches, each is marked with powers of two, which round exactly.
_MARKS = 16


class Factored(NamedTuple):
    """Rows of J for one parameter: row i is left[i]' right[i], of (rows, uses, side) tensors."""

    left: Tensor
    right: Tensor

    @property
    def uses(self) -> int:
        return self.left.shape[1]

    def rows(self, chosen: slice) -> Tensor:
        return self.left[chosen].mT.bmm(self.right[chosen]).flatten(1)

    def columns(self, chosen: Tensor) -> Tensor:
        """The ``chosen`` are in order."""
        side = self.right.shape[2]
        if len(chosen) == (size := self.left.shape[2] * side):
            return self.rows(slice(None))
        if len(chosen) * _GATHER > size:
            return self.rows(slice(None))[:, chosen]
        out = self.left.new_zeros(len(self.left), len(chosen))
        for left, right in zip(self.left.unbind(1), self.right.unbind(1), strict=True):
            out.addcmul_(left[:, chosen // side], right[:, chosen % side])
        return out

    def transposed_times(self, vector: Tensor) -> Tensor:
        scaled = self.left * vector[:, None, None]
        return scaled.flatten(0, 1).T.mm(self.right.flatten(0, 1)).flatten()

    def times(self, vector: Tensor) -> Tensor:
        return (self.left @ vector.view(self.left.shape[2], -1)).mul_(self.right).sum((1, 2))

    def norm(self) -> Tensor:
        """The size of the terms before they cancel, which sets the size of their rounding."""
        return (self.left.norm(dim=2) * self.right.norm(dim=2)).norm()


Part = Factored | Dense


class Grouping:
    """Groups of residuals, with all that has had to come from the device about them.

    Args:
        groups: Each residual's group, on the host. Within one, no two may depend on the same point.
        search: Find out which residual each row reaches. If not, row k is taken to reach the
            group's k-th, and uses with other numbers of rows are left out.

    Attributes:
        members: The residuals in each group.
        reached: By group and by use, the rows that reach a residual, and those residuals.
        slots: For each weight in turn, the most terms that any residual has.
    """

    def __init__(self, groups: Tensor, search: bool, device: torch.device) -> None:
        self.search, self.is_in_order = search, not (search or groups.any())
        sizes = groups.unique(return_counts=True)[1].tolist()
        self.members = groups.argsort(stable=True).to(device).split(sizes)
        self.reached: dict[int, dict[int, tuple[Tensor, Tensor]]] = {}
        self.slots: dict[int, int] = {}


class Layers:
    """The uses of ``params`` in the graph of one tensor of residuals."""

    def __init__(self, graph: Graph, residuals: Tensor, params: Sequence[Tensor]) -> None:
        self._graph, self._residuals, self._params = graph, residuals, params
        self._uses = [read_use(graph, *meeting) for meeting in graph.meetings]

    def parts(self, grouping: Grouping, reserve: Callable[[int], None]) -> dict[int, Part]:
        """Return each parameter's columns, for the caller to check.

        Args:
            reserve: Is told first how many columns will be kept whole.
        """
        graph, factors = self._graph, self._factors(grouping, reserve)
        paths = Counter(index for weight, _ in factors for index in graph.sources(weight))
        parts: dict[int, Part] = {}
        for weight, factor in factors:
            if (index := graph.parameter(weight[0])) is not None and paths[index] == 1:
                parts[index] = factor
        if rest := [index for index in paths if index not in parts]:
            chained = [each for each in factors if graph.parameter(each[0][0]) not in parts]
            params = [self._params[index] for index in rest]
            reserve(sum(param.numel() for param in params))
            parts.update(zip(rest, _chain(chained, params, self._residuals.numel()), strict=True))
        return parts

    def _factors(
        self, grouping: Grouping, reserve: Callable[[int], None]
    ) -> list[tuple[Edge, Factored]]:
        """A weight has two entries if it acts both in products and by entry."""
        found: dict[tuple[Edge, int], list[tuple[OuterProducts, Tensor]]] = defaultdict(list)
        for group, members in enumerate(grouping.members):
            terms = self._backward(members, 1.0)
            if grouping.search and group not in grouping.reached:
                grouping.reached[group] = self._search(members, terms)
            for use, own in terms.items():
                key = self._uses[use].weight, own.left.shape[1]
                if reached := grouping.reached.get(group, {}).get(use):
                    rows, owners = reached
                    found[key].append((OuterProducts(*(each[rows] for each in own)), owners))
                elif len(own.left) == len(members):
                    found[key].append((own, members))
        if grouping.is_in_order:
            return [(weight, _side_by_side(terms)) for (weight, _), terms in found.items()]
        every = [_ByResidual(terms, grouping, at) for at, terms in enumerate(found.values())]
        reserve(sum(each.columns for each in every))
        count = self._residuals.numel()
        return [(key[0], each.padded(count)) for key, each in zip(found, every, strict=True)]

    def _backward(self, members: Tensor, marks: Tensor | float) -> dict[int, OuterProducts]:
        flows: dict[int, Tensor] = {}

        def note(use: int, outputs: tuple[Tensor | None, ...]) -> None:
            if outputs[0] is not None:
                flows[use] = outputs[0]

        residuals = self._residuals
        seed = residuals.new_zeros(residuals.numel())
        seed[members] = marks * torch.ones_like(members, dtype=seed.dtype)  # a number would wait
        hooks = [
            node.register_prehook(partial(note, use)) for use, (node, *_) in enumerate(self._uses)
        ]
        try:
            torch.autograd.grad(
                residuals,
                self._params,
                seed.view_as(residuals),
                retain_graph=True,
                allow_unused=True,
            )
        finally:
            for hook in hooks:
                hook.remove()
        found = {use: self._uses[use].terms(flow) for use, flow in flows.items()}
        return {use: terms for use, terms in found.items() if terms is not None}

    def _search(
        self, members: Tensor, plain: dict[int, OuterProducts]
    ) -> dict[int, tuple[Tensor, Tensor]]:
        """For each use, the rows that reach one of the ``members``, and which those are.

        Each pass reads one digit of the place, from how much the residual's mark scales the row.
        """
        sizes = {use: terms.flows.abs().sum(1) for use, terms in plain.items()}
        places = {use: torch.zeros_like(size, dtype=torch.long) for use, size in sizes.items()}
        positions, unit = torch.arange(len(members), device=members.device), 1
        while unit < len(members):
            marks = (2 ** (positions // unit % _MARKS)).to(self._residuals.dtype)
            for use, terms in self._backward(members, marks).items():
                digits = (terms.flows.abs().sum(1) / sizes[use]).log2_().nan_to_num_(0, 0, 0)
                places[use] += unit * digits.round_().long()
            unit *= _MARKS
        rows = {use: (size > 0).nonzero()[:, 0] for use, size in sizes.items()}
        return {
            use: (rows[use], members[place[rows[use]].clamp_(0, len(members) - 1)])
            for use, place in places.items()
        }


def _chain(factors: list[tuple[Edge, Factored]], params: list[Tensor], count: int) -> list[Dense]:
    """Take the rows for these weights back to the parameters that they are computed from."""
    # Autograd cannot batch a pass that starts inside a graph, or through a fused derivative.
    # Transposing that linear map twice gives the same one, in a graph of plain operations.
    weights = [GradientEdge(*weight) for weight, _ in factors]
    u = [each.left.new_zeros(shape(weight)).requires_grad_() for weight, each in factors]
    moves = [torch.zeros_like(param).requires_grad_() for param in params]
    pulled = grad_with_graph(weights, params, u)
    pushed = grad_with_graph(pulled, u, moves)
    matrices = [param.new_empty(count, param.numel()) for param in params]
    height = max(_CHAINED_NUMBERS // sum(param.numel() for param in params), 1)
    for chosen in (slice(at, at + height) for at in range(0, count, height)):
        rows = [factor.rows(chosen).view(-1, *shape(weight)) for weight, factor in factors]
        parts = torch.autograd.grad(pushed, moves, rows, retain_graph=True, is_grads_batched=True)
        for matrix, part in zip(matrices, parts, strict=True):
            matrix[chosen] = part.reshape(len(part), -1)
    return [Dense(matrix) for matrix in matrices]


def _side_by_side(parts: list[tuple[OuterProducts, Tensor]]) -> Factored:
    return Factored(*(torch.stack([terms[side] for terms, _ in parts], 1) for side in (0, 1)))


class _ByResidual:
    """A weight's terms, sorted by the residual that they reach.

    Attributes:
        columns: The numbers that each residual will take, once all are padded to as many terms.
    """

    def __init__(
        self, parts: list[tuple[OuterProducts, Tensor]], grouping: Grouping, at: int
    ) -> None:
        owners, self._order = torch.cat([owners for _, owners in parts]).sort(stable=True)
        slots = torch.arange(len(owners), device=owners.device) - torch.searchsorted(owners, owners)
        if at not in grouping.slots:
            grouping.slots[at] = int(slots.max()) + 1 if len(slots) else 1
        self._terms, self._uses = [terms for terms, _ in parts], grouping.slots[at]
        # If the graph has changed, the check must fail, and not the device.
        self._places = owners, slots.clamp_(max=self._uses - 1)
        self.columns = self._uses * sum(side.shape[1] for side in self._terms[0][:2])

    def padded(self, count: int) -> Factored:
        sides = []
        for side in (0, 1):
            rows = torch.cat([terms[side] for terms in self._terms])[self._order]
            zeros = rows.new_zeros(count, self._uses, rows.shape[1])
            sides.append(zeros.index_put_(self._places, rows))
        return Factored(*sides)
