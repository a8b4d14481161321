"""The standard error of anything that is computed from a solved model."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import torch
from numpy import ndindex
from torch import Tensor, nn
from torch.autograd.graph import GradientEdge

from torch_lbfgs.linalg.tensors import grad_with_graph, graph_nodes, leaves
from torch_lbfgs.physics.correction import TAP
from torch_lbfgs.physics.linearised import Subspace

# A quantity is undetermined if another guess would move it by so many standard errors, and by this
# share of its size.
_FOLLOWS, _SHARE = 3, 1e-3
_LISTED = 32  # entries of a coefficient, at most
_NO_GRAPH = (
    "standard_error needs a tensor that was computed from the solved model with autograd on, such "
    "as model.k or model.u(points). This one is detached, or came from a copy of the model, or "
    "from before or after this result."
)


class Spread(NamedTuple):
    """As columns, moves of the unknowns.

    Attributes:
        moves: Independent, and each of one standard deviation.
        guesses: What a change of one unit in each coefficient's guess would cause.
    """

    subspace: Subspace
    moves: Tensor
    guesses: Tensor


class Uncertainty:
    """A ``Spread``, or None if nothing is known, with the tensors that it moves in the model now.

    Args:
        weights: The networks'. What depends on one must depend on its correction too.
    """

    def __init__(
        self, spread: Spread | None, unknowns: Sequence[Tensor], weights: Sequence[Tensor]
    ) -> None:
        self._spread, self._unknowns, self._weights = spread, list(unknowns), list(weights)

    def standard_error(self, x: Any) -> Tensor:
        if not (isinstance(x, Tensor) and x.requires_grad):
            raise ValueError(_NO_GRAPH)
        if self._spread is None:
            return torch.full_like(x.detach().real, torch.inf)
        subspace, moves, guesses = self._spread
        with torch.inference_mode(False), torch.enable_grad():
            # J'v is linear in v, and its derivative by v along a move is J times that move.
            places, inputs = zip(*self._inputs(x), strict=True)
            v = torch.zeros_like(x, requires_grad=True)
            pulled = grad_with_graph(x, inputs, v)

            def squares(columns: Tensor) -> Tensor:
                total = torch.zeros_like(
                    x.detach().real, dtype=columns.dtype, device=columns.device
                )
                for parts in map(subspace.spread, columns.T):
                    along = [
                        parts[at].view_as(g).to(g) for at, g in zip(places, pulled, strict=True)
                    ]
                    (change,) = torch.autograd.grad(pulled, v, along, retain_graph=True)
                    total += change.abs().to(total.device).to(total).square()
                return total.sqrt().to(x.real.dtype).to(x.device)

            error, by_guess = squares(moves), squares(guesses)
        is_free = (by_guess > _FOLLOWS * error) & (by_guess > _SHARE * x.detach().abs().max())
        return error.masked_fill(is_free, torch.inf)

    def by_name(
        self, model: nn.Module, guesses: Mapping[Tensor, Tensor]
    ) -> tuple[dict[str, tuple[float, float]], tuple[str, ...]]:
        """Each small coefficient's value and standard error, and which are undetermined."""
        found, vague, own = {}, [], set(self._unknowns)
        for name, each in model.named_parameters():
            if each in own and each.numel() <= _LISTED and not each.is_complex():
                columns = each.detach(), self.standard_error(each), guesses[each]
                rows = torch.stack(columns, -1).reshape(-1, 3).tolist()
                for place, (value, error, guess) in zip(ndindex(each.shape), rows, strict=True):
                    entry = name + str(list(place)) * (each.numel() > 1)
                    found[entry] = value, error
                    vague += [entry] * (error > max(abs(value), abs(guess) or 1))
        return found, tuple(vague if self._spread else ())

    def _inputs(self, x: Tensor) -> list[tuple[int, Tensor | GradientEdge]]:
        """Where x's graph meets the unknowns, and which each is."""
        taps = defaultdict(list)
        for node in graph_nodes([x]):
            if TAP in node.metadata:
                taps[node.metadata[TAP]].append(GradientEdge(node, 0))
        used = {x, *leaves([x], set())}
        if not taps.keys() <= set(self._unknowns) or (not taps and used & set(self._weights)):
            raise ValueError(_NO_GRAPH)
        found = [
            (at, place)
            for at, each in enumerate(self._unknowns)
            for place in ([each] if each in used else taps[each])
        ]
        if not found:
            raise ValueError(_NO_GRAPH)
        return found
