"""The one interface through which an optimizer knows the user's closure.

A new kind of closure is a subclass of ``Source``, which overrides what it does differently.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import torch.distributed as dist
from torch import Tensor, nn

from torch_lbfgs.closures.revisable import Revisable, RunContext
from torch_lbfgs.closures.samples import Samples
from torch_lbfgs.linalg.tensors import real_view

# Beyond this weight, or its inverse, the residuals' squares might leave float32.
_EXTREME = 1e16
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
            _weighted_mean_square(real_view(r), weight, r.numel())
            for r, weight in zip(self.tensors, self.weights, strict=True)
        )
        return sum(others, first)


def _weighted_mean_square(r: Tensor, weight: float, count: int) -> Tensor:
    if not 1 / _EXTREME < weight < _EXTREME:
        return (r * weight**0.5).square().sum() / count
    return weight * (r.square().sum() / count)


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
    def revisable(self) -> Sequence[Revisable]:
        """The ways in which it revises itself between iterations."""
        return ()

    def units(self, context: RunContext, calls_left: float) -> tuple[Mapping[Tensor, Tensor], int]:
        """The powers of two to divide some trained tensors by, and the calls that they took."""
        return {}, 0

    def verify(self, context: RunContext, calls_left: float) -> tuple[bool, int]:
        """Whether a minimum of the loss is what the user asked for, and the calls that it took."""
        return True, 0

    @property
    def is_ill_scaled(self) -> bool:
        """Whether it has told the user of a fault that can pass for a kink or a wrong gradient."""
        return False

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
