"""A closure whose loss is the mean over the ranks of a process group."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, nullcontext
from functools import cached_property

import torch
from torch import Tensor

from torch_lbfgs.closures.closure import Closure, Errors, log
from torch_lbfgs.closures.samples import Pass
from torch_lbfgs.distributed.ranks import Ranks, Recoverable, resharding
from torch_lbfgs.linalg.tensors import is_sharded, real_view

_HASHED_AT_ONCE = 2**22  # small tensors are joined up to this size, to save launches


class SharedClosure(Closure):
    """Gives every rank the same loss and gradient, so that all take the same decisions.

    DDP and FSDP average the gradients themselves. Where nothing has, this does.
    """

    def __call__(self) -> Tensor:
        return self._call_everywhere(())

    def attempt(self, recovers: bool = True) -> Tensor | None:
        try:
            return self._call_everywhere(self._expected(recovers))
        except Recoverable as error:
            log.info("A trial point raised %r, which counts as an infinite loss.", error.__cause__)
            return None

    def agree(self, decide: Callable[[], bool]) -> bool:
        return self._ranks.any(decide)

    @contextmanager
    def callback_code(self) -> Iterator[None]:
        has_shards = len(self._whole) < len(self.params)
        with super().callback_code(), resharding() if has_shards else nullcontext():
            yield

    @property
    def _ranks(self) -> Ranks:
        assert self.context.ranks is not None
        return self.context.ranks

    @cached_property
    def _whole(self) -> list[Tensor]:
        return [param for param in self.params if not is_sharded(param)]

    def _call_everywhere(self, errors: Errors) -> Tensor:
        losses, points, gradients, chunks, *sizes = self._ranks.exchange(self._describe, errors)
        if len(set(points)) > 1:
            raise RuntimeError(
                "The ranks hold different parameters. Wrap the model in DistributedDataParallel or "
                "seed it alike, and give every rank the same hardware and number of threads."
            )
        if len(set(gradients)) > 1:
            self._average_gradients()
        if self.sampler:
            self.sampler.note(Pass(int(min(chunks)), *map(_mean, sizes)))
        # Rounding back to the loss's dtype lets the search see how precise it is.
        return torch.tensor(_mean(losses), dtype=self._dtype, device="cpu")

    def _moving(self) -> list[Tensor]:
        return [param for param in self._whole if param.requires_grad or param.grad is not None]

    def _describe(self) -> list[float]:
        loss, moving = self._call_here(), self._moving()
        self._dtype = loss.dtype
        prints = _fingerprint(moving), _fingerprint(param.grad for param in moving)
        return [loss.item(), *prints, *(self.sampler.samples.last_pass if self.sampler else Pass())]

    def _average_gradients(self) -> None:
        moving = self._moving()
        flags = [float(grad is not None) for grad in self.gradients.of(moving)]
        users = torch.tensor(flags, dtype=torch.float32, device=self._ranks.device)
        grads = [torch.zeros_like(p) if p.grad is None else p.grad.to_dense() for p in moving]
        self._ranks.average_([users, *map(real_view, grads)])
        for param, grad, used in zip(moving, grads, users.tolist(), strict=True):
            param.grad = grad if used else None


def _mean(numbers: list[float]) -> float:
    return sum(numbers) / len(numbers)


def _fingerprint(tensors: Iterable[Tensor | None]) -> float:
    """A hash of every bit, in integer sums that no order of adding can change."""
    sums, batch, size = [], [], 0
    present = [real_view(tensor.to_dense()).reshape(-1) for tensor in tensors if tensor is not None]
    for index, values in enumerate(present):
        batch.append(values)
        size += len(values)
        if size >= _HASHED_AT_ONCE or index == len(present) - 1:
            joined, batch, size = torch.cat(batch), [], 0
            bits = joined.view({2: torch.int16}.get(joined.element_size(), torch.int32))
            sums.append(torch.arange(1, len(bits) + 1, device=bits.device).mul_(bits).sum())
    return hash(tuple(torch.stack(sums).tolist() if sums else ())) % 2**53
