"""A closure whose loss is the mean over the ranks of a process group."""

from collections.abc import Callable, Iterable, Sequence
from contextlib import AbstractContextManager, nullcontext
from typing import Any

import torch
from torch import Tensor

from torch_lbfgs.closures.changing import Setting
from torch_lbfgs.closures.closure import Closure, Errors
from torch_lbfgs.closures.returns import Returns
from torch_lbfgs.distributed.ranks import Ranks, resharding
from torch_lbfgs.linalg.tensors import is_sharded, real_view

_HASHED_AT_ONCE = 2**22  # small tensors are joined up to this size, to save launches


class SharedClosure(Closure):
    """Gives every rank the same loss and gradient, so that all take the same decisions.

    DDP and FSDP average the gradients themselves. Where nothing has, this does.
    """

    def __init__(
        self, function: Callable[..., Any], params: Sequence[Tensor], returns: Returns, ranks: Ranks
    ) -> None:
        super().__init__(function, params, returns)
        self.ranks, self.setting = ranks, Setting(ranks)
        self._whole = [param for param in params if not is_sharded(param)]
        self._dtype = torch.float64

    def __call__(self) -> Tensor:
        return self._call_expecting(())

    def _call_expecting(self, errors: Errors) -> Tensor:
        losses, points, gradients = self.ranks.exchange(self._call_here, errors)
        if len(set(points)) > 1:
            raise RuntimeError(
                "The ranks hold different parameters. Wrap the model in DistributedDataParallel or "
                "seed it alike, and give every rank the same hardware and number of threads."
            )
        if len(set(gradients)) > 1:
            self._average_gradients()
        # Rounding back to the loss's dtype lets the search see how precise it is.
        return torch.tensor(sum(losses) / len(losses), dtype=self._dtype, device="cpu")

    def agree(self, decide: Callable[[], bool]) -> bool:
        return any(self.ranks.exchange(lambda: [decide()])[0])

    def callback_context(self) -> AbstractContextManager[None]:
        return resharding() if len(self._whole) < len(self.params) else nullcontext()

    def _moving(self) -> list[Tensor]:
        return [param for param in self._whole if param.requires_grad or param.grad is not None]

    def _call_here(self) -> list[float]:
        loss = super().__call__()
        self._dtype = loss.dtype
        moving = self._moving()
        return [loss.item(), _fingerprint(moving), _fingerprint(param.grad for param in moving)]

    def _average_gradients(self) -> None:
        moving = self._moving()
        flags = [float(self.gradients.of(param) is not None) for param in moving]
        users = torch.tensor(flags, device=self.ranks.device)
        grads = [torch.zeros_like(p) if p.grad is None else p.grad.to_dense() for p in moving]
        self.ranks.average_([users, *map(real_view, grads)])
        for param, grad, used in zip(moving, grads, users.tolist(), strict=True):
            param.grad = grad if used else None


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
