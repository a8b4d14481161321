"""The loop: search, commit, update the model, test for a stop."""

from collections.abc import Callable, Mapping
from typing import Any

from torch_lbfgs.objective.objective import Objective
from torch_lbfgs.objective.point import Pair
from torch_lbfgs.search.base import Search
from torch_lbfgs.search.pace import SearchOptions
from torch_lbfgs.solver.recovery import Phase, Recovery
from torch_lbfgs.solver.result import Result, Status
from torch_lbfgs.solver.resumable import Resumable
from torch_lbfgs.solver.stopping import Limits, StoppingTests
from torch_lbfgs.storage.stateful import keys


class Solver(Resumable):
    """The textbook's iteration. All that the textbook assumes away is left to ``Recovery``."""

    saved = keys("model", "search", monitor="recovery")
    last_step: tuple[float, float]  # its length and its gamma, for scripts to read

    def __init__(self, objective: Objective, search: Search) -> None:
        self.objective, self.search, self.model = objective, search, search.model
        self.space, self.stopping = objective.space, StoppingTests()
        self.recovery = Recovery(objective, search, self.stopping)

    def run(self, limits: Limits, callback: Callable[[Result], bool]) -> Result:
        """Iterate from the objective's start. ``callback`` sees each point, and may stop it."""
        objective, recovery, n_iter, stopped = self.objective, self.recovery, 0, False
        recovery.begin(limits)
        status = recovery.vouch(self.stopping.met(objective, limits) or recovery.verdict)
        try:
            while status is None and n_iter < limits.max_iter and objective.calls_left:
                searching = recovery.phase is Phase.SEARCHING
                outcome = self.search.advance(objective) if searching else recovery.act()
                if isinstance(outcome, Pair):
                    n_iter, self.last_step = n_iter + 1, (outcome.step, outcome.gamma)
                    if recovery.admits(outcome):
                        self.model.update(outcome)
                    status = self.stopping.check(objective, outcome, limits)
                    if stopped := callback(self._result(n_iter, Status.RUNNING)):
                        status = status or Status.CALLBACK
                recovery.review(outcome)
                status = status if stopped else recovery.vouch(status or recovery.verdict)
        finally:  # also when the closure raises, or on Ctrl-C
            objective.restore()
        spent = Status.MAX_ITER if n_iter >= limits.max_iter else Status.MAX_EVAL
        return self._result(n_iter, status or spent)

    def reset(self) -> None:
        self.recovery.reset()

    def configure(self, decays: list[float], sign: float, options: SearchOptions) -> None:
        self.objective.decay.rates, self.objective.sign = decays, sign
        self.search.pace.options = options

    def state(self, full_size: bool = False) -> dict[str, Any]:
        return super().state(full_size) | self.objective.state()

    def load(self, state: Mapping[str, Any]) -> None:
        super().load(state)
        self.objective.load(state)

    def _result(self, n_iter: int, status: Status) -> Result:
        objective, point = self.objective, self.objective.point
        return Result(
            loss=objective.user_loss(point),
            grad_norm=point.grad_norm / objective.space.loss_scale,
            n_iter=n_iter,
            n_eval=objective.closure.cost,
            status=status,
            converged=self.recovery.is_converged(status),
            n_hvp=objective.closure.products,
        )
