"""The user's limits, and the record of progress that shows when a run has stalled."""

import math
from dataclasses import dataclass
from functools import cached_property

from torch_lbfgs.objective.objective import Objective
from torch_lbfgs.objective.point import Pair
from torch_lbfgs.solver.result import Status
from torch_lbfgs.storage.stateful import Stateful, keys

# Steps taken on slopes alone cannot be judged one at a time, since the gradient does not fall
# steadily. After this many with no new low in the loss or the gradient, they are only noise.
PATIENCE = 30
# The gradient must fall to this share of its lowest, or rounding would pass for progress.
CLEARLY_LOWER = 0.7
# A changed objective is taken for a new mini-batch for this many steps, so that a few steps on
# one batch do not pass for a fixed loss.
_BATCH_STEPS = 5
# A loss with no minimum is followed below this for so many iterations. torch stops about there.
_TAIL, _TAIL_ITERATIONS = 1e-6, 4


@dataclass(frozen=True)
class Limits:
    max_iter: float
    max_eval: float
    tolerance_grad: float | None
    tolerance_change: float | None

    @cached_property
    def grad_goal(self) -> float:
        """The gradient at which to stop. As in torch, a negative tolerance is none."""
        return max(self.tolerance_grad or 0, 0)


class StoppingTests(Stateful):
    """Tests each accepted point. Losses and gradients here are in the user's units.

    Attributes:
        extent: The largest ``Objective.extent`` of any step.
        idle: Iterations since the last progress, with some more for each search that failed.
        on_tail: Iterations in a row on which the loss has fallen toward 0 as if for ever.
        batch_steps: Positive while the objective has lately changed between steps.
    """

    saved = keys(
        *("first_grad", "extent", "last_loss", "best_loss", "best_grad"),
        *("start_loss", "last_grad", "batch_steps", "idle", "on_tail"),
    )

    def __init__(self) -> None:
        self.reset()

    def reset(self) -> None:
        self.first_grad = self.extent = 0.0
        self.start_loss = self.last_loss = self.best_loss = math.inf
        self.last_grad = self.best_grad = math.inf
        self.idle = self.on_tail = self.batch_steps = 0

    def start(self, objective: Objective) -> bool:
        """Return whether the objective is new, or the parameters were moved, since the last run."""
        loss, grad = _in_user_units(objective)
        self.first_grad = self.first_grad or grad
        self.extent = max(self.extent, objective.extent)
        self.batch_steps = max(self.batch_steps - 1, 0)
        # Sums on a GPU differ from call to call in their last digits.
        change = abs(loss - self.last_loss)
        same_loss = change <= objective.resolution / objective.space.metric.loss_scale
        if changed := not (same_loss and grad <= 4 * self.last_grad):
            # A change that is slight beside the last step's progress is only drift.
            if change > abs(self.start_loss - self.last_loss) / 100:
                self.batch_steps = _BATCH_STEPS
            self.restart(objective)
        self.start_loss = loss
        return changed

    def restart(self, objective: Objective) -> None:
        """Measure progress from the present point."""
        self.last_loss, self.last_grad = self.best_loss, self.best_grad = _in_user_units(objective)
        self.idle = self.on_tail = 0

    def note_failure(self, iterations: int) -> bool:
        """Count a failed search as so many idle iterations. Return whether patience is left."""
        if iterations:
            self.idle, self.on_tail = self.idle + iterations, 0
        return not iterations or self.idle < PATIENCE

    def note_drift(self, objective: Objective) -> None:
        """The loss at this point has changed by itself."""
        self.last_loss, self.last_grad = _in_user_units(objective)
        self.best_loss = self.last_loss

    def met(self, objective: Objective, limits: Limits) -> Status | None:
        is_flat = _in_user_units(objective)[1] <= limits.grad_goal
        return Status.GRADIENT_TOLERANCE if is_flat else None

    def check(self, objective: Objective, pair: Pair, limits: Limits) -> Status | None:
        """Record an accepted step, and return the tolerance that it meets, if any."""
        loss, grad = _in_user_units(objective)
        change, flatter = abs(loss - self.last_loss), grad < CLEARLY_LOWER * self.best_grad
        # The user's tolerance is pursued until a probability rounds to 1, and spoils the gradient.
        if self._is_on_tail(loss, grad) and (not limits.grad_goal or loss <= objective.eps):
            self.idle, self.on_tail = 0, self.on_tail + 1
        else:
            advances = (flatter or loss < self.best_loss) and not pair.held_back
            self.idle, self.on_tail = 0 if advances else self.idle + 1, 0
        self.last_loss, self.last_grad, self.best_loss = loss, grad, min(self.best_loss, loss)
        self.best_grad = grad if flatter else self.best_grad
        self.extent = max(self.extent, objective.extent)
        tolerance = limits.tolerance_change or 0
        slight = Status.CHANGE_TOLERANCE if min(change, pair.size) < tolerance else None
        return self.met(objective, limits) or slight

    def is_stalled(self, objective: Objective, pair: Pair, limits: Limits) -> bool:
        # A small gradient is not enough: after a wild start, it is small far from the minimum.
        flat = not limits.grad_goal and self.last_grad <= objective.space.eps * self.first_grad
        settled = self.is_settled(objective, pair)
        if self.idle < PATIENCE or settled:
            return settled and (flat or self.idle >= 2)
        # Under heavy rounding a new low is mostly luck, and a true descent takes longer to beat it.
        return self.idle >= 4 * PATIENCE or objective.noise <= 100 * objective.resolution

    @property
    def has_vanished(self) -> bool:
        return self.on_tail >= _TAIL_ITERATIONS

    def is_settled(self, objective: Objective, pair: Pair) -> bool:
        """Whether the move was below the rounding of the largest parameter."""
        return pair.size <= objective.space.eps * self.extent

    def is_rounding(self, objective: Objective, pair: Pair) -> bool:
        """Whether the move was too slight for its y to say anything about curvature."""
        slight = pair.size <= 10 * objective.space.eps * self.extent
        return slight and pair.promise <= objective.noise

    def _is_on_tail(self, loss: float, grad: float) -> bool:
        """Whether the loss falls toward 0 for ever, as cross-entropy does on separable data.

        There the gradient is as small as the loss. Near a minimum, it is like its square root.
        """
        falls = 0 <= loss <= min(_TAIL, 0.9 * self.last_loss) and grad <= 1e-3 * self.first_grad
        return falls and (grad * self.extent <= 100 * loss or not loss)


def _in_user_units(objective: Objective) -> tuple[float, float]:
    point, unit = objective.point, objective.space.metric.loss_scale
    return point.loss / unit, point.grad_norm / unit
