"""Derivatives of a network's output by the coordinates of its points."""

from collections.abc import Sequence

import torch
from torch import Tensor

from torch_lbfgs.linalg.tensors import grad_with_graph

_NO_GRAPH = (
    "derivatives needs autograd: points that require a gradient, as collocation passes them or "
    "p.requires_grad_() makes them, and no torch.no_grad() around the call."
)
_SLICED = (
    "derivatives was given a slice of the points that u was not computed from. Pass the points "
    "whole, as in u_x, u_t = derivatives(u, p)."
)


def derivatives(u: Tensor, p: Tensor | Sequence[Tensor]) -> tuple[Tensor, ...]:
    """Return the derivatives of ``u`` by each coordinate of the points ``p``.

        derivatives(u, p)[j][i] = d u[i] / d p[i, j]

    Each is shaped like ``u`` and can be differentiated again. They are zero where ``u`` does not
    depend on ``p``. Each row of ``u`` must depend only on its own point, so a network may not
    normalise over the batch. It takes one backward pass for each column of ``u``.

    Args:
        u: Values with one row a point, such as (n,), (n, 1) or (n, k).
        p: The (n, d) points that they were computed from, an (n,) tensor of one coordinate, or
            a tuple of such tensors.

    Example:
        >>> p = torch.tensor([[2.0, 3.0]], requires_grad=True)
        >>> u_x, u_t = derivatives(p[:, :1] ** 2 * p[:, 1:], p)
        >>> u_x.item(), u_t.item(), derivatives(u_x, p)[0].item()
        (12.0, 4.0, 6.0)
    """
    points = list(p) if isinstance(p, list | tuple) else [p]
    _check(u, points)
    if u.is_complex():
        return tuple(map(torch.complex, derivatives(u.real, p), derivatives(u.imag, p)))
    if u.numel() == len(u):
        return tuple(d if d.shape == u.shape else d.reshape(u.shape) for d in _slopes(u, points))
    by_column = [_slopes(column, points) for column in u.flatten(1).unbind(1)]
    return tuple(torch.stack(each, 1).reshape(u.shape) for each in zip(*by_column, strict=True))


def _check(u: Tensor, points: list) -> None:
    if not (points and all(isinstance(each, Tensor) for each in (u, *points))):
        raise TypeError("derivatives takes two tensors: the values, and then their points.")
    for p in points:
        if not (p.requires_grad and torch.is_grad_enabled()):
            raise ValueError(_NO_GRAPH)
        if p.ndim not in (1, 2) or u.shape[:1] != p.shape[:1]:
            raise ValueError(
                "derivatives needs one row of values for each of the (n, d) points, but their "
                f"shapes are {tuple(u.shape)} and {tuple(p.shape)}."
            )


def _slopes(column: Tensor, points: list) -> list[Tensor]:
    gradients: Sequence[Tensor | None] = [None] * len(points)
    if column.requires_grad:
        gradients = grad_with_graph(column.sum(), points, allow_unused=True)
    slopes: list[Tensor] = []
    for p, found in zip(points, gradients, strict=True):
        if found is None and column.requires_grad and _is_reached_around(column, p):
            raise ValueError(_SLICED)
        gradient = torch.zeros_like(p) if found is None else found
        slopes += gradient.split(1, 1) if p.ndim == 2 else [gradient]
    return slopes


def _is_reached_around(column: Tensor, p: Tensor) -> bool:
    """Whether it depends on the numbers in a view, but by way of the tensor that holds them."""
    if (base := p._base) is None or not (base.requires_grad and base.is_contiguous()):
        return False
    (whole,) = torch.autograd.grad(column.sum(), base, retain_graph=True, allow_unused=True)
    if whole is None:
        return False
    start = p.storage_offset() - base.storage_offset()
    own = whole.clone(memory_format=torch.contiguous_format).as_strided(p.shape, p.stride(), start)
    return bool(own.any())
