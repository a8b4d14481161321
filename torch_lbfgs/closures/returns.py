"""What a closure returns. A method that needs more than the loss brings a subclass."""

from collections.abc import Callable
from typing import Any

from torch_lbfgs.closures.source import Weighted


class Returns:
    """Calls the user's function and reduces its result to the loss. This one is given the loss.

    A subclass keeps what else it read, for its method to use until the next call.
    """

    # Whether the loss's autograd graph must outlive ``backward``.
    needs_graph = False
    # If the function must leave ``backward`` to us, the error for one that does not.
    no_backward = ""

    def loss(self, function: Callable[..., Any]) -> Any:
        if isinstance(returned := function(), Weighted):
            return returned.loss()
        return returned[0] if isinstance(returned, tuple) and returned else returned

    def release(self) -> None:
        """Drop what was kept, at the end of a step."""


class LossWithGraph(Returns):
    """The loss, for a method that differentiates it twice."""

    needs_graph = True
