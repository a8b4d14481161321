"""The Jacobian of the weighted residuals. No part is used before autograd has confirmed it."""

import contextlib
import functools
from collections.abc import Iterable, Mapping, Sequence
from itertools import combinations_with_replacement

import torch
from torch import Tensor

from torch_lbfgs.closures.residuals import Residuals
from torch_lbfgs.curvature.gauss_newton.general import Dense, by_columns, by_rows
from torch_lbfgs.curvature.gauss_newton.gram import add_lower_product, add_products, favours_factors
from torch_lbfgs.curvature.gauss_newton.graph import Graph
from torch_lbfgs.curvature.gauss_newton.groups import groupings
from torch_lbfgs.curvature.gauss_newton.layers import Factored, Layers, Part
from torch_lbfgs.linalg.space import Space
from torch_lbfgs.storage.capacity import check_least_squares

# So few columns, such as a curve's or a PDE's coefficients, are quick by any means.
FEW_COLUMNS = 32
_FEW_ROWS = 8  # as of a condition at one point, which a backward pass for each gives soonest
_CHUNK_NUMBERS = 2**24  # of J at a time
_SCATTER = 8  # a part may be out by so many times the rounding of the answer that checks it


class Jacobian:
    """J by tensor of residuals and by parameter. It stays valid when the parameters move.

    Attributes:
        count: The number of residuals.
        slow: The shapes of the parameters that took the general path, if that matters for speed.
        has_layers: Whether any weight acts as a matrix, as in a network.
    """

    def __init__(self, space: Space, residuals: Residuals, params: Sequence[Tensor]) -> None:
        self.space, self._params, self._weights = space, params, residuals.weights
        self._counts = [each.numel() for each in residuals.tensors]
        self.count = sum(self._counts)
        self.slow: list[tuple[int, ...]] = []
        self.has_layers = False
        self._reserve(0)
        self._generator = torch.Generator().manual_seed(0)
        self._parts = [self._parts_for(each) for each in residuals.tensors]

    def chunks(self) -> list[tuple[int, int]]:
        """Ranges of rows that are small enough to hold."""
        return _ranges(self.count, self.space.n)

    def rows(self, start: int, stop: int) -> Tensor:
        """Return these rows, in float64."""
        return self.space.metric.times_units(self._rows(start, stop, range(len(self._params))))

    def gram(self, scales: Tensor) -> Tensor:
        """Return J diag(scales)^2 J', on and below its diagonal."""
        space, out = self.space, self.space.small_zeros(self.count, self.count)
        own = space.metric.times_units(scales).split_with_sizes(space.sizes)
        layers = [index for index, each in enumerate(own) if self._is_layer(index, each)]
        for index in layers:
            self._add_layer(out, index, float(own[index][0]))
        if not (rest := [index for index in range(len(own)) if index not in layers]):
            return out
        scales = torch.cat([own[index] for index in rest])
        chunks = _ranges(self.count, len(scales))
        for at, chunk in enumerate(chunks):
            rows, band = self._rows(*chunk, rest).mul_(scales), out[slice(*chunk)]
            add_lower_product(band[:, slice(*chunk)], rows)
            for earlier in chunks[:at]:
                band[:, slice(*earlier)].addmm_(rows, self._rows(*earlier, rest).mul_(scales).T)
        return out

    def columns(self, chosen: Mapping[int, Tensor]) -> Tensor:
        """Return these columns of each parameter, side by side in float64."""
        space = self.space
        out = space.small_zeros(self.count, sum(map(len, chosen.values())))
        units = (
            None if space.metric.units is None else space.metric.units.split_with_sizes(space.sizes)
        )
        bands = out.split(self._counts)
        for band, parts, weight in zip(bands, self._parts, self._weights, strict=True):
            blocks = band.split(list(map(len, chosen.values())), 1)
            for block, (index, own) in zip(blocks, chosen.items(), strict=True):
                if index in parts:
                    block.copy_(space.to_small(parts[index].columns(own))).mul_(weight)
                if units:
                    block.mul_(space.to_small(units[index][own]))
        return out

    def times(self, vector: Tensor) -> Tensor:
        pieces = self.space.metric.times_units(vector).split_with_sizes(self.space.sizes)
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
        return self.space.metric.times_units(out)

    def _rows(self, start: int, stop: int, indices: Sequence[int]) -> Tensor:
        """The columns of these parameters, in the user's units."""
        sizes, first = [self.space.sizes[index] for index in indices], 0
        out = self.space.small_zeros(min(stop, self.count) - start, sum(sizes))
        for parts, count, weight in zip(self._parts, self._counts, self._weights, strict=True):
            own = slice(max(start - first, 0), min(stop - first, count))
            if own.start < own.stop:
                band = out[first + own.start - start : first + own.stop - start]
                for index, block in zip(indices, band.split_with_sizes(sizes, 1), strict=True):
                    if index in parts:
                        torch.mul(self.space.to_small(parts[index].rows(own)), weight, out=block)
            first += count
        return out

    def _is_layer(self, index: int, scales: Tensor) -> bool:
        """Whether this parameter is a matrix whose factors can stand in for its rows."""
        parts = [each[index] for each in self._parts if index in each]
        layers = [part for part in parts if isinstance(part, Factored) and favours_factors(part, 1)]
        sides = {part.left.shape[2] for part in layers}
        return len(layers) == len(parts) and len(sides) == 1 and bool((scales == scales[0]).all())

    def _add_layer(self, out: Tensor, index: int, scale: float) -> None:
        pieces, first = [], 0
        for parts, count, weight in zip(self._parts, self._counts, self._weights, strict=True):
            for start, stop in _ranges(count, self.space.sizes[index]) if index in parts else ():
                part = Factored(*(self.space.to_small(side[start:stop]) for side in parts[index]))
                pieces.append(
                    (slice(first + start, first + min(stop, count)), part, weight * scale)
                )
            first += count
        for (columns, other, theirs), (rows, one, own) in combinations_with_replacement(pieces, 2):
            add_products(out[rows, columns], one, other, own * theirs)

    def _widened(self, part: Part) -> Part:
        is_wide = part[0].dtype is torch.float64
        return part if is_wide else type(part)(*map(self.space.to_small, part))

    @torch.no_grad()
    def _parts_for(self, residuals: Tensor) -> dict[int, Part]:
        """Try the fastest way first. One product J'v, for a random v, proves or refutes each."""
        if not residuals.requires_grad:
            return {}
        if self.has_layers and residuals.numel() <= _FEW_ROWS:
            units = torch.eye(residuals.numel(), dtype=residuals.dtype, device=residuals.device)
            rows = [self._pulled_back(residuals, unit) for unit in units]
            return {index: Dense(torch.stack([row[index] for row in rows])) for index in rows[0]}
        graph = Graph(residuals, self._params)
        v = torch.randn(
            residuals.numel(), generator=self._generator, dtype=torch.float32, device="cpu"
        ).to(residuals)
        wanted = self._pulled_back(residuals, v)
        parts: dict[int, Part] = {}

        @functools.cache
        def rounding() -> dict[int, Tensor]:
            """How far autograd's answer scatters, as under TF32 or where its terms cancel."""
            again = self._pulled_back(residuals, 3 * v)
            return {index: (again[index] / 3 - each).norm() for index, each in wanted.items()}

        def keep_right_ones(candidates: Iterable[tuple[int, Part]]) -> None:
            eps = torch.finfo(torch.promote_types(v.dtype, torch.float32)).eps
            for index, part in candidates:
                if index not in wanted:
                    continue
                error = (part.transposed_times(v.to(part[0].dtype)) - wanted[index]).norm()
                if error <= eps**0.6 * part.norm() or error <= _SCATTER * rounding()[index]:
                    parts[index] = part
                    del wanted[index]

        def columns() -> int:
            return sum(map(len, wanted.values()))

        self.has_layers |= graph.has_layers
        if graph.meetings and columns() > FEW_COLUMNS:
            layers = Layers(graph, residuals, self._params)
            for attempt in (
                (each, search) for each in groupings(residuals) for search in (False, True)
            ):
                with contextlib.suppress(RuntimeError):  # an operation cannot be vectorised
                    keep_right_ones(layers.parts(*attempt, self._reserve).items())
                if columns() <= FEW_COLUMNS:
                    break
        rest = [self._params[index] for index in wanted]
        if columns() > FEW_COLUMNS:
            self.slow += [tuple(param.shape) for param in rest]
        if wanted:
            self._reserve(columns())
        if 0 < columns() < residuals.numel():
            with contextlib.suppress(RuntimeError):
                keep_right_ones(zip(list(wanted), by_columns(residuals, rest), strict=True))
        if wanted:
            rest = [self._params[index] for index in wanted]
            parts.update(zip(wanted, by_rows(residuals, rest), strict=True))
        return parts

    def _reserve(self, columns: int) -> None:
        check_least_squares(self.space, self.count, columns, _CHUNK_NUMBERS)

    def _pulled_back(self, residuals: Tensor, v: Tensor) -> dict[int, Tensor]:
        """J'v by autograd, for the parameters that these residuals depend on."""
        products = torch.autograd.grad(
            residuals, self._params, v.view_as(residuals), retain_graph=True, allow_unused=True
        )
        return {at: p.to_dense().reshape(-1) for at, p in enumerate(products) if p is not None}


def _ranges(count: int, width: int) -> list[tuple[int, int]]:
    height = max(_CHUNK_NUMBERS // max(width, 1), 1)
    return [(at, at + height) for at in range(0, count, height)]
