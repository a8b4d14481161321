"""Inexact Newton: the true Hessian, known only by its products."""

import math

from torch import Tensor

from torch_lbfgs.curvature.lbfgs.scaling import Scalar
from torch_lbfgs.curvature.lbfgs.two_loop import TwoLoop
from torch_lbfgs.curvature.model import DirectionModel, QuadraticModel
from torch_lbfgs.linalg.steihaug import steihaug
from torch_lbfgs.objective.hessian import HessianProducts
from torch_lbfgs.objective.objective import Objective
from torch_lbfgs.objective.point import Pair, Point
from torch_lbfgs.storage.stateful import keys


class Newton(DirectionModel, QuadraticModel):
    """Serves both searches. With a history, L-BFGS on the outer steps preconditions the solve."""

    saved = keys("first_grad", "started")
    first_grad: float

    def __init__(self, objective: Objective, history: int) -> None:
        self.objective, self.space = objective, objective.space
        self.pairs = TwoLoop(self.space, history, Scalar(self.space)) if history else None
        self.saved = keys("pairs", **self.saved) if history else self.saved
        self._products: HessianProducts | None = None
        self._solved = False
        self.reset()

    @property
    def is_ready(self) -> bool:
        return self.started

    @property
    def knows_length(self) -> bool:
        return self._solved

    def direction(self, point: Point) -> Tensor:
        self.prepare(point)
        step = steihaug(self.space, point.g, self.product, self.precondition, self.tolerance(point))
        self._solved = step.fall > 0
        return step.p if self._solved else -self.precondition(point.g)

    def prepare(self, point: Point) -> None:
        self.first_grad = self.first_grad or point.grad_norm
        self._products = None

    def product(self, vector: Tensor) -> Tensor | None:
        self._products = self._products or HessianProducts(self.objective)
        return self._products(vector)

    def precondition(self, vector: Tensor) -> Tensor:
        if self.pairs is None:
            return super().precondition(vector)
        # Without gamma, the radius keeps the units of the parameters.
        return self.pairs.inverse_product(vector).div_(self.pairs.scaling.gamma)

    def tolerance(self, point: Point) -> float:
        """The forcing sequence. It tends to 0 with the gradient, so convergence is superlinear."""
        return min(0.5, math.sqrt(point.grad_norm / self.first_grad))

    def update(self, pair: Pair) -> None:
        self.started, self._products = True, None
        if self.pairs:
            self.pairs.update(pair)

    def learn_from_rejected(self, pair: Pair) -> None:
        """The Hessian has nothing to learn."""

    def reset(self) -> None:
        self.first_grad, self.started = 0.0, False
        if self.pairs:
            self.pairs.reset()
