"""Samples of a dataset's chunks, on which a closure can be called for a part of the cost."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from typing import Any


class Samples:
    """Yields all the chunks, or within ``chosen`` only some.

    Attributes:
        count: How many chunks the last full pass had, on the rank with the fewest.
        whole, weight: The summed sizes, over all ranks, of the last full pass and the last pass.
    """

    def __init__(self, chunks: Iterable[Any], size: Callable[[Any], float]) -> None:
        self._chunks, self._size = chunks, size
        self._sample: list[Any] | None = None
        self.count, self.whole, self.weight = 0, 0.0, 0.0

    def __iter__(self) -> Iterator[Any]:
        return iter(self._chunks if self._sample is None else self._sample)

    def note_pass(self, count: int, weight: float) -> None:
        self.weight = weight
        if self._sample is None:
            self.count, self.whole = count, weight

    @contextmanager
    def chosen(self, parts: int, turn: int) -> Iterator[None]:
        """Keep to one chunk in ``parts``. Even spacing serves sorted data, and needs no seed.

        The sample is held in memory, so that a DataLoader is read once for it, and may shuffle.
        """
        parts = min(parts, self.count)
        filled = (chunk for chunk in self._chunks if self._size(chunk))
        self._sample = [chunk for at, chunk in enumerate(filled) if (at - turn) % parts == 0]
        try:
            yield
        finally:
            self._sample = None


def samples_of(function: Any) -> Samples | None:
    """The samples that a closure from ``full_batch`` offers. Any other closure has none."""
    samples = getattr(function, "samples", None)
    return samples if isinstance(samples, Samples) else None
