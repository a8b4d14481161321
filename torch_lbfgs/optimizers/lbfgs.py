"""The ``LBFGS`` class."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, ClassVar

import torch
from torch import Tensor
from torch.optim.optimizer import ParamsT

from torch_lbfgs.closures.closure import Errors, GradientEditor
from torch_lbfgs.curvature.directions.conjugate import Conjugate
from torch_lbfgs.curvature.lbfgs.bounded import BoundedTwoLoop
from torch_lbfgs.curvature.lbfgs.growing import rows_for
from torch_lbfgs.curvature.lbfgs.memoryless import MemorylessBFGS, Shanno
from torch_lbfgs.curvature.lbfgs.scaling import Preconditioner, Scalar, Scaling
from torch_lbfgs.curvature.lbfgs.tiny import TinyTwoLoop
from torch_lbfgs.curvature.lbfgs.two_loop import TwoLoop
from torch_lbfgs.curvature.learned.layout import has_weight_matrices
from torch_lbfgs.curvature.learned.scaling import Learned, automatic
from torch_lbfgs.curvature.model import DirectionModel
from torch_lbfgs.distributed.ranks import check_group
from torch_lbfgs.frontend import checkpoint, overrides, torch_checkpoint
from torch_lbfgs.frontend.defaults import DEFAULT_SEARCH
from torch_lbfgs.frontend.inverse_hessian import WithInverseHessian
from torch_lbfgs.frontend.options import (
    DEFAULT_RECOVER,
    NONE,
    UNLIMITED,
    Allowed,
    arguments,
    one_of,
    whole_from,
)
from torch_lbfgs.frontend.plan import Plan
from torch_lbfgs.linalg.space import Space
from torch_lbfgs.objective.objective import Objective
from torch_lbfgs.search.line import LineSearch
from torch_lbfgs.search.subsampled import SubsampledSearch
from torch_lbfgs.solver.loop import Solver
from torch_lbfgs.solver.result import Result
from torch_lbfgs.storage.capacity import check_history

# With no history given, each of S and Y may take 2^20 numbers, for 10 to 100 pairs.
_CHEAP_NUMBERS, _SHORTEST_HISTORY, _LONGEST_HISTORY = 2**20, 10, 100
# A network's closure costs far more than reading its history, so there only memory counts.
_NETWORK_NUMBERS, _NETWORK_HISTORY = 2**28, 30
_HISTORY = whole_from(1) | UNLIMITED | NONE
_SCALINGS: dict[str, Callable[[Space], Scaling]] = {
    "auto": automatic,
    "kronecker": partial(Learned, kind="kronecker"),
    "diagonal": partial(Learned, kind="diagonal"),
    "scalar": Scalar,
    "identity": Scaling,
}
# Each mode, and the initial matrix that defines it.
_MEMORYLESS: dict[bool | str, tuple[Callable[[Space], DirectionModel], str]] = {
    True: (MemorylessBFGS, "identity"),
    "hestenes-stiefel": (Conjugate, "identity"),
    "shanno": (Shanno, "scalar"),
}


def default_history(space: Space) -> int:
    n = max(space.dimension, 1)
    pairs = max(min(_CHEAP_NUMBERS // n, _LONGEST_HISTORY), _SHORTEST_HISTORY)
    if pairs < _NETWORK_HISTORY and has_weight_matrices(space, spare_images=True):
        return max(pairs, min(_NETWORK_NUMBERS // n, _NETWORK_HISTORY))
    return pairs


def _history(space: Space, options: dict[str, Any]) -> int:
    given = options["history_size"]
    return default_history(space) if given is None else int(min(given, 2**62))


class LBFGS(WithInverseHessian, torch.optim.LBFGS):
    """Limited-memory BFGS, a drop-in for ``torch.optim.LBFGS``.

    With s a move and y the change in the gradient g over it, each iteration searches along
    -H g, where H is an initial matrix H0 after this update with each of the last m pairs:

        H <- (I - s y' / s'y) H (I - y s' / s'y) + s s' / s'y

    Args:
        params: Parameters, or groups of them. They are optimized as one vector.
        lr: The first trial step. Below 1 it also keeps later trials near, and damps the steps on
            mini-batches. A group's ``lr`` scales its block of H0, and 0 freezes it.
        max_iter: Iterations in one ``step``.
        max_eval: A hard limit on closure calls in one ``step``. None leaves the searches room.
        tolerance_grad: Stop when no entry of the gradient is larger. None goes on while the
            dtype allows progress, whatever the scale of the loss.
        tolerance_change: Stop when the loss, or every parameter, changes by less. None does not.
        history_size: torch's name for ``history``.
        line_search_fn: "strong_wolfe", or None for steps of ``lr`` that are halved only if the
            loss would rise.
        history: m, the number of pairs kept. They take 2 m n numbers for n parameters. None
            keeps from 10 to 100, as many as are cheap.
        scaling: H0. "kronecker" and "diagonal" are learned from the pairs, and "auto" chooses
            by the parameters' shapes. "scalar" is the textbook s'y / y'y. Also
            "identity", or a function that multiplies a flat vector by a positive definite matrix.
        memoryless: In place of a history: True (one update of the identity),
            "hestenes-stiefel" (conjugate gradients) or "shanno" (a scaled double update).
        weight_decay: Adds ``weight_decay * |x|^2 / 2`` to the loss. May differ by group.
        maximize: Maximize the closure's value.
        recover: These exceptions, raised at a trial point, count as an infinite loss. By default
            they are ValueError, ArithmeticError and torch.linalg.LinAlgError.
        freeze_random: Give each closure call of a step the same random numbers, as for dropout.
        bounds: (lower, upper), each None, a number, or a tensor that broadcasts to every
            parameter. May differ by group. The closure never sees a point outside them.
        process_group: Minimize the mean of the losses of these ranks, all in step. Sharded
            parameters bring their own group.
        c1, c2: The Wolfe constants. c2 defaults to 0.9, and when memoryless to 0.1 or 0.2.

    Examples:
        >>> x = torch.tensor([-1.2, 1.0], requires_grad=True)
        >>> def rosenbrock():
        ...     return (1 - x[0]) ** 2 + 100 * (x[1] - x[0] ** 2) ** 2
        >>> LBFGS([x]).minimize(rosenbrock).converged
        True
        >>> x.detach().round(decimals=3)
        tensor([1., 1.])

    Reference:
        J. Nocedal, "Updating quasi-Newton matrices with limited storage", Mathematics of
        Computation 35 (1980).
    """

    _distributed = _subsamples = True
    _method_options: ClassVar[Mapping[str, Allowed]] = {
        "history_size": _HISTORY,
        "scaling": one_of(*_SCALINGS) | Allowed(callable, "a function"),
        "memoryless": one_of(False, *_MEMORYLESS),
    }

    def __init__(
        self,
        params: ParamsT,
        lr: float | Tensor = 1,
        max_iter: int = 20,
        max_eval: int | None = None,
        tolerance_grad: float | None = None,
        tolerance_change: float | None = None,
        history_size: int | None = None,
        line_search_fn: str | None = DEFAULT_SEARCH,
        *,
        history: int | None = None,
        scaling: str | Callable[[Tensor], Tensor] = "auto",
        memoryless: bool | str = False,
        weight_decay: float = 0,
        maximize: bool = False,
        recover: Errors = DEFAULT_RECOVER,
        freeze_random: bool = False,
        bounds: tuple[float | Tensor | None, float | Tensor | None] | None = None,
        process_group: "torch.distributed.ProcessGroup | None" = None,
        c1: float = 1e-4,
        c2: float | None = None,
    ) -> None:
        if history is not None:
            _HISTORY.check("history", history)
        if history_size is not None and history not in (None, history_size):
            raise ValueError(
                f"history={history} and history_size={history_size} are the same option. Give one."
            )
        history_size = history if history_size is None else history_size
        super().__init__(params, arguments(locals(), "history", "process_group"))
        check_group(process_group)
        self._run_state.process_group = process_group

    def add_param_group(self, param_group: dict[str, Any]) -> None:
        if "history" in param_group:
            param_group["history_size"] = param_group.pop("history")
        super().add_param_group(param_group)

    def _chosen(self, options: dict[str, Any], space: Space | None) -> dict[str, int]:
        history = default_history(space) if space and options["history_size"] is None else 0
        return super()._chosen(options, space) | ({"history_size": history} if history else {})

    def _publish(self, result: Result, options: dict[str, Any]) -> None:
        """The numbers that torch keeps. Its vectors would each take a copy of the parameters."""
        state, solver = self._counters(), self._run_state.solver
        state["prev_loss"] = -result.loss if options["maximize"] else result.loss
        kept = state.get("t", 0.0), state.get("H_diag", 1.0)
        state["t"], state["H_diag"] = solver.progress.last_step if result.n_iter else kept

    def _numel(self) -> int:
        """torch's helper, whose cache would not follow the groups."""
        return sum(param.numel() * (2 if param.is_complex() else 1) for param in self._params)

    def _gradient_editor(self) -> GradientEditor | None:
        return overrides.gradient_editor(self)

    def _check(self, space: Space, options: dict[str, Any]) -> None:
        if mode := options["memoryless"]:
            if options["scaling"] not in ("auto", _MEMORYLESS[mode][1]):
                raise ValueError(
                    f"memoryless={mode!r} fixes the initial matrix, so leave scaling as 'auto'. "
                    "For one pair with another scaling, use history=1."
                )
            if options["bounded"]:
                raise ValueError("memoryless does not work with bounds. Use history=1 instead.")
            return
        check_history(space, rows_for(0, _history(space, options), space))

    def _build(self, objective: Objective, options: dict[str, Any]) -> LineSearch:
        space = objective.space
        if mode := options["memoryless"]:
            return SubsampledSearch(_MEMORYLESS[mode][0](space), factored=False)
        choice = options["scaling"]
        scaling = Preconditioner(space, choice) if callable(choice) else _SCALINGS[choice](space)
        m = _history(space, options)
        factored = choice in ("auto", "kronecker")
        if options["bounded"]:
            return SubsampledSearch(BoundedTwoLoop(objective, m, scaling), factored)
        is_tiny = space.is_tiny and space.is_host and space.shard_name == "whole"
        is_tiny &= rows_for(0, m, space) == m  # a history that grows would leave its views behind
        return SubsampledSearch((TinyTwoLoop if is_tiny else TwoLoop)(space, m, scaling), factored)

    def _calls_per_iteration(self, options: dict[str, Any]) -> float:
        return 3 if options["memoryless"] else super()._calls_per_iteration(options)

    def _unpack(
        self, state_dict: dict[str, Any], groups: list[dict[str, Any]], options: dict[str, Any]
    ) -> tuple[Plan, Solver]:
        if not checkpoint.is_from_torch(state_dict):
            return super()._unpack(state_dict, groups, options)
        plan = self._plan(groups, options)
        solver = self._new_solver(plan)
        torch_checkpoint.replay_history(state_dict, plan, solver)
        return plan, solver
