"""Bases for one side of a weight matrix, learned from the rows that they are shown.

Each acts on the last dimension of a matrix. It maps ``size`` entries to ``width`` coordinates
and back, keeping lengths, so that a positive diagonal in it is a positive definite matrix.
"""

import math

import torch
from torch import Tensor

from torch_lbfgs.space.stateful import Stateful, keys
from torch_lbfgs.space.vectors import Space


class Basis(Stateful):
    """The coordinate axes, which cost nothing and learn nothing."""

    def __init__(self, space: Space, size: int) -> None:
        self.space = space
        self.size = self.width = size

    def reset(self) -> None:
        """Forget the rows."""

    def analyse(self, rows: Tensor) -> Tensor:
        return rows

    def synthesise(self, coordinates: Tensor) -> Tensor:
        return coordinates

    def observe(self, rows: Tensor, decay: float) -> None:
        """Add ``rows' rows`` to the decaying sum F whose eigenvectors are sought."""

    def refresh(self, variance: Tensor, trust: Tensor) -> None:
        """Turn to the present eigenvectors, and carry ``variance`` over to them in place."""

    def pool(self, variance: Tensor, trust: Tensor) -> None:
        """Average, in place, over coordinates that are not yet trusted to differ."""


class FullBasis(Basis):
    """All eigenvectors Q of F."""

    saved = keys("F", "Q")

    def __init__(self, space: Space, size: int) -> None:
        super().__init__(space, size)
        self.F, self.Q = space.matrix(size, size), space.matrix(size, size)
        self.reset()

    def reset(self) -> None:
        self.F.zero_()
        self.Q.zero_().fill_diagonal_(1)

    def analyse(self, rows: Tensor) -> Tensor:
        return rows.mm(self.Q)

    def synthesise(self, coordinates: Tensor) -> Tensor:
        return coordinates.mm(self.Q.t())

    def observe(self, rows: Tensor, decay: float) -> None:
        self.F.addmm_(rows.t(), rows, beta=decay)

    def refresh(self, variance: Tensor, trust: Tensor) -> None:
        values, vectors = _eigen(self.space.to_small(self.F))
        Q = vectors.to(self.Q)
        carried = variance @ (self.Q.T @ Q).square_()
        variance.copy_(_toward(values.to(Q), carried, trust))
        self.Q.copy_(Q)


class LeadingBasis(Basis):
    """The leading eigenvectors Q of F, then the coordinate axes for what they leave.

    F is never formed. Its product Z with the last eigenvectors is, so that each refresh is
    one step of subspace iteration.
    """

    saved = keys("Z", "Q", "probe")

    def __init__(self, space: Space, size: int, rank: int) -> None:
        super().__init__(space, size)
        self.rank = min(rank, size)
        self.width = size + self.rank
        self.Z, self.Q, self.probe = (space.matrix(size, self.rank) for _ in range(3))
        self.reset()

    def reset(self) -> None:
        self.Z.zero_()
        self.Q.zero_()
        self.probe.copy_(self._cosines())

    def analyse(self, rows: Tensor) -> Tensor:
        # Keep the order in memory: a transposing copy would cost more than the products.
        if rows.is_contiguous():
            coordinates = rows.new_empty(len(rows), self.width)
        else:
            coordinates = rows.new_empty(self.width, len(rows)).t()
        leading, rest = self._split(coordinates)
        leading.copy_(rows.mm(self.Q))
        torch.addmm(rows, leading, self.Q.t(), alpha=-1, out=rest)
        return coordinates

    def synthesise(self, coordinates: Tensor) -> Tensor:
        leading, rest = self._split(coordinates)
        return rest.addmm_(torch.addmm(leading, rest, self.Q, alpha=-1), self.Q.t())

    def observe(self, rows: Tensor, decay: float) -> None:
        self.Z.addmm_(rows.t(), rows.mm(self.probe), beta=decay)

    def refresh(self, variance: Tensor, trust: Tensor) -> None:
        # Q mixes only the columns of Z, so variables that behave alike stay exactly alike.
        # A QR or SVD would break that symmetry by rounding, and H0 would amplify the break.
        Z = self.space.to_small(self.Z)
        squares, mix = _eigen(Z.T @ Z)
        found = squares > 1e-13 * squares[-1]  # the rest are rounding error in float64
        columns = Z @ (mix * found)
        values = columns.norm(dim=0)
        Q = (columns / values.where(found, 1)).to(self.Q)

        overlap = self.Q.T @ Q
        gained, lost = (Q - self.Q @ overlap).square_(), (self.Q - Q @ overlap.T).square_()
        leading, rest = self._split(variance)
        carried = leading @ overlap.square_() + rest @ gained
        rest.mul_((1 - gained.sum(1)).clamp_(min=0)).addmm_(leading, lost.T)
        leading.copy_(_toward(values.to(Q), carried, trust))

        self.Q.copy_(Q)
        self.Z.copy_(columns)
        torch.where(found.to(Q.device), Q, self._cosines(), out=self.probe)

    def pool(self, variance: Tensor, trust: Tensor) -> None:
        _, rest = self._split(variance)
        rest.lerp_(rest.mean(1, keepdim=True), 1 - trust)

    def _split(self, coordinates: Tensor) -> list[Tensor]:
        return list(coordinates.split_with_sizes([self.rank, self.size], 1))

    def _cosines(self) -> Tensor:
        """Orthogonal probes for the directions not yet found, with no need of random numbers."""
        at = torch.arange(self.size, dtype=self.Q.dtype, device=self.Q.device)
        waves = torch.outer(at + 0.5, at[: self.rank] * (math.pi / self.size)).cos_()
        return waves.div_(waves.norm(dim=0))


def _eigen(matrix: Tensor) -> tuple[Tensor, Tensor]:
    """Eigenvalues up to a factor, and eigenvectors. If that fails, the diagonal and the axes."""
    matrix = (matrix / matrix.trace()).nan_to_num_(0, 0, 0)
    axes = torch.eye(len(matrix), dtype=matrix.dtype, device=matrix.device)
    try:
        values, vectors = torch.linalg.eigh(matrix)
    except torch.linalg.LinAlgError:
        return matrix.diagonal(), axes
    sound = (values.sum() + vectors.sum()).isfinite()
    return values.clamp(min=0).where(sound, matrix.diagonal()), vectors.where(sound, axes)


def _toward(eigenvalues: Tensor, variance: Tensor, trust: Tensor) -> Tensor:
    """Scale the columns of ``variance`` so that, as far as trusted, their sums are F's spectrum.

    Carrying variances between bases blurs them, which is safe but slow to learn. Eigenvalues
    are sharp, but from few pairs they overstate the spread.
    """
    sums = variance.sum(0)
    ratio = (eigenvalues / eigenvalues.sum()) / (sums / sums.sum())
    return variance.mul_(ratio.nan_to_num_(1, 1).pow_(trust))
