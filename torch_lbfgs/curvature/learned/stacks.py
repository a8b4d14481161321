"""Weight matrices of like shape, seen together in the learned bases of their two sides."""

import math
from collections.abc import Mapping, Sequence

from torch import Tensor

from torch_lbfgs.curvature.learned.bases import Basis, FullBasis
from torch_lbfgs.curvature.learned.packing import Cut, packing_for
from torch_lbfgs.storage.stateful import Stateful, keys


class Stack(Stateful):
    """``analyse`` takes each matrix U to its coordinates L'U R, and ``synthesise`` takes it back.

    Each product serves the whole stack, so a deep network costs no more operations than a
    shallow one.

    Attributes:
        cuts: The matrices, by their order in the model.
        padding: How many of the coordinates belong to no matrix. Those are always zero.
        slowness: How many times more rarely than usual its bases should be refreshed.
    """

    saved = keys("left", "right")

    def __init__(self, cuts: Mapping[int, Cut], left: Basis, right: Basis) -> None:
        self.cuts, self.left, self.right = cuts, left, right
        self.shape = (len(cuts), left.width, right.width)
        self.padding = sum(
            left.width * right.width - rows * columns for rows, columns in self.widths()
        )
        self.learns = type(left) is not Basis or type(right) is not Basis
        # A full side's refresh costs its cube.
        widest = max((side.size for side in (left, right) if type(side) is FullBasis), default=0)
        self.slowness = 1 if widest <= 128 else 2
        self._packing = packing_for(left.space, list(cuts.values()), self.shape)

    def widths(self) -> list[tuple[int, int]]:
        """The shape of each matrix's own coordinates, which stand in the last rows and columns."""
        rows, columns = (
            [side.width - side.size + size for size in side.sizes]
            for side in (self.left, self.right)
        )
        return list(zip(rows, columns, strict=True))

    def analyse(
        self, vector: Tensor, scale: float, scratch: Tensor, decay: float | None = None
    ) -> Tensor:
        """Return the coordinates of ``scale * vector``. Given a ``decay``, also learn from it."""
        left, right = self.left, self.right
        self._packing.gather(vector, scale, scratch)
        if decay is not None:
            entries = scratch[:, -left.size :, -right.size :]
            left.accumulate(entries.mT, decay)
            right.accumulate(entries, decay)
        return right.analyse(left.analyse(scratch.mT).mT)

    def synthesise(self, coordinates: Tensor, vector: Tensor) -> None:
        entries = self.right.synthesise(self.left.synthesise(coordinates.mT).mT)
        self._packing.scatter(entries, vector)

    def refresh(self, variance: Tensor, trust: Tensor) -> None:
        self.left.refresh(variance.mT, trust)
        self.right.refresh(variance, trust)

    def pool(self, variance: Tensor, shrinkage: Tensor) -> None:
        self.left.pool(variance.mT, shrinkage)
        self.right.pool(variance, shrinkage)


def by_stack(stacks: Sequence[Stack], coordinates: Tensor) -> list[Tensor]:
    """Views of one flat vector of coordinates, in each stack's shape."""
    parts = coordinates.split_with_sizes([math.prod(stack.shape) for stack in stacks])
    return [part.view(stack.shape) for part, stack in zip(parts, stacks, strict=True)]
