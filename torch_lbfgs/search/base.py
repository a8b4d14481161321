"""What the loop asks of a search."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

from torch_lbfgs.curvature.model import Model
from torch_lbfgs.objective.objective import Objective
from torch_lbfgs.objective.point import Pair
from torch_lbfgs.search.initial_step import InitialStep
from torch_lbfgs.search.wolfe import Trial
from torch_lbfgs.storage.stateful import Stateful


@dataclass
class Failure:
    """A search that found no better point: the slope it began with, and what it saw."""

    slope: float
    trials: list[Trial]


class Search(Stateful, ABC):
    """Moves the objective to a better point, as its model advises."""

    notice = ""  # something that the user should be told once

    def __init__(self, model: Model) -> None:
        self.model, self.initial_step = model, InitialStep()
        self.restart()

    def begin(self, changed: bool, on_batches: bool) -> None:
        """Start a ``step``, on an objective that may have changed since the last."""
        self.initial_step.begin(on_batches)
        self.model.set_damped(self.initial_step.damps or self.model.space.lags)

    def reset(self) -> None:
        """Forget the lengths of past steps."""
        self.initial_step.reset()

    def restart(self) -> None:
        """Forget everything, as for a new problem."""
        self.reset()

    def retreat(self) -> None:
        """An error has ended the run. If it was in a trial, the next must not repeat that."""
        self.initial_step.retreat()

    @abstractmethod
    def advance(self, objective: Objective) -> Pair | Failure | None:
        """Commit a better point and return its pair, or fail. None asks for another turn."""
