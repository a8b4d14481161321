"""What a run did, and why it stopped."""

from dataclasses import dataclass
from enum import Enum


class Status(Enum):
    """Why a run stopped. ``Result.message`` says what to do about it."""

    GRADIENT_TOLERANCE = "gradient_tolerance"
    CHANGE_TOLERANCE = "change_tolerance"
    PRECISION_LIMIT = "precision_limit"
    MAX_ITER = "max_iter"
    MAX_EVAL = "max_eval"
    CALLBACK = "callback"
    RUNNING = "running"
    SKIPPED = "skipped"
    NOT_SMOOTH = "not_smooth"
    NOT_FINITE = "not_finite"
    WRONG_GRADIENT = "wrong_gradient"
    RANDOM_LOSS = "random_loss"
    NOT_SOLVED = "not_solved"
    FINISHED = "finished"
    VALIDATION = "validation"


MESSAGES = {
    Status.GRADIENT_TOLERANCE: "Converged: the gradient is within tolerance.",
    Status.CHANGE_TOLERANCE: (
        "The last step changed the loss or the parameters by less than tolerance_change. "
        "Lower it, or leave it None, to go on."
    ),
    Status.PRECISION_LIMIT: (
        "No further progress: floating-point precision hides it, or only ever larger weights would "
        "bring a trace more. This may not be a minimum. To go on, turn off autocast and the flags "
        "allow_tf32 in torch.backends, use float64, centre and scale the inputs, or remove any "
        "large constant from the loss."
    ),
    Status.MAX_ITER: "Reached max_iter. Call again, or raise it, to go on.",
    Status.MAX_EVAL: "Reached max_eval closure calls. Call again, or raise it, to go on.",
    Status.CALLBACK: "The callback stopped the run. Call again to go on.",
    Status.RUNNING: "The run is in progress, or an exception has cut it short.",
    Status.SKIPPED: (
        "Nothing was updated: every parameter is frozen or has lr=0, or the batch was skipped."
    ),
    Status.NOT_SMOOTH: (
        "Stopped at a kink in the loss, as ReLU, abs, max and clamping make. The best point is "
        "kept. To go on, use a smooth form such as softplus, GELU or Huber, and give LBFGS bounds "
        "in place of clamping parameters in the closure. TF32 and autocast make false kinks."
    ),
    Status.NOT_FINITE: (
        "The loss or its gradient is NaN or infinite at even the shortest step, and the best point "
        "is kept. Look for a log, sqrt or division at the edge of its domain, or a loss with no "
        "lower limit."
    ),
    Status.WRONG_GRADIENT: (
        "The gradient does not match the loss, and the best point is kept. Look for gradient "
        "clipping, a detached term, a parameter that passes through .item() or torch.tensor, or a "
        "closure that returns another loss than it differentiates."
    ),
    Status.VALIDATION: "The validation score has stopped falling, and the best weights are kept.",
    Status.FINISHED: "The march has reached the last time.",
    Status.NOT_SOLVED: (
        "The loss falls no further, but the terms are not solved on fresh points. See "
        "closure.report(). Look for terms that contradict each other or a tolerance that is too "
        "loose, scale the network with Field, or use more points or a larger network."
    ),
    Status.RANDOM_LOSS: (
        "The loss is random: the closure gave two values at the same point. The best point is "
        "kept. Pass freeze_random=True, which repeats torch's random numbers within a step. "
        "Or turn dropout off with model.eval(), and draw samples or batches outside the closure."
    ),
}


@dataclass(frozen=True)
class Result:
    """The outcome of one ``step`` or ``minimize``.

    Attributes:
        loss: The loss at the parameters as they now stand, weight decay included.
        grad_norm: The largest magnitude in its gradient.
        n_iter: Accepted iterations in this call.
        n_eval: Closure calls in this call.
        status: Why it stopped.
        converged: Whether it met a tolerance. If none was given for the gradient, it also counts
            when rounding stops a run at a point from which a Newton step would gain nothing.
            With ``collocation``, every term must also be solved on fresh points.
        n_hvp: Hessian-vector products. Those by finite differences count in ``n_eval`` too.
        validation: With ``validate``, the lowest score so far. A run ends at those weights.
        best_iter: The iteration that gave that score, or 0 if none has improved on the start.
    """

    loss: float
    grad_norm: float
    n_iter: int
    n_eval: int
    status: Status
    converged: bool = False
    n_hvp: int = 0
    validation: float | None = None
    best_iter: int = 0

    @property
    def message(self) -> str:
        """Why the run stopped, and what to do next."""
        if self.converged and self.status is Status.PRECISION_LIMIT:
            return "Converged to the limit of floating-point precision."
        if self.status is Status.VALIDATION and not self.best_iter:
            return "No iteration has validated better than the starting weights, so they are kept."
        return MESSAGES[self.status]

    def __str__(self) -> str:
        score = "" if self.validation is None else f"validation {self.validation:.6g}, "
        return (
            f"{score}loss {self.loss:.6g}, gradient {self.grad_norm:.2g} after {self.n_iter} "
            f"iterations and {self.n_eval} closure calls. {self.message}"
        )
