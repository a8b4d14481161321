"""Finding the Jacobian of one tensor of residuals, by the fastest way that autograd confirms."""

from collections.abc import Callable, Mapping, Sequence
from functools import cached_property

import torch
from torch import Tensor

from torch_lbfgs.curvature.gauss_newton.general import Dense, by_columns, by_rows, if_supported
from torch_lbfgs.curvature.gauss_newton.graph import Graph
from torch_lbfgs.curvature.gauss_newton.groups import groupings
from torch_lbfgs.curvature.gauss_newton.layers import Grouping, Layers, Part
from torch_lbfgs.linalg.tensors import as_flags

# So few columns, such as a curve's or a PDE's coefficients, are quick by any means.
FEW_COLUMNS = 32
_SCATTER = 8  # a part may be out by so many times the rounding of the answer that checks it


class Route:
    """How a graph's Jacobian was found. Following that again waits for the device only to check it.

    Attributes:
        v: One product J'v, for this random v, proves or refutes each part.
        steps: Each way that served, and for which parameters. None stands for ``by_columns``.
        is_rough: Whether a check has had to allow for autograd's own rounding.
    """

    def __init__(self, residuals: Tensor) -> None:
        draws = torch.Generator().manual_seed(0)
        v = torch.randn(residuals.numel(), generator=draws, dtype=torch.float32, device="cpu")
        self.v, self.is_rough = v.to(residuals), False
        self.steps: list[tuple[Grouping | None, list[int]]] = []


class Finder:
    """The parts of J for one tensor of residuals, by the parameter's index.

    Args:
        reserve: Is told first how many columns will be kept whole.

    Attributes:
        slow: The shapes of the parameters that took the general path, if that matters for speed.
    """

    def __init__(
        self, residuals: Tensor, params: Sequence[Tensor], reserve: Callable[[int], None]
    ) -> None:
        self._residuals, self._params, self._reserve = residuals, params, reserve
        self.graph = Graph(residuals, params)
        self.parts: dict[int, Part] = {}
        self.slow: list[tuple[int, ...]] = []

    def explore(self) -> Route:
        """Try the fastest way first."""
        self._begin(route := Route(self._residuals))

        def attempt(way: Grouping | None) -> None:
            with if_supported():
                found = self._by(way)
                right = as_flags(self._checks(found, False))
                if not all(right):
                    finely, right = right, as_flags(self._checks(found, True))
                    route.is_rough |= right != finely
                if kept := [
                    index for index, is_right in zip(found, right, strict=True) if is_right
                ]:
                    route.steps.append((way, kept))
                    self.parts |= {index: found[index] for index in kept}

        if self.graph.meetings and self._columns > FEW_COLUMNS:
            for groups, search in (
                (g, s) for g in groupings(self._residuals) for s in (False, True)
            ):
                attempt(Grouping(groups, search, self._residuals.device))
                if self._columns <= FEW_COLUMNS:
                    break
        self._note_slow()
        if 0 < self._columns < self._residuals.numel():
            attempt(None)
        self._finish()
        return route

    def follow(self, route: Route) -> Tensor:
        """Return whether the parts are right, on the device."""
        self._begin(route)
        for way, indices in route.steps:
            if way is None:
                self._note_slow()
            found: dict[int, Part] = {}
            with if_supported():
                found = self._by(way)
            if not found.keys() >= set(indices):
                return torch.tensor(False, device="cpu")
            self.parts |= {index: found[index] for index in indices}
        checks = self._checks(self.parts, route.is_rough)
        self._note_slow()
        self._finish()
        return torch.stack(checks).all() if checks else torch.tensor(True, device="cpu")

    def _begin(self, route: Route) -> None:
        self._v, self.parts, self.slow = route.v, {}, []
        self._wanted = _pulled_back(self._residuals, self._params, route.v)

    @property
    def _rest(self) -> dict[int, Tensor]:
        return {index: self._params[index] for index in self._wanted if index not in self.parts}

    @property
    def _columns(self) -> int:
        return sum(param.numel() for param in self._rest.values())

    @cached_property
    def _layers(self) -> Layers:
        return Layers(self.graph, self._residuals, self._params)

    def _by(self, way: Grouping | None) -> dict[int, Part]:
        if way is None:
            self._reserve(self._columns)
            rest = self._rest
            return dict(zip(rest, by_columns(self._residuals, [*rest.values()]), strict=True))
        found, rest = self._layers.parts(way, self._reserve), self._rest
        return {index: part for index, part in found.items() if index in rest}

    def _checks(self, parts: Mapping[int, Part], is_rough: bool) -> list[Tensor]:
        """If rough, allow for how far autograd's answer scatters, as under TF32."""
        v, checks = self._v, []
        eps = torch.finfo(torch.promote_types(v.dtype, torch.float32)).eps
        again = _pulled_back(self._residuals, self._params, 3 * v) if is_rough else {}
        for index, part in parts.items():
            wanted, allowed = self._wanted[index], eps**0.6 * part.norm()
            if is_rough:
                allowed = allowed.fmax(_SCATTER * (again[index] / 3 - wanted).norm())
            checks.append((part.transposed_times(v.to(part[0].dtype)) - wanted).norm() <= allowed)
        return checks

    def _note_slow(self) -> None:
        if self._columns > FEW_COLUMNS and not self.slow:
            self.slow = [tuple(param.shape) for param in self._rest.values()]

    def _finish(self) -> None:
        if rest := self._rest:
            self._reserve(self._columns)
            self.parts |= zip(rest, by_rows(self._residuals, [*rest.values()]), strict=True)


def row_by_row(residuals: Tensor, params: Sequence[Tensor]) -> dict[int, Part]:
    """Soonest for a few residuals, as of a condition at one point."""
    units = torch.eye(residuals.numel(), dtype=residuals.dtype, device=residuals.device)
    rows = [_pulled_back(residuals, params, unit) for unit in units]
    return {index: Dense(torch.stack([row[index] for row in rows])) for index in rows[0]}


def _pulled_back(residuals: Tensor, params: Sequence[Tensor], v: Tensor) -> dict[int, Tensor]:
    """J'v by autograd, for the parameters that these residuals depend on."""
    products = torch.autograd.grad(
        residuals, params, v.view_as(residuals), retain_graph=True, allow_unused=True
    )
    return {at: p.to_dense().reshape(-1) for at, p in enumerate(products) if p is not None}
