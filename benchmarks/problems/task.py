"""What a workload gives the benchmarks."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

from torch import Tensor


@dataclass
class Task:
    params: list[Tensor]
    loss: Callable[[], Tensor]
    score: Callable[[], float]  # relative L2 error, or held-out accuracy
    log_loss: Callable[[], float] = lambda: math.nan  # on held-out data
    residuals: Callable[[], list[Tensor]] | None = None  # whose mean squares add up to the loss
    chunks: list[Any] = field(default_factory=list)  # of the training data, where it has any
    chunk_loss: Callable[[Any], Tensor] | None = None

    def closure(self) -> Tensor:
        for param in self.params:
            param.grad = None
        loss = self.loss()
        loss.backward(inputs=self.params)
        return loss.detach()


def from_residuals(
    params: list[Tensor], residuals: Callable[[], list[Tensor]], error: Callable[[], float]
) -> Task:
    def loss() -> Tensor:
        first, *others = (each.square().mean() for each in residuals())
        return sum(others, first)

    return Task(params, loss, error, residuals=residuals)


def relative_error(guess: Tensor, exact: Tensor) -> float:
    return float((guess.detach() - exact).norm() / exact.norm())
