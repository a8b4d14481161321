"""What is known at one point, and what is learned between two."""

from dataclasses import dataclass

from torch import Tensor

from torch_lbfgs.linalg.space import Space


class Point:
    """A position x, with the loss and its gradient g there.

    Attributes:
        serial: Changes whenever the buffers are refilled, so that caches can tell.
        to_bound: With bounds, how far each entry can move against g.
        free_g: g, with 0 wherever that is 0.
        grad_norm: The largest magnitude in free_g.
        gg: Its squared length, weighted like ``Pair.yy``.
        used: Which parameters the loss depended on.
    """

    to_bound: Tensor

    def __init__(self, space: Space) -> None:
        self.x, self.g = space.zeros(), space.zeros()
        self.x_views, self.g_views = space.views(self.x), space.views(self.g)
        self.loss = self.grad_norm = self.gg = float("nan")
        self.free_g = self.g
        self.serial = 0
        self.used: list[bool] = []


@dataclass
class Pair:
    """A move s and the change y in the gradient over it. Valid until the next closure call.

    Attributes:
        sy, yy: s'y and y'y, the second with each block weighted by its group's ``lr``.
        step: s as a multiple of the direction that was searched.
        promise: -g's at the start: the fall in loss that the slope promised.
        size: The largest magnitude in s.
        start, end: The two points, where known. Only the vectors of ``end`` are intact.
        slope: g's at the end.
        shortened: ``step`` over the step that the model asked for.
        moved_yy: With bounds, yy over the entries that moved, if it is known.
        held_back: Whether it was shortened since its gain did not repay the weights' growth.
        predicted: The s'y that the model expected, or 0 if it did not say.
    """

    s: Tensor
    y: Tensor
    sy: float
    yy: float
    step: float = 1.0
    promise: float = 0.0
    size: float = 0.0
    start: Point | None = None
    end: Point | None = None
    slope: float = 0.0
    shortened: float = 1.0
    held_back: bool = False
    predicted: float = 0.0
    moved_yy: float | None = None

    @property
    def gamma(self) -> float:
        """s'y / y'y, the inverse of the curvature along the move."""
        return self.sy / self.yy if self.yy else 0.0

    def is_convex(self, space: Space) -> bool:
        """Whether s'y is positive beyond rounding, as a positive definite update needs."""
        # Against the promise, the test depends on the scale of neither the loss nor the variables.
        # The limits keep s'y / y'y and its relatives within the dtype.
        tiny, huge = space.tiny, space.huge
        return (
            max(space.eps * self.promise, tiny) < self.sy < huge
            and tiny < self.yy < huge
            and tiny < self.gamma < huge
        )
