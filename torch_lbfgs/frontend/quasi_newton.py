"""Running the shared loop on a single problem."""

import math
from collections.abc import Callable
from typing import Any

import torch

from torch_lbfgs.closures.changing import Adaptive
from torch_lbfgs.closures.closure import Closure, SkippedBatch
from torch_lbfgs.closures.shared import SharedClosure
from torch_lbfgs.distributed.ranks import in_multi_rank_job
from torch_lbfgs.frontend.bounds import Bounds
from torch_lbfgs.frontend.plan import Plan
from torch_lbfgs.frontend.stepping import Stepping
from torch_lbfgs.objective.objective import Objective
from torch_lbfgs.search.base import Search
from torch_lbfgs.solver.loop import Solver
from torch_lbfgs.solver.progress import ProgressBar
from torch_lbfgs.solver.result import MESSAGES, Result, Status
from torch_lbfgs.solver.rounds import make_changes, redraw_if_random, run_in_rounds
from torch_lbfgs.solver.stopping import Limits

_ALONE = (
    "This job has several ranks, and the optimizer has no process_group, so each rank searches by "
    "itself. Under DistributedDataParallel that can hang: use LBFGS with "
    "process_group=torch.distributed.group.WORLD. If the ranks are meant to be apart, call "
    "warnings.filterwarnings('ignore', 'This job has several ranks')."
)


class QuasiNewton(Stepping[Solver, Result]):
    """The base for a single problem. A subclass names its options and builds its search."""

    _adapts_every = 40

    def _build(self, objective: Objective, options: dict[str, Any]) -> Search:
        """Return the search, holding its curvature model."""
        raise NotImplementedError

    def _publish(self, result: Result, options: dict[str, Any]) -> None:
        """Put in ``state`` whatever else scripts read there."""

    def _make_solver(self, plan: Plan) -> Solver:
        objective = Objective(plan.parameters())
        self._check(objective.space, plan.method)
        return Solver(objective, self._build(objective, plan.method))

    def _progress_bar(self, limits: Limits, function: Any) -> ProgressBar:
        note = function.summary if isinstance(function, Adaptive) else str
        return ProgressBar(type(self).__name__, limits, note)

    @torch.compiler.disable
    def _run(
        self,
        closure: Closure,
        options: dict[str, Any],
        limits: Limits,
        callback: Callable[[Result], bool] | None,
    ) -> Result:
        if in_multi_rank_job() and not isinstance(closure, SharedClosure):
            self._warn_once(_ALONE)
        run_state, counters = self._run_state, self._counters()
        n_iter, n_eval = counters["n_iter"], counters["func_evals"]

        def count_and_report(result: Result) -> bool:
            counters.update(n_iter=n_iter + result.n_iter, func_evals=n_eval + result.n_eval)
            return callback is not None and closure.agree(lambda: callback(result))

        notices = []
        is_step = callback is None
        with closure.modes(user=False):
            # An adaptive closure changes between steps, but is no mini-batch.
            started = self._start(closure, options, limits, is_step and not closure.changes)
            if isinstance(started, Solver):
                try:
                    if not is_step:
                        redraw_if_random(closure)
                        closure.has_callback = closure.agree(lambda: closure.has_callback)
                    result = run_in_rounds(started, limits, count_and_report)
                finally:
                    del started.objective.closure  # or the last batch and graph would stay alive
                    closure.returns.release()
                fault = started.recovery.fault
                notices = [started.search.notice, MESSAGES[fault] if fault else ""]
            else:
                result = started
        # DeepXDE's loop ends when the count rises by exactly 1, and never if it stands still.
        counters.update(n_iter=n_iter + max(result.n_iter, 1), func_evals=n_eval + result.n_eval)
        run_state.result = result
        self._publish(result, options)
        for notice in filter(None, notices):
            self._warn_once(notice)
        return result

    def _start(
        self, closure: Closure, options: dict[str, Any], limits: Limits, may_be_batch: bool
    ) -> Solver | Result:
        """Make the first closure call. Return the solver, or the result if nothing can move."""
        groups, bounds = self.param_groups, Bounds(self.param_groups)
        closure.setting = closure.setting._replace(within_bounds=bounds.entered)
        try:
            with bounds.entered():
                make_changes(closure, limits.max_eval)
                loss = closure()
                # Which parameters take part is known only now that the closure has run.
                plan = self._plan(groups, options)
                if plan.is_empty:
                    return Result(loss.item(), 0.0, 0, closure.cost, Status.SKIPPED)
                solver = self._solver_for(plan)
                plan.configure(solver, groups, options, may_be_batch)
                solver.objective.box = bounds.box(solver.objective.space, plan.active)
                solver.objective.start(closure, loss, limits.max_eval)
        except SkippedBatch:
            return Result(math.nan, math.nan, 0, 1, Status.SKIPPED)
        self._run_state.plan, self._run_state.solver = plan, solver
        return solver
