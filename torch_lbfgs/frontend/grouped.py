"""Keeping a solver in step with an optimizer's groups."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, ClassVar, Generic, TypeVar

import torch
from torch import Tensor
from torch.optim.optimizer import Optimizer, ParamsT

from torch_lbfgs.closures.closure import Errors
from torch_lbfgs.closures.returns import Returns
from torch_lbfgs.distributed.ranks import shard_group
from torch_lbfgs.frontend import defaults
from torch_lbfgs.frontend.bounds import Bounds
from torch_lbfgs.frontend.migration import migrate
from torch_lbfgs.frontend.options import (
    COMMON_OPTIONS,
    DEFAULT_RECOVER,
    Allowed,
    as_errors,
    check_spelling,
    merge_groups,
)
from torch_lbfgs.frontend.plan import Plan
from torch_lbfgs.linalg.space import Space
from torch_lbfgs.objective.parameters import check_supported
from torch_lbfgs.solver.resumable import Resumable

SolverT = TypeVar("SolverT", bound=Resumable)


@dataclass
class RunState:
    """All that changes outside ``state``. Being one object, Lightning's wrapper shares it."""

    solver: Any = None
    plan: Plan | None = None
    result: Any = None
    returns: Any = None
    warned: set[str] = field(default_factory=set)
    process_group: "torch.distributed.ProcessGroup | None" = None
    recover: Errors = DEFAULT_RECOVER
    is_built: bool = True


class Grouped(Optimizer, Generic[SolverT]):
    """Checks the groups, and builds the solver that they describe."""

    # The options that shape the method. Changing one between steps starts it afresh.
    _method_options: ClassVar[Mapping[str, Allowed]] = {}

    # Options that the groups hold only if they are given.
    _optional: ClassVar[tuple[str, ...]] = ()

    _distributed: ClassVar[bool] = False
    _subsamples: ClassVar[bool] = False

    def __init__(self, params: ParamsT, options: dict[str, Any], structure: Any = None) -> None:
        self._run_state = RunState(recover=as_errors(options.pop("recover", DEFAULT_RECOVER)))
        self._structure = structure  # indices that describe the Hessian, kept out of the groups
        merge_groups([options], options, {**COMMON_OPTIONS, **self._method_options})
        # To check each group against the earlier ones, as torch does, would take quadratic time.
        self._run_state.is_built = False
        Optimizer.__init__(self, params, options)
        self._run_state.is_built = True
        self._check_groups()
        self._counters()

    def _make_solver(self, plan: Plan) -> SolverT:
        raise NotImplementedError

    def _new_returns(self) -> Returns:
        """Return the reader of what this method's closures return."""
        return Returns()

    def _check(self, space: Space, options: dict[str, Any]) -> None:
        """Refuse options that clash or cannot fit, before anything is allocated."""

    def _chosen(self, options: dict[str, Any], space: Space | None) -> dict[str, int]:
        """The numbers that stand for options left as None."""
        return {}

    def _show_defaults(self, options: dict[str, Any], space: Space | None = None) -> None:
        solver = self._run_state.solver
        chosen = self._chosen(options, space or (solver and solver.space))
        for group in (self.defaults, *self.param_groups):
            defaults.show(group, chosen)

    @property
    def _returns(self) -> Any:
        """The one reader, which the closures fill and the model reads."""
        self._run_state.returns = self._run_state.returns or self._new_returns()
        return self._run_state.returns

    @property
    def _params(self) -> list[Tensor]:  # named as in torch.optim.LBFGS: scripts read it
        return [param for group in self.param_groups for param in group["params"]]

    @_params.setter
    def _params(self, params: list[Tensor]) -> None:
        if list(map(id, params)) != list(map(id, self._params)):
            raise AttributeError("_params follows param_groups. Change the groups instead.")

    def zero_grad(self, set_to_none: bool = True) -> None:
        """As in torch, but without the profiler's label, which costs a fifth of a tiny closure."""
        if not set_to_none:
            return Optimizer.zero_grad(self, False)
        for param in self._params:
            param.grad = None

    @torch.inference_mode(False)
    def reset(self) -> None:
        """Forget the curvature. The parameters and the cumulative counts stay."""
        if self._run_state.solver:
            self._run_state.solver.reset()

    def add_param_group(self, param_group: dict[str, Any]) -> None:
        """Add a group. The curvature is forgotten, since the vector that it described has grown."""
        check_spelling(param_group, dict.fromkeys([*self.defaults, *self._optional]))
        if not self._run_state.is_built:
            earlier, self.param_groups = self.param_groups, []
            Optimizer.add_param_group(self, param_group)
            earlier.extend(self.param_groups)
            self.param_groups = earlier
            return
        Optimizer.add_param_group(self, param_group)
        try:
            self._check_groups()
        except Exception:
            self.param_groups.pop()
            raise

    def _check_groups(self) -> None:
        check_supported(params := self._params)
        if sum(len(set(group["params"])) for group in self.param_groups) > len(set(params)):
            raise ValueError("A tensor may not appear in more than one parameter group.")
        if shard_group(params) and not self._distributed:
            raise ValueError(f"{self._name()} does not support sharded parameters. Use LBFGS.")
        plan = self._plan(self.param_groups, options := self._options())
        Bounds(self.param_groups)  # raises if they are bad
        self._check(space := plan.parameters().space, plan.method)
        self._show_defaults(options, space)

    @classmethod
    def _name(cls) -> str:
        """The library class that this is, or that a user's class extends."""
        return next(c for c in cls.__mro__ if c.__module__.startswith("torch_lbfgs.")).__name__

    def _options(self, groups: list[dict[str, Any]] | None = None) -> dict[str, Any]:
        allowed = {**COMMON_OPTIONS, **self._method_options}
        return merge_groups(groups or self.param_groups, self.defaults, allowed)

    def _plan(
        self, groups: list[dict[str, Any]], options: dict[str, Any], active: list[int] | None = None
    ) -> Plan:
        return Plan(groups, {name: options[name] for name in self._method_options}, active)

    def _counters(self) -> dict[str, Any]:
        """Return the cumulative counts, which live where torch.optim.LBFGS keeps them."""
        counters = self.state[params[0]] if (params := self._params) else {}
        if "n_iter" not in counters:  # scripts reset an optimizer with state.clear()
            counters.update(n_iter=0, func_evals=0)
            self._run_state.plan = self._run_state.solver = None
        return counters

    def _new_solver(
        self, plan: Plan, state: dict[str, Any] | None = None, version: int | None = None
    ) -> SolverT:
        """``state`` is another solver's, or with the ``version`` of its format, a file's."""
        solver = self._make_solver(plan)
        if state is not None:
            solver.load(migrate(state, version, solver) if version else state)
        return solver

    def _solver_for(self, plan: Plan) -> SolverT:
        """Return the solver in use if it still fits, and otherwise a new one."""
        old_plan, old = self._run_state.plan, self._run_state.solver
        if old is None or old_plan is None or not plan.same_problem(old_plan):
            return self._new_solver(plan)
        if plan.placement != old_plan.placement:  # the model moved, or changed its dtype
            return self._new_solver(plan, old.state())
        return old
