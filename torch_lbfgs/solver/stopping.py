"""When to stop."""

import math
from dataclasses import dataclass

from torch_lbfgs.solver.result import Status
from torch_lbfgs.space.objective import Objective
from torch_lbfgs.space.point import Pair
from torch_lbfgs.space.stateful import Stateful

# Steps taken on slopes alone cannot be judged one at a time, since the gradient does not fall
# steadily. After this many with no new low in the loss or the gradient, they are only noise.
_PATIENCE = 30


@dataclass(frozen=True)
class Limits:
    max_iter: float
    max_eval: float
    tolerance_grad: float | None
    tolerance_change: float | None


class Monitor(Stateful):
    """Tests each accepted point. Its memory spans steps, so many short steps end as one run does.

    The default tests compare the run with its own past, never with a fixed number.
    """

    saved = ("first_grad", "extent", "last_loss", "best_loss", "best_grad", "idle")

    def __init__(self) -> None:
        self.reset()

    def reset(self) -> None:
        self.first_grad = 0.0
        self.extent = 0.0  # the largest parameter or move seen
        self.last_loss = self.best_loss = self.best_grad = math.inf
        self.idle = 0

    def start(self, objective: Objective, limits: Limits) -> Status | None:
        point = objective.point
        self.first_grad = self.first_grad or point.grad_norm
        self.extent = max(self.extent, *objective.space.measure(peaks=[point.x]))
        if point.loss != self.last_loss:  # a new objective, or parameters moved from outside
            self.last_loss = self.best_loss = point.loss
            self.best_grad, self.idle = point.grad_norm, 0
        return Status.GRADIENT_TOLERANCE if self._is_flat(objective, limits) else None

    def check(self, objective: Objective, pair: Pair, limits: Limits) -> Status | None:
        point, eps = objective.point, objective.space.eps
        change = abs(point.loss - self.last_loss) / objective.space.unit
        improved = point.loss < self.best_loss or point.grad_norm < self.best_grad
        self.idle = 0 if improved else self.idle + 1
        self.last_loss, self.best_loss = point.loss, min(self.best_loss, point.loss)
        self.best_grad = min(self.best_grad, point.grad_norm)
        self.extent = max(self.extent, pair.size)

        # A small gradient is not enough: after a wild start, it is small far from the minimum.
        settled = pair.size <= eps * self.extent
        vanished = limits.tolerance_grad is None and point.grad_norm <= eps * self.first_grad
        if self._is_flat(objective, limits) or (settled and vanished):
            return Status.GRADIENT_TOLERANCE
        tolerance = limits.tolerance_change
        if tolerance is not None and (change < tolerance or pair.size <= tolerance):
            return Status.CHANGE_TOLERANCE
        if self.idle >= (2 if settled else _PATIENCE):
            return Status.PRECISION_LIMIT
        return None

    def nearly_flat(self, objective: Objective) -> bool:
        """Whether the gradient has lost half of the dtype's digits since the run began."""
        return objective.point.grad_norm <= math.sqrt(objective.parameters.eps) * self.first_grad

    def converged(self, status: Status, objective: Objective, limits: Limits) -> bool:
        if status is Status.PRECISION_LIMIT:
            return limits.tolerance_grad is None and self.nearly_flat(objective)
        return status in (Status.GRADIENT_TOLERANCE, Status.CHANGE_TOLERANCE)

    def _is_flat(self, objective: Objective, limits: Limits) -> bool:
        return objective.point.grad_norm / objective.space.unit <= (limits.tolerance_grad or 0)
