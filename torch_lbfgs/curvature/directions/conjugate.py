"""Nonlinear conjugate gradients."""

import torch
from torch import Tensor

from torch_lbfgs.curvature.lbfgs.memoryless import lost_conjugacy
from torch_lbfgs.curvature.lbfgs.scaling import Scalar
from torch_lbfgs.curvature.lbfgs.two_loop import TwoLoop
from torch_lbfgs.curvature.model import DirectionModel
from torch_lbfgs.linalg.space import Space
from torch_lbfgs.objective.point import Pair, Point
from torch_lbfgs.storage.stateful import keys

BETAS = ("hestenes-stiefel", "polak-ribiere", "fletcher-reeves")


class Conjugate(DirectionModel):
    """d = -z + beta d_old, with z = H g and H the identity or an L-BFGS matrix.

        Hestenes-Stiefel:  beta = z'y / d_old'y
        Polak-Ribière:     beta = z'y / z_old'g_old
        Fletcher-Reeves:   beta = z'g / z_old'g_old

    With a history this is Nocedal's SCG, in which H lags by one pair. The newest pair enters
    through beta alone.
    """

    sy: float
    yy: float
    saved = keys("s", "y", "sy", "yy", "step", "zg", "zg_old", "age")
    # Conjugacy rests on close searches.
    c2 = 0.1

    def __init__(
        self, space: Space, beta: str = BETAS[0], restarts: bool = False, history: int = 0
    ) -> None:
        self.space, self.beta, self.restarts = space, beta, restarts
        self.preconditioner = TwoLoop(space, history, Scalar(space)) if history else None
        self.saved = keys("preconditioner", **self.saved) if history else self.saved
        self.s, self.y, self._direction = space.zeros(), space.zeros(), space.zeros()
        self.zg, self.zg_old = space.scalar(), space.scalar()
        self.reset()

    @property
    def knows_length(self) -> bool:
        return self.preconditioner is not None and self.preconditioner.knows_length

    def direction(self, point: Point) -> Tensor:
        space, g = self.space, point.g
        z = (
            self.preconditioner.inverse_product(g)
            if self.preconditioner
            else space.metric.weighed(g)
        )
        self.zg = space.dot(z, g)
        if not self.age:
            return torch.neg(z, out=self._direction)
        top = self.zg if self.beta == "fletcher-reeves" else space.dot(z, self.y)
        # s = step * d_old, so the step joins the divisor.
        bottom = self.sy if self.beta == "hestenes-stiefel" else self.zg_old * self.step
        return torch.mul(self.s, top / bottom, out=self._direction).sub_(z)

    def update(self, pair: Pair) -> None:
        if not pair.is_convex(self.space):
            self.age = 0
            return
        if self.preconditioner and self.sy:
            self.preconditioner.update(Pair(self.s, self.y, self.sy, self.yy))
        self.s.copy_(pair.s)
        self.y.copy_(pair.y)
        self.sy, self.yy, self.step, self.zg_old = pair.sy, pair.yy, pair.step, self.zg.clone()
        self.age += 1
        # Powell's test is for plain gradients: preconditioned ones are not orthogonal.
        spent = self.age >= self.space.n or (not self.preconditioner and lost_conjugacy(pair))
        if self.restarts and spent:
            self.age = 0

    def reset(self) -> None:
        self.age = 0  # iterations since the last restart
        self.sy = self.yy = self.step = 0.0
        if self.preconditioner:
            self.preconditioner.reset()
