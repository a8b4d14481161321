"""Least squares on the terms, linearised about the present weights: d = argmin |r + J d|.

This is a Gauss-Newton step with hardly any damping. It is far too long to take, but its linear
effect on the solution is that solution's error.
"""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from itertools import accumulate
from typing import NamedTuple

import torch
from torch import Tensor

from torch_lbfgs.closures.randomness import Stream
from torch_lbfgs.closures.residuals import Residuals
from torch_lbfgs.closures.source import Weighted
from torch_lbfgs.curvature.gauss_newton.gram import add_lower_product, cholesky
from torch_lbfgs.curvature.gauss_newton.jacobian import Jacobian
from torch_lbfgs.objective.parameters import Parameters
from torch_lbfgs.physics.terms import Term

BATCH = 512  # points at a time, or as many as a closure call has
_ROWS = 2048  # of J at a time
# As shares of the largest diagonal entry of J'J. Rounding may defeat the first ones.
_DAMPINGS = (1e-15, 1e-13, 1e-11, 1e-9, 1e-7, 1e-5)
# The least damping is chosen that leaves no more than so many times the least residual.
_NEARLY_BEST = 1.2
DRAWS = 32  # one direction often has most of the effect, so fewer would be too noisy


class Batch(NamedTuple):
    """A term's residuals at some of its fresh points, and their weights in the loss."""

    term: Term
    points: Tensor | None
    residuals: list[Tensor]
    weights: list[float]

    def weighted(self, residuals: Sequence[Tensor]) -> Weighted:
        kept = [pair for pair in zip(residuals, self.weights, strict=True) if pair[1]]
        return Weighted([r for r, _ in kept], [weight for _, weight in kept])


class Solution(NamedTuple):
    """Moves of the chosen weights, as columns, and sums of squares on points that were not fitted.

    Attributes:
        moves: For r, and then for each other right-hand side.
        cancelled, left: |J d|^2 and |r + J d|^2, the second over the terms that have a region.
        loose: For each damping, from the least, ``DRAWS`` moves with the covariance
            inv(J'J + damping). They are long in the directions that the terms hardly fix.
    """

    moves: Tensor
    cancelled: float
    left: float
    loose: Tensor


class Subspace:
    """The weights that may change: all of each small tensor, and as many of each large one."""

    def __init__(
        self,
        trained: Sequence[Tensor],
        units: Mapping[Tensor, Tensor],
        columns: int,
        stream: Stream,
        whole: Sequence[Tensor] = (),
    ) -> None:
        """All of the ``whole`` tensors may change too, beyond so many ``columns``."""
        trained, sampled = [*trained, *whole], len(trained)
        self._trained, self._stream, parameters = trained, stream, Parameters(trained, trained)
        parameters.set_units(units)
        self.space, left = parameters.space, columns
        self._chosen: dict[int, Tensor] = {}
        by_size = sorted(enumerate(self.space.sizes[:sampled]), key=lambda each: each[1])
        for done, (index, size) in enumerate(by_size):
            chosen = torch.randperm(size, generator=stream.generator, device="cpu")
            chosen = chosen[: left // (len(by_size) - done)].sort().values
            self._chosen[index], left = chosen.to(self.space.device), left - len(chosen)
        for index, tensor in enumerate(whole, sampled):
            self._chosen[index] = torch.arange(tensor.numel(), device=self.space.device)
        self.size = sum(map(len, self._chosen.values()))
        starts = [0, *accumulate(self.space.sizes)]
        places = torch.cat([starts[index] + own for index, own in self._chosen.items()])
        self._places = places.to(self.space.small_zeros().device)
        self._least_damping = 100 * self.space.eps**2  # less would only fit the rounding of J

    def bands(self, weighted: Weighted) -> Iterator[tuple[slice, Tensor]]:
        """Yield some rows at a time of the chosen columns of the Jacobian, weighted, in float64."""
        (residuals := Residuals()).loss(lambda: weighted)
        with torch.no_grad():
            jacobian = Jacobian(self.space, residuals, self._trained)
        for start in range(0, jacobian.count, _ROWS):
            yield slice(start, start + _ROWS), jacobian.columns(self._chosen, start, start + _ROWS)

    def flat(self, weighted: Weighted) -> Tensor:
        """The weighted values as one vector."""
        (residuals := Residuals()).loss(lambda: weighted)
        return self.space.to_small(residuals.flat())

    def spread(self, move: Tensor) -> tuple[Tensor, ...]:
        """A move of the chosen weights as one of each tensor, flat and in the user's units."""
        vector = move.new_zeros(self.space.n).index_copy_(0, self._places, move)
        vector = self.space.metric.times_units(vector).to(self.space.dtype)
        return vector.to(self.space.device).split(self.space.sizes)

    def chosen(self, tensors: Sequence[Tensor]) -> Tensor:
        """The chosen entries of tensors that are shaped like the trained ones."""
        return self.space.to_small(torch.cat([each.flatten() for each in tensors]))[self._places]

    def gradient(self, loss: Tensor) -> Tensor:
        """By the chosen weights, in their units."""
        parts = torch.autograd.grad(loss, self._trained, retain_graph=True, materialize_grads=True)
        whole = self.space.to_small(torch.cat([each.flatten() for each in parts]))
        return self.space.metric.times_units(whole)[self._places]

    def solve(
        self, draw: Callable[[float], Iterator[Batch]], sides: Callable[[Batch, Tensor], Tensor]
    ) -> Solution | None:
        """Find argmin |J d - b| for b = r and for each column of ``sides(batch, r)``, if finite.

        With too little damping, d fits the points and not the equation. So half as many new
        points choose it.

        Args:
            draw: Yields the loss in parts, on this share of the usual number of new points.
        """
        matrix, right = self.space.small_zeros(self.size, self.size), self.space.small_zeros()
        for batch in draw(1):
            r = self.flat(weighted := batch.weighted(batch.residuals))
            others = sides(batch, r)
            for rows, J in self.bands(weighted):
                add_lower_product(matrix, J.T)
                right = right + J.T @ torch.cat([r[rows, None], others[rows]], 1)
        if not (found := list(self._by_damping(matrix, right))):
            return None
        moves, loose, fitted = map(torch.stack, zip(*found, strict=True))
        squares = self.space.small_zeros(4, len(found))
        for batch in draw(0.5):
            r = self.flat(weighted := batch.weighted(batch.residuals))
            for rows, J in self.bands(weighted):
                effects = J @ moves[..., 0].T
                squares[3] += (J @ loose).square().sum((1, 2))
                squares[0] += effects.square().sum(0)
                squares[1 if batch.term.region else 2] += (effects - r[rows, None]).square().sum(0)
        cancelled, left, misfit, _ = squares.cpu()
        if not squares.isfinite().all():
            return None
        # A move that the new points see and the fitted ones did not has only slipped between them.
        loose *= (fitted / squares[3]).clamp(max=1).sqrt()[:, None, None]
        at = int((left + misfit <= _NEARLY_BEST**2 * (left + misfit).min()).nonzero()[0])
        return Solution(moves[at], float(cancelled[at]), float(left[at]), loose)

    def _by_damping(self, matrix: Tensor, right: Tensor) -> Iterator[tuple[Tensor, ...]]:
        """Yield the solutions, the loose moves v, and their |J v|^2."""
        largest, noise = (
            float(matrix.diagonal().max()),
            self._stream.normal(matrix[:, :1].expand(-1, DRAWS)),
        )
        dampings = [each for each in _DAMPINGS if each > self._least_damping]
        for damping in dampings if 0 < largest < math.inf else ():
            matrix.diagonal().add_(damping * largest)
            if (factor := cholesky(matrix))[0, 0].isfinite():
                loose = torch.linalg.solve_triangular(factor.mT, noise, upper=True)
                fitted = noise.square().sum() - damping * largest * loose.square().sum()
                yield torch.cholesky_solve(right, factor), loose, fitted.clamp(min=1)


def unweighted(tensors: Sequence[Tensor]) -> Weighted:
    """With the weights under which ``Subspace`` leaves each row as it is."""
    return Weighted(list(tensors), [each.numel() / 2 for each in tensors])


def fresh_batches(
    terms: Sequence[Term], rows: float, like: Tensor, stream: Stream
) -> Iterator[Batch]:
    """Yield the loss in parts, on so many new rows in the same proportions as the terms' own."""
    times = rows / max(sum(term.rows for term in terms if term.region), 1)
    for term in (term for term in terms if any(term.weights)):
        weights = term.weights_for(term.tensors)
        if term.region is None or term.points is None or term.region.is_point:
            yield Batch(term, term.points, term.evaluate(like), weights)
            continue
        count = math.ceil(times * len(term.points))
        for points in term.region.draw(count, stream).split(max(len(term.points), BATCH)):
            shares = [weight * len(points) / count for weight in weights]
            yield Batch(term, points, term.evaluate(like, points), shares)
