"""The one interface through which an optimizer knows the user's closure.

A new kind of closure is a subclass of ``Source``, which overrides what it does differently.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch.distributed as dist
from torch import Tensor, nn

from torch_lbfgs.closures.changing import Change
from torch_lbfgs.closures.samples import Samples
from torch_lbfgs.linalg.tensors import real_view

EXAMPLE = """A closure computes the loss anew and returns it:

    def closure():
        loss = loss_fn(model(inputs), targets)
        loss.backward()
        return loss

    optimizer.step(closure)"""


class Weighted(NamedTuple):
    """Residuals whose loss is the sum of each tensor's mean square times its weight."""

    tensors: list[Tensor]
    weights: list[float]

    def loss(self) -> Tensor:
        first, *others = (
            weight * (real_view(r).square().sum() / r.numel())
            for r, weight in zip(self.tensors, self.weights, strict=True)
        )
        return sum(others, first)


class Source(ABC):
    """Where the loss comes from. The defaults describe a plain function.

    Attributes:
        module: The model, if it is known.
        samples: The parts of its data that it may be called on.
        process_group: The ranks that it spans.
        averages_ranks: Whether its output is already the same on all of those.
    """

    module: nn.Module | None = None
    samples: Samples | None = None
    process_group: "dist.ProcessGroup | None" = None
    averages_ranks = False

    @property
    @abstractmethod
    def output(self) -> Callable[..., Any]:
        """What an optimizer calls. It returns the loss, ``Weighted``, or what the method reads."""

    @property
    def changes(self) -> Sequence[Change]:
        """The ways in which it revises itself between iterations."""
        return ()

    def summary(self) -> str:
        """A few words for the progress bar, at no cost."""
        return ""


class Plain(Source):
    def __init__(self, function: Callable[..., Any]) -> None:
        self._function = function

    @property
    def output(self) -> Callable[..., Any]:
        return self._function


def as_source(function: Any) -> Source:
    if isinstance(function, Source):
        return function
    if not callable(function):
        given = "none" if function is None else f"a {type(function).__name__}"
        raise TypeError(f"This optimizer needs a closure, and was given {given}. {EXAMPLE}")
    return Plain(function)
