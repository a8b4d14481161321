"""The small matrix that ties the last m pairs together."""

from typing import NamedTuple

from torch import Tensor

from torch_lbfgs.curvature.lbfgs.growing import GrowingRing
from torch_lbfgs.curvature.lbfgs.ring import Ring, RowProducts
from torch_lbfgs.linalg.space import Space
from torch_lbfgs.objective.point import Pair
from torch_lbfgs.storage.stateful import keys


class CompactForm(NamedTuple):
    """All that the recursion needs of the stored pairs. ``sy`` is the diagonal of R."""

    S: Tensor
    Y: Tensor
    R_inverse: Tensor
    sy: Tensor


class History(GrowingRing):
    """A ring that also keeps the inverse of R, where R[i, j] = s_i'y_j if i is no newer than j.

    In order of age R is upper triangular. Dropping its oldest or newest pair drops that row
    and column of the inverse, and a new pair borders it:

        inv([[R, c], [0, s'y]]) = [[inv(R), -inv(R) c / s'y], [0, 1 / s'y]],    c = S y.

    Neither step cares in which order the rows lie, so the ring is never sorted.

    ``with_products`` also keeps R itself, as ``SY``.
    """

    saved = keys(**Ring.saved, **keys("R_inverse", "sy"))
    R_inverse: Tensor
    sy: Tensor
    SY: Tensor

    def __init__(self, space: Space, size: int, with_products: bool = False) -> None:
        super().__init__(space, size, R_inverse=2, sy=1, **({"SY": 2} if with_products else {}))
        self.S_times = RowProducts(self, "S")

    def clear(self) -> None:
        super().clear()
        self.S_times.forget()

    def active(self) -> CompactForm:
        if self.count == self.size:
            return CompactForm(self.S, self.Y, self.R_inverse, self.sy)
        used = slice(self.count)
        return CompactForm(self.S[used], self.Y[used], self.R_inverse[used, used], self.sy[used])

    def push(self, pair: Pair) -> Tensor:
        """Store a pair. Return S y, whose entry for that pair is not to be used."""
        self.grow_or_wrap()
        row = self.store(pair)
        *_, R_inverse, sy = self.active()
        column = R_inverse.select(1, row).zero_()
        R_inverse[row].zero_()
        Sy = self.S_times.of_new_y(pair)
        column.sub_(R_inverse.mv(Sy), alpha=1 / pair.sy)
        column[row].fill_(1 / pair.sy)
        sy[row].fill_(pair.sy)
        if "SY" in self.by_pair:
            self.SY[: self.count, row].copy_(Sy)
            self.SY[row, row].fill_(pair.sy)
        return Sy
