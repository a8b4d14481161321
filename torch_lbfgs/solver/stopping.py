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
_CLEARLY_LOWER = 0.7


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
        self.extent = 0.0  # the largest ``Objective.extent`` of any step
        self.last_loss = self.best_loss = self.best_grad = math.inf
        self.idle = 0

    def has_changed(self, objective: Objective) -> bool:
        """Whether the objective is new, or the parameters were moved, since the last step."""
        return _in_user_units(objective)[0] != self.last_loss

    def start(self, objective: Objective, limits: Limits) -> Status | None:
        loss, grad = _in_user_units(objective)
        self.first_grad = self.first_grad or grad
        self.extent = max(self.extent, objective.extent)
        if self.has_changed(objective):
            self.last_loss = self.best_loss = loss
            self.best_grad, self.idle = grad, 0
        return Status.GRADIENT_TOLERANCE if grad <= (limits.tolerance_grad or 0) else None

    def check(self, objective: Objective, pair: Pair, limits: Limits) -> Status | None:
        loss, grad = _in_user_units(objective)
        change, flatter = abs(loss - self.last_loss), grad < _CLEARLY_LOWER * self.best_grad
        self.idle = 0 if flatter or loss < self.best_loss else self.idle + 1
        self.last_loss, self.best_loss = loss, min(self.best_loss, loss)
        self.best_grad = grad if flatter else self.best_grad
        self.extent = max(self.extent, objective.extent)

        if grad <= (limits.tolerance_grad or 0):
            return Status.GRADIENT_TOLERANCE
        tolerance = limits.tolerance_change
        if tolerance is not None and (change < tolerance or pair.size <= tolerance):
            return Status.CHANGE_TOLERANCE
        # A small gradient is not enough: after a wild start, it is small far from the minimum.
        settled = self.is_settled(objective, pair)
        vanished = limits.tolerance_grad is None and grad <= objective.space.eps * self.first_grad
        if self.idle >= _PATIENCE or (settled and (vanished or self.idle >= 2)):
            return Status.PRECISION_LIMIT
        return None

    def is_settled(self, objective: Objective, pair: Pair) -> bool:
        """Whether the move was below the rounding of the largest parameter."""
        return pair.size <= objective.space.eps * self.extent

    def is_rounding(self, objective: Objective, pair: Pair) -> bool:
        """Whether the move was too slight for its y to say anything about curvature."""
        slight = pair.size <= 10 * objective.space.eps * self.extent
        return slight and pair.gain <= objective.noise

    def nearly_flat(self, objective: Objective) -> bool:
        """Whether the gradient has lost half of the dtype's digits since the run began."""
        return _in_user_units(objective)[1] <= math.sqrt(objective.parameters.eps) * self.first_grad

    def converged(self, status: Status, objective: Objective, limits: Limits) -> bool:
        if status is Status.PRECISION_LIMIT:
            return limits.tolerance_grad is None and self.nearly_flat(objective)
        return status in (Status.GRADIENT_TOLERANCE, Status.CHANGE_TOLERANCE)


def _in_user_units(objective: Objective) -> tuple[float, float]:
    point, unit = objective.point, objective.space.unit
    return point.loss / unit, point.grad_norm / unit
