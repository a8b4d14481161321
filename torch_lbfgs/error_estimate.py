"""How far a physics-informed network is from the true solution, with no true solution to hand.

The error e solves the linearised problem whose right-hand side is the residual. The network's own
derivatives by its weights make a good basis for e, so one linear least-squares solve gives it:

    d = argmin |r + J d|^2  on fresh points,        e = J_u d,

with J_u the Jacobian of the solution. This is a Gauss-Newton step with hardly any damping. It is
far too long to take, but only its linear effect is wanted.
"""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

from torch_lbfgs.closures.residuals import Residuals
from torch_lbfgs.closures.source import Weighted
from torch_lbfgs.curvature.gauss_newton.jacobian import Jacobian
from torch_lbfgs.curvature.gauss_newton.model import add_lower_product
from torch_lbfgs.objective.parameters import Parameters
from torch_lbfgs.physics.regions import faces
from torch_lbfgs.physics.terms import Term

_MOST_COLUMNS = (
    2500  # the solve costs their cube, so a larger network lends a sample of its weights
)
# With fewer rows than so many for each column, d would fit the points and not the equation.
_ROWS_A_COLUMN, _FEWEST_ROWS = 3, 4000
# As a share of the largest diagonal entry. It is raised tenfold while rounding defeats Cholesky.
_LEAST_DAMPING = 1e-15
_BATCH = 512  # points at a time, or as many as a closure call has
_SOLUTION_POINTS, _NOISE_DRAWS = 2048, 8
_MOST_LINEAR = 0.3  # a larger relative change is beyond what a linearisation can judge


def estimate(
    terms: Sequence[Term],
    trained: Sequence[Tensor],
    units: Mapping[Tensor, Tensor],
    noisy: Sequence[Sequence[bool]],
    solution: Callable[[Tensor], Any],
    like: Tensor,
) -> float:
    """Return |e| / |u|, or infinity if that is too large to trust.

    Args:
        noisy: For each term, which of its tensors hold only noise. The answer to noise of the same
            size, with other signs, is added to the error.
    """
    basis = _Basis(trained, units)
    space, size = basis.space, basis.size
    matrix, sides = space.small_zeros(size, size), space.small_zeros(size, 1 + _NOISE_DRAWS)
    for residuals, is_noise in _fresh_residuals(terms, noisy, size, like):
        J, r = basis.linearise(residuals)
        signs = space.to_small(torch.randint(2, (len(r), _NOISE_DRAWS), device="cpu") * 2 - 1)
        add_lower_product(matrix, J.T)
        sides.addmm_(J.T, torch.cat([r[:, None], signs * r[:, None] * is_noise], 1))
    if (moves := _solve(matrix, sides)) is None:
        return math.inf
    change = whole = 0.0
    for points in _domain_points(terms):
        J, u = basis.linearise(_values(solution, points.to(like.dtype).to(like.device)))
        own, *by_noise = (J @ moves).square().sum(0).tolist()
        change, whole = change + own + sum(by_noise) / _NOISE_DRAWS, whole + float(u.dot(u))
    error = math.sqrt(change / whole) if whole else math.inf
    return error if error <= _MOST_LINEAR else math.inf


class _Basis:
    """The weights that may change: all of each small tensor, and as many of each large one."""

    def __init__(self, trained: Sequence[Tensor], units: Mapping[Tensor, Tensor]) -> None:
        self._trained, parameters = trained, Parameters(trained, trained)
        parameters.set_units(units)
        self.space, left = parameters.space, _MOST_COLUMNS
        self._chosen: dict[int, Tensor] = {}
        by_size = sorted(enumerate(self.space.sizes), key=lambda each: each[1])
        for done, (index, size) in enumerate(by_size):
            chosen = torch.randperm(size, device="cpu")[: left // (len(by_size) - done)]
            self._chosen[index], left = chosen.to(self.space.device), left - len(chosen)
        self.size = _MOST_COLUMNS - left

    def linearise(self, weighted: Weighted) -> tuple[Tensor, Tensor]:
        """Return the chosen columns of the Jacobian and the values, both weighted, in float64."""
        (residuals := Residuals()).loss(lambda: weighted)
        with torch.no_grad():
            jacobian = Jacobian(self.space, residuals, self._trained)
            return jacobian.columns(self._chosen), self.space.to_small(residuals.flat())


def _fresh_residuals(
    terms: Sequence[Term], noisy: Sequence[Sequence[bool]], columns: int, like: Tensor
) -> Iterator[tuple[Weighted, bool]]:
    """Yield the loss in parts, on new points in the same proportions as the terms' own."""
    rows = sum(term.rows for term in terms if term.region)
    times = max(_ROWS_A_COLUMN * columns, _FEWEST_ROWS) / max(rows, 1)
    for term, flags in zip(terms, noisy, strict=True):
        weights = term.weights_for(term.tensors)
        if term.region is None or term.points is None or term.region.is_point:
            for r, weight, is_noise in zip(term.evaluate(like), weights, flags, strict=True):
                if weight:
                    yield Weighted([r], [weight]), is_noise
        elif any(weights):
            count = math.ceil(times * len(term.points))
            for points in term.region.draw(count).split(max(len(term.points), _BATCH)):
                pairs = zip(term.evaluate(like, points), weights, strict=True)
                kept = [(r, weight * len(points) / count) for r, weight in pairs if weight]
                yield Weighted(*map(list, zip(*kept, strict=True))), False


def _solve(matrix: Tensor, sides: Tensor) -> Tensor | None:
    largest, damping = float(matrix.diagonal().max()), _LEAST_DAMPING
    while 0 < largest < math.inf and damping < 1:
        matrix.diagonal().add_(damping * largest)
        factor, failed = torch.linalg.cholesky_ex(matrix)
        if not failed:
            return torch.cholesky_solve(sides, factor)
        damping *= 10
    return None


def _domain_points(terms: Sequence[Term]) -> list[Tensor]:
    """Batches from the regions that have the most coordinates, leaving out their boundaries."""
    on_faces = faces([term.region for term in terms], [term.points for term in terms])
    kinds = [
        (term.region, (not is_face, term.points.shape[1]))
        for term, is_face in zip(terms, on_faces, strict=True)
        if term.region and term.points is not None
    ]
    if not kinds:
        raise ValueError("estimate_error needs a term with a region, over which to take the error.")
    best = max(kind for _, kind in kinds)
    regions = [region for region, kind in kinds if kind == best]
    count = math.ceil(_SOLUTION_POINTS / len(regions))
    return [batch for region in regions for batch in region.draw(count).split(_BATCH)]


def _values(solution: Callable[[Tensor], Any], points: Tensor) -> Weighted:
    returned = solution(points.requires_grad_())
    values = list(returned) if isinstance(returned, list | tuple) else [returned]
    if not all(isinstance(each, Tensor) and each.requires_grad for each in values):
        raise TypeError(
            "solution must compute a tensor from the points and the trained parameters, with "
            "autograd on, as the model does."
        )
    return Weighted(values, [each.numel() / 2 for each in values])  # which leaves them unweighted
