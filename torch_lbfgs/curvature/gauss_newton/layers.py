"""The Jacobian's columns for linear layers, from a few backward passes in all.

Each use of a weight W is a matrix product in the autograd graph, also within derivatives of any
order. Row k of that product adds outer(a_k, b_k) to W's gradient, where one factor is its input and
the other the gradient at its output. If each row reaches only one residual, then one backward pass
of the residuals' sum gives every factor, and that residual's row of J is the sum of its own terms.
"""

from collections import defaultdict
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

# To find which residual a row reaches, each is marked with powers of two, which round exactly.
_MARKS = 16


class Terms(NamedTuple):
    """Row k adds outer(left[k], right[k]) to a gradient. ``flows`` is the one from backward."""

    left: Tensor
    right: Tensor
    flows: Tensor


class Factored(NamedTuple):
    """Rows of J for one parameter: row i is left[i]' right[i], of (rows, uses, side) tensors."""

    left: Tensor
    right: Tensor

    def rows(self, chosen: slice) -> Tensor:
        return self.left[chosen].mT.bmm(self.right[chosen]).flatten(1)

    def transposed_times(self, vector: Tensor) -> Tensor:
        scaled = self.left * vector[:, None, None]
        return scaled.flatten(0, 1).T.mm(self.right.flatten(0, 1)).flatten()

    def times(self, vector: Tensor) -> Tensor:
        return (self.left @ vector.view(self.left.shape[2], -1)).mul_(self.right).sum((1, 2))

    def norm(self) -> Tensor:
        """The size of the terms before they cancel, which sets the size of their rounding."""
        return (self.left.norm(dim=2) * self.right.norm(dim=2)).norm()


class Layers:
    """The uses of ``params`` as weights and biases in the graph of one tensor of residuals."""

    def __init__(self, residuals: Tensor, params: Sequence[Tensor]) -> None:
        self._residuals, self._params = residuals, params
        self._index = {id(param): index for index, param in enumerate(params)}
        self._uses: list[tuple[Any, int, Callable[[Tensor], Terms]]] = []
        nodes: list[Any] = [residuals.grad_fn] if residuals.grad_fn else []
        seen = set(nodes)
        for node in nodes:
            self._note_uses(node)
            for parent, _ in node.next_functions:
                if parent is not None and parent not in seen:
                    seen.add(parent)
                    nodes.append(parent)

    def factor(self, groups: Tensor, search: bool) -> dict[int, Factored]:
        """Return each parameter's factors, for the caller to check.

        Args:
            groups: Each residual's group. Within one, no two may depend on the same point.
            search: Find out which residual each row reaches. If not, row k is taken to reach the
                group's k-th, and products with other numbers of rows are left out.
        """
        found: dict[int, list[tuple[Terms, Tensor]]] = defaultdict(list)
        for group in groups.unique():
            (members,) = (groups == group).nonzero(as_tuple=True)
            terms = self._backward(members, 1.0)
            places = self._search(members, terms) if search else {}
            for use, own in terms.items():
                if search:
                    reaches = places[use] >= 0
                    own = Terms(*(each[reaches] for each in own))
                    found[self._uses[use][1]].append((own, members[places[use][reaches]]))
                elif len(own.left) == len(members):
                    found[self._uses[use][1]].append((own, members))
        if not search and not groups.any():  # the terms are in the residuals' order as they stand
            return {index: _side_by_side(parts) for index, parts in found.items()}
        return {index: _by_residual(parts, len(groups)) for index, parts in found.items()}

    def _note_uses(self, node: Any) -> None:
        name, inputs = node.name(), [parent for parent, _ in node.next_functions]
        if name in ("AddmmBackward0", "AddBackward0"):
            for parent in inputs[: 1 if name == "AddmmBackward0" else 2]:
                index, _ = self._parameter(parent)
                if index is not None:
                    self._uses.append((node, index, partial(_of_bias, self._params[index].numel())))
        if name in ("AddmmBackward0", "MmBackward0"):
            operands = ("_saved_mat1" if name == "AddmmBackward0" else "_saved_self"), "_saved_mat2"
            for side, parent in enumerate(inputs[-2:]):
                index, flipped = self._parameter(parent)
                if index is not None:
                    other = getattr(node, operands[1 - side]).detach()
                    self._uses.append((node, index, partial(_of_weight, other, side, flipped)))

    def _parameter(self, node: Any) -> tuple[int | None, bool]:
        """Which parameter a node is, and whether it is transposed."""
        flipped = False
        while node is not None and node.name() in (
            "TBackward0",
            "PermuteBackward0",
            "TransposeBackward0",
        ):
            node, flipped = node.next_functions[0][0], not flipped
        return self._index.get(id(getattr(node, "variable", None))), flipped

    def _backward(self, members: Tensor, marks: Tensor | float) -> dict[int, Terms]:
        terms: dict[int, Terms] = {}

        def note(use: int, outputs: tuple[Tensor | None, ...]) -> None:
            if outputs[0] is not None:
                terms[use] = self._uses[use][2](outputs[0])

        if not self._uses:
            return terms
        residuals = self._residuals
        seed = residuals.new_zeros(residuals.numel())
        seed[members] = marks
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
        return terms

    def _search(self, members: Tensor, plain: dict[int, Terms]) -> dict[int, Tensor]:
        """For each row of each use, the place among ``members`` that it reaches, or -1 for none.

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
        return {
            use: place.clamp_(0, len(members) - 1).where(sizes[use] > 0, -1)
            for use, place in places.items()
        }


def _of_weight(other: Tensor, side: int, flipped: bool, flow: Tensor) -> Terms:
    """In other @ W the rows are the points. In W @ other, the columns are."""
    left, right = (other, flow) if side else (flow.T, other.T)
    flows = right if side else left
    return Terms(right, left, flows) if flipped else Terms(left, right, flows)


def _of_bias(size: int, flow: Tensor) -> Terms:
    rows = flow.reshape(-1, size)
    return Terms(rows, torch.ones_like(rows[:, :1]), rows)


def _side_by_side(parts: list[tuple[Terms, Tensor]]) -> Factored:
    return Factored(*(torch.stack([terms[side] for terms, _ in parts], 1) for side in (0, 1)))


def _by_residual(parts: list[tuple[Terms, Tensor]], count: int) -> Factored:
    """Sort the terms by the residual that they reach, padded with zeros to equal numbers."""
    owners, order = torch.cat([owners for _, owners in parts]).sort(stable=True)
    slots = torch.arange(len(owners), device=owners.device) - torch.searchsorted(owners, owners)
    uses, sides = int(slots.max()) + 1 if len(slots) else 1, []
    for side in (0, 1):
        rows = torch.cat([terms[side] for terms, _ in parts])[order]
        sides.append(rows.new_zeros(count, uses, rows.shape[1]).index_put_((owners, slots), rows))
    return Factored(*sides)
