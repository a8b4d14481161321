"""The ``BatchedLBFGS`` class."""

from collections.abc import Mapping
from typing import Any, ClassVar

import torch
from torch import Tensor
from torch.optim.optimizer import ParamsT

from torch_lbfgs.batched.loop import SCALINGS, BatchSolver
from torch_lbfgs.batched.objective import BatchObjective, Losses
from torch_lbfgs.batched.problems import CODE
from torch_lbfgs.batched.result import BatchedResult, FinishedBar
from torch_lbfgs.closures.closure import Closure, Errors
from torch_lbfgs.frontend.bounds import Bounds
from torch_lbfgs.frontend.options import Allowed, arguments, one_of, whole_from
from torch_lbfgs.frontend.plan import Plan
from torch_lbfgs.frontend.stepping import Stepping
from torch_lbfgs.linalg.space import Space
from torch_lbfgs.solver.result import Status
from torch_lbfgs.solver.stopping import Limits
from torch_lbfgs.solver.watching import Observers
from torch_lbfgs.storage.capacity import check_batch


class BatchedLBFGS(Stepping[BatchSolver, BatchedResult]):
    """L-BFGS on B independent problems, which one closure call advances together.

    The first dimension of every parameter indexes the problems, and the closure returns their B
    losses. Each problem has its own pairs, line search, stopping test and status, and follows

        H <- (I - s y' / s'y) H (I - y s' / s'y) + s s' / s'y

    as under ``LBFGS``. A closure that takes an argument is given the indices of the unfinished
    problems, and may return only their losses.

    Args:
        lr: Scales each problem's first trial, a short move down its gradient.
        max_iter: Iterations for each problem in one ``step``.
        history: The number of pairs that each problem keeps.
        scaling: H0. "diagonal" is learned from the pairs, and "scalar" is s'y / y'y.
        recover: These exceptions count as an infinite loss for every problem in the call.
        bounds: As for ``LBFGS``. A tensor may give each problem its own.

    The other arguments are those of ``LBFGS``.

    Examples:
        >>> squares, x = torch.tensor([4.0, 9.0, 16.0]), torch.ones(3, requires_grad=True)
        >>> BatchedLBFGS([x]).minimize(lambda: (x**2 - squares) ** 2).converged
        tensor([True, True, True])
        >>> x.detach().round(decimals=3)
        tensor([2., 3., 4.])

    Reference:
        J. Nocedal, "Updating quasi-Newton matrices with limited storage", Mathematics of
        Computation 35 (1980).
    """

    _method_options: ClassVar[Mapping[str, Allowed]] = {
        "history": whole_from(1),
        "scaling": one_of(*SCALINGS),
    }

    def __init__(
        self,
        params: ParamsT,
        lr: float | Tensor = 1,
        max_iter: int = 20,
        max_eval: int | None = None,
        tolerance_grad: float | None = None,
        tolerance_change: float | None = None,
        *,
        history: int = 10,
        scaling: str = "diagonal",
        weight_decay: float = 0,
        maximize: bool = False,
        recover: Errors = (torch.linalg.LinAlgError,),
        freeze_random: bool = False,
        bounds: tuple[float | Tensor | None, float | Tensor | None] | None = None,
    ) -> None:
        super().__init__(params, arguments(locals()))

    def _check(self, space: Space, options: dict[str, Any]) -> None:
        shapes = [tuple(param.shape) for param in self._params]
        if len({shape[:1] for shape in shapes}) > 1 or any(
            shape[:1] in ((), (0,)) for shape in shapes
        ):
            raise ValueError(
                "The first dimension of every parameter must index the same problems, one or more, "
                f"but their shapes are {shapes}. For a parameter that they share, use LBFGS."
            )
        if others := {param.dtype for param in self._params} - {torch.float32, torch.float64}:
            raise ValueError(
                f"BatchedLBFGS takes float32 and float64, but was given {others.pop()}."
            )
        check_batch(space, options["history"])

    def _make_solver(self, plan: Plan) -> BatchSolver:
        parameters = plan.parameters()
        self._check(parameters.space, plan.method)
        objective = BatchObjective(parameters, len(self._params[0]))
        return BatchSolver(objective, int(plan.method["history"]), plan.method["scaling"])

    def _returns_for_run(self) -> Losses:
        return Losses(len(self._params[0]), self._params[0].device)

    def _progress_bar(self, limits: Limits, closure: Closure) -> FinishedBar:
        return FinishedBar(type(self).__name__, len(self._params[0]))

    def _run(
        self,
        closure: Closure,
        options: dict[str, Any],
        limits: Limits,
        observers: Observers[BatchedResult] | None,
    ) -> BatchedResult:
        if observers and observers.validate is not None:
            raise ValueError(
                "BatchedLBFGS does not take validate, since one score cannot judge many problems. "
                "Use a callback, or LBFGS on each."
            )
        groups, counters, losses = self.param_groups, self._counters(), closure.returns
        assert isinstance(losses, Losses)
        bounds = Bounds(groups)
        with closure.own_code():
            with bounds.entered():
                closure()
                closure.first_loss = losses.values
                if (plan := self._plan(groups, options)).is_empty:
                    return self._record(_skipped(losses.values), counters)
                solver = self._solver_for(plan)
                plan.configure(solver, groups, options)
                solver.start(closure, losses, bounds.box(solver.space, plan.active), limits)
            self._run_state.plan, self._run_state.solver = plan, solver
            try:
                result = solver.run(limits, observers)
            finally:
                del solver.objective.closure  # or the user's data would stay alive
        return self._record(result, counters)

    def _record(self, result: BatchedResult, counters: dict[str, Any]) -> BatchedResult:
        counters["n_iter"] += max(int(result.n_iter.max()), 1)
        counters["func_evals"] += result.n_eval
        self._run_state.result = result
        return result


def _skipped(losses: Tensor) -> BatchedResult:
    none = torch.zeros_like(losses)
    return BatchedResult(
        losses, none, none.long(), none.bool(), 1, none.long() + CODE[Status.SKIPPED]
    )
