"""What a chunk's loss is a mean over, as its autograd graph tells."""

import math
from collections import defaultdict
from typing import Any

from torch import Tensor

# These may stand between a mean and the loss.
_ARITHMETIC = {
    *("Add", "Sub", "Rsub", "Mul", "Div", "Neg"),
    *("ToCopy", "Clone", "Alias", "View", "Squeeze", "Unsqueeze"),
}
_MEAN = 1  # torch's code for reduction="mean"


def denominators(loss: Tensor, examples: float) -> list[float]:
    """The count in each mean that adds to the loss, and each number that it is divided by.

    Call it before ``backward``. It waits for the device.
    """
    found, seen = [], set()
    stack: list[Any] = [loss.grad_fn]
    while stack:
        if (node := stack.pop()) is None or node in seen:
            continue
        seen.add(node)
        name, parents = node.name().partition("Backward")[0], [p for p, _ in node.next_functions]
        if name == "Mean":
            found.append(float(math.prod(node._saved_self_sym_sizes)))
        elif getattr(node, "_saved_reduction", None) == _MEAN:
            # Cross-entropy skips ignored labels, and counts the others by their class's weight.
            weight = getattr(node, "_saved_total_weight", None)
            found.append(float(node._saved_self.numel() if weight is None else weight))
        elif name in _ARITHMETIC:
            if name == "Div" and not any(parents[1:]):
                found.append(abs(complex(node._saved_other)))
                if found[-1] == examples:  # what each example's own loss averages does not matter
                    continue
            stack += parents
    return found


class MeanCheck:
    """Compares the chunks' sizes with the denominators of their losses, over one pass."""

    def __init__(self) -> None:
        # Losses are compared only with those of the same form.
        self._rows: dict[int, list[tuple[float, ...]]] = defaultdict(list)
        self._has_empty = False

    def weight(self, loss: Tensor, size: float) -> float:
        """Return the chunk's size, or 0 if its loss is NaN for being a mean over nothing."""
        counts = denominators(loss, size)
        if 0 in counts and loss.isnan():
            self._has_empty, size = True, 0.0
        self._rows[len(counts)].append((size, *counts))
        return size

    @property
    def is_plain(self) -> bool:
        """Whether no later pass needs checking, even if it cuts the data in another way."""
        return not (self._has_empty or self.mismatch())

    def mismatch(self) -> str:
        """Describe two chunks whose means are not in proportion to their sizes, if any are."""
        for rows in self._rows.values():
            sizes, *columns = zip(*rows, strict=True)
            for counts in columns:
                if len(set(counts)) == 1:  # a penalty's mean, or a constant factor
                    continue
                most, its_count = max(zip(sizes, counts, strict=True))
                for size, count in zip(sizes, counts, strict=True):
                    if not math.isclose(size * its_count, most * count, rel_tol=1e-5):
                        return (
                            f"one of size {most:g} has a mean over {its_count:g}, and one of "
                            f"size {size:g} a mean over {count:g}"
                        )
        return ""
