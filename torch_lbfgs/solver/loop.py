"""The loop: search, commit, update the model, test for a stop."""

from collections.abc import Callable, Mapping
from typing import Any

from torch_lbfgs.objective.objective import Objective
from torch_lbfgs.objective.point import Pair
from torch_lbfgs.search.base import Search
from torch_lbfgs.search.initial_step import SearchOptions
from torch_lbfgs.solver.progress import Progress
from torch_lbfgs.solver.recovery import Phase, Recovery
from torch_lbfgs.solver.result import Result, Status
from torch_lbfgs.solver.resumable import Resumable
from torch_lbfgs.solver.stopping import Limits, StoppingTests
from torch_lbfgs.storage.stateful import keys

_KEPT = "run.validation."


class Solver(Resumable):
    """The textbook's iteration. All that the textbook assumes away is left to ``Recovery``."""

    saved = keys("model", "search", monitor="recovery")

    def __init__(self, objective: Objective, search: Search) -> None:
        self.objective, self.search, self.model = objective, search, search.model
        self.space, self.stopping = objective.space, StoppingTests()
        self.recovery = Recovery(objective, search, self.stopping)
        self.progress = Progress(self.recovery)
        self.status: Status | None = None  # why the run must stop, once it must
        self.kept: dict[str, Any] = {}  # what a validated run adds to a checkpoint

    def begin(self, limits: Limits, may_resume: bool = False) -> None:
        """Take up the objective, which has just been started."""
        changed, self.status = self.recovery.begin(limits), None
        self.progress.begin(resumes=may_resume and not changed)

    def begin_again(self, limits: Limits, max_eval: float) -> None:
        """Go on with the same curvature, after the parameters or the closure have changed."""
        loss = (closure := self.objective.closure)()
        self.objective.start(closure, loss, max(max_eval, closure.cost))
        self.begin(limits)

    def run(self, limits: Limits, report: Callable[[Result], None]) -> Status | None:
        """Say why it stopped, unless for the budget. ``report`` sees each point, and may raise."""
        objective, recovery, progress = self.objective, self.recovery, self.progress
        self.status = recovery.verify(self.stopping.met(objective, limits) or recovery.verdict)
        while not self.status and progress.n_iter < limits.max_iter and objective.calls_left:
            searching, status = recovery.phase is Phase.SEARCHING, None
            outcome = self.search.advance(objective) if searching else recovery.act()
            if pair := outcome if isinstance(outcome, Pair) else None:
                if recovery.admits(pair):
                    self.model.learn(pair)
                status = self.stopping.check(objective, pair, limits)
            recovery.review(outcome)
            self.status = recovery.verify(status or recovery.verdict)
            progress.commit(pair)
            if pair:
                report(self.result(Status.RUNNING))
        return self.status

    def end(self) -> None:
        """Leave the model at the accepted point, and let go of the user's closure and data."""
        self.objective.restore()
        self.objective.closure.gradients.release()
        self.objective.closure.returns.release()
        self.progress.close()
        self.objective.before_work, self.kept = None, {}
        del self.objective.closure

    def reset(self) -> None:
        self.recovery.reset()
        if self.progress.is_open:
            self.progress.commit()

    def configure(self, decays: list[float], sign: float, options: SearchOptions) -> None:
        self.objective.decay.rates, self.objective.sign = decays, sign
        self.search.initial_step.options = options

    def state(self, full_size: bool = False) -> dict[str, Any]:
        kept = {_KEPT + key: value for key, value in self.kept.items()}
        return super().state(full_size) | self.objective.state() | self.progress.state() | kept

    def load(self, state: Mapping[str, Any]) -> None:
        super().load(state)
        self.objective.load(state)
        self.progress.load(state)
        self.kept = {k.removeprefix(_KEPT): v for k, v in state.items() if k.startswith(_KEPT)}

    def result(self, status: Status) -> Result:
        objective, point = self.objective, self.objective.point
        return Result(
            loss=objective.user_loss(point),
            grad_norm=point.grad_norm / objective.space.metric.loss_scale,
            n_iter=self.progress.n_iter,
            n_eval=objective.closure.cost,
            status=status,
            converged=self.recovery.is_converged(status),
            n_hvp=objective.closure.products,
        )
