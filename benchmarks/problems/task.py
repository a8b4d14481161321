"""What a workload gives the benchmarks."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn


@dataclass
class Task:
    params: list[Tensor]
    loss: Callable[[], Tensor]
    score: Callable[[], float]  # relative L2 error, or held-out accuracy
    residuals: Callable[[], list[Tensor]] | None = None  # whose mean squares add up to the loss

    def closure(self) -> Tensor:
        for param in self.params:
            param.grad = None
        loss = self.loss()
        loss.backward(inputs=self.params)
        return loss.detach()


class Tuning(NamedTuple):
    """A classifier to fine-tune. ``predict`` gives a batch's logits and its labels."""

    model: nn.Module
    loss: Callable[[Any], Tensor]
    predict: Callable[[Any], tuple[Tensor, Tensor]]
    chunks: list[Any]
    validation: Any
    held_out: Any

    @property
    def params(self) -> list[Tensor]:
        return [param for param in self.model.parameters() if param.requires_grad]

    @torch.no_grad()
    def log_loss(self, batch: Any) -> float:
        return float(nn.functional.cross_entropy(*self.predict(batch)))

    def as_one_batch(self) -> Task:
        whole = tuple(map(torch.cat, zip(*self.chunks, strict=True)))
        return Task(self.params, lambda: self.loss(whole), lambda: self.log_loss(self.held_out))


def from_residuals(
    params: list[Tensor], residuals: Callable[[], list[Tensor]], error: Callable[[], float]
) -> Task:
    def loss() -> Tensor:
        first, *others = (each.square().mean() for each in residuals())
        return sum(others, first)

    return Task(params, loss, error, residuals=residuals)


def relative_error(guess: Tensor, exact: Tensor) -> float:
    return float((guess.detach() - exact).norm() / exact.norm())
