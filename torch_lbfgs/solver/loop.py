"""The loop."""

from collections.abc import Callable

from torch_lbfgs.search.base import Failure, Search
from torch_lbfgs.solver.diagnosis import diagnose, is_random
from torch_lbfgs.solver.result import Result, Status
from torch_lbfgs.solver.stopping import Limits, Monitor
from torch_lbfgs.space.objective import Objective
from torch_lbfgs.space.point import Pair
from torch_lbfgs.space.stateful import Stateful


class Solver(Stateful):
    """Search, commit, update the model, test for a stop.

    Attributes:
        fault: What the last run found wrong with the closure, if anything.
    """

    saved = ("model", "search", "monitor")

    def __init__(self, objective: Objective, search: Search) -> None:
        self.objective, self.search, self.model = objective, search, search.model
        self.monitor = Monitor()
        self.fault: Status | None = None

    def reset(self) -> None:
        for part in (self.model, self.search, self.monitor):
            part.reset()

    def run(self, limits: Limits, observe: Callable[[Result], bool]) -> Result:
        """Iterate from the objective's start. ``observe`` sees each point, and may stop the run."""
        objective, n_iter = self.objective, 0
        self.fault = None
        if objective.rescale():
            self.reset()
        status = self.monitor.start(objective, limits)
        try:
            while status is None and n_iter < limits.max_iter and objective.calls_left:
                outcome = self._advance()
                if isinstance(outcome, Status):
                    status = outcome
                    break
                n_iter += 1
                self.model.update(outcome)
                status = self.monitor.check(objective, outcome, limits)
                if observe(self._result(n_iter, Status.RUNNING, limits)):
                    status = status or Status.CALLBACK
        finally:  # also when the closure raises, or on Ctrl-C
            objective.restore()
        spent = Status.MAX_ITER if n_iter >= limits.max_iter else Status.MAX_EVAL
        return self._result(n_iter, status or spent, limits)

    def _advance(self) -> Pair | Status:
        """Move to a better point, or say why there is none."""
        objective = self.objective
        outcome = self.search.advance(objective)
        if isinstance(outcome, Pair):
            return outcome
        if is_random(objective, outcome):
            self.fault = Status.RANDOM_LOSS
            return self.fault
        loss, noise = objective.point.loss, objective.noise
        second = self.search.retry(objective)
        if isinstance(second, Failure):
            return self._explain(outcome, second)
        # Blame the model only if doing without it truly helped: at the limit of precision
        # every search fails, and the curvature is still worth having.
        if not outcome.trials or objective.point.loss < loss - noise:
            self.model.reset()
        return second

    def _explain(self, *failures: Failure) -> Status:
        objective = self.objective
        causes = [diagnose(failure, objective.noise) for failure in failures if failure.trials]
        status = next(
            (c for c in causes if c is not Status.PRECISION_LIMIT), Status.PRECISION_LIMIT
        )
        if status is Status.WRONG_GRADIENT and self.monitor.nearly_flat(objective):
            status = Status.PRECISION_LIMIT  # what is left of the gradient is rounding error
        if status is Status.WRONG_GRADIENT or (
            status is Status.NOT_FINITE and objective.calls_left
        ):
            self.fault = status
            return status
        return status if objective.calls_left else Status.MAX_EVAL

    def _result(self, n_iter: int, status: Status, limits: Limits) -> Result:
        objective, point = self.objective, self.objective.point
        return Result(
            loss=objective.user_loss(point),
            grad_norm=point.grad_norm / objective.space.unit,
            n_iter=n_iter,
            n_eval=objective.closure.calls,
            status=status,
            converged=self.monitor.converged(status, objective, limits),
        )
