"""The loop."""

from collections.abc import Callable

from torch_lbfgs.search.base import Failure, Search
from torch_lbfgs.solver.diagnosis import Watch, diagnose, is_random
from torch_lbfgs.solver.result import Result, Status
from torch_lbfgs.solver.stopping import Limits, Monitor
from torch_lbfgs.space.objective import Objective
from torch_lbfgs.space.point import Pair
from torch_lbfgs.space.stateful import Stateful

# Curvature is kept when the objective changes, unless it proves this many times too high.
# Updates mend a model that is too flat at once, but one that is too stiff only slowly.
_STALE = 1e3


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
        objective, n_iter, watch = self.objective, 0, Watch(self.objective, self.monitor)
        self.fault = None
        self._keep_in_range(fresh=not self.monitor.first_grad)
        changed = self.monitor.has_changed(objective)
        status = self.monitor.start(objective, limits)
        try:
            while status is None and n_iter < limits.max_iter and objective.calls_left:
                outcome = self._advance()
                if isinstance(outcome, Status):
                    status = outcome
                    break
                n_iter += 1
                self._learn(outcome, after_change=changed and n_iter == 1)
                status = self.monitor.check(objective, outcome, limits)
                status = status or watch.inspect(outcome)
                self.fault = self.fault or watch.fault
                if observe(self._result(n_iter, Status.RUNNING, limits)):
                    status = status or Status.CALLBACK
                if status is None:
                    self._keep_in_range(fresh=False)
        finally:  # also when the closure raises, or on Ctrl-C
            objective.restore()
        spent = Status.MAX_ITER if n_iter >= limits.max_iter else Status.MAX_EVAL
        return self._result(n_iter, status or spent, limits)

    def _learn(self, pair: Pair, after_change: bool) -> None:
        if self.monitor.is_rounding(self.objective, pair):
            return
        if after_change and pair.predicted > _STALE * abs(pair.sy):
            self.model.reset()
        self.model.update(pair)

    def _keep_in_range(self, fresh: bool) -> None:
        if self.objective.rescale(fresh) and not fresh:
            self.model.reset()
            self.search.reset()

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

    def _explain(self, first: Failure, second: Failure) -> Status:
        objective = self.objective
        status = diagnose(first, objective.noise) if first.trials else Status.PRECISION_LIMIT
        if status is Status.PRECISION_LIMIT:
            status = diagnose(second, objective.noise)
        if status is Status.WRONG_GRADIENT:
            if self.monitor.nearly_flat(objective):
                status = Status.PRECISION_LIMIT  # what is left of the gradient is rounding error
            elif objective.closure_moved_trial():
                status = Status.NOT_SMOOTH
        if not objective.calls_left and status is not Status.WRONG_GRADIENT:
            return Status.MAX_EVAL  # the search was cut short, and may yet succeed
        if status in (Status.WRONG_GRADIENT, Status.NOT_FINITE):
            self.fault = status
        return status

    def _result(self, n_iter: int, status: Status, limits: Limits) -> Result:
        objective, point = self.objective, self.objective.point
        return Result(
            loss=objective.user_loss(point),
            grad_norm=point.grad_norm / objective.space.unit,
            n_iter=n_iter,
            n_eval=objective.closure.calls,
            status=status,
            converged=self.monitor.converged(status, objective, limits),
            n_hvp=objective.closure.products,
        )
