"""Guessing groups of residuals in which no two depend on the same point."""

from collections.abc import Iterator

import torch
from torch import Tensor

from torch_lbfgs.curvature.gauss_newton.graph import PRODUCTS, RESHAPES, Edge, inputs, kind, shape

# A tensor's side up to this long may count outputs or equations, and not points.
_MOST_OUTPUTS = 16
_MOST_GROUPS = 64  # each takes a few backward passes
# These only move entries or drop some, so their derivatives move labels back.
_PICKS = ("Index", "IndexSelect", "MaskedSelect")  # whose indices may be on the device
_MOVES = (*RESHAPES, "Cat", "Stack", "Slice", "Select", *_PICKS)


def groupings(residuals: Tensor) -> Iterator[Tensor]:
    """Yield each residual's group, in several ways, the likeliest first. They are on the host."""
    labels = torch.arange(1, residuals.numel() + 1, device="cpu").view(residuals.shape)
    tried: list[Tensor] = []
    turned = labels.movedim(0, -1) if labels.ndim else labels
    for pieces in (_pieces(residuals, labels), [labels], [turned], [labels.flatten()]):
        groups = _by_piece_and_output(pieces, labels.flatten())
        if groups.max() < _MOST_GROUPS and not any(map(groups.equal, tried)):
            tried.append(groups)
            yield groups


def _pieces(residuals: Tensor, labels: Tensor) -> list[Tensor]:
    """Follow the residuals back to the tensors that they were cut and joined from.

    Return a label for each entry of those: its residual's, or 0 if it has none.
    """
    exact = torch.promote_types(residuals.dtype, torch.float32)
    pending: list[tuple[Edge, Tensor]] = [((residuals.grad_fn, 0), labels.to(exact))]
    pieces = []
    while pending:
        (node, _), marks = pending.pop()
        if node is not None and kind(node) in _MOVES:
            moved = node(marks.to(residuals.device) if kind(node) in _PICKS else marks.cpu())
            parts = zip(
                node.next_functions, moved if isinstance(moved, tuple) else [moved], strict=True
            )
            pending += [(edge, part) for edge, part in parts if edge[0] is not None]
        elif (
            node is not None
            and kind(node) not in PRODUCTS
            and (alike := [edge for edge in inputs(node) if shape(edge) == marks.shape])
        ):  # most likely it acts by entry
            pending.append((alike[0], marks))
        else:
            pieces.append(marks.long().cpu())
    return pieces


def _by_piece_and_output(pieces: list[Tensor], labels: Tensor) -> Tensor:
    groups, count = labels.new_zeros(len(labels) + 1), 0
    for piece in pieces:
        rows = _with_points_as_rows(piece.clamp(max=len(labels)))  # a repeated index adds them up
        ranks = (rows > 0).cumsum(1)
        groups[rows] = count + ranks - 1
        count += int(ranks.max()) if ranks.numel() else 0
    return groups[1:]


def _with_points_as_rows(piece: Tensor) -> Tensor:
    sides = [side for side in piece.shape if side > 1]
    if len(sides) > 1 and (piece.reshape(-1, sides[-1]) > 0).sum(1).max() <= _MOST_OUTPUTS:
        return piece.reshape(-1, sides[-1])
    if len(sides) > 1 and sides[0] <= _MOST_OUTPUTS:
        return piece.reshape(sides[0], -1).T
    return piece.reshape(-1, 1)
