"""A matrix within the flat vector, seen in the learned bases of its two sides."""

from typing import NamedTuple

import torch
from torch import Tensor

from torch_lbfgs.curvature.bases import Basis, FullBasis
from torch_lbfgs.space.stateful import Stateful, keys


class Cut(NamedTuple):
    """Slices of the flat vector that stand side by side as a matrix with so many rows."""

    rows: int
    slices: list[slice]

    @property
    def columns(self) -> int:
        return sum(part.stop - part.start for part in self.slices) // self.rows


class Block(Stateful):
    """``analyse`` takes the matrix U to its coordinates L'U R, and ``synthesise`` takes it back."""

    saved = keys("left", "right")

    def __init__(self, cut: Cut, left: Basis, right: Basis) -> None:
        self.cut, self.left, self.right = cut, left, right
        self.shape = (left.width, right.width)
        self.learns = type(left) is not Basis or type(right) is not Basis
        # Iterations between refreshes. A vector's is cheap; a full side's costs its cube.
        widest = max((side.size for side in (left, right) if type(side) is FullBasis), default=0)
        self.period = 3 if cut.rows == 1 else 10 if widest <= 128 else 20

    def gather(self, vector: Tensor) -> Tensor:
        parts = self._parts(vector)
        return parts[0] if len(parts) == 1 else torch.cat(parts, 1)

    def scatter(self, matrix: Tensor, vector: Tensor) -> None:
        parts = self._parts(vector)
        pieces = matrix.split_with_sizes([part.shape[1] for part in parts], 1)
        for part, piece in zip(parts, pieces, strict=True):
            part.copy_(piece)

    def analyse(self, matrix: Tensor) -> Tensor:
        return self.right.analyse(self.left.analyse(matrix.t()).t())

    def synthesise(self, coordinates: Tensor) -> Tensor:
        return self.right.synthesise(self.left.synthesise(coordinates.t()).t())

    def observe(self, matrix: Tensor, decay: float) -> None:
        self.left.observe(matrix.t(), decay)
        self.right.observe(matrix, decay)

    def refresh(self, variance: Tensor, trust: Tensor) -> None:
        self.left.refresh(variance.t(), trust)
        self.right.refresh(variance, trust)

    def pool(self, variance: Tensor, trust: Tensor) -> None:
        self.left.pool(variance.t(), trust)
        self.right.pool(variance, trust)

    def _parts(self, vector: Tensor) -> list[Tensor]:
        return [vector[part].view(self.cut.rows, -1) for part in self.cut.slices]
