"""Damped least squares by QR, which can take more rows without starting again.

J'J would round away every direction that is under 1e-8 of the largest, and the last digits lie in
those. The reflections are in the compact form of Joffrain and others, "Accumulating Householder
transformations, revisited", ACM Transactions on Mathematical Software 32 (2006).
"""

import copy
from collections.abc import Sequence

import torch
from torch import Tensor
from torch.nn import functional

_BLOCK = 96  # columns that are reflected at once, so that most of the work is in matrix products
_ROWS = 2048  # that are gathered before they are taken in
# The root of the damping, as a share of the largest column, and at least so many epsilons.
_FLOOR, _EPSILONS = 3e-14, 10


def floor_for(bands: Sequence[Tensor], eps: float) -> Tensor:
    """For these rows of J, whose rounding is ``eps``."""
    columns = torch.stack([J.norm(dim=0) for J in bands]).norm(dim=0)
    largest = columns.nan_to_num(0, 0).max().clamp(min=1e-100)
    return (max(_FLOOR, _EPSILONS * eps) * largest).expand_as(columns)


class Triangle:
    """For the d that minimises |J d - r|^2 + |floor (d - x)|^2, it holds the R of a QR of both.

    Args:
        floor: The root of the damping, for each column of J.
    """

    def __init__(self, floor: Tensor, x: Tensor) -> None:
        self._R = torch.cat([floor, floor.new_zeros(1)]).diag()
        self._waiting: list[tuple[Tensor, Tensor]] = []
        self.floor, self._R[:-1, -1] = floor, floor * x

    def add(self, J: Tensor, r: Tensor) -> None:
        self._waiting.append((J, r))
        if sum(len(r) for _, r in self._waiting) >= _ROWS:
            self._take_in()

    def copy(self) -> "Triangle":
        self._take_in()
        new = copy.copy(self)
        new._R, new._waiting = self._R.clone(), []
        return new

    @property
    def log_volume(self) -> float:
        """Half the logarithm of the determinant of the damped J'J."""
        self._take_in()
        return float(self._R.diagonal()[:-1].abs().log().sum())

    def misfit(self, d: Tensor) -> float:
        """The root of what it minimises."""
        self._take_in()
        return float((self._R[:, :-1] @ d - self._R[:, -1]).norm())

    def as_rows(self, gradient: Tensor) -> tuple[Tensor, Tensor]:
        """A square J with this J'J, and the r for which J'r is the gradient."""
        r = self.whitened(gradient[:, None])[:, 0]
        return self._R[:-1, :-1], r

    def whitened(self, columns: Tensor) -> Tensor:
        """From gradients to the variables in which the damped J'J is the identity."""
        self._take_in()
        return self._solve(columns, upper=False)

    def solution(self) -> tuple[Tensor, float]:
        """d, and the root of the minimum."""
        self._take_in()
        return self._solve(self._R[:-1, -1:], upper=True)[:, 0], abs(float(self._R[-1, -1]))

    def inverse_times(self, columns: Tensor) -> Tensor:
        """Multiply by the inverse of the damped J'J."""
        return self._solve(self.whitened(columns), upper=True)

    def inverse_root_times(self, columns: Tensor) -> Tensor:
        """This gives white noise the inverse of the damped J'J as its covariance."""
        self._take_in()
        return self._solve(columns, upper=True)

    def length(self, d: Tensor) -> float:
        """The root of |J d|^2 + |floor d|^2."""
        return float((self._R[:-1, :-1] @ d).norm())

    def truncations(self, d: Tensor, lengths: Sequence[float]) -> Tensor:
        """As columns: how d changes if it loses enough of its last entries for each length."""
        z = self._R[:-1, :-1] @ d
        later = functional.pad(z[1:], (0, 1)).square().flip(0).cumsum(0).flip(0).sqrt()
        return self._solve(z[:, None] * (later[:, None] < z.new_tensor(lengths)), upper=True)

    def _solve(self, right: Tensor, upper: bool) -> Tensor:
        """A slice of R would be copied, so r's column stays, with a 0 for its unknown."""
        last, self._R[-1, -1] = self._R[-1, -1].clone(), 1
        padded = torch.cat([right, right.new_zeros(1, right.shape[1])])
        found = torch.linalg.solve_triangular(self._R if upper else self._R.T, padded, upper=upper)
        self._R[-1, -1] = last
        return found[:-1]

    def _take_in(self) -> None:
        if not self._waiting:
            return
        R, heights = self._R, [len(r) for _, r in self._waiting]
        rows = R.new_empty(len(R), sum(heights)).T  # by columns, as LAPACK wants them
        for band, (J, r) in zip(rows.split(heights), self._waiting, strict=True):
            band[:, :-1], band[:, -1] = J, r
        self._waiting = []
        for start in range(0, len(R), _BLOCK):
            own, rest = slice(start, start + _BLOCK), slice(start + _BLOCK, None)
            reflected, tau = torch.geqrf(torch.cat([R[own, own].T, rows[:, own].T], 1).T)
            # Below R's diagonal there is nothing to reflect, so the vectors are [I; V].
            R[own, own], V = reflected[: len(tau)].triu(), reflected[len(tau) :]
            inverse_T = (V.T @ V).tril_(-1) + (1 / tau).nan_to_num_(posinf=1e300).diag()
            W = torch.addmm(R[own, rest], V.T, rows[:, rest])
            W = torch.linalg.solve_triangular(inverse_T, W, upper=False)
            R[own, rest] -= W
            rows[:, rest].addmm_(V, W, alpha=-1)
