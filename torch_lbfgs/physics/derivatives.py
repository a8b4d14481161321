"""Derivatives of a network's output by the coordinates of its points."""

from collections.abc import Sequence

import torch
from torch import Tensor
from torch.autograd.graph import GradientEdge
from torch.overrides import handle_torch_function, has_torch_function

from torch_lbfgs.curvature.gauss_newton.graph import RESHAPES, inputs, kind
from torch_lbfgs.linalg.tensors import grad_with_graph, leaves

_NO_GRAPH = (
    "derivatives needs autograd: points that require a gradient, as collocation passes them or "
    "p.requires_grad_() makes them, and no torch.no_grad() around the call."
)
_CUT = (
    "derivatives was given values that vary from row to row, but were not computed from these "
    "points with autograd. Look for detach, no_grad or NumPy between the two."
)
# What these nodes give is only the same numbers in other places.
_MOVES = {*RESHAPES, "Slice", "Select", "Split", "SplitWithSizes", "Unbind", "Index", "IndexSelect"}
_MOVES |= {"Cat", "Stack", "ToCopy"}


def derivatives(u: Tensor, p: Tensor | Sequence[Tensor]) -> tuple[Tensor, ...]:
    """Return the derivatives of ``u`` by each coordinate of the points ``p``.

        derivatives(u, p)[j][i] = d u[i] / d p[i, j]

    Each is shaped like ``u`` and can be differentiated again. They are zero where ``u`` does not
    depend on ``p``. Each row of ``u`` must depend only on its own point, so a network may not
    normalise over the batch. It takes a pass for each column of ``u``, or if those are many, for
    each coordinate. ``p`` may be a slice or a copy of the points that ``u`` was computed from.

    Args:
        u: Values with one row a point, such as (n,), (n, 1) or (n, k).
        p: The (n, d) points that they were computed from, an (n,) tensor of one coordinate, or
            a tuple of such tensors.

    Examples:
        >>> p = torch.tensor([[2.0, 3.0]], requires_grad=True)
        >>> u_x, u_t = derivatives(p[:, :1] ** 2 * p[:, 1:], p)
        >>> u_x.item(), u_t.item(), derivatives(u_x, p)[0].item()
        (12.0, 4.0, 6.0)
    """
    points: list = list(p) if isinstance(p, list | tuple) else [p]
    _check(u, points)
    if has_torch_function((u,)):  # so that ``smoothness.py`` can see what is differentiated
        return handle_torch_function(derivatives, (u,), u, p)
    if u.is_complex():
        return tuple(map(torch.complex, derivatives(u.real, p), derivatives(u.imag, p)))
    if u.numel() == len(u):
        return tuple(d if d.shape == u.shape else d.reshape(u.shape) for d in _slopes(u, points))
    if u[0].numel() > 1 + sum(each[0].numel() for each in points):
        return _by_coordinate(u, points)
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


def _by_coordinate(u: Tensor, points: list) -> tuple[Tensor, ...]:
    """The slopes of z'u are linear in z, and their derivatives by z are those of all of u."""
    z = torch.zeros_like(u, requires_grad=True)
    return tuple(
        grad_with_graph(slope.sum(), z, materialize_grads=True)[0]
        if slope.requires_grad
        else 0 * z.detach()
        for slope in _slopes(u, points, z)
    )


def _slopes(u: Tensor, points: list, seed: Tensor | None = None) -> list[Tensor]:
    sources = [_sources(p) for p in points]
    wanted = [*points, *(edge for own in sources for edge in own)]
    gradients: list[Tensor | None] = [None] * len(wanted)
    if u.requires_grad:
        output = u.sum() if seed is None else u
        gradients = list(grad_with_graph(output, wanted, seed, allow_unused=True))
    if all(each is None for each in gradients):
        _check_constant(u, points)
    slopes: list[Tensor] = []
    at_sources = iter(gradients[len(points) :])
    for p, own, edges in zip(points, gradients, sources, strict=False):
        gradient = torch.zeros_like(p) if own is None else own
        if reached := {edge: g for edge in edges if (g := next(at_sources)) is not None}:
            gradient = _with_other_paths(p, gradient, reached)
        slopes += gradient.split(1, 1) if p.ndim == 2 else [gradient]
    return slopes


def _sources(p: Tensor) -> list[GradientEdge]:
    """The tensors that p was cut, copied or joined from."""
    pending, found = [(p.grad_fn, p.output_nr)] if p.grad_fn else [], dict[GradientEdge, None]()
    while pending:
        node, place = pending.pop()
        if kind(node) in _MOVES:
            pending += inputs(node)
        elif node is not p.grad_fn:
            found[GradientEdge(node, place)] = None
    return list(found)


def _with_other_paths(p: Tensor, gradient: Tensor, totals: dict[GradientEdge, Tensor]) -> Tensor:
    """Add what reaches the same numbers without passing through p. With p = M x, that is

    M (the gradient by x - M' the gradient by p).
    """
    z = torch.zeros_like(p, requires_grad=True)
    through, back = (grad_with_graph(p, list(totals), seed) for seed in (gradient, z))
    others = [total - own for total, own in zip(totals.values(), through, strict=True)]
    return gradient + grad_with_graph(back, z, others)[0]


def _check_constant(u: Tensor, points: list) -> None:
    """Values with no path to the points must be alike in all rows, or follow another coordinate."""
    rows = [each for each in leaves([u], set()) if each.shape[:1] == u.shape[:1]]
    rows = [x for x in rows if not isinstance(x, torch.nn.Parameter)]
    is_copy = any(x.shape == p.shape and x.equal(p) for x in rows for p in points)
    if (is_copy or not rows) and not u.detach().allclose(u.detach()[:1], atol=0, equal_nan=True):
        raise ValueError(_CUT)
