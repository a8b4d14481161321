"""What all the optimizers share: ``step``, ``minimize``, groups and checkpoints."""

import math
import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, ClassVar

import torch
from torch import Tensor
from torch.optim.optimizer import Optimizer, ParamsT

from torch_lbfgs.optimizers import checkpoint
from torch_lbfgs.optimizers.options import COMMON_RULES, Rule, check_spelling, merge_groups
from torch_lbfgs.optimizers.plan import Plan
from torch_lbfgs.search.base import Search
from torch_lbfgs.solver.loop import Solver
from torch_lbfgs.solver.progress import ProgressBar
from torch_lbfgs.solver.result import MESSAGES, Result, Status
from torch_lbfgs.solver.stopping import Limits
from torch_lbfgs.space.closure import Closure, SkippedBatch
from torch_lbfgs.space.objective import Objective
from torch_lbfgs.space.parameters import check_supported
from torch_lbfgs.space.ranks import Ranks, in_multi_rank_job, shard_group
from torch_lbfgs.space.shared_closure import SharedClosure
from torch_lbfgs.space.vectors import Space

# Where ``minimize`` stops if given no budget, so that it ends on any loss.
_MINIMIZE_MAX_ITER = 15_000
# Calls that a step may make beyond its usual rate: enough for one hard search.
_SPARE_CALLS = 25
_ALONE = (
    "This job has several ranks, and the optimizer has no process_group, so each rank searches by "
    "itself. Under DistributedDataParallel that can hang: use LBFGS with "
    "process_group=torch.distributed.group.WORLD. Ignore this if the ranks are meant to be apart."
)


@dataclass
class _Memory:
    """All that changes outside ``state``. Being one object, Lightning's wrapper shares it."""

    solver: Solver | None = None
    plan: Plan | None = None
    result: Result | None = None
    warned: set[str] = field(default_factory=set)
    process_group: "torch.distributed.ProcessGroup | None" = None


class QuasiNewton(Optimizer):
    """The base of the public classes. A subclass names its options and builds its search."""

    # The options that shape the method. Changing one between steps starts it afresh.
    _method_rules: ClassVar[Mapping[str, Rule]] = {}

    _distributed: ClassVar[bool] = False

    def __init__(self, params: ParamsT, defaults: dict[str, Any], structure: Any = None) -> None:
        self._memory = _Memory()
        self._structure = structure  # indices that describe the Hessian, kept out of the groups
        merge_groups([defaults], defaults, {**COMMON_RULES, **self._method_rules})
        Optimizer.__init__(self, params, defaults)
        if not self._params:
            raise ValueError("The optimizer was given no parameters.")
        self._counters()

    def _build(self, objective: Objective, options: dict[str, Any]) -> Search:
        """Return the search, holding its curvature model."""
        raise NotImplementedError

    def _check(self, space: Space, options: dict[str, Any]) -> None:
        """Refuse options that clash or cannot fit, before anything is allocated."""

    def _calls_per_iteration(self, options: dict[str, Any]) -> float:
        """The rate from which ``step`` takes its default ``max_eval``."""
        return 1.25

    @property
    def result(self) -> Result | None:
        """What the last ``step`` or ``minimize`` did, and why it stopped."""
        return self._memory.result

    @property
    def _params(self) -> list[Tensor]:  # named as in torch.optim.LBFGS: scripts read it
        return [param for group in self.param_groups for param in group["params"]]

    def step(self, closure: Callable[..., Any]) -> Any:  # type: ignore[override]
        """Take up to ``max_iter`` iterations, and return the loss at their start.

        The closure computes the loss and returns it. It may call ``backward`` or set ``.grad``;
        if it does neither, the loss is differentiated for it. Gradients are cleared before each
        call. Afterwards the parameters, their ``.grad`` and ``result`` belong to the same point.
        """
        if closure is None and not any(group["lr"] for group in self.param_groups):
            return None  # how torch.distributed.checkpoint asks for the state to be created
        options = self._options()
        max_iter = options["max_iter"]
        room = math.ceil(max_iter * self._calls_per_iteration(options)) + _SPARE_CALLS
        limits = Limits(
            max_iter,
            options["max_eval"] or room,
            options["tolerance_grad"],
            options["tolerance_change"],
        )
        wrapped = self._wrap(closure)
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
            max_eval or math.inf,
            chosen.get("tolerance_grad", options["tolerance_grad"]),
            chosen.get("tolerance_change", options["tolerance_change"]),
        )
        wrapped = self._wrap(closure)
        bar = ProgressBar(type(self).__name__, limits) if progress else None

        def watch(result: Result) -> bool:
            if bar:
                bar.show(result)
            if callback is None:
                return False
            try:
                with wrapped.modes(user=True):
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

    def reset(self) -> None:
        """Forget the curvature. The parameters and the cumulative counts stay."""
        if self._memory.solver:
            self._memory.solver.reset()

    def add_param_group(self, param_group: dict[str, Any]) -> None:
        """Add a group. The curvature is forgotten, since the vector that it described has grown."""
        check_spelling(param_group, self.defaults)
        Optimizer.add_param_group(self, param_group)
        try:
            check_supported(self._params)
            if shard_group(self._params) and not self._distributed:
                raise ValueError(f"{self._name()} does not support sharded parameters. Use LBFGS.")
            plan = self._plan(self.param_groups, self._options())
            plan.check_bounds(self.param_groups)
            self._check(plan.parameters().space, plan.method)
        except Exception:
            self.param_groups.pop()
            raise

    def state_dict(self) -> dict[str, Any]:
        """Return a copy of the state, which loads with ``weights_only=True``."""
        plan, solver = self._current()
        return checkpoint.pack(Optimizer.state_dict(self), self._name(), plan, solver)

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Load a checkpoint, with its options. If it does not fit, nothing changes."""
        groups = checkpoint.read_groups(state_dict, self.param_groups, self._name())
        options = self._options(groups)
        plan, solver = self._unpack(state_dict, groups, options)
        Optimizer.load_state_dict(self, checkpoint.torch_part(state_dict, groups))
        for loaded, group in zip(self.param_groups, groups, strict=True):
            loaded.update({key: value for key, value in group.items() if callable(value)})
        self._memory.plan, self._memory.solver, self._memory.result = plan, solver, None

    def __getstate__(self) -> dict[str, Any]:
        memory, saved = self._memory, None
        if memory.plan and memory.solver and self.state:
            saved = memory.plan, checkpoint.solver_state(memory.solver)
        pickled = saved, memory.result, memory.warned  # a process group cannot be pickled
        return {**Optimizer.__getstate__(self), "_structure": self._structure, "_pickled": pickled}

    def __setstate__(self, state: dict[str, Any]) -> None:
        pickled = state.pop("_pickled", None)
        Optimizer.__setstate__(self, state)
        self.defaults.pop("differentiable", None)  # torch adds it; it is no option of ours
        if pickled:  # torch also comes here from load_state_dict
            saved, result, warned = pickled
            self._memory = _Memory(result=result, warned=warned)
            if saved:
                self._memory.plan, self._memory.solver = saved[0], self._new_solver(*saved)

    def _unpack(
        self, state_dict: dict[str, Any], groups: list[dict[str, Any]], options: dict[str, Any]
    ) -> tuple[Plan, Solver]:
        active, values = checkpoint.read_solver(state_dict, self._params)
        plan = self._plan(groups, options, active)
        state = checkpoint.own_shard(values, plan.parameters().space.shard_name)
        return plan, self._new_solver(plan, state)

    @classmethod
    def _name(cls) -> str:
        """The library class that this is, or that a user's class extends."""
        return next(c for c in cls.__mro__ if c.__module__.startswith("torch_lbfgs.")).__name__

    def _options(self, groups: list[dict[str, Any]] | None = None) -> dict[str, Any]:
        rules = {**COMMON_RULES, **self._method_rules}
        return merge_groups(groups or self.param_groups, self.defaults, rules)

    def _plan(
        self, groups: list[dict[str, Any]], options: dict[str, Any], active: list[int] | None = None
    ) -> Plan:
        return Plan(groups, {name: options[name] for name in self._method_rules}, active)

    def _wrap(self, closure: Callable[..., Any]) -> Closure:
        params = self._params
        group = shard_group(params) or self._memory.process_group
        if group is None:
            return Closure(closure, params)
        return SharedClosure(closure, params, Ranks(group, params[0].device))

    def _warn_once(self, message: str) -> None:
        if message not in self._memory.warned:
            self._memory.warned.add(message)
            warnings.warn(message, RuntimeWarning, stacklevel=1)

    def _counters(self) -> dict[str, Any]:
        """Return the cumulative counts, which live where torch.optim.LBFGS keeps them."""
        counters = self.state[self._params[0]]
        if "n_iter" not in counters:  # scripts reset an optimizer with state.clear()
            counters.update(n_iter=0, func_evals=0)
            self._memory.plan = self._memory.solver = None
        return counters

    def _new_solver(self, plan: Plan, state: dict[str, Any] | None = None) -> Solver:
        objective = Objective(plan.parameters())
        self._check(objective.space, plan.method)
        solver = Solver(objective, self._build(objective, plan.method))
        if state is not None:
            checkpoint.load_solver(solver, state)
        return solver

    def _solver_for(self, plan: Plan) -> Solver:
        """Return the solver in use if it still fits, and otherwise a new one."""
        old_plan, old = self._memory.plan, self._memory.solver
        if old is None or old_plan is None or not plan.same_problem(old_plan):
            return self._new_solver(plan)
        if plan.placement != old_plan.placement:  # the model moved, or changed its dtype
            return self._new_solver(plan, checkpoint.solver_state(old))
        return old

    def _current(self) -> tuple[Plan, Solver]:
        """Return the solver as it stands, or the one that a first step would start with."""
        self._counters()
        old = self._memory.plan
        known = old.active if old and len(old.params) == len(self._params) else None
        plan = self._plan(self.param_groups, self._options(), known)
        solver = self._solver_for(plan)
        plan.configure(solver, self.param_groups, self._options())
        return plan, solver

    def _start(self, closure: Closure, options: dict[str, Any], limits: Limits) -> Solver | Result:
        """Make the first closure call. Return the solver, or the result if nothing can move."""
        groups = self.param_groups
        try:
            with self._plan(groups, options).inside_bounds(groups):
                loss = closure()
                # Which parameters take part is known only now that the closure has run.
                plan = self._plan(groups, options)
                if plan.is_empty:
                    return Result(loss.item(), 0.0, 0, 1, Status.SKIPPED)
                solver = self._solver_for(plan)
                plan.configure(solver, groups, options)
                solver.objective.start(closure, loss, limits.max_eval)
        except SkippedBatch:
            return Result(math.nan, math.nan, 0, 1, Status.SKIPPED)
        self._memory.plan, self._memory.solver = plan, solver
        return solver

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
        with closure.modes(user=False):
            started = self._start(closure, options, limits)
            if isinstance(started, Solver):
                result, fault = started.run(limits, observe), started.fault
            else:
                result = started
        # DeepXDE's loop ends when the count rises by exactly 1, and never if it stands still.
        counters.update(n_iter=n_iter + max(result.n_iter, 1), func_evals=n_eval + result.n_eval)
        memory.result = result
        if fault:
            self._warn_once(MESSAGES[fault])
        return result
