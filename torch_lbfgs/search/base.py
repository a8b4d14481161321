"""What the loop asks of a search."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import TYPE_CHECKING

from torch_lbfgs.curvature.model import Model
from torch_lbfgs.objective.objective import Objective
from torch_lbfgs.objective.point import Pair
from torch_lbfgs.search.wolfe import Trial
from torch_lbfgs.storage.stateful import Stateful

if TYPE_CHECKING:
    from torch_lbfgs.search.line import Line


@dataclass
class Failure:
    """A search that found no better point: the slope it began with, and what it saw."""

    slope: float
    trials: list[Trial]


@dataclass(frozen=True)
class SearchOptions:
    lr: float = 1.0
    fixed_steps: bool = False
    c1: float = 1e-4
    c2: float | None = None
    damps: bool = False  # whether an lr below 1 is final on mini-batches


class Search(Stateful, ABC):
    """Moves the objective to a better point, as its model advises."""

    model: Model
    line: "Line"
    options = SearchOptions()
    notice = ""  # something that the user should be told once

    def begin(self, changed: bool, on_batches: bool) -> None:
        """Start a ``step``, on an objective that may have changed since the last."""
        self.line.begin(on_batches)

    @abstractmethod
    def advance(self, objective: Objective) -> Pair | Failure:
        """Commit a better point and return its pair, or fail."""

    @abstractmethod
    def retry(self, objective: Objective) -> Pair | Failure:
        """Do the same by steepest descent, as a model that was reset would."""

    @abstractmethod
    def reset(self) -> None:
        """Forget the lengths of past steps."""
