"""A full-batch closure over data that is too large for one pass."""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence, Sized
from contextlib import nullcontext
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor, nn
from torch.utils.weak import WeakIdKeyDictionary

from torch_lbfgs.chunks.losses import NO_DATA, ChunkLosses, Size
from torch_lbfgs.closures.samples import Pass, Samples
from torch_lbfgs.closures.source import Source
from torch_lbfgs.distributed.ranks import Ranks, as_ddp, resharding, shard_group
from torch_lbfgs.linalg.tensors import are_finite, leaves, real_view


def full_batch(
    model: nn.Module,
    loss_fn: Callable[[Any], Any],
    chunks: Iterable[Any],
    *,
    size: Size | None = None,
    loss_scale: float = 1.0,
    process_group: "dist.ProcessGroup | None" = None,
    subsample: bool = False,
) -> "_FullBatch":
    """Return a closure for the loss on all the data, holding one chunk's graph at a time.

    That is what ``loss_fn`` would give on all the chunks as one. It may add up means over
    examples, tokens or pixels, sums and penalties. Any other loss is refused. With ``size``,

        loss = sum(size(chunk) * loss_fn(chunk)) / sum(size(chunk))

    and if both return tuples of one length, each place has such a mean, and those are added.
    The sums run over all ranks if the model is wrapped in DDP or sharded, and the gradients of a
    DDP model are reduced once a call. The loss is summed in float64, and the gradients in at
    least float32. ``closure.evaluate()`` gives the loss alone, and touches no ``.grad``.

    Args:
        model: The module that is trained. Tensors outside it that require a gradient get one too.
        loss_fn: Gives the loss of one chunk, without calling ``backward``.
        chunks: A ``DataLoader``, a list, or anything else that yields the same data every time.
        size: What a chunk's loss is the mean over, such as its number of labelled tokens. By
            default this is found by following the calls that ``loss_fn`` makes to torch.
        loss_scale: For float16. The loss is multiplied by this for ``backward``, and the
            gradient is divided by it. On overflow it is halved, and the pass is repeated.
        process_group: The ranks to sum over, if the model does not say.
        subsample: Let ``LBFGS`` find its moves on parts of the data, beginning with one step for
            each chunk. It still tests them on all of it, and ``max_eval`` then counts passes.
            Make the chunks as small as you would make mini-batches.

    Examples:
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
    if not hasattr(chunks, "__iter__"):
        raise TypeError(
            f"chunks must yield batches, but is a {type(chunks).__name__}. Pass a list of batches, "
            "or wrap a Dataset in a DataLoader with a batch_size."
        )
    if isinstance(chunks, Iterator):
        raise TypeError(
            f"chunks is a {type(chunks).__name__}, which cannot be read more than once, and every "
            "closure call reads all the data. Pass a DataLoader or a list, not a one-shot iterator."
        )
    if not 1 <= loss_scale < math.inf:
        raise ValueError(f"loss_scale must be a finite number of at least 1, but is {loss_scale}.")
    if not isinstance(subsample, bool):
        raise TypeError(f"subsample must be True or False, but is {subsample!r}. It needs no size.")
    return _FullBatch(model, loss_fn, chunks, size, loss_scale, process_group, subsample)


class _FullBatch(Source):
    averages_ranks = True

    def __init__(
        self,
        model: nn.Module,
        loss_fn: Callable[[Any], Any],
        chunks: Iterable[Any],
        size: Size | None,
        scale: float,
        group: "dist.ProcessGroup | None",
        subsample: bool,
    ) -> None:
        self.module, self.chunks, self.scale = model, chunks, scale
        self.params: list[Tensor] = list(model.parameters())
        self._known = set(map(id, self.params))
        self.ddp = as_ddp(model)
        self._needs_first_sync = bool(self.ddp and self.ddp.static_graph)
        shards = shard_group(self.params)
        self.sharded = shards is not None
        group = shards or group or (self.ddp.process_group if self.ddp else None)
        self.process_group = group
        self.ranks = None if group is None else Ranks(group, self.params[0].device)
        self.losses = ChunkLosses(model, loss_fn, size, may_skip=not self.sharded)
        self.samples = Samples(chunks, self.losses.size) if subsample else None

    @property
    def output(self) -> Callable[[], Tensor]:
        return self

    def __call__(self) -> Tensor:
        scale = self.scale
        while True:
            loss, overflowed = self._pass(scale)
            if not overflowed:
                self.scale = scale
            # If even a scale of 1 overflows, this point is to blame and the scale is not.
            if not overflowed or scale < 2 or not math.isfinite(loss):
                return torch.tensor(loss, dtype=torch.float64, device="cpu")
            scale /= 2

    def evaluate(self) -> Tensor:
        """Return the loss alone. Autograd stays on, since ``loss_fn`` may take derivatives."""
        with resharding() if self.sharded else nullcontext():
            losses, weights, *_ = self._on_all_data(lambda: self._walk(None))
        return torch.tensor(sum(losses) / sum(weights), dtype=torch.float64, device="cpu")

    def _pass(self, scale: float) -> tuple[float, bool]:
        """Set the gradients. Return the loss, and whether a scaled gradient overflowed."""
        sums: dict[Tensor, Tensor] = {}
        outside = WeakIdKeyDictionary()  # weak, since some are inputs that die with their chunk
        losses, weights, counts, sizes, largest, examples, overflows = self._on_all_data(
            lambda: self._accumulate(sums, outside, scale)
        )
        if self.samples:
            self.samples.last_pass = Pass(int(min(counts)), sum(sizes), sum(largest), sum(examples))
        divisor = scale * (weight := sum(weights) or 1.0)  # a sample may have no label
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
        return sum(losses) / weight, any(overflows)

    def _accumulate(self, sums: dict[Tensor, Tensor], outside: Any, scale: float) -> list[float]:
        def differentiate(loss: Tensor, weight: float) -> None:
            # FSDP mixes the ranks' gradients in backward, so there the weight must come first.
            # Elsewhere it comes after, where it cannot overflow half precision.
            early = weight if self.sharded else 1.0
            others = [] if self.sharded else leaves([loss], self._known)
            for leaf in others:
                leaf.grad = None
            (loss * (scale * early)).backward()
            _collect(self.params, sums, weight / early)
            _collect(others, outside, weight / early)

        # static_graph fails if its first backward is under no_sync.
        if self._needs_first_sync and self.losses.differentiate_one(self.chunks):
            self._needs_first_sync = False
        sums.clear()
        outside.clear()
        for param in self.params:
            param.grad = None
        totals = self._walk(differentiate)
        return [*totals, scale != 1 and not are_finite([*sums.values(), *outside.values()])]

    def _walk(self, differentiate: Callable[[Tensor, float], None] | None) -> list[float]:
        cleared = self.params if differentiate else []
        with self.ddp.no_sync() if self.ddp else nullcontext():
            is_alone = (
                isinstance(self.chunks, Sequence) and len(self.chunks) == 1 and not self.ranks
            )
            return self.losses.walk(self.samples or self.chunks, differentiate, cleared, is_alone)

    def _on_all_data(self, work: Callable[[], list[float]]) -> list[list[float]]:
        """Make a pass on every rank. Repeat it if it shows that it weighed the terms wrongly."""
        if self.sharded and isinstance(self.chunks, Sized):
            (counts,) = self._from_all(lambda: [len(self.chunks)])  # type: ignore[arg-type]
            if len(set(counts)) > 1:
                raise ValueError(
                    f"The ranks have {[int(count) for count in counts]} chunks, but a sharded "
                    "model communicates in each. Give all the same number; their sizes may differ."
                )
        found = self._from_all(work)
        if self.samples and self.samples.are_partial:
            return found
        if entries := self.losses.entries:
            everyones = self.ranks.gather(entries) if self.ranks else [entries]
            if self.losses.adopt([entry for own in everyones for entry in own]):
                found = self._from_all(work)
        if not sum(found[1]):
            raise ValueError(NO_DATA)
        return found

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
