"""One pass of the user's ``loss_fn`` over chunks of the data."""

import math
import operator
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from typing import Any

import torch
from torch import Tensor, nn

from torch_lbfgs.chunks.examples import count_examples
from torch_lbfgs.chunks.notes import Note, Seen
from torch_lbfgs.chunks.statistics import weighed_statistics
from torch_lbfgs.chunks.terms import COUNTS, Divisor, Term, Terms
from torch_lbfgs.chunks.watch import Watch
from torch_lbfgs.chunks.weights import Weights, refuse
from torch_lbfgs.linalg.tensors import as_floats

Size = Callable[[Any], Any]  # gives a number, or a tuple of them
Entry = tuple[Note, float, list[float]]  # with the chunk's weight, and its terms' factors

_BACKWARD = (
    "loss_fn called backward. Only return the loss: full_batch weighs each chunk's loss, and then "
    "calls backward itself."
)
NO_DATA = (
    "chunks yielded no data. Check that the dataset is not empty, that drop_last has not dropped "
    "its only batch, that it can be read more than once, and that not every label is ignored."
)
_CANNOT_SKIP = (
    "A sharded model cannot skip a chunk that is empty, or whose loss is constant. Remove it."
)


class ChunkLosses:
    """Gives each chunk a loss and a weight, whose weighted mean is the loss on all the data.

    A gradient cannot wait for the totals, so those come from the pass before.

    Attributes:
        entries: What the last pass has noted of its chunks' terms, if it had to look at them.
    """

    def __init__(
        self, model: nn.Module, loss_fn: Callable[[Any], Any], size: Size | None, may_skip: bool
    ) -> None:
        self._model, self._loss_fn, self._size, self._may_skip = model, loss_fn, size, may_skip
        self._weights: Weights | None = None
        self.entries: list[Entry] = []

    def size(self, chunk: Any) -> float:
        return sum(self._counts(chunk)[0])

    @torch.enable_grad()
    def walk(
        self,
        chunks: Iterable[Any],
        differentiate: Callable[[Tensor, float], None] | None,
        params: Sequence[Tensor],
        is_alone: bool,
    ) -> list[float]:
        """Return the sums of weight * loss and of the weights, and then the fields of a ``Pass``.

        Args:
            differentiate: Gets each loss that has a gradient, with its weight.
            params: ``loss_fn`` must leave these without a ``.grad``.
            is_alone: Whether one chunk is known to be all the data.
        """
        losses, weights, sizes, examples, self.entries = [], [], [], 0.0, []
        is_plain = is_alone or bool(self._weights and self._weights.is_plain)
        with weighed_statistics(self._model) as note_size:
            for chunk in chunks:
                loss, weight, size = self._weighed_loss(chunk, params, is_plain)
                sizes += [size] if size else []
                if weight:
                    losses.append(loss.detach().reshape(()).clone())
                    weights.append(weight)
                if differentiate and weight and loss.requires_grad:
                    differentiate(loss, weight)
                elif differentiate and not self._may_skip:
                    raise ValueError(_CANNOT_SKIP)
                del loss  # or two chunks' graphs would be alive at once
                note_size(own := self._examples(chunk, size))
                examples += own
        if not sizes:
            raise ValueError(NO_DATA)
        total = sum(map(operator.mul, weights, as_floats(losses)))
        return [total, sum(weights), len(sizes), sum(sizes), max(sizes), examples]

    def adopt(self, entries: Sequence[Entry]) -> bool:
        """Learn from a full pass on all ranks. Return whether it weighed any term wrongly."""
        self._weights = weights = Weights([note for note, *_ in entries])
        total = sum(weight for _, weight, _ in entries)
        return any(
            not math.isclose(weight * factor / total, share, rel_tol=1e-12)
            if share is not None
            else factor != 1
            for note, weight, factors in entries
            if weight
            for share, factor in zip(weights.shares(note), factors, strict=True)
        )

    @torch.enable_grad()
    def differentiate_one(self, chunks: Iterable[Any]) -> bool:
        """Call ``backward`` on the first chunk that is not empty, and say if there was one."""
        for chunk in filter(self.size, chunks):
            _as_tensor(sum(_listed(self._loss_fn(chunk)))).backward()
            return True
        return False

    def _examples(self, chunk: Any, size: float) -> float:
        """A given ``size`` may count tokens or pixels, and the first dimension atoms."""
        with suppress(TypeError):
            return min(size, count_examples(chunk)[0]) if self._size else size
        return size

    def _counts(self, chunk: Any) -> tuple[list[float], bool]:
        """Also return whether ``size`` gave a tuple, or with none, whether it counted a list."""
        if self._size is None:
            count, is_list = count_examples(chunk)
            return [count], is_list
        counts = list(map(float, _listed(given := self._size(chunk))))
        if not (counts and all(0 <= each < math.inf for each in counts)):
            raise ValueError(f"size must give finite counts of at least 0, but gave {given}.")
        return counts, isinstance(given, tuple | list)

    def _weighed_loss(
        self, chunk: Any, params: Sequence[Tensor], is_plain: bool
    ) -> tuple[Tensor, float, float]:
        counts, is_list = self._counts(chunk)
        if not (size := sum(counts)):
            return _as_tensor(0.0), 0.0, 0.0
        watch = None if is_plain or self._size else Watch(chunk, size)
        returned = watch.call(self._loss_fn) if watch else self._loss_fn(chunk)
        if any(param.grad is not None for param in params):
            raise ValueError(_BACKWARD)
        _check(returned, len(counts) if self._size and is_list else None)
        if watch:
            terms, note = watch.terms_of(returned), watch.note(is_list)
        elif self._size and is_list:
            means = zip(returned, (Divisor("count", n.__float__) for n in counts), strict=True)
            terms = tuple(Term(True, [mean], divisors=(n,), shape=()) for mean, n in means)
            returned, note = sum(returned), Note(size, [])
        else:
            return _as_tensor(returned), size, size
        return *self._combined(_as_tensor(returned), terms, note), size

    def _combined(self, loss: Tensor, terms: Terms, note: Note) -> tuple[Tensor, float]:
        """Give each term its factor."""
        terms = tuple(term for term in terms if not term.is_zero)
        with torch.no_grad():
            note = note._replace(seen=[Seen.of(*each) for each in enumerate(terms)])
        weight, factors = 0.0 if note.is_void else note.examples, [1.0] * len(terms)
        if weight and self._weights and self._weights.examples:
            shares = self._weights.shares(note)
            factors = [1 if s is None else s * self._weights.examples / weight for s in shares]
            factors = [1 if math.isclose(each, 1, rel_tol=1e-14) else each for each in factors]
        elif weight and len(data := [seen for seen in note.seen if seen.term.is_data]) == 1:
            weight = max(data[0].values(*COUNTS), default=weight)  # which is usually right
        self.entries.append((note, weight, factors))
        if len(set(factors)) <= 1:
            return loss if set(factors) <= {1} else _widened(loss) * factors[0], weight
        values = [_widened(_as_tensor(term.value())).reshape(()) for term in terms]
        numbers = [each.item() for each in values]
        slack = 10 * torch.finfo(loss.dtype).eps ** 0.5 * sum(map(abs, numbers))
        is_cut = loss.requires_grad and any(term.is_cut for term in terms)
        if is_cut or abs(sum(numbers) - loss.item()) > slack:
            refuse("its terms need different weights, and cannot be taken apart")
        pairs = zip(factors, values, numbers, strict=True)
        return _as_tensor(sum(f * (v if v.requires_grad else n) for f, v, n in pairs if f)), weight


def _check(returned: Any, count: int | None) -> None:
    """``count`` is the length of the tuple that ``size`` gave, if it gave one."""
    length = len(returned) if isinstance(returned, tuple | list) else None
    if length != count:
        given, wanted = ("one value" if n is None else f"a tuple of {n}" for n in (length, count))
        raise ValueError(
            f"loss_fn returned {given}, but size gives {wanted}. Return the chunk's mean loss, "
            "or let both give tuples of one length, with a count for each mean."
        )
    for loss in _listed(returned):
        if not (loss.numel() == 1 if isinstance(loss, Tensor) else isinstance(loss, int | float)):
            raise ValueError("loss_fn must return the chunk's mean loss, a scalar tensor.")


def _listed(values: Any) -> Any:
    return values if isinstance(values, tuple | list) else [values]


def _as_tensor(loss: Any) -> Tensor:
    return loss if torch.is_tensor(loss) else torch.tensor(loss, dtype=torch.float64, device="cpu")


def _widened(loss: Tensor) -> Tensor:
    return loss.to(torch.promote_types(loss.dtype, torch.float32))
