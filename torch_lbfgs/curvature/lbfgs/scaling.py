"""The simple choices of the initial matrix H0."""

from collections.abc import Callable

from torch import Tensor

from torch_lbfgs.linalg.space import Space
from torch_lbfgs.objective.point import Pair
from torch_lbfgs.storage.stateful import Stateful, keys


class Scaling(Stateful):
    """H0 = gamma P, with gamma a number and P positive definite.

    As it stands this is the identity, in the units of the user's loss. In every kind of H0, a
    group's ``lr`` weighs its block of P.
    """

    # Whether H0 alone, before any pair, gives steps of a sensible length.
    knows_length = False
    # Whether H0 is ours to choose, and not one that the textbook or the user defines.
    is_learned = False
    damped = False  # see ``Model.set_damped``

    def __init__(self, space: Space) -> None:
        self.space = space

    @property
    def gamma(self) -> float:
        return 1 / self.space.metric.loss_scale

    @property
    def is_uniform(self) -> bool:
        """Whether P is the identity."""
        return not self.space.metric.weighted

    def apply_(self, vector: Tensor) -> Tensor:
        """Multiply by P, in place."""
        return self.space.metric.weigh_(vector)

    def update(self, pair: Pair) -> None:
        """Learn from a pair whose s'y is positive."""

    def note_drift(self) -> None:
        """See ``Model``."""

    def reset(self) -> None:
        """Forget all that was learned."""


class Scalar(Scaling):
    """gamma = s'y / y'y: the inverse of the curvature along the newest pair."""

    saved = keys("ratio")

    def __init__(self, space: Space) -> None:
        super().__init__(space)
        self.ratio = 1.0

    @property
    def gamma(self) -> float:
        return self.ratio

    def update(self, pair: Pair) -> None:
        self.ratio = pair.gamma

    def reset(self) -> None:
        self.ratio = 1.0


class Preconditioner(Scaling):
    """H0 is the user's own function of a flat vector, exactly as given."""

    knows_length = True
    is_uniform = False

    def __init__(self, space: Space, function: Callable[[Tensor], Tensor]) -> None:
        super().__init__(space)
        self.function = function

    def apply_(self, vector: Tensor) -> Tensor:
        product = self.function(self.space.metric.weigh_groups_(vector, 0.5))
        if not isinstance(product, Tensor) or product.shape != vector.shape:
            given = tuple(product.shape) if isinstance(product, Tensor) else type(product).__name__
            raise ValueError(
                f"The scaling function must return a flat tensor of shape ({len(vector)},), like "
                f"its argument, but it returned {given}."
            )
        return self.space.metric.weigh_groups_(vector.copy_(product), 0.5)
