"""Running statistics that weigh the chunks of a pass by their size, and not by their order."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor, nn

from torch_lbfgs.closures.running_statistics import is_tracking


@contextmanager
def weighed_statistics(model: nn.Module) -> Iterator[Callable[[float], None]]:
    """Yield what to tell each chunk's size to, once the model is done with that chunk.

    A call moves each BatchNorm's statistics a share of the way to its chunk's. The pass moves them
    as far as all its calls would, but toward the chunks' weighted mean. One that fails does not.
    """
    layers = [_Layer(part) for part in model.modules() if is_tracking(part)]

    def note(size: float) -> None:
        for layer in layers:
            layer.note(size)

    try:
        yield note
    finally:
        note(0.0)
    for layer in layers:
        layer.finish()


class _Layer:
    def __init__(self, layer: Any) -> None:
        self._layer, self._count = layer, int(layer.num_batches_tracked)
        is_lazy = nn.parameter.is_lazy(layer.running_var)
        self._start: Any = torch.tensor([[0.0], [1.0]]) if is_lazy else self._read()
        self._moves, self._shares, self._calls = 0.0, 0.0, 0

    def note(self, size: float) -> None:
        if calls := int(self._layer.num_batches_tracked) - self._count:
            now = self._read()
            self._start = self._start.to(now)
            self._moves += size * (now - self._start) if size else 0
            self._shares += size * self._share(calls)
            self._calls += calls * bool(size)
            self._write(self._start, self._count)

    def finish(self) -> None:
        if self._shares:
            mean = self._start + self._moves / self._shares
            mean[1].clamp_(min=0)  # half precision rounds the moves
            self._write(self._start.lerp(mean, self._share(self._calls)), self._count + self._calls)

    def _share(self, calls: int) -> float:
        momentum = self._layer.momentum
        return calls / (self._count + calls) if momentum is None else 1 - (1 - momentum) ** calls

    def _read(self) -> Tensor:
        both = torch.stack([self._layer.running_mean, self._layer.running_var])
        return both.to(torch.promote_types(both.dtype, torch.float32))

    def _write(self, both: Tensor, count: int) -> None:
        self._layer.running_mean.copy_(both[0])
        self._layer.running_var.copy_(both[1])
        self._layer.num_batches_tracked.fill_(count)
