"""How far a physics-informed network is from the true solution, with no true solution to hand.

The error e solves the linearised problem whose right-hand side is the residual. The network's own
derivatives by its weights make a good basis for e, so one linear least-squares solve gives it:

    d = argmin |r + J d|^2  on fresh points,        e = J_u d,

with J_u the Jacobian of the solution. This is a Gauss-Newton step with hardly any damping. It is
far too long to take, but only its linear effect is wanted.
"""

import math
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_lbfgs.closures.randomness import Stream
from torch_lbfgs.closures.residuals import Residuals
from torch_lbfgs.closures.source import Weighted
from torch_lbfgs.curvature.gauss_newton.gram import add_lower_product, cholesky
from torch_lbfgs.curvature.gauss_newton.jacobian import Jacobian
from torch_lbfgs.linalg.tensors import real_view
from torch_lbfgs.objective.parameters import Parameters
from torch_lbfgs.physics.regions import faces
from torch_lbfgs.physics.terms import Term, placed

# The solve costs their cube, so a larger network lends a sample of its weights.
_MOST_COLUMNS = 2500
# With fewer rows than so many for each column, d would fit the points and not the equation.
ROWS_A_COLUMN, _FEWEST_ROWS = 3, 4000
# As a share of the largest diagonal entry. It is raised tenfold while rounding defeats Cholesky.
_LEAST_DAMPING = 1e-15
_BATCH = 512  # points at a time, or as many as a closure call has
# Enough that the sampling adds far less than the linearisation to the estimate's own error.
_SOLUTION_POINTS, _NOISE_DRAWS = 2048, 8
MOST_LINEAR = 0.3  # a larger relative change is beyond what a linearisation can judge


def estimate(
    terms: Sequence[Term],
    trained: Sequence[Tensor],
    units: Mapping[Tensor, Tensor],
    noisy: Sequence[Sequence[bool]],
    solution: Callable[[Tensor], Any],
    like: Tensor,
    stream: Stream,
) -> float:
    """Return |e| / |u|, or infinity if that is too large to trust.

    Args:
        noisy: For each term, which of its tensors hold only noise. The answer to noise of the same
            size, with other signs, is added to the error.
    """
    subspace = Subspace(trained, units, _MOST_COLUMNS, stream)
    flags = {term.name: own for term, own in zip(terms, noisy, strict=True)}

    def sides(batch: Batch, r: Tensor) -> Tensor:
        pairs = zip(batch.residuals, flags[batch.term.name], strict=True)
        kept = batch.weighted(
            [torch.full_like(real_view(each), flag) for each, flag in pairs]
        ).tensors
        is_noise = subspace.space.to_small(torch.cat([each.flatten() for each in kept]))
        signs = torch.randint(2, (len(r), _NOISE_DRAWS), generator=stream.generator, device="cpu")
        return torch.cat([r[:, None], (2 * signs.to(r) - 1) * (r * is_noise)[:, None]], 1)

    rows = max(ROWS_A_COLUMN * subspace.size, _FEWEST_ROWS)
    moves, _ = subspace.solve(fresh_batches(terms, rows, like, stream), sides)
    change = whole = 0.0
    for points in domain_points(terms, _SOLUTION_POINTS, stream):
        J, u = subspace.linearise(_values(solution, placed(points, like)))
        own, *by_noise = (J @ moves).square().sum(0).tolist()
        change, whole = change + own + sum(by_noise) / _NOISE_DRAWS, whole + float(u.dot(u))
    error = math.sqrt(change / whole) if whole else math.inf
    return error if error <= MOST_LINEAR else math.inf


class Batch(NamedTuple):
    """A term's residuals at some of its fresh points, and their weights in the loss."""

    term: Term
    points: Tensor | None
    residuals: list[Tensor]
    weights: list[float]

    def weighted(self, residuals: Sequence[Tensor]) -> Weighted:
        kept = [pair for pair in zip(residuals, self.weights, strict=True) if pair[1]]
        return Weighted([r for r, _ in kept], [weight for _, weight in kept])


class Subspace:
    """The weights that may change: all of each small tensor, and as many of each large one."""

    def __init__(
        self,
        trained: Sequence[Tensor],
        units: Mapping[Tensor, Tensor],
        columns: int,
        stream: Stream,
    ) -> None:
        self._trained, parameters = trained, Parameters(trained, trained)
        parameters.set_units(units)
        self.space, left = parameters.space, columns
        self._chosen: dict[int, Tensor] = {}
        by_size = sorted(enumerate(self.space.sizes), key=lambda each: each[1])
        for done, (index, size) in enumerate(by_size):
            chosen = torch.randperm(size, generator=stream.generator, device="cpu")
            chosen = chosen[: left // (len(by_size) - done)]
            self._chosen[index], left = chosen.to(self.space.device), left - len(chosen)
        self.size = columns - left

    def linearise(self, weighted: Weighted) -> tuple[Tensor, Tensor]:
        """Return the chosen columns of the Jacobian and the values, both weighted, in float64."""
        jacobian, values = self._jacobian(weighted)
        return jacobian.columns(self._chosen), values

    def flat(self, weighted: Weighted) -> Tensor:
        """The weighted values as one vector."""
        (residuals := Residuals()).loss(lambda: weighted)
        return self.space.to_small(residuals.flat())

    def whole(self, move: Tensor) -> Tensor:
        """A move of the chosen weights as one of all, on the host."""
        vector = torch.zeros(self.space.n, dtype=torch.float64, device="cpu")
        parts, pieces = (
            vector.split(self.space.sizes),
            move.cpu().split([*map(len, self._chosen.values())]),
        )
        for (index, chosen), piece in zip(self._chosen.items(), pieces, strict=True):
            parts[index][chosen.cpu()] = piece
        return vector

    def solve(
        self, batches: Iterable[Batch], sides: Callable[[Batch, Tensor], Tensor]
    ) -> tuple[Tensor, float]:
        """Return argmin |J d - b| for each column b of ``sides(batch, r)``, or else NaN.

        The first column must be r. The share of its norm that is left is returned too.
        """
        matrix, products, whole = self.space.small_zeros(self.size, self.size), [], 0.0
        for batch in batches:
            J, r = self.linearise(batch.weighted(batch.residuals))
            add_lower_product(matrix, J.T)
            products.append(J.T @ sides(batch, r))
            whole += float(r.dot(r))
        right = torch.stack(products).sum(0)
        largest, damping = float(matrix.diagonal().max()), _LEAST_DAMPING
        while 0 < largest < math.inf and damping < 1:
            matrix.diagonal().add_(damping * largest)
            if (factor := cholesky(matrix))[0, 0].isfinite():
                moves = torch.cholesky_solve(right, factor)
                cancelled = float(right[:, 0].dot(moves[:, 0])) / whole if whole else 1.0
                return moves, math.sqrt(max(1 - cancelled, 0))
            damping *= 10
        return right.fill_(math.nan), 1.0

    def _jacobian(self, weighted: Weighted) -> tuple[Jacobian, Tensor]:
        (residuals := Residuals()).loss(lambda: weighted)
        with torch.no_grad():
            values = self.space.to_small(residuals.flat())
            return Jacobian(self.space, residuals, self._trained), values


def fresh_batches(
    terms: Sequence[Term], rows: int, like: Tensor, stream: Stream
) -> Iterator[Batch]:
    """Yield the loss in parts, on so many new rows in the same proportions as the terms' own."""
    times = rows / max(sum(term.rows for term in terms if term.region), 1)
    for term in (term for term in terms if any(term.weights)):
        weights = term.weights_for(term.tensors)
        if term.region is None or term.points is None or term.region.is_point:
            yield Batch(term, term.points, term.evaluate(like), weights)
            continue
        count = math.ceil(times * len(term.points))
        for points in term.region.draw(count, stream).split(max(len(term.points), _BATCH)):
            shares = [weight * len(points) / count for weight in weights]
            yield Batch(term, points, term.evaluate(like, points), shares)


def domain_points(terms: Sequence[Term], count: int, stream: Stream) -> list[Tensor]:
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
    count = math.ceil(count / len(regions))
    return [batch for region in regions for batch in region.draw(count, stream).split(_BATCH)]


def _values(solution: Callable[[Tensor], Any], points: Tensor) -> Weighted:
    returned = solution(points.requires_grad_())
    values = list(returned) if isinstance(returned, list | tuple) else [returned]
    if not all(isinstance(each, Tensor) and each.requires_grad for each in values):
        raise TypeError(
            "solution must compute a tensor from the points and the trained parameters, with "
            "autograd on, as the model does."
        )
    return Weighted(values, [each.numel() / 2 for each in values])  # which leaves them unweighted
