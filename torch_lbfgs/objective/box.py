"""Lower and upper bounds on the flat vector."""

from collections.abc import Sequence

import torch
from torch import Tensor

from torch_lbfgs.linalg.space import Space
from torch_lbfgs.objective.point import Point

Sides = tuple[float | Tensor, float | Tensor]


class Box:
    """The points with ``lower <= x <= upper``."""

    def __init__(self, space: Space, sides: Sequence[Sides]) -> None:
        self.lower, self.upper = (_flatten(space, each) for each in zip(*sides, strict=True))
        if space.metric.units is not None:
            self.lower, self.upper = (
                self.lower / space.metric.units,
                self.upper / space.metric.units,
            )
        self._to_bound, self._free_g, self._tangent = space.zeros(3)

    def project_(self, x: Tensor) -> Tensor:
        return x.clamp_(self.lower, self.upper)

    def project_path_(self, x: Tensor, direction: Tensor) -> Tensor:
        """Project a point of a line in place, and return the tangent of the projected line."""
        clipped = self._tangent.copy_(x) != self.project_(x)
        return self._tangent.copy_(direction).masked_fill_(clipped, 0)

    def restrict(self, point: Point) -> None:
        """Fill in the point's ``to_bound`` and ``free_g``. The previous point loses them."""
        point.to_bound = torch.where(point.g > 0, self.lower, self.upper, out=self._to_bound).sub_(
            point.x
        )
        point.free_g = self._free_g.copy_(point.g).masked_fill_(point.to_bound.logical_not(), 0)


def _flatten(space: Space, values: Sequence[float | Tensor]) -> Tensor:
    """One side for the whole vector: a single number if that is all there is."""
    if all(isinstance(value, float) and value == values[0] for value in values):
        return space.scalar().fill_(values[0])
    return space.spread(values)
