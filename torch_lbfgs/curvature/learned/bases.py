"""Bases for one side of a stack of weight matrices, learned from the rows that they are shown.

Each acts on the last dimension of a (matrices, rows, width) tensor. A row's entries stand in its
last ``size`` places. A basis maps them to ``width`` coordinates and back, keeping lengths, so that
a positive diagonal in it is a positive definite matrix. It may overwrite its argument.
"""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from torch_lbfgs.linalg.space import Space
from torch_lbfgs.storage.stateful import Stateful, keys

# CUDA decomposes larger matrices one at a time, and each takes longer there than on the host.
_BATCHED_SIDE = 32
# A few rows leave F a null space, whose eigenvectors rounding would choose. While fine detail is
# doubted anyway, each axis gets this much more of the trace than the next, which decides them.
_TIE_BREAK = 1e-8


class Basis(Stateful):
    """The coordinate axes, which cost nothing and learn nothing.

    Args:
        sizes: The length of this side in each matrix. Shorter ones are padded in front.
    """

    def __init__(self, space: Space, sizes: Sequence[int]) -> None:
        self.space, self.sizes = space, list(sizes)
        self.size = self.width = max(sizes)

    def reset(self) -> None:
        """Forget the rows."""

    def analyse(self, rows: Tensor) -> Tensor:
        return rows

    def synthesise(self, coordinates: Tensor) -> Tensor:
        return coordinates

    def accumulate(self, rows: Tensor, decay: float) -> None:
        """Add ``rows' rows``, of width ``size``, to the decaying sum F."""

    def refresh(self, variance: Tensor, trust: Tensor) -> None:
        """Turn to F's present eigenvectors, and carry ``variance`` over to them in place."""

    def pool(self, variance: Tensor, shrinkage: Tensor) -> None:
        """Average, in place, over coordinates that are not yet trusted to differ."""


class FullBasis(Basis):
    """All eigenvectors Q of F."""

    saved = keys("F", "Q")

    def __init__(self, space: Space, sizes: Sequence[int]) -> None:
        super().__init__(space, sizes)
        self.F, self.Q = (space.matrix(len(sizes), self.size, self.size) for _ in range(2))
        # An eigenvalue of -1 keeps the padding on its own axes, and sorts them first.
        lengths = torch.tensor(self.sizes, device="cpu")[:, None]
        is_padding = torch.arange(self.size, device="cpu") < self.size - lengths
        self._shift = space.small_zeros(len(sizes), self.size)
        self._shift.copy_(is_padding).neg_()
        self._ramp = space.to_small(_TIE_BREAK * torch.arange(self.size, 0, -1, device="cpu"))
        self.reset()

    def reset(self) -> None:
        self.F.zero_()
        self.Q.zero_().diagonal(0, 1, 2).fill_(1)

    def analyse(self, rows: Tensor) -> Tensor:
        return rows.bmm(self.Q)

    def synthesise(self, coordinates: Tensor) -> Tensor:
        return coordinates.bmm(self.Q.mT)

    def accumulate(self, rows: Tensor, decay: float) -> None:
        self.F.baddbmm_(rows.mT, rows, beta=decay)

    def refresh(self, variance: Tensor, trust: Tensor) -> None:
        shift = self._shift.addcmul(self._ramp, self.space.to_small(1 - trust))
        values, vectors = _eigen(self.space.to_small(self.F), shift)
        Q = vectors.to(self.Q)
        carried = variance.bmm(self.Q.mT.bmm(Q).square_())
        torch.mul(carried, _sharpening(values.to(Q), carried, trust), out=variance)
        self.Q.copy_(Q)


class LeadingBasis(Basis):
    """The leading eigenvectors Q of F, then the coordinate axes for what they leave.

    F is never formed. Its product Z with the last eigenvectors is, so that each refresh is
    one step of subspace iteration. The matrices must agree in this side's length.
    """

    saved = keys("Z", "Q", probe="test_matrix")

    def __init__(self, space: Space, sizes: Sequence[int], rank: int) -> None:
        super().__init__(space, sizes)
        self.rank = min(rank, self.size)
        self.width = self.size + self.rank
        self.Z, self.Q, self.test_matrix = (
            space.matrix(len(sizes), self.size, self.rank) for _ in range(3)
        )
        # Orthogonal test vectors for the directions not yet found, with no need of random numbers.
        at = torch.arange(self.size, dtype=space.dtype, device=space.device)
        waves = torch.outer(at + 0.5, at[: self.rank] * (math.pi / self.size)).cos_()
        self._cosines = waves.div_(waves.norm(dim=0))
        self.reset()

    def reset(self) -> None:
        self.Z.zero_()
        self.Q.zero_()
        self.test_matrix.copy_(self._cosines)

    def analyse(self, rows: Tensor) -> Tensor:
        leading, rest = self._split(rows)
        rest.baddbmm_(leading.baddbmm_(rest, self.Q, beta=0), self.Q.mT, alpha=-1)
        return rows

    def synthesise(self, coordinates: Tensor) -> Tensor:
        leading, rest = self._split(coordinates)
        rest.baddbmm_(leading.baddbmm_(rest, self.Q, alpha=-1), self.Q.mT)
        return coordinates

    def accumulate(self, rows: Tensor, decay: float) -> None:
        self.Z.baddbmm_(rows.mT, rows.bmm(self.test_matrix), beta=decay)

    def refresh(self, variance: Tensor, trust: Tensor) -> None:
        # Q mixes only the columns of Z, so variables that behave alike stay exactly alike.
        # A QR or SVD would break that symmetry by rounding, and H0 would amplify the break.
        Z = self.space.to_small(self.Z)
        squares, mix = _eigen(Z.mT.bmm(Z))
        found = squares > 1e-13 * squares[..., -1:]  # the rest are rounding error in float64
        columns = Z.bmm(mix.mul_(found))
        values = columns.norm(dim=1, keepdim=True)
        Q = (columns / values).nan_to_num_(0, 0, 0).to(self.Q)

        overlap = self.Q.mT.bmm(Q)
        gained = Q.baddbmm(self.Q, overlap, alpha=-1).square_()
        lost = self.Q.baddbmm(Q, overlap.mT, alpha=-1).square_()
        leading, rest = self._split(variance)
        carried = leading.bmm(overlap.square_()).baddbmm_(rest, gained)
        rest.mul_((1 - gained.sum(2)[:, None]).clamp_(min=0)).baddbmm_(leading, lost.mT)
        torch.mul(carried, _sharpening(values.to(Q), carried, trust), out=leading)

        self.Q.copy_(Q)
        self.Z.copy_(columns)
        torch.where(found.to(Q.device), Q, self._cosines, out=self.test_matrix)

    def pool(self, variance: Tensor, shrinkage: Tensor) -> None:
        _, rest = self._split(variance)
        rest.lerp_(rest.mean(2, keepdim=True), shrinkage)

    def _split(self, coordinates: Tensor) -> list[Tensor]:
        return list(coordinates.split_with_sizes([self.rank, self.size], 2))


def _eigen(matrices: Tensor, shift: Tensor | None = None) -> tuple[Tensor, Tensor]:
    """Eigenvalues up to a factor, as rows, and eigenvectors. On failure, diagonals and axes."""
    traces = matrices.diagonal(0, 1, 2).sum(1)[:, None, None]
    matrices = (matrices / traces).nan_to_num_(0, 0, 0)
    if shift is not None:
        matrices.diagonal(0, 1, 2).add_(shift)
    if matrices.is_cpu or matrices.shape[1] <= _BATCHED_SIDE:
        return _eigen_or_axes(matrices)
    both = torch.cat(_eigen_or_axes(matrices.cpu()), 1).to(matrices.device)  # in one transfer
    return both[:, :1], both[:, 1:]


def _eigen_or_axes(matrices: Tensor) -> tuple[Tensor, Tensor]:
    diagonals = matrices.diagonal(0, 1, 2)
    axes = torch.eye(matrices.shape[1], dtype=matrices.dtype, device=matrices.device)
    try:
        values, vectors = torch.linalg.eigh(matrices)
    except torch.linalg.LinAlgError:
        values, vectors = diagonals * math.nan, matrices
    sound = vectors.sum(1).add_(values).sum().abs() < math.inf
    return values.where(sound, diagonals).clamp_(min=0)[:, None], vectors.where(sound, axes)


def _sharpening(eigenvalues: Tensor, variance: Tensor, trust: Tensor) -> Tensor:
    """Factors for the columns of ``variance`` that, as far as trusted, give it F's spectrum.

    Carrying variances between bases blurs them, which is safe but slow to learn. Eigenvalues
    are sharp, but from few pairs they overstate the spread.
    """
    sums = variance.sum(1, keepdim=True)
    ratio = (eigenvalues / eigenvalues.sum(2, keepdim=True)) / (sums / sums.sum(2, keepdim=True))
    return ratio.nan_to_num_(1, 1).pow_(trust)
