"""Samples of a dataset's chunks, on which a closure can be called for a part of the cost."""

import copy
import random
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager
from itertools import islice
from typing import Any, NamedTuple

from torch import Tensor
from torch.utils._pytree import tree_leaves


class Pass(NamedTuple):
    """The chunks that a call has read: their number, total size, largest size and examples."""

    chunks: int = 0
    weight: float = 0.0
    largest: float = 0.0
    examples: float = 0.0


class Samples:
    """Yields all the chunks, or within ``chosen`` and ``one_by_one`` only some.

    Attributes:
        last_pass: The closure notes here what it has read.
    """

    def __init__(self, chunks: Iterable[Any], size: Callable[[Any], float]) -> None:
        self._chunks, self._size = chunks, size
        self._sample: list[Any] | None = None
        self._stream: Iterator[Any] = iter(())
        self.last_pass = Pass()

    def __iter__(self) -> Iterator[Any]:
        return iter(self._chunks if self._sample is None else self._sample)

    @property
    def are_partial(self) -> bool:
        return self._sample is not None

    def chosen(self, parts: int, turn: int) -> AbstractContextManager[None]:
        """Keep to one chunk in ``parts``. Even spacing serves sorted data, and needs no seed.

        The sample is held in memory, so that a DataLoader is read once for it, and may shuffle.
        """
        filled = enumerate(filter(self._size, self._chunks))
        sample = (chunk for at, chunk in filled if (at - turn) % parts == 0)
        return self._keeping_to(list(map(self._unshared, sample)))

    def one_by_one(self, seed: int) -> AbstractContextManager[None]:
        """Keep to the chunk that ``move_on`` reads. A list is shuffled, and a loader is not."""
        self._stream = self._endless(random.Random(seed))
        return self._keeping_to([])

    def move_on(self) -> None:
        self._sample = list(islice(self._stream, 1))

    @contextmanager
    def suspended(self) -> Iterator[None]:
        """Yield all the chunks for a while, as a callback that calls the closure expects."""
        sample, self._sample = self._sample, None
        try:
            yield
        finally:
            self._sample = sample

    def _unshared(self, chunk: Any) -> Any:
        """Each tensor from a loader's worker holds a file open, and a copy does not."""
        if isinstance(self._chunks, Sequence):
            return chunk
        tensors = (each for each in tree_leaves(chunk) if isinstance(each, Tensor))
        is_shared = any(each.is_cpu and each.is_shared() for each in tensors)
        has_workers = bool(getattr(self._chunks, "num_workers", False))  # whatever holds them
        return copy.deepcopy(chunk) if is_shared or has_workers else chunk

    def _endless(self, generator: random.Random) -> Iterator[Any]:
        chunks, has_data = self._chunks, True
        while has_data:
            has_data, order = False, chunks
            if isinstance(chunks, Sequence):
                order = map(chunks.__getitem__, generator.sample(range(len(chunks)), len(chunks)))
            for chunk in filter(self._size, order):
                has_data = True
                yield chunk

    @contextmanager
    def _keeping_to(self, sample: list[Any]) -> Iterator[None]:
        self._sample = sample
        try:
            yield
        finally:
            self._sample, self._stream = None, iter(())
