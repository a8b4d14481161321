"""A ring that takes its memory as the pairs arrive."""

import logging
from typing import Any

from torch import Tensor

from torch_lbfgs.curvature.lbfgs.ring import Ring
from torch_lbfgs.linalg.space import Space
from torch_lbfgs.storage.capacity import check_growth, could_ever_hold
from torch_lbfgs.storage.memory import is_out_of_memory

log = logging.getLogger(__name__)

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


class GrowingRing(Ring):
    """Its room doubles, up to ``size``.

    Attributes:
        by_pair: The tensors that grow, and how many leading dimensions of each count pairs. All but
            S and Y are small, and in float64.
    """

    def __init__(self, space: Space, size: int, **small: int) -> None:
        super().__init__(space, size, rows := rows_for(0, size, space))
        self.by_pair, self._is_cramped = {"S": 1, "Y": 1, **small}, False
        for name in small:
            setattr(self, name, self._blank(name, rows))

    def clear(self) -> None:
        super().clear()
        self._make_room(0)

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
        homes = {name: getattr(self, name).device for name in self.by_pair}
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
        return self.space.small_zeros(*[rows] * self.by_pair[name])

    def _first(self, name: str, *rows: int) -> tuple[slice, ...]:
        """Index the part that tensors with each of these numbers of rows have in common."""
        return (slice(min(rows)),) * self.by_pair[name]

    def _copy_to(self, new: Tensor, name: str) -> Tensor:
        old = getattr(self, name)
        common = self._first(name, len(new), len(old))
        new[common].copy_(old[common])
        return new

    def _export(self, name: str, full_size: bool) -> Any:
        value = getattr(self, name)
        short = full_size and name in self.by_pair and len(value) < self.size <= _MOST_PADDING
        if short and could_ever_hold(self.space, 2 * self.size * self.space.dimension):
            return self._copy_to(self._blank(name, self.size), name)
        return value

    def _import(self, name: str, value: Any) -> Any:
        value, dims = super()._import(name, value), self.by_pair.get(name, 0)
        if name == "count":  # it comes first
            self._make_room(value)
        elif dims and value.shape[:dims] == (self.size,) * dims:
            return value[self._first(name, len(self.S))]
        return value
