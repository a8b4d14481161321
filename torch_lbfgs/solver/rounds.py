"""A run on a closure that changes: rounds of the loop, with revisions between them.

The solver keeps its curvature. A revision is followed by a new call, so no pair spans it.
"""

import math
from collections.abc import Callable
from dataclasses import replace

from torch_lbfgs.closures.closure import Closure
from torch_lbfgs.closures.revisable import Revisable, Revision
from torch_lbfgs.solver.loop import Solver
from torch_lbfgs.solver.result import Result, Status
from torch_lbfgs.solver.stopping import Limits

# Many more iterations would overfit one draw of the dropout masks, and each draw costs a call.
_ITERATIONS_A_DRAW = 5
# These may hold only for the closure as it stands.
_STALLS = (Status.PRECISION_LIMIT, Status.NOT_SMOOTH, Status.GRADIENT_TOLERANCE)


class Rounds:
    """Decides when each revision is due. A stall makes all of them due.

    Args:
        period: The iterations between the closure's own revisions.
        redraws: Whether frozen random numbers are drawn anew, as a long run needs not to overfit.
    """

    def __init__(self, closure: Closure, period: int, redraws: bool) -> None:
        self._closure, self._period, self._redraws = closure, period, redraws

    def run(
        self, solver: Solver, limits: Limits, report: Callable[[Result], None]
    ) -> Status | None:
        """``solver.run``, pausing whenever a revision falls due."""
        objective, progress = solver.objective, solver.progress
        while periods := self._periods():
            reason = self._round(solver, limits, report, periods)
            stalled, converged = reason in _STALLS, solver.recovery.is_converged(reason)
            # A revision that allows no move either ends the run, as does the user's own tolerance.
            is_final = not progress.has_moved or (converged and limits.grad_goal)
            if (reason and not stalled) or progress.n_iter == limits.max_iter or is_final:
                return reason
            if not objective.calls_left:
                return None
            objective.restore()
            if any(part.most_calls for part in periods):  # it may move the parameters
                objective.note_displaced()
            revision = self.revise_closure(objective.calls_left, stalled, converged)
            if revision.differs:
                objective.note_displaced()
                solver.begin_again(limits, objective.max_eval)
            if revision.is_astray:
                return Status.NOT_SOLVED
            if stalled and not revision.differs:
                return reason
        return solver.run(limits, report)

    def revise_closure(
        self, calls_left: float, stalled: bool = False, converged: bool = False
    ) -> Revision:
        """Make those that are due and leave a call to go on with."""
        closure, revisions = self._closure, []
        for part, period in self._periods().items():
            if (stalled or part.age >= period) and not self._is_too_dear(part, calls_left):
                with closure.user_code():
                    revision = part.revise(closure.context, converged)
                closure.charge(revision.calls)
                revisions.append(revision)
        differs = any(each.differs for each in revisions)
        return Revision(differs, is_astray=any(each.is_astray for each in revisions))

    def _round(
        self,
        solver: Solver,
        limits: Limits,
        report: Callable[[Result], None],
        periods: dict[Revisable, int],
    ) -> Status | None:
        def grow_older() -> None:
            for part in periods:
                part.age += 1

        def age_and_report(result: Result) -> None:
            grow_older()
            report(result)

        # One that is overdue did not fit the budget, and waits for the next run.
        waits = [period - part.age for part, period in periods.items() if part.age < period]
        before = solver.progress.n_iter
        pause = min(limits.max_iter, before + min(waits, default=math.inf))
        reason = solver.run(replace(limits, max_iter=pause), age_and_report)
        if solver.progress.n_iter == before:  # steps that cannot move must age it too
            grow_older()
        return reason

    def _periods(self) -> dict[Revisable, int]:
        closure, draw = self._closure, self._closure.draw
        periods = dict.fromkeys(closure.source.revisable, self._period)
        if self._redraws and draw and closure.agree(lambda: draw.is_random):
            periods[draw] = _ITERATIONS_A_DRAW
        return periods

    def _is_too_dear(self, part: Revisable, calls_left: float) -> bool:
        return self._closure.agree(lambda: part.most_calls >= calls_left)
