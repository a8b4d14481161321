"""The Jacobian of the weighted residuals. No part is used before autograd has confirmed it."""

import contextlib
import functools
from collections.abc import Iterable, Mapping, Sequence

import torch
from torch import Tensor

from torch_lbfgs.closures.residuals import Residuals
from torch_lbfgs.curvature.gauss_newton.general import Dense, by_columns, by_rows
from torch_lbfgs.curvature.gauss_newton.graph import Graph
from torch_lbfgs.curvature.gauss_newton.groups import groupings
from torch_lbfgs.curvature.gauss_newton.layers import Layers, Part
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
        height = max(_CHUNK_NUMBERS // self.space.n, 1)
        return [(at, at + height) for at in range(0, self.count, height)]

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
        return self.space.times_units(out)

    def columns(self, chosen: Mapping[int, Tensor]) -> Tensor:
        """Return these columns of each parameter, side by side in float64."""
        space = self.space
        out = space.small_zeros(self.count, sum(map(len, chosen.values())))
        units = None if space.units is None else space.units.split_with_sizes(space.sizes)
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
        pieces = self.space.times_units(vector).split_with_sizes(self.space.sizes)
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
        return self.space.times_units(out)

    def _widened(self, part: Part) -> Part:
        return type(part)(*map(self.space.to_small, part))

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
