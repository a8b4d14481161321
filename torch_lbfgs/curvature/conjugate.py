"""Nonlinear conjugate gradients."""

import torch
from torch import Tensor

from torch_lbfgs.curvature.model import DirectionModel
from torch_lbfgs.space.point import Pair, Point
from torch_lbfgs.space.vectors import Space


class Conjugate(DirectionModel):
    """d = -g + beta d_old, with Hestenes and Stiefel's beta = g'y / d_old'y."""

    saved = ("momentum",)
    # Conjugacy rests on close searches.
    c2 = 0.1

    def __init__(self, space: Space) -> None:
        self.space = space
        self.momentum = space.zeros()  # beta d_old
        self._direction = space.zeros()

    @property
    def knows_length(self) -> bool:
        return False

    def direction(self, point: Point) -> Tensor:
        return torch.sub(self.momentum, self.space.weighed(point.g), out=self._direction)

    def update(self, pair: Pair) -> None:
        if pair.end is None or not pair.is_convex(self.space):
            self.reset()
            return
        gy = self.space.dot(self.space.weighed(pair.end.g), pair.y)
        torch.mul(pair.s, gy / pair.sy, out=self.momentum)

    def reset(self) -> None:
        self.momentum.zero_()
