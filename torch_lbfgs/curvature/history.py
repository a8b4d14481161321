"""The last m pairs, and the small matrix that ties them together."""

import weakref
from typing import NamedTuple

import torch
from torch import Tensor

from torch_lbfgs.space.point import Pair, Point
from torch_lbfgs.space.stateful import Stateful
from torch_lbfgs.space.vectors import Space

# S y may be taken as S g_new - S g_old while y is at least this fraction of g. The
# difference then loses about one digit; for a smaller y it would cancel.
_SAFE_DIFFERENCE = 0.1


class Ring(Stateful):
    """Pairs as the rows of S and Y, in buffers where the newest overwrites the oldest."""

    saved: tuple[str, ...] = ("S", "Y", "count", "head")

    def __init__(self, space: Space, size: int) -> None:
        self.space, self.size = space, size
        self.S, self.Y = space.zeros(size), space.zeros(size)
        self.count = 0
        self.head = 0  # the row that the next pair takes

    def clear(self) -> None:
        self.count = self.head = 0

    def filled(self, tensor: Tensor) -> Tensor:
        """Return the rows of ``tensor`` that belong to stored pairs."""
        return tensor if self.count == self.size else tensor[: self.count]

    def oldest_first(self) -> list[int]:
        return [(self.head + age) % self.count for age in range(self.count)]

    def store(self, pair: Pair) -> int:
        """Store a pair, and return its row."""
        row = self.head
        self.S[row].copy_(pair.s)
        self.Y[row].copy_(pair.y)
        self.count = max(self.count, row + 1)
        self.head = (row + 1) % self.size
        return row


class Projection:
    """The products of a ring's rows with g and with y, for one reading of the rows an iteration.

    This is Lukšan and Vlček's saving: the next direction needs S g_new anyway, and S g_old is
    known, so S y is their difference.
    """

    def __init__(self, ring: Ring, rows: Tensor, weighted: bool = False) -> None:
        # A cycle through a ring that owns this would keep the history alive after its optimizer.
        self.ring, self.rows, self.weighted = weakref.proxy(ring), rows, weighted
        self.forget()

    def forget(self) -> None:
        self._serial = -1  # of the point whose gradient gave ``_products``

    def of(self, vector: Tensor) -> Tensor:
        space = self.ring.space
        return space.dots(
            self.ring.filled(self.rows), space.weighed(vector) if self.weighted else vector
        )

    def of_gradient(self, point: Point) -> Tensor:
        if self._serial != point.serial:
            self._products, self._serial = self.of(point.g), point.serial
        return self._products

    def of_new_y(self, pair: Pair) -> Tensor:
        """Call once the pair is stored. The entry for its own row is not to be used."""
        known = pair.start is not None and pair.start.serial == self._serial
        self.forget()
        if not known or pair.end is None or pair.yy < _SAFE_DIFFERENCE**2 * pair.end.gg:
            return self.of(pair.y)
        old, new = self._products, self.of_gradient(pair.end)
        return new - (old if old.shape == new.shape else torch.nn.functional.pad(old, (0, 1)))


class Pairs(NamedTuple):
    """All that the recursion needs of the stored pairs. ``sy`` is the diagonal of R."""

    S: Tensor
    Y: Tensor
    R_inverse: Tensor
    sy: Tensor


class History(Ring):
    """A ring that also keeps the inverse of R, where R[i, j] = s_i'y_j if i is no newer than j.

    In order of age R is upper triangular. Dropping its oldest or newest pair drops that row
    and column of the inverse, and a new pair borders it:

        inv([[R, c], [0, s'y]]) = [[inv(R), -inv(R) c / s'y], [0, 1 / s'y]],    c = S y.

    Neither step cares in which order the rows lie, so the ring is never sorted.
    """

    saved = (*Ring.saved, "R_inverse", "sy")

    def __init__(self, space: Space, size: int) -> None:
        super().__init__(space, size)
        self.R_inverse = space.small_zeros(size, size)
        self.sy = space.small_zeros(size)
        self.S_times = Projection(self, self.S)

    def clear(self) -> None:
        super().clear()
        self.S_times.forget()

    def active(self) -> Pairs:
        if self.count == self.size:
            return Pairs(self.S, self.Y, self.R_inverse, self.sy)
        used = slice(self.count)
        return Pairs(self.S[used], self.Y[used], self.R_inverse[used, used], self.sy[used])

    def push(self, pair: Pair) -> Tensor:
        """Store a pair. Return S y, whose entry for that pair is not to be used."""
        row = self.store(pair)
        *_, R_inverse, sy = self.active()
        column = R_inverse.select(1, row).zero_()
        R_inverse[row].zero_()
        Sy = self.S_times.of_new_y(pair)
        column.sub_(R_inverse.mv(Sy), alpha=1 / pair.sy)
        column[row].fill_(1 / pair.sy)
        sy[row].fill_(pair.sy)
        return Sy
