"""Running a solver: the ``step`` and ``minimize`` that all optimizers share."""

import math
import warnings
from collections.abc import Callable
from typing import Any

import torch

from torch_lbfgs.optimizers.bounds import Bounds
from torch_lbfgs.optimizers.keeper import SolverKeeper
from torch_lbfgs.optimizers.options import COMMON_RULES, merge_groups
from torch_lbfgs.solver.loop import Solver
from torch_lbfgs.solver.progress import ProgressBar
from torch_lbfgs.solver.redraw import run_on_new_draws
from torch_lbfgs.solver.result import MESSAGES, Result, Status
from torch_lbfgs.solver.stopping import Limits
from torch_lbfgs.space.closure import Closure, SkippedBatch
from torch_lbfgs.space.randomness import FrozenDraw
from torch_lbfgs.space.ranks import Ranks, in_multi_rank_job, shard_group
from torch_lbfgs.space.samples import samples_of
from torch_lbfgs.space.shared_closure import SharedClosure

# Where ``minimize`` stops if given no budget, so that it ends on any loss.
_MINIMIZE_MAX_ITER = 15_000
# Calls that a step may make beyond its usual rate: enough for one hard search.
_SPARE_CALLS = 25
_NO_TRIAL = (
    "max_eval allows one closure call a step, which the starting point takes, so the parameters "
    "never move. For one iteration a step, pass max_iter=1 and leave max_eval as None."
)
_ALONE = (
    "This job has several ranks, and the optimizer has no process_group, so each rank searches by "
    "itself. Under DistributedDataParallel that can hang: use LBFGS with "
    "process_group=torch.distributed.group.WORLD. Ignore this if the ranks are meant to be apart."
)


class QuasiNewton(SolverKeeper):
    """The base of the public classes. A subclass names its options and builds its search."""

    @property
    def result(self) -> Result | None:
        """What the last ``step`` or ``minimize`` did, and why it stopped."""
        return self._memory.result

    def step(self, closure: Callable[..., Any] | None = None) -> Any:
        """Take up to ``max_iter`` iterations, and return the loss at their start.

        The closure computes the loss and returns it. It may call ``backward`` or set ``.grad``;
        if it does neither, the loss is differentiated for it. Gradients are cleared before each
        call. Afterwards the parameters, their ``.grad`` and ``result`` belong to the same point.
        """
        if closure is None and not any(group["lr"] for group in self.param_groups):
            return None  # how torch.distributed.checkpoint asks for the state to be created
        options = self._options()
        max_iter = options["max_iter"]
        usual = _SPARE_CALLS - _whole(-max_iter * self._calls_per_iteration(options))  # rounded up
        limits = Limits(
            max_iter,
            _whole(options["max_eval"] or usual),
            options["tolerance_grad"],
            options["tolerance_change"],
        )
        wrapped = self._prepare(closure, options)
        if limits.max_eval == 1 and max_iter:
            self._warn_once(_NO_TRIAL)
        self._run(wrapped, options, limits, None)
        return wrapped.first_loss

    def minimize(
        self,
        closure: Callable[..., Any],
        *,
        max_iter: int | None = None,
        max_eval: int | None = None,
        tolerance_grad: float | None = None,
        tolerance_change: float | None = None,
        callback: Callable[[Result], bool | None] | None = None,
        progress: bool = False,
    ) -> Result:
        """Iterate until the run converges, stalls or spends its budget.

        Args:
            closure: As for ``step``.
            max_iter, max_eval: The budget for this call; the constructor's are for ``step``
                alone. With neither, the limit is 15,000 iterations.
            tolerance_grad, tolerance_change: Replace the constructor's for this call.
            callback: Gets a ``Result`` at each accepted point, which the parameters then hold.
                It stops the run by returning True or raising ``StopIteration``.
            progress: Show a progress bar.
        """
        options = self._options()
        given = {
            "max_iter": max_iter,
            "max_eval": max_eval,
            "tolerance_grad": tolerance_grad,
            "tolerance_change": tolerance_change,
        }
        chosen = {name: value for name, value in given.items() if value is not None}
        merge_groups([chosen], chosen, COMMON_RULES)
        if callback is not None and not callable(callback):
            raise TypeError(f"callback must be a function of one Result, but is {callback!r}.")
        limits = Limits(
            chosen.get("max_iter", math.inf if max_eval else _MINIMIZE_MAX_ITER),
            _whole(max_eval or math.inf),
            chosen.get("tolerance_grad", options["tolerance_grad"]),
            chosen.get("tolerance_change", options["tolerance_change"]),
        )
        wrapped = self._prepare(closure, options)
        bar = ProgressBar(type(self).__name__, limits) if progress else None

        def watch(result: Result) -> bool:
            if bar:
                bar.show(result)
            if callback is None:
                return False
            try:
                with wrapped.modes(user=True), wrapped.callback_context():
                    return bool(callback(result))
            except StopIteration:
                return True

        self._opt_called = True  # or a scheduler would warn that no step came before its own
        try:
            result = self._run(wrapped, options, limits, watch)
            if bar:
                bar.show(result)
            return result
        finally:
            if bar:
                bar.close()

    def _calls_per_iteration(self, options: dict[str, Any]) -> float:
        """The rate from which ``step`` takes its default ``max_eval``."""
        return 1.25

    def _prepare(self, function: Any, options: dict[str, Any]) -> Closure:
        if samples_of(function) and not self._subsamples:
            raise ValueError(f"{self._name()} does not support subsample=True. Use LBFGS.")
        closure = self._wrap(function)
        self._drop_passing_name()
        closure.recover = self._memory.recover
        if options.get("freeze_random") and self._params:
            closure.draw = FrozenDraw(self._params[0].device)
        return closure

    def _wrap(self, closure: Callable[..., Any]) -> Closure:
        params = self._params
        group = shard_group(params) or self._memory.process_group
        if group is None or not params:
            return Closure(closure, params)
        return SharedClosure(closure, params, Ranks(group, params[0].device))

    @torch.compiler.disable
    def _run(
        self,
        closure: Closure,
        options: dict[str, Any],
        limits: Limits,
        watch: Callable[[Result], bool] | None,
    ) -> Result:
        if in_multi_rank_job() and not isinstance(closure, SharedClosure):
            self._warn_once(_ALONE)
        memory, counters = self._memory, self._counters()
        n_iter, n_eval = counters["n_iter"], counters["func_evals"]

        def observe(result: Result) -> bool:
            counters.update(n_iter=n_iter + result.n_iter, func_evals=n_eval + result.n_eval)
            return watch is not None and closure.agree(lambda: watch(result))

        fault = None
        is_step = watch is None
        with closure.modes(user=False):
            started = self._start(closure, options, limits, is_step and memory.damps)
            if isinstance(started, Solver):
                run = Solver.run if is_step else run_on_new_draws
                try:
                    result, fault = run(started, limits, observe), started.fault
                finally:
                    del started.objective.closure  # or the last batch and graph would stay alive
            else:
                result = started
        # DeepXDE's loop ends when the count rises by exactly 1, and never if it stands still.
        counters.update(n_iter=n_iter + max(result.n_iter, 1), func_evals=n_eval + result.n_eval)
        memory.result = result
        if fault:
            self._warn_once(MESSAGES[fault])
        return result

    def _start(
        self, closure: Closure, options: dict[str, Any], limits: Limits, damps: bool
    ) -> Solver | Result:
        """Make the first closure call. Return the solver, or the result if nothing can move."""
        groups, bounds = self.param_groups, Bounds(self.param_groups)
        try:
            with bounds.entered():
                loss = closure()
                # Which parameters take part is known only now that the closure has run.
                plan = self._plan(groups, options)
                if plan.is_empty:
                    return Result(loss.item(), 0.0, 0, 1, Status.SKIPPED)
                solver = self._solver_for(plan)
                plan.configure(solver, groups, options, damps)
                solver.objective.box = bounds.box(solver.objective.space, plan.active)
                solver.objective.start(closure, loss, limits.max_eval)
        except SkippedBatch:
            return Result(math.nan, math.nan, 0, 1, Status.SKIPPED)
        self._memory.plan, self._memory.solver = plan, solver
        return solver

    def _warn_once(self, message: str) -> None:
        if message not in self._memory.warned:
            self._memory.warned.add(message)
            warnings.warn(message, RuntimeWarning, stacklevel=1)


def _whole(calls: float) -> float:
    return calls if math.isinf(calls) else math.floor(calls)
