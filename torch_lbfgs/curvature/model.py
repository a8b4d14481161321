"""What the loop and the searches ask of a curvature model."""

from abc import ABC, abstractmethod

from torch import Tensor

from torch_lbfgs.linalg.space import Space
from torch_lbfgs.objective.point import Pair, Point
from torch_lbfgs.storage.stateful import Stateful


class Model(Stateful, ABC):
    """Learns the curvature of the loss from pairs."""

    space: Space

    @abstractmethod
    def update(self, pair: Pair) -> None:
        """Learn from a pair, or skip it if it would do harm."""

    def learn(self, pair: Pair) -> None:
        """``update``, which works in place. If that is cut short, what it leaves is forgotten."""
        self.make_room(pair)
        try:
            self.update(pair)
        except BaseException:
            self.reset()
            raise

    def make_room(self, pair: Pair) -> None:
        """Take the memory that learning this pair needs. If that fails, nothing has changed."""

    @abstractmethod
    def reset(self) -> None:
        """Forget all that was learned."""

    def note_drift(self) -> None:
        """The loss has changed by itself, so the latest pairs were less exact than they seemed."""

    def set_damped(self, damped: bool) -> None:
        """Say whether mini-batches or running statistics forbid long moves along flat ways."""

    def sees_flat_descent(self) -> bool:
        """Whether the model sees a descent that is too flat for probes of the gradient to find."""
        return False

    def first_scales(self, point: Point) -> Tensor | None:
        """Return weights for the variables, if the method guesses any from the start of a run."""
        return None


class DirectionModel(Model):
    """A model for the line search."""

    # The curvature condition's constant, unless the user gives one. A loose search suits
    # directions that are close to Newton's.
    c2 = 0.9

    @abstractmethod
    def direction(self, point: Point) -> Tensor:
        """Return the direction to search. It is valid until the next call."""

    @property
    @abstractmethod
    def knows_length(self) -> bool:
        """Whether the direction is scaled so that a step of 1 is a good first trial."""

    def inverse_product(self, vector: Tensor) -> Tensor:
        """Return H times ``vector`` as a new tensor, with H the model's inverse Hessian."""
        raise NotImplementedError(
            "This method keeps no inverse Hessian. Use LBFGS with a history, or memoryless=True."
        )


class QuadraticModel(Model):
    """A model for the trust region: a symmetric B, perhaps indefinite, in place of the Hessian."""

    @property
    @abstractmethod
    def is_ready(self) -> bool:
        """Whether B has a scale yet. Until it has, the search goes down the gradient."""

    @abstractmethod
    def product(self, vector: Tensor) -> Tensor | None:
        """Return B times ``vector`` as a new tensor, or None if that cannot be had."""

    def precondition(self, vector: Tensor) -> Tensor:
        """Multiply by the inverse of the matrix in whose norm the region is a ball."""
        return self.space.metric.weighed(vector)

    def prepare(self, point: Point) -> None:
        """Take note of the point that the next steps start from."""

    def tolerance(self, point: Point) -> float:
        """The relative residual to which B p = -g is solved. These products cost no calls."""
        return 1e-6

    def learn_from_rejected(self, pair: Pair) -> None:
        """A step that failed shows just where B is wrong."""
        self.learn(pair)
