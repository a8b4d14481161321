"""The tensors beside the weights that a model's answers depend on, such as running statistics."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional
from torch.overrides import TorchFunctionMode
from torch.utils.weak import WeakIdKeyDictionary

from torch_lbfgs.closures.eager import eagerly

_FROZEN = 2**16  # so large a buffer in eval mode is a table or quantised weights, and is not copied
_NORMS = functional.batch_norm, functional.instance_norm
_UPDATES = "__iadd__", "__isub__", "__imul__", "__itruediv__", "__setitem__"
# An update through this would not show, so reading it counts as one.
_DATA = Tensor.data.__get__  # type: ignore[attr-defined]


class Buffers:
    """Those of the model. A plain closure names none, so its first call is watched for them."""

    def __init__(self, module: nn.Module | None) -> None:
        self._is_known, self._watch = module is not None, _Watch()
        self._first: list[Tensor] = []
        self._places = [
            (owner, name)
            for owner in (module.modules() if module else ())
            for name, buffer in owner.named_buffers(recurse=False)
            if owner.training or nn.parameter.is_lazy(buffer) or buffer.numel() < _FROZEN
        ]

    def copy(self) -> list[Tensor]:
        return [each.detach().clone() for each in self._tensors()]

    @torch.no_grad()
    def load(self, values: Sequence[Tensor]) -> None:
        for tensor, value in zip(self._tensors(), values, strict=False):
            if tensor.shape == value.shape and not tensor.is_inference():  # or it is only a cache
                tensor.data.copy_(value)

    def first(self) -> list[Tensor]:
        """What they held before the closure's first call."""
        return self._first if self._is_known else list(self._watch.found.values())

    @contextmanager
    def watching(self, validates: bool) -> Iterator[None]:
        """For the first validation, and then for the closure's first call."""
        if self._is_known:
            yield
            self._first = self.copy() if validates else self._first
            return
        self._watch.validates = validates
        with eagerly(), self._watch:
            yield
        if validates:  # as it does in train mode, it may have changed some
            self.load(self.first())

    def _tensors(self) -> list[Tensor]:
        return [*(getattr(*place) for place in self._places), *self._watch.found]


class _Watch(TorchFunctionMode):
    """Finds running statistics, and what else the validation reads and the closure changes.

    Attributes:
        found: Each of those, with what it held at first.
    """

    def __init__(self) -> None:
        super().__init__()
        self.found: dict[Tensor, Tensor] = {}
        self.validates = False
        self._read = WeakIdKeyDictionary()
        self._count: dict[Tensor, Tensor] = {}

    def __torch_function__(
        self, func: Callable[..., Any], types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        kwargs, name = kwargs or {}, getattr(func, "__name__", "")
        tensors = [each for each in (*args, *kwargs.values()) if isinstance(each, Tensor)]
        if self.validates:
            self._read.update(dict.fromkeys(tensors))
        if func in _NORMS:
            named = map(kwargs.get, ("running_mean", "running_var"))
            statistics = {e: e.clone() for e in (*args[1:3], *named) if isinstance(e, Tensor)}
            if kwargs.get("training") or kwargs.get("use_input_stats"):
                self._note(self._count | statistics)
            self._count = {}
        elif name in _UPDATES or (name.endswith("_") and not name.endswith("__")) or func == _DATA:
            self._note_update(tensors[:1])
        elif isinstance(kwargs.get("out"), Tensor):
            self._note_update([kwargs["out"]])
        return func(*args, **kwargs)

    def _note_update(self, targets: Sequence[Tensor]) -> None:
        for target in (each for each in targets if not each.requires_grad):
            if target in self._read and not self.validates:
                self._note({target: target.clone()})
            elif not (target.ndim or target.is_floating_point()):
                self._count = {target: target.clone()}  # BatchNorm's, if that is called next

    def _note(self, values: dict[Tensor, Tensor]) -> None:
        for tensor, value in values.items():
            self.found.setdefault(tensor, value)
