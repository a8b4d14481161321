"""A run that ends when the validation score has stopped falling, at the weights that did best."""

import math
from collections.abc import Callable
from dataclasses import dataclass, fields

from torch_lbfgs.objective.objective import Stopped
from torch_lbfgs.search.subsampled import SubsampledSearch
from torch_lbfgs.solver.loop import Solver
from torch_lbfgs.solver.restarts import Restarts
from torch_lbfgs.solver.result import Result, Status
from torch_lbfgs.solver.rounds import Rounds
from torch_lbfgs.solver.stopping import Limits
from torch_lbfgs.solver.validation import Candidate, Validation
from torch_lbfgs.solver.watching import Edited, Observers, WatchedRun
from torch_lbfgs.storage.stateful import entry_like

# A run waits for a gain for so many calls, and this share of those that led to the last one.
_PATIENCE, _GROWTH = 20, 0.5
_HASTE = 5  # times as much for a call after which the loss too has hardly changed
_GAIN = 1e-3  # of the score, or of its whole fall if that is less, since it may hold a constant
_NEVER_FINITE = (
    "validate has only returned NaN or infinity, so the starting weights are kept. Check the "
    "validation data for NaN, and that it is not empty."
)


class _Stale(Exception):
    """The score has stopped falling."""


@dataclass
class _Patience:
    """Counts the calls since the score last gained.

    Attributes:
        first, mark: The score at the start, and at that gain.
        first_loss, loss: The loss at the start, and now.
        before, since: The calls until that gain, and after it.
    """

    first: float
    mark: float
    first_loss: float
    loss: float
    before: float = 0.0
    since: float = 0.0

    def is_spent(self, score: float, loss: float, calls: float) -> bool:
        least_change = _GAIN * min(abs(loss) / 10, abs(self.first_loss - loss))
        has_settled, self.loss = abs(self.loss - loss) < least_change, loss
        least = _GAIN * min(abs(self.mark), self.first - self.mark) if self.mark < math.inf else 0
        if score < self.mark - least:
            self.mark, self.before, self.since = score, self.before + self.since + calls, 0.0
        else:
            self.since += calls * (_HASTE if has_settled else 1)
        return self.since >= _PATIENCE + _GROWTH * self.before


class ValidatedRun(WatchedRun):
    """Scores each accepted point. If the closure offers single chunks, ``Restarts`` come first."""

    def __init__(
        self,
        solver: Solver,
        observers: Observers[Result],
        count: Callable[[Result], None],
        validation: Validation,
    ) -> None:
        super().__init__(solver, observers, count)
        self._validation, objective, saved = validation, solver.objective, solver.kept
        validation.begin(objective, saved)
        score, loss = validation.first_score, objective.user_loss(objective.point)
        self._patience = _Patience(score, score, loss, loss)
        for name in (each.name for each in fields(_Patience) if saved):
            setattr(self._patience, name, entry_like(0.0, saved, name))
        self._restarts: Restarts | None = None
        search, may_restart = solver.search, not saved or "cycles" in saved
        if isinstance(search, SubsampledSearch) and search.takes_single_chunks(objective):
            self._restarts = Restarts(objective, search, validation, saved) if may_restart else None
        self._scored, self._scored_at = objective.point.serial, self._closure.work

    def run(self, rounds: Rounds, limits: Limits) -> Status | None:
        try:
            reason = super().run(rounds, limits)
        except _Stale:
            reason = Status.VALIDATION
        validation, solver = self._validation, self._solver
        if self._objective.point.serial != self._scored:  # as after an edit or a revision
            validation.offer(validation.present(solver.progress.n_iter))
        if (best := validation.best).score == math.inf:
            raise ValueError(_NEVER_FINITE)
        if best.serial != self._objective.point.serial and not self._is_at(best):
            reason = Status.VALIDATION if solver.recovery.is_converged(reason) else reason
            self._go_to(best, limits)
        validation.buffers.load(best.buffers)
        return reason

    def _iterate(self, rounds: Rounds, limits: Limits) -> Status | None:
        progress, objective = self._solver.progress, self._objective
        while restarts := self._restarts:
            if progress.n_iter >= limits.max_iter or objective.calls_left < 1:
                return None
            start = restarts.cycle(progress.n_iter + 1)
            progress.n_iter += 1
            ends = start is None or self._is_stopped or objective.calls_left < 2
            self._go_to(self._validation.best if ends or start is None else start, limits)
            if self._is_stopped:
                raise Stopped
            if start is None:
                if restarts.has_overfitted(self._patience.first_loss):
                    return Status.VALIDATION
                self._restarts, self._patience.mark = None, self._validation.best.score
            self._show(self._solver.result(Status.RUNNING))
        return super()._iterate(rounds, limits)

    def _show(self, result: Result) -> None:
        """A point becomes the best only after the callback, which may have changed it."""
        validation, point, work = self._validation, self._objective.point, self._closure.work
        new, is_spent = None, False
        if point.serial != self._scored and not self._is_stopped:
            new = validation.present(result.n_iter)
            is_spent = self._patience.is_spent(new.score, new.loss, work - self._scored_at)
            self._scored, self._scored_at = point.serial, work
        best = new if new and new.score < validation.best.score else validation.best
        restarts = self._restarts.state() if self._restarts else {}
        self._solver.kept = validation.state() | vars(self._patience) | restarts
        try:
            super()._show(best.noted_in(result))
        except Edited:
            best = validation.best
            raise
        finally:
            validation.offer(best)
        if is_spent:
            raise _Stale

    def _is_at(self, candidate: Candidate) -> bool:
        objective = self._objective
        return not objective.space.measure(max_norms=[candidate.x - objective.point.x])[0]

    def _go_to(self, candidate: Candidate, limits: Limits) -> None:
        """Make it the accepted point. The curvature is kept."""
        closure, objective, validation = self._closure, self._objective, self._validation
        validation.write(candidate.x)
        validation.buffers.load(candidate.buffers)
        self._solver.begin_again(limits, objective.max_eval)
        if candidate is validation.best:
            validation.best = candidate._replace(serial=objective.point.serial)
        self._scored, self._scored_at = objective.point.serial, closure.work
