"""The Jacobian of the weighted residuals. No part is used before autograd has confirmed it."""

from collections.abc import Hashable, Iterator, Mapping, Sequence
from itertools import combinations_with_replacement, compress

import torch
from torch import Tensor

from torch_lbfgs.closures.residuals import Residuals
from torch_lbfgs.curvature.gauss_newton.finding import Finder, Route, row_by_row
from torch_lbfgs.curvature.gauss_newton.gram import add_lower_product, add_products, favours_factors
from torch_lbfgs.curvature.gauss_newton.layers import Factored, Part
from torch_lbfgs.linalg.space import Space
from torch_lbfgs.linalg.tensors import as_flags
from torch_lbfgs.storage.capacity import check_least_squares

_FEW_ROWS = 8  # which a backward pass for each gives soonest
_CHUNK_NUMBERS = 2**24  # of J at a time


class Jacobian:
    """J by tensor of residuals and by parameter. It stays valid when the parameters move.

    Args:
        earlier: The ``routes`` of the last Jacobian, which graphs of the same form follow.

    Attributes:
        count: The number of residuals.
        slow: The shapes of the parameters that took the general path, if that matters for speed.
        has_layers: Whether any weight acts as a matrix, as in a network.
    """

    def __init__(
        self,
        space: Space,
        residuals: Residuals,
        params: Sequence[Tensor],
        earlier: Mapping[Hashable, Route] | None = None,
    ) -> None:
        self.space, self._params, self._weights = space, params, residuals.weights
        self._counts = [each.numel() for each in residuals.tensors]
        self.count = sum(self._counts)
        self.slow: list[tuple[int, ...]] = []
        self.has_layers = False
        self._reserve(0)
        self._parts = self._find(residuals.tensors, earlier or {})

    def chunks(self) -> list[tuple[int, int]]:
        """Ranges of rows that are small enough to hold."""
        return _ranges(self.count, self.space.n)

    def rows(self, start: int, stop: int) -> Tensor:
        """Return these rows, in float64."""
        return self.space.metric.times_units(self._rows(start, stop, range(len(self._params))))

    def gram(self, scales: Tensor, are_even: bool = False) -> Tensor:
        """Return J diag(scales)^2 J', on and below its diagonal.

        Args:
            are_even: Whether each matrix is known to have one scale, which saves a wait.
        """
        space, out = self.space, self.space.small_zeros(self.count, self.count)
        own = space.metric.times_units(scales).split_with_sizes(space.sizes)
        layers = list(filter(self._is_layer, range(len(own))))
        if not are_even:
            layers = [*compress(layers, as_flags([(own[at] == own[at][0]).all() for at in layers]))]
        for index in layers:
            self._add_layer(out, index, own[index][0])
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

    def columns(self, chosen: Mapping[int, Tensor], start: int, stop: int) -> Tensor:
        """Return these columns of each parameter for these rows, side by side in float64."""
        space, widths = self.space, list(map(len, chosen.values()))
        out = space.small_zeros(min(stop, self.count) - start, sum(widths))
        for band, own, parts, weight in self._bands(out, start):
            for block, (index, picked) in zip(band.split(widths, 1), chosen.items(), strict=True):
                if index in parts:
                    part = type(parts[index])(*(side[own] for side in parts[index]))
                    torch.mul(space.to_small(part.columns(picked)), weight, out=block)
        if space.metric.units is not None:
            units = space.metric.units.split_with_sizes(space.sizes)
            out.mul_(space.to_small(torch.cat([units[at][own] for at, own in chosen.items()])))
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
        sizes = [self.space.sizes[index] for index in indices]
        out = self.space.small_zeros(min(stop, self.count) - start, sum(sizes))
        for band, own, parts, weight in self._bands(out, start):
            for index, block in zip(indices, band.split_with_sizes(sizes, 1), strict=True):
                if index in parts:
                    torch.mul(self.space.to_small(parts[index].rows(own)), weight, out=block)
        return out

    def _bands(
        self, out: Tensor, start: int
    ) -> Iterator[tuple[Tensor, slice, dict[int, Part], float]]:
        """For each tensor of residuals, its band of these rows, and which of its own those are."""
        first = -start
        for parts, count, weight in zip(self._parts, self._counts, self._weights, strict=True):
            own = slice(max(-first, 0), min(len(out) - first, count))
            if own.start < own.stop:
                yield out[first + own.start : first + own.stop], own, parts, weight
            first += count

    def _is_layer(self, index: int) -> bool:
        """Whether this parameter is a matrix whose factors can stand in for its rows."""
        parts = [each[index] for each in self._parts if index in each]
        layers = [part for part in parts if isinstance(part, Factored) and favours_factors(part, 1)]
        sides = {part.left.shape[2] for part in layers}
        return len(layers) == len(parts) and len(sides) == 1

    def _add_layer(self, out: Tensor, index: int, scale: Tensor) -> None:
        pieces, first = [], 0
        for parts, count, weight in zip(self._parts, self._counts, self._weights, strict=True):
            for start, stop in _ranges(count, self.space.sizes[index]) if index in parts else ():
                left, right = (self.space.to_small(side[start:stop]) for side in parts[index])
                rows = slice(first + start, first + min(stop, count))
                pieces.append((rows, Factored(left * scale, right), weight))
            first += count
        for (columns, other, theirs), (rows, one, own) in combinations_with_replacement(pieces, 2):
            add_products(out[rows, columns], one, other, own * theirs)

    def _widened(self, part: Part) -> Part:
        is_wide = part[0].dtype is torch.float64
        return part if is_wide else type(part)(*map(self.space.to_small, part))

    @torch.no_grad()
    def _find(
        self, tensors: list[Tensor], earlier: Mapping[Hashable, Route]
    ) -> list[dict[int, Part]]:
        parts: list[dict[int, Part]] = [{} for _ in tensors]
        finders, checks = {}, []
        # The largest come first, since they show whether this is a network.
        for at, residuals in sorted(enumerate(tensors), key=lambda each: -each[1].numel()):
            if not residuals.requires_grad:
                continue
            if self.has_layers and residuals.numel() <= _FEW_ROWS:
                parts[at] = row_by_row(residuals, self._params)
                continue
            finder = Finder(residuals, self._params, self._reserve)
            self.has_layers |= finder.graph.has_layers
            finders[key := (at, finder.graph.form)] = finder
            if key in earlier:
                checks.append(finder.follow(earlier[key]))
        followed = compress(filter(earlier.__contains__, finders), as_flags(checks))
        self.routes: dict[Hashable, Route] = {key: earlier[key] for key in followed}
        for key, finder in finders.items():
            self.routes[key] = self.routes.get(key) or finder.explore()
            parts[key[0]] = finder.parts
            self.slow += finder.slow
        return parts

    def _reserve(self, columns: int) -> None:
        check_least_squares(self.space, self.count, columns, _CHUNK_NUMBERS)


def _ranges(count: int, width: int) -> list[tuple[int, int]]:
    height = max(_CHUNK_NUMBERS // max(width, 1), 1)
    return [(at, at + height) for at in range(0, count, height)]
