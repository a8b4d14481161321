"""The last m pairs, as the rows of two buffers."""

import weakref
from typing import Any

import torch
from torch import Tensor

from torch_lbfgs.linalg.space import Space
from torch_lbfgs.objective.point import Pair, Point
from torch_lbfgs.storage.stateful import Stateful, damaged, keys

# S y may be taken as S g_new - S g_old while y is at least this fraction of g. The
# difference then loses about one digit; for a smaller y it would cancel.
_SAFE_DIFFERENCE = 0.1


class Ring(Stateful):
    """Pairs as the rows of S and Y, in buffers where the newest overwrites the oldest."""

    saved = keys("count", "head", "S", "Y")

    def __init__(self, space: Space, size: int, rows: int | None = None) -> None:
        self.space, self.size = space, size
        self.S, self.Y = space.zeros(rows or size), space.zeros(rows or size)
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
        self.S[row := self.next_row()].copy_(pair.s)
        self.Y[row].copy_(pair.y)
        return row

    def next_row(self) -> int:
        """Count one more pair, and return the row that it must be written to."""
        row = self.head
        self.count = max(self.count, row + 1)
        self.head = (row + 1) % self.size
        return row

    def _import(self, name: str, value: Any) -> Any:
        most = {"count": self.size, "head": min(self.count, self.size - 1)}.get(name)
        if most is not None and not 0 <= value <= most:
            raise damaged(f"the history's {name} is {value}")
        return value


class RowProducts:
    """The products of a ring's rows with g and with y, for one reading of the rows an iteration.

    This is Lukšan and Vlček's saving: the next direction needs S g_new anyway, and S g_old is
    known, so S y is their difference.
    """

    def __init__(self, ring: Ring, rows: str, weighted: bool = False) -> None:
        # A cycle through a ring that owns this would keep the history alive after its optimizer.
        self.ring, self.rows, self.weighted = weakref.proxy(ring), rows, weighted
        self.forget()

    def forget(self) -> None:
        self._serial = -1  # of the point whose gradient gave ``_products``

    def of(self, vector: Tensor) -> Tensor:
        space, rows = self.ring.space, getattr(self.ring, self.rows)
        return space.dots(
            self.ring.filled(rows), space.metric.weighed(vector) if self.weighted else vector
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
