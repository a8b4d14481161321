"""Closures that are revised during a run. ``solver/rounds.py`` decides when."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, nullcontext
from typing import NamedTuple

from torch import Tensor

from torch_lbfgs.distributed.ranks import Ranks


class RunContext(NamedTuple):
    """What a revision must respect.

    Attributes:
        ranks: They all revise at once.
        within_bounds: Projects the parameters into their bounds, for a revision that moves them.
        trained: The tensors that the optimizer holds, if there is one.
    """

    ranks: Ranks | None = None
    within_bounds: Callable[[], AbstractContextManager[None]] = nullcontext
    trained: Sequence[Tensor] | None = None


class Revision(NamedTuple):
    """Whether the closure is now a different function, and the calls' worth of work it took.

    Attributes:
        is_astray: Whether lowering the loss further would only make the answer worse.
    """

    differs: bool
    calls: int = 0
    is_astray: bool = False


class Revisable(ABC):
    """Something that makes the closure a slightly different function, between two iterations.

    Attributes:
        age: The iterations since it was last revised.
    """

    age: float = 0

    @property
    def most_calls(self) -> int:
        """The room that it needs in a budget."""
        return 0

    @abstractmethod
    def revise(self, context: RunContext, converged: bool) -> Revision:
        """Once ``converged``, it should change only for cause. If it raises, nothing changes."""
