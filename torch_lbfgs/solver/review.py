"""The closure has the last word on a run: it may know more of its problem than the loss shows."""

from dataclasses import replace

from torch_lbfgs.closures.closure import Closure
from torch_lbfgs.solver.result import Result, Status
from torch_lbfgs.solver.stopping import Limits

_ACCUSATIONS = (Status.WRONG_GRADIENT, Status.NOT_SMOOTH)


def reviewed(
    result: Result, fault: Status | None, closure: Closure, limits: Limits
) -> tuple[Result, Status | None]:
    """Return the result, and the fault to warn of, less any claim that the closure disputes."""
    source = closure.source
    is_accused = result.status in _ACCUSATIONS or fault in _ACCUSATIONS
    if is_accused and closure.agree(lambda: source.is_ill_scaled):
        status = Status.PRECISION_LIMIT if result.status in _ACCUSATIONS else result.status
        result, fault = replace(result, status=status), None
    if result.converged:
        with closure.user_code():
            is_solved, calls = source.verify(closure.context, limits.max_eval - closure.cost)
        closure.charge(calls)
        unsolved = Status.NOT_SOLVED if calls else Status.MAX_EVAL
        status = result.status if is_solved else unsolved
        if calls or not is_solved:
            result = replace(result, status=status, converged=is_solved, n_eval=closure.cost)
    return result, fault
