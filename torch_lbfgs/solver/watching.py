"""A run that the user watches, with a callback that may stop it or change the parameters."""

import math
from collections.abc import Callable
from typing import Any, Generic

from torch_lbfgs.closures.closure import Closure
from torch_lbfgs.objective.objective import MOST_UNSEEN, Stopped
from torch_lbfgs.solver.bar import Bar, ResultT
from torch_lbfgs.solver.loop import Solver
from torch_lbfgs.solver.result import Result, Status
from torch_lbfgs.solver.rounds import Rounds
from torch_lbfgs.solver.stopping import PATIENCE, Limits


class Edited(Exception):
    """A callback has changed the parameters, so the run must start again from them."""


def asks_to_stop(callback: Callable[[ResultT], bool | None], result: ResultT) -> bool:
    try:
        return bool(callback(result))
    except StopIteration:
        return True


class Observers(Generic[ResultT]):
    """The callback, the progress bar and the validation of a ``minimize``. Any may be missing."""

    def __init__(
        self,
        closure: Closure,
        callback: Callable[[ResultT], bool | None] | None,
        bar: Bar[ResultT] | None,
        validate: Callable[[], Any] | None,
    ) -> None:
        self._closure, self.callback, self._bar, self.validate = closure, callback, bar, validate

    def __call__(self, result: ResultT) -> bool:
        """Show a result, and return whether the run is to stop."""
        if self._bar:
            self._bar.show(result)
        if self.callback is None:
            return False
        with self._closure.callback_code():
            return asks_to_stop(self.callback, result)


class WatchedRun:
    """Shows the accepted point after each iteration and, with samples, during long ones too.

    Args:
        count: Is told each result first.
    """

    def __init__(
        self, solver: Solver, observers: Observers[Result], count: Callable[[Result], None]
    ) -> None:
        self._solver, self._observers, self._count = solver, observers, count
        self._objective, self._closure = solver.objective, solver.objective.closure
        self._has_callback = self._closure.agree(lambda: observers.callback is not None)
        self._is_stopped, self._shown_at = False, 0.0

    def run(self, rounds: Rounds, limits: Limits) -> Status | None:
        """``rounds.run``, going on from wherever a callback puts the parameters."""
        solver, objective, best, futile = self._solver, self._objective, math.inf, 0
        objective.before_work = self._show_if_due if self._closure.sampler else None
        while True:
            try:
                reason = self._iterate(rounds, limits)
                return Status.CALLBACK if self._is_stopped else reason
            except Stopped:
                solver.progress.roll_back()
                return Status.CALLBACK
            except Edited:
                solver.progress.roll_back()
            self._start_from_edit(rounds, limits)
            loss = objective.sign * objective.user_loss(objective.point)
            best, futile = min(best, loss), 0 if loss < best else futile + 1
            if self._is_stopped:
                return Status.CALLBACK
            if futile >= PATIENCE:  # the edits undo the steps
                return Status.NOT_SMOOTH

    def _iterate(self, rounds: Rounds, limits: Limits) -> Status | None:
        return rounds.run(self._solver, limits, self._show)

    def _show(self, result: Result) -> None:
        closure, objective = self._closure, self._objective
        if self._is_stopped:  # the search has only been saving its work
            raise Stopped
        self._count(result)
        self._shown_at = closure.work
        if not self._has_callback:
            self._observers(result)
            return
        objective.restore()
        self._is_stopped = closure.agree(lambda: self._observers(result))
        was_moved = objective.was_moved()
        if closure.agree(lambda: was_moved):
            raise Edited
        if self._is_stopped:
            raise Stopped

    def _show_if_due(self, passes: float) -> None:
        if round(self._closure.work + passes - self._shown_at, 6) > MOST_UNSEEN:
            self._show(self._solver.result(Status.RUNNING))

    def _start_from_edit(self, rounds: Rounds, limits: Limits) -> None:
        solver, closure = self._solver, self._closure
        max_eval = limits.max_eval - 1  # a call is kept for the loss after the last edit
        with closure.context.within_bounds():
            if not self._is_stopped and solver.progress.n_iter < limits.max_iter:
                rounds.revise_closure(max_eval - closure.cost)
            solver.begin_again(limits, max_eval)
