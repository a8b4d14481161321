"""What the loop and the searches ask of a curvature model."""

from abc import ABC, abstractmethod

from torch import Tensor

from torch_lbfgs.space.point import Pair, Point
from torch_lbfgs.space.stateful import Stateful


class Model(Stateful, ABC):
    """Learns the curvature of the loss from pairs."""

    @abstractmethod
    def update(self, pair: Pair) -> None:
        """Learn from a pair, or skip it if it would do harm."""

    @abstractmethod
    def reset(self) -> None:
        """Forget all that was learned."""


class DirectionModel(Model):
    """A model for the line search."""

    # The curvature condition's constant, unless the user gives one. A loose search suits
    # directions that are close to Newton's.
    c2 = 0.9

    @abstractmethod
    def direction(self, point: Point) -> Tensor:
        """Return the direction to search, in a buffer that the caller may overwrite."""

    @property
    @abstractmethod
    def knows_length(self) -> bool:
        """Whether the direction is scaled so that a step of 1 is a good first trial."""

    def inverse_product(self, vector: Tensor) -> Tensor:
        """Return H times ``vector`` as a new tensor, with H the model's inverse Hessian."""
        raise NotImplementedError(
            "This method keeps no inverse Hessian. Use LBFGS with a history, or memoryless=True."
        )
