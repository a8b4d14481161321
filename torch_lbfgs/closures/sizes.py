"""How much each chunk of the data counts in the full loss."""

import math
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

Size = Callable[[Any], Any]  # gives a number, or a tuple of them


class Sizes:
    """Gives each chunk one weight and one loss, even if it holds several means.

    With n the count of one mean in one chunk and N its total over all chunks, a chunk weighs the
    sum of its n / N. The totals come from the pass before, since a gradient cannot wait for them.

    Attributes:
        tally: For several means, this rank's totals since it was last cleared.
    """

    def __init__(self, size: Size) -> None:
        self._size = size
        self._totals: list[float] = []
        self.tally: list[float] = []

    @property
    def is_counting(self) -> bool:
        """Whether this pass only finds the totals, so that every chunk weighs 0."""
        return len(self._totals) < len(self.tally)

    def weight(self, chunk: Any) -> float:
        return sum(self.shares(self.counts(chunk)))

    def counts(self, chunk: Any) -> float | list[float]:
        given = self._size(chunk)
        counts = list(map(float, given)) if isinstance(given, tuple | list) else float(given)
        if not all(0 <= each < math.inf for each in _listed(counts)) or counts == []:
            raise ValueError(f"size must give finite counts of at least 0, but gave {given}.")
        return counts

    def note(self, counts: float | list[float]) -> None:
        if isinstance(counts, list):
            if len(tally := self.tally or [0.0] * len(counts)) != len(counts):
                raise ValueError("size must give tuples of the same length for every chunk.")
            self.tally = [a + b for a, b in zip(tally, counts, strict=True)]

    def shares(self, counts: float | list[float]) -> list[float]:
        if not isinstance(counts, list):
            return [counts]
        return [n / total if total else 0.0 for n, total in zip(counts, self._totals, strict=False)]

    def adopt(self, totals: list[float]) -> bool:
        """Take a pass's totals. Return whether they are new, so that it must be repeated."""
        before, self._totals = self._totals, totals
        return len(before) != len(totals) or not all(map(math.isclose, before, totals))

    def combine(self, returned: Any, counts: float | list[float]) -> Tensor:
        """Return the chunk's one loss. A mean over nothing is NaN, and is left out."""
        losses = list(returned) if isinstance(returned, tuple | list) else returned
        if (given := _described(losses)) != (wanted := _described(counts)):
            raise ValueError(
                f"loss_fn returned {given}, but size gives {wanted}. Return the chunk's mean loss, "
                "or let both give tuples of one length, with a count for each mean."
            )
        if not all(_is_scalar(loss) for loss in _listed(losses)):
            raise ValueError("loss_fn must return the chunk's mean loss, a scalar tensor.")
        if isinstance(counts, list):
            shares = self.shares(counts)
            scale = sum(map(bool, self._totals)) / sum(shares)
            losses = sum(scale * n * loss for n, loss in zip(shares, losses, strict=True) if n)
        return losses if torch.is_tensor(losses) else torch.tensor(losses, dtype=torch.float64)


def count_examples(chunk: Any) -> int:
    """The default size: the length of the chunk's first tensor, or of its list of examples."""
    lengths = {len(leaf) if getattr(leaf, "ndim", 0) else None for leaf in _leaves(chunk)}
    is_batch, first = len(lengths) == 1 and None not in lengths, chunk
    while isinstance(first, Mapping | list | tuple):
        # The outermost tuple holds fields, such as inputs and targets, however alike they are.
        may_be_examples = isinstance(first, list if first is chunk else list | tuple)
        if not first or (may_be_examples and not is_batch and len(set(map(_kind, first))) == 1):
            return len(first)
        first = _parts(first)[0]
    if not getattr(first, "ndim", 0):
        raise TypeError(
            f"Cannot tell a chunk's size: it starts with a {type(first).__name__}, "
            "not with a batch of them. Pass size=, a function of the chunk."
        )
    return len(first)


def _parts(container: Any) -> Sequence[Any]:
    return list(container.values()) if isinstance(container, Mapping) else container


def _leaves(value: Any) -> Iterator[Any]:
    if isinstance(value, Mapping | list | tuple):
        for part in _parts(value):
            yield from _leaves(part)
    else:
        yield value


def _kind(value: Any) -> Hashable:
    """What the examples in a list have in common, whatever their lengths."""
    return frozenset(
        (type(leaf), getattr(leaf, "ndim", 0), getattr(leaf, "dtype", None))
        for leaf in _leaves(value)
    )


def _listed(values: Any) -> list[Any]:
    return values if isinstance(values, list) else [values]


def _described(values: Any) -> str:
    return f"a tuple of {len(values)}" if isinstance(values, list) else "one value"


def _is_scalar(loss: Any) -> bool:
    return loss.numel() == 1 if isinstance(loss, Tensor) else isinstance(loss, int | float)
