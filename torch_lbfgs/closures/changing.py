"""Closures that change during a run. ``solver/rounds.py`` decides when."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from typing import NamedTuple

import torch.distributed as dist
from torch import Tensor

from torch_lbfgs.distributed.ranks import Ranks
from torch_lbfgs.linalg.tensors import real_view


class Setting(NamedTuple):
    """What a change must respect.

    Attributes:
        ranks: They all make the change at once.
        within_bounds: Projects the parameters into their bounds, for a change that moves them.
    """

    ranks: Ranks | None = None
    within_bounds: Callable[[], AbstractContextManager[None]] = nullcontext


class Change(ABC):
    """Something that makes the closure a slightly different function, between two iterations.

    Attributes:
        age: The iterations since it was last made.
        cost: What making it takes, in closure calls.
    """

    age: float = 0
    cost = 0

    @abstractmethod
    def make(self, setting: Setting, converged: bool) -> bool:
        """Return whether the closure has changed. Once ``converged``, it should only for cause."""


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


class Adaptive(Change):
    """A closure that revises itself, and offers its residuals as well as their loss.

    Attributes:
        process_group: The ranks that it was built for, if it knows of any.
    """

    process_group: "dist.ProcessGroup | None" = None

    @abstractmethod
    def residuals(self) -> Weighted:
        """Evaluate, without calling ``backward``."""

    @abstractmethod
    def summary(self) -> str:
        """A few words for the progress bar, at no cost."""
