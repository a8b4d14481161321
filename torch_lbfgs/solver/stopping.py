"""When to stop."""

import math
from dataclasses import dataclass

from torch_lbfgs.objective.objective import Objective
from torch_lbfgs.objective.point import Pair
from torch_lbfgs.solver.result import Status
from torch_lbfgs.storage.stateful import Stateful, keys

# Steps taken on slopes alone cannot be judged one at a time, since the gradient does not fall
# steadily. After this many with no new low in the loss or the gradient, they are only noise.
PATIENCE = 30
CLEARLY_LOWER = 0.7
# A changed objective is taken for a new mini-batch for this many steps.
_BATCH_STEPS = 5
# What a stall may be blamed on. A checkpoint holds the index.
_CAUSES = (None, Status.PRECISION_LIMIT, Status.NOT_SMOOTH, Status.WRONG_GRADIENT)


@dataclass(frozen=True)
class Limits:
    max_iter: float
    max_eval: float
    tolerance_grad: float | None
    tolerance_change: float | None

    @property
    def grad_goal(self) -> float:
        """The gradient at which to stop. As in torch, a negative tolerance is none."""
        return max(self.tolerance_grad or 0, 0)


class StoppingTests(Stateful):
    """Tests each accepted point. Its memory spans steps, so many short steps end as one run does.

    These tests only notice a stall. Whether it is a minimum is for ``survey`` to say.

    Attributes:
        ended: Whether the stall has been surveyed, and there is no way out of it.
        at_minimum: The survey's verdict.
        batch_steps: Positive while the objective has lately changed between steps.
    """

    saved = keys(
        *("first_grad", "extent", "last_loss", "best_loss", "best_grad", "idle"),
        *("start_loss", "last_grad", "cause", "ended", "at_minimum", "batch_steps"),
    )

    def __init__(self) -> None:
        self.reset()

    def reset(self) -> None:
        self.first_grad = 0.0
        self.extent = 0.0  # the largest ``Objective.extent`` of any step
        self.start_loss = self.last_loss = self.best_loss = math.inf
        self.last_grad = self.best_grad = math.inf
        self.idle = self.batch_steps = 0
        self.note_stall(None)

    @property
    def stall(self) -> Status | None:
        """The likely cause, if the method has stopped making progress."""
        return _CAUSES[self.cause]

    def note_stall(
        self, cause: Status | None, ended: bool = False, at_minimum: bool = False
    ) -> None:
        self.cause, self.ended, self.at_minimum = _CAUSES.index(cause), ended, at_minimum

    def note_fruitless(self, calls: int) -> None:
        """Count the calls of a search that was cut short, so that short steps end too."""
        self.idle += calls
        if self.idle >= PATIENCE:
            self.note_stall(Status.PRECISION_LIMIT)

    def note_drift(self, objective: Objective) -> None:
        """The loss at this point has changed by itself."""
        self.last_loss, self.last_grad = _in_user_units(objective)
        self.best_loss = self.last_loss
        self.note_fruitless(PATIENCE // 6)

    def has_changed(self, objective: Objective) -> bool:
        """Whether the objective is new, or the parameters were moved, since the last step."""
        # Sums on a GPU differ from call to call in their last digits.
        loss, grad = _in_user_units(objective)
        same_loss = abs(loss - self.last_loss) <= objective.noise / objective.space.loss_scale
        return not (same_loss and grad <= 4 * self.last_grad)

    def start(self, objective: Objective, limits: Limits) -> Status | None:
        loss, grad = _in_user_units(objective)
        self.first_grad = self.first_grad or grad
        self.extent = max(self.extent, objective.extent)
        self.batch_steps = max(self.batch_steps - 1, 0)
        if self.has_changed(objective):
            # A change that is slight beside the last step's progress is only drift.
            if abs(loss - self.last_loss) > abs(self.start_loss - self.last_loss) / 100:
                self.batch_steps = _BATCH_STEPS
            self.rebase(objective)
        self.start_loss = loss
        if grad <= limits.grad_goal:
            return Status.GRADIENT_TOLERANCE
        return self.stall if self.ended else None

    def rebase(self, objective: Objective) -> None:
        """Measure progress from the present point."""
        self.last_loss, self.last_grad = self.best_loss, self.best_grad = _in_user_units(objective)
        self.idle = 0
        self.note_stall(None)

    def restart(self, objective: Objective) -> None:
        """Also forget the sizes of the start, which say nothing after a false stall."""
        self.rebase(objective)
        self.first_grad = self.last_grad
        (self.extent,) = (objective.extent,) = objective.space.measure(peaks=[objective.point.x])

    def check(self, objective: Objective, pair: Pair, limits: Limits) -> Status | None:
        loss, grad = _in_user_units(objective)
        change, flatter = abs(loss - self.last_loss), grad < CLEARLY_LOWER * self.best_grad
        self.idle = 0 if flatter or loss < self.best_loss else self.idle + 1
        self.last_loss, self.last_grad, self.best_loss = loss, grad, min(self.best_loss, loss)
        self.best_grad = grad if flatter else self.best_grad
        self.extent = max(self.extent, objective.extent)

        if grad <= limits.grad_goal:
            return Status.GRADIENT_TOLERANCE
        if self.ended:
            return self.stall
        tolerance = limits.tolerance_change
        if tolerance is not None and (change < tolerance or pair.size <= tolerance):
            return Status.CHANGE_TOLERANCE
        # A small gradient is not enough: after a wild start, it is small far from the minimum.
        settled = self.is_settled(objective, pair)
        vanished = not limits.grad_goal and grad <= objective.space.eps * self.first_grad
        # Toward a kink at 0, the moves shrink for ever while the gradient stays.
        vanished = vanished or pair.size <= objective.space.eps**2 * self.extent
        if self.idle >= PATIENCE or (settled and (vanished or self.idle >= 2)):
            self.note_stall(Status.PRECISION_LIMIT)
        return None

    def is_settled(self, objective: Objective, pair: Pair) -> bool:
        """Whether the move was below the rounding of the largest parameter."""
        return pair.size <= objective.space.eps * self.extent

    def is_rounding(self, objective: Objective, pair: Pair) -> bool:
        """Whether the move was too slight for its y to say anything about curvature."""
        slight = pair.size <= 10 * objective.space.eps * self.extent
        return slight and pair.gain <= objective.noise

    def converged(self, status: Status, limits: Limits) -> bool:
        if status is Status.PRECISION_LIMIT:
            return self.at_minimum and not limits.grad_goal
        return status in (Status.GRADIENT_TOLERANCE, Status.CHANGE_TOLERANCE)


def _in_user_units(objective: Objective) -> tuple[float, float]:
    point, unit = objective.point, objective.space.loss_scale
    return point.loss / unit, point.grad_norm / unit
