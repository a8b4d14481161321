"""The least-change secant update on a sparsity pattern (Toint, 1977)."""

import math

import torch
from torch import Tensor

from torch_lbfgs.curvature.hessians.secant import SecantModel
from torch_lbfgs.linalg.space import Space
from torch_lbfgs.linalg.steihaug import steihaug
from torch_lbfgs.storage.stateful import keys


class SparsePSB(SecantModel):
    """Adds the symmetric E on the pattern with E s = y - B s that is least in Frobenius norm.

    It is E_ij = w_i s_j + s_i w_j on the pattern, for multipliers w that solve E(w) s = y - B s.
    That system is positive semidefinite and has the same pattern, so conjugate gradients solve
    it in memory proportional to the nonzeros.

    Args:
        pattern: (2, nonzeros) rows and columns. It is symmetric, and holds the diagonal.
    """

    saved = keys("values", "started")

    def __init__(self, space: Space, pattern: Tensor) -> None:
        self.space = space
        self.rows, self.columns = pattern.to(space.device)
        self.values = space.matrix(len(self.rows))

    def product(self, vector: Tensor) -> Tensor:
        return self._row_sums(self.values * vector[self.columns])

    def _start(self, diagonal: Tensor) -> None:
        torch.mul(diagonal[self.rows], self.rows == self.columns, out=self.values)

    def _correct(self, s: Tensor, r: Tensor) -> None:
        (size,) = self.space.measure(max_norms=[s])
        if not self.space.tiny < size < math.inf:
            return
        s, r = s / size, r / size
        s_row, s_column = s[self.rows], s[self.columns]

        def change(w: Tensor) -> Tensor:
            return w[self.rows] * s_column + s_row * w[self.columns]

        # A row that sees next to nothing of s would need a huge change, so it is left as it is.
        seen = self._row_sums(s_column.square())
        inverse = (seen + s.square()).reciprocal_().masked_fill_(seen <= self.space.eps, 0)
        w = steihaug(
            self.space,
            -r,
            lambda w: self._row_sums(change(w) * s_column),
            inverse.mul,
            tolerance=self.space.eps**0.75,
        ).p
        self.values.add_(change(w))

    def _row_sums(self, entries: Tensor) -> Tensor:
        return self.space.matrix(self.space.n).scatter_add_(0, self.rows, entries)
