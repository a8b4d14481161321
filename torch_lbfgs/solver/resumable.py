"""What an optimizer asks of the solver that it keeps between steps."""

from abc import ABC, abstractmethod

from torch_lbfgs.linalg.space import Space
from torch_lbfgs.search.initial_step import SearchOptions
from torch_lbfgs.storage.stateful import Stateful


class Resumable(Stateful, ABC):
    space: Space

    @abstractmethod
    def configure(self, decays: list[float], sign: float, options: SearchOptions) -> None:
        """Take each parameter's weight decay, the sign of the loss, and the search's options."""

    @abstractmethod
    def reset(self) -> None:
        """Forget the curvature and the progress."""
