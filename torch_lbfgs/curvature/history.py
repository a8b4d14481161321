"""The last m pairs, and the small matrix that ties them together."""

from typing import ClassVar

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

    saved: ClassVar[tuple[str, ...]] = ("S", "Y", "count", "head")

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

    def store(self, pair: Pair) -> int:
        """Store a pair, and return its row."""
        row = self.head
        self.S[row].copy_(pair.s)
        self.Y[row].copy_(pair.y)
        self.count = max(self.count, row + 1)
        self.head = (row + 1) % self.size
        return row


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
        self._Sg: tuple[int, Tensor] | None = None  # S g, under the serial of g's point

    def clear(self) -> None:
        super().clear()
        self._Sg = None

    def active(self) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """Return S, Y, inv(R) and the diagonal of R for the stored pairs."""
        if self.count == self.size:
            return self.S, self.Y, self.R_inverse, self.sy
        used = slice(self.count)
        return self.S[used], self.Y[used], self.R_inverse[used, used], self.sy[used]

    def project(self, point: Point) -> Tensor:
        """Return S g, reading S at most once for each point."""
        if self._Sg is None or self._Sg[0] != point.serial:
            self._Sg = point.serial, self.space.dots(self.filled(self.S), point.g)
        return self._Sg[1]

    def push(self, pair: Pair) -> None:
        before, self._Sg = self._Sg, None
        was_full = self.count == self.size
        row = self.store(pair)
        S, _, R_inverse, sy = self.active()
        if (
            before is not None
            and pair.start is not None
            and pair.end is not None
            and before[0] == pair.start.serial
            and pair.yy >= _SAFE_DIFFERENCE**2 * pair.end.gg
        ):
            # Lukšan and Vlček's saving: the next direction needs S g_new anyway.
            Sg = before[1] if was_full else torch.nn.functional.pad(before[1], (0, 1))
            Sy = self.project(pair.end) - Sg
        else:
            Sy = self.space.dots(S, pair.y)
        column = R_inverse.select(1, row).zero_()
        R_inverse[row].zero_()
        column.sub_(R_inverse.mv(Sy), alpha=1 / pair.sy)
        column[row].fill_(1 / pair.sy)
        sy[row].fill_(pair.sy)
