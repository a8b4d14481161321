"""The one place where a run gets its final status.

Whatever stops a run only gives a reason. That is a tolerance or a verdict of ``Recovery`` from the
loop, ``NOT_SOLVED`` from a revision, ``CALLBACK`` or ``VALIDATION``. None says that the budget is
spent. The closure has the last word, since it may know more of its problem than the loss shows.
"""

from torch_lbfgs.solver.loop import Solver
from torch_lbfgs.solver.recovery import TOLERANCES
from torch_lbfgs.solver.result import Result, Status
from torch_lbfgs.solver.stopping import Limits

_ROUGHNESS = (Status.WRONG_GRADIENT, Status.NOT_SMOOTH)


def final_result(
    solver: Solver, reason: Status | None, limits: Limits
) -> tuple[Result, Status | None]:
    """Return the result, and the fault to warn of."""
    closure, fault = solver.objective.closure, solver.recovery.fault
    spent = Status.MAX_ITER if solver.progress.n_iter >= limits.max_iter else Status.MAX_EVAL
    status = reason or spent
    if status is Status.CALLBACK and solver.status in TOLERANCES:
        status = solver.status
    is_rough = status in _ROUGHNESS or fault in _ROUGHNESS
    if is_rough and closure.agree(lambda: closure.source.is_ill_scaled):
        status, fault = Status.PRECISION_LIMIT if status in _ROUGHNESS else status, None
    if solver.recovery.is_converged(status):
        with closure.user_code():
            solved, calls = closure.source.verify(closure.context, limits.max_eval - closure.cost)
        closure.charge(calls)
        if not solved:
            status = Status.NOT_SOLVED if calls else Status.MAX_EVAL
    return solver.result(status), fault
