"""A run on a closure that changes: rounds of the loop, with the changes made between them.

The solver keeps its curvature. A change is followed by a new call, so no pair spans it.
"""

import math
from collections.abc import Callable
from dataclasses import replace

from torch_lbfgs.closures.changing import Change, Made
from torch_lbfgs.closures.closure import Closure
from torch_lbfgs.solver.loop import Solver
from torch_lbfgs.solver.result import Result, Status
from torch_lbfgs.solver.stopping import Limits

_ITERATIONS_A_DRAW = 5
# These may hold only for the closure as it stands.
_STALLS = (Status.PRECISION_LIMIT, Status.NOT_SMOOTH, Status.GRADIENT_TOLERANCE)


class Rounds:
    """Decides when each change is due. A stall makes all of them due.

    Args:
        period: The iterations between the closure's own revisions.
        redraws: Whether frozen random numbers are drawn anew, as a long run needs not to overfit.
    """

    def __init__(self, closure: Closure, period: int, redraws: bool) -> None:
        self._closure, self._period, self._redraws = closure, period, redraws

    def run(self, solver: Solver, limits: Limits, report: Callable[[Result], None]) -> Result:
        """``solver.run``, pausing whenever a change falls due."""
        objective, closure, progress = solver.objective, self._closure, solver.progress
        while periods := self._periods():
            result = self._round(solver, limits, report, periods)
            stalled = result.status in _STALLS
            if not (stalled or result.status is Status.MAX_ITER):
                return result
            # A change that allows no move either ends the run, as does the user's own tolerance.
            is_met = result.converged and limits.grad_goal
            if result.n_iter == limits.max_iter or not progress.has_moved or is_met:
                return result
            if not objective.calls_left:
                return replace(result, status=Status.MAX_EVAL, converged=False)
            objective.restore()
            if any(change.most_calls for change in periods):  # it may move the parameters
                objective.note_displaced()
            made = self.make_changes(objective.calls_left, stalled, result.converged)
            if made.differs:
                objective.note_displaced()
                objective.start(closure, closure(), objective.max_eval)
                solver.begin(limits)
            if made.is_astray:
                return solver.result(Status.NOT_SOLVED)
            if stalled and not made.differs:
                return replace(result, n_eval=closure.cost)
        return solver.run(limits, report)

    def make_changes(
        self, calls_left: float, stalled: bool = False, converged: bool = False
    ) -> Made:
        """Make those that are due and leave a call to go on with."""
        closure, all_made = self._closure, []
        for change, period in self._periods().items():
            if (stalled or change.age >= period) and not self._is_too_dear(change, calls_left):
                with closure.user_code():
                    made = change.make(closure.setting, converged)
                closure.charge(made.calls)
                all_made.append(made)
        return Made(any(m.differs for m in all_made), is_astray=any(m.is_astray for m in all_made))

    def _round(
        self,
        solver: Solver,
        limits: Limits,
        report: Callable[[Result], None],
        periods: dict[Change, int],
    ) -> Result:
        def grow_older() -> None:
            for change in periods:
                change.age += 1

        def age_and_report(result: Result) -> None:
            grow_older()
            report(result)

        # One that is overdue did not fit the budget, and waits for the next run.
        waits = [period - change.age for change, period in periods.items() if change.age < period]
        before = solver.progress.n_iter
        pause = min(limits.max_iter, before + min(waits, default=math.inf))
        result = solver.run(replace(limits, max_iter=pause), age_and_report)
        if result.n_iter == before:  # steps that cannot move must age it too
            grow_older()
        return result

    def _periods(self) -> dict[Change, int]:
        closure, draw = self._closure, self._closure.draw
        periods = dict.fromkeys(closure.source.changes, self._period)
        if self._redraws and draw and closure.agree(lambda: draw.is_random):
            periods[draw] = _ITERATIONS_A_DRAW
        return periods

    def _is_too_dear(self, change: Change, calls_left: float) -> bool:
        return self._closure.agree(lambda: change.most_calls >= calls_left)
