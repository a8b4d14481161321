"""A run on a closure that changes: rounds of the loop, with the changes made between them.

The solver keeps its curvature. Each round starts with a new call, so no pair spans a change.
"""

import math
from collections.abc import Callable
from dataclasses import replace

from torch_lbfgs.closures.closure import Closure
from torch_lbfgs.solver.loop import Solver
from torch_lbfgs.solver.result import Result, Status
from torch_lbfgs.solver.stopping import PATIENCE, Limits

_ITERATIONS_A_DRAW = 5
# These may hold only for the closure as it stands.
_STALLS = (Status.PRECISION_LIMIT, Status.NOT_SMOOTH, Status.GRADIENT_TOLERANCE)


def run_in_rounds(solver: Solver, limits: Limits, callback: Callable[[Result], bool]) -> Result:
    """``solver.run``, pausing whenever a change falls due. A stall makes all of them due."""
    objective, closure, done = solver.objective, solver.objective.closure, 0
    run = _run_with_edits if closure.has_callback else Solver.run

    def in_all(result: Result) -> Result:
        return replace(result, n_iter=done + result.n_iter) if done else result

    while True:
        share = min(limits.max_iter - done, _iterations_to_next_change(closure))
        result = in_all(run(solver, replace(limits, max_iter=share), lambda r: callback(in_all(r))))
        for change in closure.changes:
            change.age += max(result.n_iter - done, 1)  # steps that cannot move must age it too
        stalled = result.status in _STALLS
        if not closure.changes or not (stalled or result.status is Status.MAX_ITER):
            return result
        # A change that allows no move either ends the run, as does the user's own tolerance.
        if result.n_iter in (done, limits.max_iter) or (result.converged and limits.grad_goal):
            return result
        if not objective.calls_left:
            return replace(result, status=Status.MAX_EVAL, converged=False)
        done = result.n_iter
        if make_changes(closure, objective.calls_left, stalled, result.converged):
            objective.start(closure, closure(), objective.max_eval)
        elif stalled:
            return replace(result, n_eval=closure.cost)


def _run_with_edits(solver: Solver, limits: Limits, callback: Callable[[Result], bool]) -> Result:
    """``solver.run``, going on from wherever a callback puts the parameters."""
    objective, closure = solver.objective, solver.objective.closure
    done, moved, best, futile = 0, False, math.inf, 0
    ending: Status | None = None

    def watched(result: Result) -> bool:
        nonlocal ending, moved
        ending = Status.CALLBACK if callback(replace(result, n_iter=done + result.n_iter)) else None
        moved_here = objective.was_moved()
        moved = closure.agree(lambda: moved_here)
        return moved or ending is not None

    result = solver.run(limits, watched)
    while moved:
        done, moved = done + result.n_iter, False
        with closure.setting.within_bounds():  # a call is kept for the loss after the last edit
            objective.start(closure, closure(), max(limits.max_eval - 1, closure.cost))
        loss = objective.sign * objective.user_loss(objective.point)
        best, futile = min(best, loss), 0 if loss < best else futile + 1
        if futile >= PATIENCE:  # the edits undo the steps
            ending = ending or Status.NOT_SMOOTH
        if ending:
            result = solver.run(replace(limits, max_iter=0), watched)
            return replace(result, n_iter=done, status=ending, converged=False)
        result = solver.run(replace(limits, max_iter=limits.max_iter - done), watched)
    return replace(result, n_iter=done + result.n_iter)


def make_changes(
    closure: Closure, calls_left: float, stalled: bool = False, converged: bool = False
) -> bool:
    """Make those that are due and leave a call to go on with. Return whether any took effect."""
    changed = False
    for change, period in closure.changes.items():
        if (stalled or change.age >= period) and change.cost < calls_left:
            closure.extra += change.cost
            with closure.modes(user=True):
                changed |= change.make(closure.setting, converged)
    return changed


def redraw_if_random(closure: Closure) -> None:
    """With ``freeze_random``, a long run would overfit if it kept to one draw."""
    draw = closure.draw
    if draw and closure.agree(lambda: draw.is_random):
        closure.changes[draw] = _ITERATIONS_A_DRAW


def _iterations_to_next_change(closure: Closure) -> float:
    """One that is overdue did not fit the budget, and waits for the next run."""
    waits = (period - change.age for change, period in closure.changes.items())
    return min((wait for wait in waits if wait > 0), default=math.inf)
