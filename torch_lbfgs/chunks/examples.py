"""Counting the examples in a chunk of any form."""

from collections.abc import Hashable, Iterator, Mapping, Sequence
from dataclasses import is_dataclass
from typing import Any


def count_examples(chunk: Any) -> tuple[int, bool]:
    """The length of the chunk's first tensor or of its list of examples, and whether it is that."""
    lengths = {len(leaf) if getattr(leaf, "ndim", 0) else None for leaf in leaves_of(chunk)}
    is_batch, first = len(lengths) == 1 and None not in lengths, chunk
    while (parts := _parts(first)) is not None:
        # The outermost tuple holds fields, such as inputs and targets, however alike they are.
        may_be_examples = isinstance(first, list if first is chunk else list | tuple)
        if not parts or (may_be_examples and not is_batch and len(set(map(_kind, parts))) == 1):
            return len(parts), True
        first = parts[0]
    if not getattr(first, "ndim", 0):
        raise TypeError(
            f"Cannot tell a chunk's size: it starts with a {type(first).__name__}, "
            "not with a batch of them. Pass size=, a function of the chunk."
        )
    return len(first), False


def leaves_of(value: Any) -> Iterator[Any]:
    if (parts := _parts(value)) is None:
        yield value
    for part in parts or ():
        yield from leaves_of(part)


def _parts(value: Any) -> Sequence[Any] | None:
    value = vars(value) if is_dataclass(value) and hasattr(value, "__dict__") else value
    if isinstance(value, Mapping):
        return list(value.values())
    return value if isinstance(value, list | tuple) else None


def _kind(value: Any) -> Hashable:
    """What the examples in a list have in common, whatever their lengths."""
    return frozenset(
        (type(leaf), getattr(leaf, "ndim", 0), getattr(leaf, "dtype", None))
        for leaf in leaves_of(value)
    )
