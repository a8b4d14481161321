"""A long run with ``freeze_random``, which would overfit if it kept to one draw."""

from collections.abc import Callable
from dataclasses import replace

from torch_lbfgs.solver.loop import Solver
from torch_lbfgs.solver.result import Result, Status
from torch_lbfgs.solver.stopping import Limits

_ITERATIONS_A_DRAW = 5
# These say nothing about the next draw.
_GOES_ON = (Status.MAX_ITER, Status.PRECISION_LIMIT, Status.NOT_SMOOTH, Status.GRADIENT_TOLERANCE)


def run_on_new_draws(solver: Solver, limits: Limits, callback: Callable[[Result], bool]) -> Result:
    """``solver.run``, with new random numbers every few iterations if the loss depends on them."""
    objective, closure, done = solver.objective, solver.objective.closure, 0
    draw = closure.draw

    def in_all(result: Result) -> Result:
        return replace(result, n_iter=done + result.n_iter)

    while True:
        left = limits.max_iter - done
        is_random = draw is not None and closure.agree(lambda: draw.is_random)
        share = min(left, _ITERATIONS_A_DRAW) if is_random else left
        result = in_all(solver.run(replace(limits, max_iter=share), lambda r: callback(in_all(r))))
        if draw is None or not is_random or result.status not in _GOES_ON:
            return result
        # A new draw that allows no move either ends the run, as does the user's own tolerance.
        if result.n_iter in (done, limits.max_iter) or (result.converged and limits.grad_goal):
            return result
        if not objective.calls_left:
            return replace(result, status=Status.MAX_EVAL, converged=False)
        done = result.n_iter
        draw.renew()
        objective.start(closure, closure(), objective.max_eval)
