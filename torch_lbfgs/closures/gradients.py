"""Clearing ``.grad`` between closure calls, without breaking closures that write into it."""

import weakref
from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from torch_lbfgs.linalg.tensors import (
    as_flags,
    copy_each,
    is_sharded,
    magnitudes,
    which_are_nonzero,
)

GradientLookup = Callable[[Sequence[Tensor]], list[Tensor | None]]


class Gradients:
    """The parameters' ``.grad``, for the length of one ``step`` or ``minimize``.

    A tensor that is there before a call is a buffer. It is zeroed and stays, since the closure
    may write into it, as a replayed CUDA graph does. A tensor that the closure assigns may be
    its own data, so it is never written to.

    Attributes:
        preset: Whether the first call left buffers in place.
    """

    def __init__(self, params: Sequence[Tensor]) -> None:
        self.params = list(dict.fromkeys(params))  # a parameter may be listed twice
        self.preset = False
        # By the parameter's id: its buffer, and the buffer's version once zeroed. The reference
        # is weak, so that zero_grad() still frees the memory.
        self._buffers: dict[int, tuple[weakref.ref[Tensor], int]] = {}
        self._replaced: set[int] = set()  # the closure has no use for a buffer on these
        self._calls = 0
        self._peaks_before: Sequence[Tensor] = ()
        self._filled: bool | None = None  # whether the closure fills buffers, once that is known
        self._unseen = False  # whether it does so without a change of version

    def clear(self) -> None:
        """Get ready for a call."""
        self._calls += 1
        buffers = {}
        for param in self.params:
            if (key := id(param)) in self._replaced:
                param.grad = None
                continue
            if (grad := param.grad) is None:
                continue
            if self._calls == 1 or self._is_buffer(param):
                param.grad = grad = grad if _can_be_reused(grad) else None
            elif key in self._buffers:
                self._replaced.add(key)
                param.grad = grad = None
            else:  # the closure made the first, and may count on finding one from now on
                param.grad = grad = torch.empty_like(grad) if _can_be_reused(grad) else None
            if grad is not None:
                buffers[key] = grad
        self._buffers = {}
        if buffers:
            if self._calls == 1:
                self._peaks_before = magnitudes(list(buffers.values()))
            torch._foreach_zero_(list(buffers.values()))
            self._buffers = {at: (weakref.ref(each), each._version) for at, each in buffers.items()}

    def were_set(self) -> bool:
        """Whether the call that has just ended left a gradient."""
        having = [param for param in self.params if param.grad is not None]
        kept = list(filter(self._is_buffer, having)) if self._buffers else []
        assigned = len(having) > len(kept)
        if kept and self._filled is None:
            self._inspect(kept)
        elif self._calls == 1 and not assigned:
            self._filled = False  # it leaves backward to us
        return assigned or bool(kept and self._filled)

    def accept_zero(self) -> bool:
        """Take buffers that hold only zeros for a true gradient, if there is a sign of one."""
        buffered = [param for param in self.params if id(param) in self._buffers]
        touched = any(grad is not None for grad in self.of(buffered))
        was_zero = self.preset and not any(as_flags(self._peaks_before))
        if touched or was_zero:
            self._filled, self._unseen = True, self._unseen or not touched
        return touched or was_zero

    def of(self, params: Sequence[Tensor]) -> list[Tensor | None]:
        """The gradients from the last call, with None for a parameter that had no part in it."""
        grads = [param.grad for param in params]
        if self._unseen or not self._buffers:
            return grads
        entries = [self._buffers.get(id(param)) for param in params]
        return [
            None if grad is None or (own and own[0]() is grad and grad._version == own[1]) else grad
            for grad, own in zip(grads, entries, strict=True)
        ]

    def release(self) -> None:
        """Leave only tensors that may be written to, by us now or by the next step."""
        foreign, own = [], []
        for param in self.params:
            grad = param.grad
            if grad is not None and not self._is_buffer(param) and _can_be_reused(grad):
                param.grad = copy = torch.empty_like(param, dtype=grad.dtype)
                self._buffers[id(param)] = weakref.ref(copy), -1
                foreign.append(grad)
                own.append(copy)
        copy_each(own, foreign)

    def _is_buffer(self, param: Tensor) -> bool:
        entry = self._buffers.get(id(param))
        return entry is not None and param.grad is not None and entry[0]() is param.grad

    def _inspect(self, kept: list[Tensor]) -> None:
        """Learn from the buffers' values how the closure treats them. This waits for the device."""
        nonzero = which_are_nonzero([param.grad for param in kept if param.grad is not None])
        filled = [param for param, flag in zip(kept, nonzero, strict=True) if flag]
        self.preset, self._filled = self._calls == 1, bool(filled)
        self._unseen = any(grad is None for grad in self.of(filled))
        if any(param.requires_grad for param in self.params):
            for param, flag in zip(kept, nonzero, strict=True):
                if not (flag or param.requires_grad):  # left over from before it was frozen
                    param.grad = None


def _can_be_reused(grad: Tensor) -> bool:
    special = grad.is_sparse or grad.requires_grad or grad.is_inference() or is_sharded(grad)
    return not special and grad.numel() > 0
