"""The last m pairs, and the small matrix that ties them together."""

import logging
import weakref
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_lbfgs.linalg.space import Space
from torch_lbfgs.objective.point import Pair, Point
from torch_lbfgs.storage.capacity import check_growth, could_ever_hold
from torch_lbfgs.storage.memory import is_out_of_memory
from torch_lbfgs.storage.stateful import Stateful, damaged, keys

log = logging.getLogger(__name__)

# S y may be taken as S g_new - S g_old while y is at least this fraction of g. The
# difference then loses about one digit; for a smaller y it would cancel.
_SAFE_DIFFERENCE = 0.1
# A history starts with room for this many pairs, or for more while they take so few numbers.
# A host maps only the rows that are written, so there twice as many are free, and save a copy.
_FIRST_ROWS, _FEW_NUMBERS = 16, 2**21
# A checkpoint has room for all pairs up to this many: torch.distributed.checkpoint loads into the
# state of a new optimizer, whose shapes must match.
_MOST_PADDING = 1024


def rows_for(count: int, size: int, space: Space) -> int:
    """The room that a history of ``size`` has while it holds ``count`` pairs. It doubles."""
    rows, n, first = size, space.dimension, _FIRST_ROWS * (2 if space.is_host else 1)
    while rows > first and rows * max(n, 16 * rows) > _FEW_NUMBERS and -(-rows // 2) >= count:
        rows = -(-rows // 2)
    return rows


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
        row = self.head
        self.S[row].copy_(pair.s)
        self.Y[row].copy_(pair.y)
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
            self.ring.filled(rows), space.weighed(vector) if self.weighted else vector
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


class CompactForm(NamedTuple):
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

    Memory is taken as the pairs arrive. ``with_products`` also keeps R itself, as ``SY``.
    """

    saved = keys(**Ring.saved, **keys("R_inverse", "sy"))

    def __init__(self, space: Space, size: int, with_products: bool = False) -> None:
        rows = rows_for(0, size, space)
        super().__init__(space, size, rows)
        self.R_inverse = space.small_zeros(rows, rows)
        self.sy = space.small_zeros(rows)
        # How many leading dimensions of each tensor count pairs.
        self._by_pair = {"S": 1, "Y": 1, "R_inverse": 2, "sy": 1}
        if with_products:
            self.SY, self._by_pair["SY"] = space.small_zeros(rows, rows), 2
        self.S_times, self._is_cramped = RowProducts(self, "S"), False

    def clear(self) -> None:
        super().clear()
        self.S_times.forget()
        self._make_room(0)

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
        if "SY" in self._by_pair:
            self.SY[: self.count, row].copy_(Sy)
            self.SY[row, row].fill_(pair.sy)
        return Sy

    def grow_or_wrap(self) -> None:
        """With no memory for more pairs, the newest overwrites the oldest, as in a full ring."""
        if self.head < self.S.shape[0]:
            return
        on_any_rank = self.space.on_any_rank  # all must keep the same pairs
        if on_any_rank(self._fails_to_grow) if on_any_rank else self._fails_to_grow():
            self._make_room(self.head)
            if not self._is_cramped:
                log.warning("The history stays at %d pairs, for lack of memory.", self.count)
            self.head, self._is_cramped = 0, True

    def _fails_to_grow(self) -> bool:
        try:
            self._make_room(self.head + 1)
        except (MemoryError, RuntimeError) as error:
            if is_out_of_memory(error):
                return True
            raise
        return False

    def _make_room(self, count: int) -> None:
        """If this fails, the pairs stay as they were."""
        rows, before = rows_for(count, self.size, self.space), len(self.S)
        if rows == before:
            return
        check_growth(self.space, rows - before)
        homes = {name: getattr(self, name).device for name in self._by_pair}
        # By way of the host, so that a device never holds the old and the new at once.
        vars(self).update({name: getattr(self, name).cpu() for name in homes})
        try:
            blanks = {name: self._blank(name, rows) for name in homes}
            for name in homes:  # in turn, so that the old S is freed before the new Y is written
                setattr(self, name, self._copy_to(blanks[name], name))
        except BaseException:
            for name, home in homes.items():
                setattr(self, name, getattr(self, name)[self._first(name, rows, before)].to(home))
            raise

    def _blank(self, name: str, rows: int) -> Tensor:
        if name in ("S", "Y"):
            return self.space.zeros(rows)
        return self.space.small_zeros(*[rows] * self._by_pair[name])

    def _first(self, name: str, *rows: int) -> tuple[slice, ...]:
        """Index the part that tensors with each of these numbers of rows have in common."""
        return (slice(min(rows)),) * self._by_pair[name]

    def _copy_to(self, new: Tensor, name: str) -> Tensor:
        old = getattr(self, name)
        common = self._first(name, len(new), len(old))
        new[common].copy_(old[common])
        return new

    def _export(self, name: str, full_size: bool) -> Any:
        value = getattr(self, name)
        short = full_size and name in self._by_pair and len(value) < self.size <= _MOST_PADDING
        if short and could_ever_hold(self.space, 2 * self.size * self.space.dimension):
            return self._copy_to(self._blank(name, self.size), name)
        return value

    def _import(self, name: str, value: Any) -> Any:
        value, dims = super()._import(name, value), self._by_pair.get(name, 0)
        if name == "count":  # it comes first
            self._make_room(value)
        elif dims and value.shape[:dims] == (self.size,) * dims:
            return value[self._first(name, len(self.S))]
        return value
