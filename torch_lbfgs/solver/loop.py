"""The loop."""

from collections.abc import Callable, Mapping
from typing import Any

from torch_lbfgs.objective.objective import Objective
from torch_lbfgs.objective.point import Pair
from torch_lbfgs.search.base import Failure, Search, SearchOptions
from torch_lbfgs.solver.diagnosis import FaultDetector, Repeats, diagnose
from torch_lbfgs.solver.escape import escape
from torch_lbfgs.solver.result import Result, Status
from torch_lbfgs.solver.resumable import Resumable
from torch_lbfgs.solver.stopping import Limits, StoppingTests
from torch_lbfgs.storage.stateful import keys

# Curvature is kept when the objective changes, unless it proves this many times too high.
# Updates correct a model that is too flat at once, but one that is too stiff only slowly.
_STALE = 1e3
_FAULTS = (Status.WRONG_GRADIENT, Status.NOT_FINITE, Status.RANDOM_LOSS)


class Solver(Resumable):
    """Search, commit, update the model, test for a stop.

    Attributes:
        fault: What the last run found wrong with the closure, if anything.
    """

    saved = keys("model", "search", monitor="stopping")

    def __init__(self, objective: Objective, search: Search) -> None:
        self.objective, self.search, self.model = objective, search, search.model
        self.space = objective.space
        self.stopping = StoppingTests()
        self.fault: Status | None = None

    def reset(self) -> None:
        for part in (self.model, self.search, self.stopping):
            part.reset()
        self.objective.space.scales = None

    def configure(self, decays: list[float], sign: float, options: SearchOptions) -> None:
        self.objective.decay.rates, self.objective.sign = decays, sign
        self.search.options = options

    def state(self, full_size: bool = False) -> dict[str, Any]:
        return super().state(full_size) | self.objective.state()

    def load(self, state: Mapping[str, Any]) -> None:
        super().load(state)
        self.objective.load(state)

    def run(self, limits: Limits, callback: Callable[[Result], bool]) -> Result:
        """Iterate from the objective's start. ``callback`` sees each point, and may stop it."""
        objective, stopping, n_iter = self.objective, self.stopping, 0
        faults, repeats = FaultDetector(objective, stopping), Repeats(objective)
        self._keep_in_range(fresh=not stopping.first_grad)
        if not stopping.first_grad:
            objective.set_scales(self.model.first_scales(objective.point))
        changed = stopping.has_changed(objective)
        status = stopping.start(objective, limits)
        self.search.begin(changed, on_batches=stopping.batch_steps > 0)
        try:
            while status is None and n_iter < limits.max_iter and objective.calls_left:
                outcome = self._escape() if stopping.stall else self._advance(repeats)
                if not isinstance(outcome, Pair):
                    status = outcome
                    continue
                n_iter += 1
                self._learn(outcome, after_change=changed and n_iter == 1)
                status = stopping.check(objective, outcome, limits) or faults.inspect(outcome)
                if callback(self._result(n_iter, Status.RUNNING, limits)):
                    status = status or Status.CALLBACK
                if status is None:
                    self._keep_in_range(fresh=False)
        finally:  # also when the closure raises, or on Ctrl-C
            objective.restore()
        self.fault = status if status in _FAULTS else faults.fault
        spent = Status.MAX_ITER if n_iter >= limits.max_iter else Status.MAX_EVAL
        return self._result(n_iter, status or spent, limits)

    def _learn(self, pair: Pair, after_change: bool) -> None:
        if self.stopping.is_rounding(self.objective, pair):
            return
        if after_change and pair.predicted > _STALE * abs(pair.sy):
            self.model.reset()
        self.model.update(pair)

    def _keep_in_range(self, fresh: bool) -> None:
        if self.objective.rescale(fresh) and not fresh:
            self.model.reset()
            self.search.reset()

    def _advance(self, repeats: Repeats) -> Pair | Status | None:
        """Move to a better point, or say why there is none. None asks for another turn."""
        objective, calls = self.objective, self.objective.closure.calls
        outcome = self.search.advance(objective)
        if isinstance(outcome, Pair):
            return outcome
        drifted = repeats.test(outcome)
        if isinstance(drifted, Status):
            return drifted
        if drifted:
            self.stopping.note_drift(objective)
            self.model.note_drift()
            self.search.line.forget_search()
            return None
        loss, noise = objective.point.loss, objective.noise
        second = self.search.retry(objective)
        if isinstance(second, Failure):
            cause = self._explain(outcome, second)
            if cause is Status.NOT_FINITE and objective.calls_left:
                return cause
            if objective.calls_left or cause is Status.WRONG_GRADIENT:
                self.stopping.note_stall(cause)
            else:  # the search was cut short, and may yet succeed
                self.stopping.note_fruitless(objective.closure.calls - calls)
            return None
        # Blame the model only if doing without it truly helped: at the limit of precision
        # every search fails, and the curvature is still worth having.
        if not outcome.trials or objective.point.loss < loss - noise:
            self.model.reset()
        return second

    def _escape(self) -> Pair | Status | None:
        pair = escape(self.objective, self.search, self.stopping)
        return pair or (self.stopping.stall if self.stopping.ended else Status.MAX_EVAL)

    def _explain(self, first: Failure, second: Failure) -> Status:
        objective = self.objective
        status = diagnose(first, objective.noise) if first.trials else Status.PRECISION_LIMIT
        if status is Status.PRECISION_LIMIT:
            status = diagnose(second, objective.noise)
        if status is Status.WRONG_GRADIENT and objective.closure_moved_trial():
            return Status.NOT_SMOOTH
        return status

    def _result(self, n_iter: int, status: Status, limits: Limits) -> Result:
        objective, point = self.objective, self.objective.point
        return Result(
            loss=objective.user_loss(point),
            grad_norm=point.grad_norm / objective.space.loss_scale,
            n_iter=n_iter,
            n_eval=objective.closure.cost,
            status=status,
            converged=self.stopping.converged(status, limits),
            n_hvp=objective.closure.products,
        )
