"""The Jacobian of the weighted residuals. No part is used before autograd has confirmed it."""

import contextlib
from collections.abc import Iterator, Sequence

import torch
from torch import Tensor

from torch_lbfgs.closures.residuals import Residuals
from torch_lbfgs.curvature.gauss_newton.general import Dense, by_columns, by_rows
from torch_lbfgs.curvature.gauss_newton.layers import Factored, Layers
from torch_lbfgs.linalg.space import Space
from torch_lbfgs.storage.capacity import check_least_squares

Part = Factored | Dense

# So few columns, such as a curve's or a PDE's coefficients, are quick by any means.
_FEW_COLUMNS = 32
# A tensor's side up to this long may count outputs or equations, and not points.
_MOST_OUTPUTS = 16


class Jacobian:
    """J by tensor of residuals and by parameter. It stays valid when the parameters move.

    Attributes:
        count: The number of residuals.
        slow: The shapes of the parameters that took the general path, if that matters for speed.
    """

    def __init__(self, space: Space, residuals: Residuals, params: Sequence[Tensor]) -> None:
        self.space, self._params, self._weights = space, params, residuals.weights
        self._counts = [each.numel() for each in residuals.tensors]
        self.count = sum(self._counts)
        self.slow: list[tuple[int, ...]] = []
        self._generator = torch.Generator().manual_seed(0)
        self._parts = [self._parts_for(each) for each in residuals.tensors]

    def rows(self, start: int, stop: int) -> Tensor:
        """Return these rows, in float64."""
        out, first = self.space.small_zeros(min(stop, self.count) - start, self.space.n), 0
        for parts, count, weight in zip(self._parts, self._counts, self._weights, strict=True):
            own = slice(max(start - first, 0), min(stop - first, count))
            if own.start < own.stop:
                band = out[first + own.start - start : first + own.stop - start]
                columns = band.split_with_sizes(self.space.sizes, 1)
                for index, part in parts.items():
                    torch.mul(self.space.to_small(part.rows(own)), weight, out=columns[index])
            first += count
        return out

    def times(self, vector: Tensor) -> Tensor:
        pieces = vector.split_with_sizes(self.space.sizes)
        out = self.space.small_zeros(self.count)
        for band, parts, weight in zip(
            out.split(self._counts), self._parts, self._weights, strict=True
        ):
            for index, part in parts.items():
                band.add_(self._widened(part).times(pieces[index]), alpha=weight)
        return out

    def transposed_times(self, vector: Tensor) -> Tensor:
        out = self.space.small_zeros(self.space.n)
        pieces = out.split_with_sizes(self.space.sizes)
        for band, parts, weight in zip(
            vector.split(self._counts), self._parts, self._weights, strict=True
        ):
            for index, part in parts.items():
                pieces[index].add_(self._widened(part).transposed_times(band), alpha=weight)
        return out

    def _widened(self, part: Part) -> Part:
        return type(part)(*map(self.space.to_small, part))

    def _parts_for(self, residuals: Tensor) -> dict[int, Part]:
        """Try the fastest way first. One product J'v, for a random v, proves or refutes each."""
        if not residuals.requires_grad:
            return {}
        v = torch.randn(residuals.numel(), generator=self._generator, device="cpu").to(residuals)
        products = torch.autograd.grad(
            residuals, self._params, v.view_as(residuals), retain_graph=True, allow_unused=True
        )
        wanted = {
            at: each.to_dense().reshape(-1) for at, each in enumerate(products) if each is not None
        }
        parts: dict[int, Part] = {}

        def keep_right_ones(candidates: Sequence[tuple[int, Part]]) -> None:
            for index, part in candidates:
                if index in wanted and _agrees(part, v, wanted[index]):
                    parts[index] = part
                    del wanted[index]

        layers = Layers(residuals, self._params)
        for groups, search in _attempts(residuals):
            if not any(self._params[index].ndim == 2 for index in wanted):
                break
            keep_right_ones(list(layers.factor(groups, search).items()))
        rest = [self._params[index] for index in wanted]
        columns = sum(param.numel() for param in rest)
        if columns > _FEW_COLUMNS or any(param.squeeze().ndim > 1 for param in rest):
            self.slow += [tuple(param.shape) for param in rest]
        check_least_squares(self.space, self.count, columns)
        if 0 < columns < residuals.numel():
            with contextlib.suppress(RuntimeError):
                keep_right_ones(list(zip(wanted, by_columns(residuals, rest), strict=True)))
        if wanted:
            rest = [self._params[index] for index in wanted]
            parts.update(zip(wanted, by_rows(residuals, rest), strict=True))
        return parts


def _agrees(part: Part, v: Tensor, product: Tensor) -> bool:
    if part.rows(slice(1)).shape[1] != len(product):
        return False
    own = part.transposed_times(v.to(part[0].dtype))
    eps = max(torch.finfo(each.dtype).eps for each in (own, v))
    return bool((own - product).norm() <= eps**0.6 * part.norm())


def _attempts(residuals: Tensor) -> Iterator[tuple[Tensor, bool]]:
    """Ways to group the residuals so that no two of a group share a point, the likeliest first."""
    places = torch.arange(residuals.numel(), device=residuals.device)
    sides = [side for side in residuals.shape if side > 1]
    groupings = []
    if len(sides) > 1 and sides[-1] <= _MOST_OUTPUTS:
        groupings.append(places % sides[-1])
    if len(sides) > 1 and sides[0] <= _MOST_OUTPUTS:
        groupings.append(places // (len(places) // sides[0]))
    node = residuals.grad_fn
    if node is not None and node.name() == "CatBackward0":  # its gradients show the pieces
        pieces = node(places.view_as(residuals).to(residuals.dtype))  # type: ignore[operator]
        groups = torch.zeros_like(places)
        for index, piece in enumerate(pieces if isinstance(pieces, tuple) else ()):
            if piece is not None:
                groups[piece.reshape(-1).long()] = index
        groupings.append(groups)
    for groups in [*groupings, torch.zeros_like(places)]:
        yield groups, False
        yield groups, True
