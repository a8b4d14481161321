"""Running the shared loop on a single problem."""

import math
from dataclasses import replace
from typing import Any

import torch

from torch_lbfgs.closures.closure import Closure, SkippedBatch
from torch_lbfgs.distributed.ranks import in_multi_rank_job
from torch_lbfgs.frontend.bounds import Bounds
from torch_lbfgs.frontend.concluding import EndsTogether
from torch_lbfgs.frontend.plan import Plan
from torch_lbfgs.objective.objective import Objective
from torch_lbfgs.search.base import Search
from torch_lbfgs.solver.bar import ProgressBar
from torch_lbfgs.solver.ending import final_result
from torch_lbfgs.solver.loop import Solver
from torch_lbfgs.solver.result import MESSAGES, Result, Status
from torch_lbfgs.solver.rounds import Rounds
from torch_lbfgs.solver.stopping import Limits
from torch_lbfgs.solver.validated import ValidatedRun
from torch_lbfgs.solver.validation import Validation, validation_for
from torch_lbfgs.solver.watching import Observers, WatchedRun

_ALONE = (
    "This job has several ranks, and the optimizer has no process_group, so each rank searches by "
    "itself. Under DistributedDataParallel that can hang: use LBFGS with "
    "process_group=torch.distributed.group.WORLD. If the ranks are meant to be apart, call "
    "warnings.filterwarnings('ignore', 'This job has several ranks')."
)


class QuasiNewton(EndsTogether):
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

    def _progress_bar(self, limits: Limits, closure: Closure) -> ProgressBar:
        return ProgressBar(type(self).__name__, limits, closure.source.summary)

    @torch.compiler.disable
    def _run(
        self,
        closure: Closure,
        options: dict[str, Any],
        limits: Limits,
        observers: Observers[Result] | None,
    ) -> Result:
        if in_multi_rank_job() and not closure.context.ranks:
            self._warn_once(_ALONE)
        counters = self._counters()
        n_iter, n_eval = counters["n_iter"], counters["func_evals"]

        def count(result: Result) -> None:
            counters.update(n_iter=n_iter + result.n_iter, func_evals=n_eval + result.n_eval)

        def record(result: Result) -> None:
            count(result)
            self._run_state.result = result
            self._publish(result, options)

        rounds = Rounds(closure, self._adapts_every, redraws=observers is not None)
        solver, notices, validation = None, [], None
        if observers:
            validation = validation_for(closure, observers.validate)
        if validation and limits.max_eval > 1:  # a call is kept for the loss at the best weights
            limits = replace(limits, max_eval=limits.max_eval - 1)
        with closure.own_code():
            try:
                started = self._start(closure, rounds, options, limits, not observers, validation)
                result = started
                if isinstance(started, Solver):
                    (solver := started).begin(limits, may_resume=True)
                    if observers is None:
                        reason = rounds.run(solver, limits, count)
                    elif validation:
                        run = ValidatedRun(solver, observers, count, validation)
                        reason = run.run(rounds, limits)
                    else:
                        reason = WatchedRun(solver, observers, count).run(rounds, limits)
                    result, fault = final_result(solver, reason, limits)
                    result = validation.best.noted_in(result) if validation else result
                    notices = [solver.search.notice, MESSAGES[fault] if fault else ""]
                    solver.end()
                assert isinstance(result, Result)
                record(result)
                # DeepXDE's loop ends when the count rises by exactly 1, and never if it stays.
                counters["n_iter"] += not result.n_iter
            except BaseException as error:
                if solver and solver.progress.is_open:
                    solver.progress.roll_back()
                    record(solver.result(Status.RUNNING))
                if solver and hasattr(solver.objective, "closure"):
                    solver.end()
                    if validation and (last := self._run_state.result):
                        record(validation.abandon(last))
                self._conclude(closure, solver, error)
                raise
            self._conclude(closure, solver, None)
        for notice in filter(None, notices):
            self._warn_once(notice)
        return result

    def _start(
        self,
        closure: Closure,
        rounds: Rounds,
        options: dict[str, Any],
        limits: Limits,
        is_step: bool,
        validation: Validation | None,
    ) -> Solver | Result:
        """Make the first closure call. Return the solver, or the result if nothing can move."""
        groups, bounds, old = self.param_groups, Bounds(self.param_groups), self._run_state.solver
        if old and closure.draw and not is_step:
            closure.draw.load(old.progress.draw)
        try:
            with bounds.entered():
                units = closure.units(limits.max_eval)
                has_changed = rounds.revise_closure(limits.max_eval - closure.cost).differs
                loss = validation.first_call() if validation else closure()
                # Which parameters take part is known only now that the closure has run.
                plan = self._plan(groups, options)
                if plan.is_empty:
                    return Result(loss.item(), 0.0, 0, closure.cost, Status.SKIPPED)
                solver = self._solver_for(plan)
                if solver.objective.parameters.set_units(units):
                    solver.reset()
                # A closure that revises itself changes between steps, but is no mini-batch.
                plan.configure(solver, groups, options, is_step and not closure.source.revisable)
                solver.objective.box = bounds.box(solver.objective.space, plan.active)
                solver.objective.start(closure, loss, limits.max_eval)
        except SkippedBatch:
            return Result(math.nan, math.nan, 0, 1, Status.SKIPPED)
        self._run_state.plan, self._run_state.solver = plan, solver
        solver.progress.n_iter = 0
        solver.kept = solver.kept if validation else {}
        if has_changed:  # so a checkpoint's run cannot be resumed
            solver.progress.close()
        return solver
