"""A full-batch closure over data that is too large for one pass."""

import math
import operator
from collections.abc import Callable, Iterable, Iterator, Mapping, Sized
from contextlib import nullcontext
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor, nn
from torch.utils.weak import WeakIdKeyDictionary

from torch_lbfgs.closures.samples import Samples
from torch_lbfgs.distributed.ranks import Ranks, as_ddp, shard_group
from torch_lbfgs.linalg.tensors import are_finite, leaves, real_view


def full_batch(
    model: nn.Module,
    loss_fn: Callable[[Any], Tensor],
    chunks: Iterable[Any],
    *,
    size: Callable[[Any], float] | None = None,
    loss_scale: float = 1.0,
    process_group: "dist.ProcessGroup | None" = None,
    subsample: bool = False,
) -> Callable[[], Tensor]:
    """Return a closure for the mean loss over all chunks, holding one chunk's graph at a time.

        loss = sum(size(chunk) * loss_fn(chunk)) / sum(size(chunk))

    The sums run over all ranks if the model is wrapped in DDP or sharded, and the gradients of a
    DDP model are reduced once a call. The loss is summed in float64, and the gradients in at
    least float32.

    Args:
        model: The module that is trained. Tensors outside it that require a gradient get one too.
        loss_fn: Gives the mean loss over one chunk, without calling ``backward``.
        chunks: A ``DataLoader``, a list, or anything else that yields the same data every time.
        size: A chunk's weight. The default is the length of its first tensor.
        loss_scale: For float16. The loss is multiplied by this for ``backward``, and the
            gradient is divided by it. On overflow it is halved, and the pass is repeated.
        process_group: The ranks to sum over, if the model does not say.
        subsample: Let ``LBFGS`` find its moves on parts of the data, beginning with one step for
            each chunk. It still tests them on all of it, and ``max_eval`` then counts passes.
            Make the chunks as small as you would make mini-batches.

    Example:
        >>> from torch_lbfgs import LBFGS
        >>> model = nn.Linear(1, 1)
        >>> chunks = torch.linspace(-1, 1, 100)[:, None].split(32)
        >>> closure = full_batch(model, lambda x: (model(x) - 3 * x).square().mean(), chunks)
        >>> _ = LBFGS(model.parameters()).minimize(closure)
        >>> round(model.weight.item(), 4)
        3.0
    """
    if not isinstance(model, nn.Module):
        raise TypeError(f"full_batch takes the model first, but got a {type(model).__name__}.")
    if isinstance(chunks, Iterator) or not hasattr(chunks, "__iter__"):
        raise TypeError(
            f"chunks is a {type(chunks).__name__}, which cannot be read more than once, and every "
            "closure call reads all the data. Pass a DataLoader or a list, not a one-shot iterator."
        )
    if not 1 <= loss_scale < math.inf:
        raise ValueError(f"loss_scale must be a finite number of at least 1, but is {loss_scale}.")
    if not isinstance(subsample, bool):
        raise TypeError(f"subsample must be True or False, but is {subsample!r}. It needs no size.")
    size = size or _length
    samples = Samples(chunks, size) if subsample else None
    return _FullBatch(model, loss_fn, chunks, size, loss_scale, process_group, samples)


class _FullBatch:
    def __init__(
        self,
        model: nn.Module,
        loss_fn: Callable[[Any], Tensor],
        chunks: Iterable[Any],
        size: Callable[[Any], float],
        scale: float,
        group: "dist.ProcessGroup | None",
        samples: Samples | None,
    ) -> None:
        self.samples = samples
        self.loss_fn, self.chunks, self.size, self.scale = loss_fn, chunks, size, scale
        self.params: list[Tensor] = list(model.parameters())
        self._known = set(map(id, self.params))
        self.ddp = as_ddp(model)
        self._needs_first_sync = bool(self.ddp and self.ddp.static_graph)
        shards = shard_group(self.params)
        self.sharded = shards is not None
        group = shards or group or (self.ddp.process_group if self.ddp else None)
        self.ranks = None if group is None else Ranks(group, self.params[0].device)

    def __call__(self) -> Tensor:
        if self.sharded and isinstance(self.chunks, Sized):
            (counts,) = self._from_all(lambda: [len(self.chunks)])  # type: ignore[arg-type]
            if len(set(counts)) > 1:
                raise ValueError(
                    f"The ranks have {[int(count) for count in counts]} chunks, but a sharded "
                    "model communicates in each. Give all the same number; their sizes may differ."
                )
        scale = self.scale
        while True:
            loss, overflowed = self._pass(scale)
            if not overflowed:
                self.scale = scale
            # If even a scale of 1 overflows, this point is to blame and the scale is not.
            if not overflowed or scale < 2 or not math.isfinite(loss):
                return torch.tensor(loss, dtype=torch.float64, device="cpu")
            scale /= 2

    def _pass(self, scale: float) -> tuple[float, bool]:
        """Set the gradients. Return the loss, and whether a scaled gradient overflowed."""
        sums: dict[Tensor, Tensor] = {}
        outside = WeakIdKeyDictionary()  # weak, since some are inputs that die with their chunk
        losses, sizes, counts, largest, overflows = self._from_all(
            lambda: self._accumulate(sums, outside, scale)
        )
        if self.samples:
            self.samples.note_pass(int(min(counts)), sum(sizes), sum(largest))
        divisor = scale * sum(sizes)
        # Ranks may differ in which of these they use, so the optimizer is left to average them.
        for leaf, total in outside.items():
            leaf.grad = total.mul_(len(sizes) / divisor).to(_grad_dtype(leaf))
        if self.ranks and self.sharded:
            divisor /= self.ranks.size  # FSDP has averaged what should be added
        elif self.ranks:
            for param in self.params:
                if param.requires_grad and param not in sums:
                    sums[param] = _wide_zeros(param)
            self.ranks.sum_([real_view(sums[param]) for param in self.params if param in sums])
        if sums:
            torch._foreach_div_(list(sums.values()), divisor)
        for param, total in sums.items():
            param.grad = total.to(_grad_dtype(param))
        return sum(losses) / sum(sizes), any(overflows)

    def _accumulate(self, sums: dict[Tensor, Tensor], outside: Any, scale: float) -> list[float]:
        losses, weights = [], []
        if self._needs_first_sync:  # static_graph fails if its first backward is under no_sync
            with torch.enable_grad():
                self.loss_fn(next(filter(self.size, self.chunks))).backward()
            self._needs_first_sync = False
        for param in self.params:
            param.grad = None
        with self.ddp.no_sync() if self.ddp else nullcontext(), torch.enable_grad():
            for chunk in self.samples or self.chunks:
                if not (weight := float(self.size(chunk))):
                    if self.sharded:
                        raise ValueError("A sharded model cannot skip an empty chunk. Remove it.")
                    continue
                loss = self.loss_fn(chunk)
                if not isinstance(loss, Tensor) or loss.numel() != 1:
                    raise ValueError("loss_fn must return the chunk's mean loss, a scalar tensor.")
                # FSDP mixes the ranks' gradients in backward, so there the weight must come first.
                # Elsewhere it comes after, where it cannot overflow half precision.
                early = weight if self.sharded else 1.0
                others = [] if self.sharded else leaves([loss], self._known)
                for leaf in others:
                    leaf.grad = None
                (loss * (scale * early)).backward()
                losses.append(loss.detach().reshape(()).clone())
                weights.append(weight)
                _collect(self.params, sums, weight / early)
                _collect(others, outside, weight / early)
                del loss, others
        if not weights:
            raise ValueError(
                "chunks yielded no data. Check that the dataset is not empty, that drop_last has "
                "not dropped its only batch, and that it can be read more than once."
            )
        totals = [*sums.values(), *outside.values()]
        finite = scale == 1 or are_finite(totals)
        total = sum(map(operator.mul, weights, torch.stack(losses).tolist()))
        return [total, sum(weights), len(weights), max(weights), not finite]

    def _from_all(self, work: Callable[[], list[float]]) -> list[list[float]]:
        return self.ranks.exchange(work) if self.ranks else [[value] for value in work()]


@torch.no_grad()
def _collect(params: list[Tensor], sums: Any, weight: float) -> None:
    used = [param for param in params if param.grad is not None]
    for param in used:
        if param not in sums:
            sums[param] = _wide_zeros(param)
    if used:
        grads: list[Any] = [param.grad for param in used]
        torch._foreach_add_([sums[param] for param in used], grads, alpha=weight)
    for param in used:
        param.grad = None


def _grad_dtype(param: Tensor) -> torch.dtype:
    return getattr(param, "grad_dtype", None) or param.dtype


def _wide_zeros(param: Tensor) -> Tensor:
    return torch.zeros_like(param, dtype=torch.promote_types(param.dtype, torch.float32))


def _length(chunk: Any) -> int:
    first = chunk
    while isinstance(first, Mapping | list | tuple) and first:
        first = next(iter(first.values() if isinstance(first, Mapping) else first))
    if not getattr(first, "ndim", 0):
        raise TypeError(
            f"Cannot tell a chunk's size: it starts with a {type(first).__name__}, "
            "not with a batch of them. Pass size=, a function of the chunk."
        )
    return len(first)
