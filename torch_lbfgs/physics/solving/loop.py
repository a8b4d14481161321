"""Train, correct, estimate, and stop or go on.

Training finds features, and the correction makes the most of them. So each round trains for as long
as all the earlier ones, and corrects the network afresh. More training can make the tangent a worse
basis, so it is the best tangent so far that is enlarged, for as long as that pays.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any

from torch import Tensor

from torch_lbfgs.physics.report import SOLVED
from torch_lbfgs.physics.solving.correcting import MOST_ERROR, Answer, Corrector, Outcome
from torch_lbfgs.physics.solving.training import Training
from torch_lbfgs.solver.result import Status

CALLS_A_FIT = 10  # what one counts for in a budget
# A budget keeps a fit for each so many calls, up to a few, for whatever training has reached.
_SPARING, _MOST_SPARED = 4 * CALLS_A_FIT, 3
# Of the tangent, for each row that training has, and in all. Beyond that, patches give more.
_MOVES_A_ROW, _MOST_MOVES = 1.5, 2000
_GROWTH = 1.7  # of the basis
_WORTH = 2  # a step or a round must gain so many times
_GOOD = 4  # after an enlargement that gains less, the other kind of patch is tried
_MOST_HOPE = 100  # for the gain of the next one
# If rounding is this share of the error, large parts cancel: the network's features are too flat.
_CANCELLING = 1e-6
# A fit may take this share of the work that training has had, and as much again for each digit that
# the last one gained. Newton's steps from far off may take the second share.
_ENLARGING, _FAR_STEPS = 1.5, 0.2
_MOST_STEPS = 12  # of Newton's method on one basis
_LEARNING = 3  # times by which a round lowers the root of the loss, on the way to a solution
_STALLS = 2  # rounds in a row that gain too little, after which a run ends
_PATIENCE = 16  # times the first round's work, before a run may end for slow progress
_ROUNDING = 1e3  # epsilons, near which no more can be expected


@dataclass
class Progress:
    """All that a run needs to go on, beside its ``Training``.

    Attributes:
        until: The work at which this round's training ends.
        guess: The parameters as they were at first.
        trained: The model as training left it.
        best: The answer to keep. Until one has a bounded error, it is the trained model.
        line: The latest enlargement of the best tangent.
        first, gains: That tangent's own error, and how many times the last two lowered it.
        with_waves: Whether the next patches have waves for their features.
        last: The outcome of the latest fit of a new tangent.
        corrected: The work at which training stood then.
        marks: After each round, the error, and the root of training's loss.
        moves, fits: How many entries of the tangent may change, and how many fits there have been.
    """

    until: float
    guess: list[Tensor]
    trained: Answer
    best: Answer
    line: Answer | None = None
    first: float = math.inf
    gains: tuple[float, float] = (0.0, 0.0)
    with_waves: bool = False
    last: Outcome | None = None
    corrected: float = -1.0
    marks: tuple[tuple[float, float], ...] = ()
    moves: int = 0
    fits: int = 0


class Loop:
    """Runs rounds on the model as it stands.

    Args:
        first_work: Of training, in the first round.
        most_columns: Of the basis. A fit takes their cube in time, and their square in memory.

    Attributes:
        work: That of training, and of this object's fits.
    """

    def __init__(
        self, training: Training, corrector: Corrector, first_work: float, most_columns: int
    ) -> None:
        self._most_columns = most_columns
        self._training, self._corrector, self._first_work = training, corrector, first_work
        self.progress = Progress(first_work, (first := corrector.copy()).weights, first, first)
        self._fit_calls, self._fit_work = 0, 0.0

    @property
    def calls(self) -> int:
        return self._training.calls + self._fit_calls

    @property
    def work(self) -> float:
        return self._training.work + self._fit_work

    @property
    def is_hopeful(self) -> bool:
        """Whether it has an answer, or is still young and learning fast."""
        losses = [loss for _, loss in self.progress.marks[-2:]]
        is_young = self._training.work < _PATIENCE * self._first_work
        is_learning = len(losses) < 2 or losses[1] < losses[0] / _LEARNING
        has_answer = self.progress.best.outcome is not None
        return has_answer or (is_young and is_learning and not self.is_free)

    @property
    def is_free(self) -> bool:
        """Whether the terms have been solved, and yet the error has no bound."""
        last = self.progress.last
        is_solved = last is not None and last.residual < self._corrector.eps**0.5
        return not self.progress.best.outcome and (is_solved or self._training.loss < SOLVED**2)

    def run(
        self,
        tolerance: float,
        max_eval: float,
        most_work: float,
        stops: Callable[[], bool] = lambda: False,
    ) -> Status:
        """However it ends, the model is left with the best answer.

        Args:
            max_eval: Counts the calls of earlier runs too.
            most_work: The status is ``RUNNING`` if the next round would train for longer.
            stops: Is asked after each estimate, while the model holds the best answer.
        """
        progress, self._tolerance, self._max_eval = self.progress, tolerance, max_eval
        try:
            while not self._is_done:
                if progress.until > most_work:
                    return Status.RUNNING
                is_whole = self._train()
                for _ in self._correct():
                    self._corrector.restore(progress.best)
                    if stops() and not self._is_done:
                        return Status.CALLBACK
                    if self._is_done:
                        return Status.FINISHED
                if not (is_whole and self._may_fit):
                    return Status.MAX_EVAL
                progress.until = max(2 * self._training.work, progress.until)
                progress.marks += ((progress.best.error, self._training.loss**0.5),)
                if self._is_stuck():
                    return Status.NOT_SOLVED
            return Status.FINISHED
        finally:
            self._corrector.restore(progress.best)

    def state(self, with_optimizers: bool) -> dict[str, Any]:
        return {"training": self._training.state(with_optimizers), "own": replace(self.progress)}

    def load(self, state: dict[str, Any]) -> None:
        """Go on from a ``state``, unless the model or the terms have changed since."""
        saved: Progress = state["own"]
        if self._corrector.holds(saved.best) and self._training.load(state["training"]):
            self.progress = replace(saved, marks=())
            if not saved.best.outcome:  # so nothing has shown that the terms are the same
                self.progress.line, self.progress.first = None, math.inf

    @property
    def _is_done(self) -> bool:
        """Readings that disagree may only show a local minimum, so they get a few more rounds."""
        return self._is_within and (
            not self._conflicts(self.progress.best) or len(self.progress.marks) >= _STALLS
        )

    @property
    def _is_within(self) -> bool:
        outcome = self.progress.best.outcome
        return outcome is not None and outcome.is_within(self._tolerance)

    def _conflicts(self, answer: Answer) -> bool:
        return bool(answer.outcome and answer.outcome.conflicts(self._tolerance))

    def _rank(self, answer: Answer) -> tuple[bool, bool, float]:
        return answer.outcome is None, self._conflicts(answer), answer.error

    @property
    def _may_fit(self) -> bool:
        return self._max_eval - self.calls >= CALLS_A_FIT

    def _train(self) -> bool:
        """Return whether the budget allowed it all. A correction that is there is fitted first."""
        progress, training = self.progress, self._training
        self._corrector.restore(progress.trained.uncorrected())
        training.prepare()
        if any(progress.trained.corrections) and progress.corrected < 0:
            self._corrector.restore(progress.trained)
            return True
        spare = CALLS_A_FIT * int(min(self._max_eval / _SPARING, _MOST_SPARED))
        try:
            training.run(progress.until, self._max_eval - self._fit_calls - spare)
        finally:
            progress.trained = self._corrector.copy()
            progress.best = progress.best if progress.best.outcome else progress.trained
        return training.work >= progress.until or training.has_ended

    def _correct(self) -> Iterator[None]:
        """Yield after each estimate."""
        progress, training = self.progress, self._training
        progress.moves = progress.moves or min(int(_MOVES_A_ROW * training.rows), _MOST_MOVES)
        if progress.corrected < training.work and self._may_fit:
            progress.corrected = training.work
            self._corrector.go_to_mode(progress.guess, progress.moves, progress.fits)
            for new, outcome in self._newton(None):
                progress.last = outcome
                is_blind = new.error < MOST_ERROR and not outcome.is_plausible
                if outcome.has_converged and new.error < progress.first and not is_blind:
                    progress.line, progress.first, progress.gains = new, new.error, (math.inf,) * 2
                    progress.with_waves = outcome.cancellation > _CANCELLING
                yield
        while (line := progress.line) and line.outcome and self._is_worth_enlarging(line.outcome):
            self._corrector.restore(line)
            size, gain = line.outcome.columns, 0.0
            more = min(int(self._growth(line.error) * size), self._most_columns) - size
            if self._corrector.enlarge(more, progress.with_waves, progress.fits):
                known = line.outcome.magnification if line.error < MOST_ERROR else None
                for new, outcome in self._newton(known):
                    if outcome.has_converged:
                        progress.line, gain = new, _gain(line.outcome, outcome)
                    yield
            progress.gains = progress.gains[1], gain
            progress.with_waves ^= gain < _GOOD

    def _newton(self, known: float | None) -> Iterator[tuple[Answer, Outcome]]:
        """Fit the correction until linearising again would gain nothing, or leads nowhere."""
        progress, limit = self.progress, self._fit_work + _FAR_STEPS * self._training.work
        for _ in range(_MOST_STEPS):
            if not self._may_fit:
                return
            self._fit_calls, progress.fits = self._fit_calls + CALLS_A_FIT, progress.fits + 1
            if not (outcome := self._corrector.fit(progress.moves, progress.fits, known)):
                return
            self._fit_work += self._work(outcome)
            new = self._corrector.copy(outcome)
            if outcome.is_bounded and self._rank(new) < self._rank(progress.best):
                progress.best = new
            elif not progress.best.outcome and outcome.residual < self._corrector.eps**0.5:
                progress.best = new._replace(outcome=None)  # one of many solutions
            yield new, outcome
            if outcome.has_converged or (outcome.gain < _WORTH and self._fit_work > limit):
                return
            self._corrector.restore(new)

    def _is_worth_enlarging(self, outcome: Outcome) -> bool:
        if outcome.is_bounded and outcome.is_within(self._tolerance):
            return False
        gain = min(max(self.progress.gains[1], 1), _MOST_HOPE)
        has_paid = max(self.progress.gains) >= _WORTH
        if outcome.error < MOST_ERROR and not outcome.is_bounded:
            has_paid = outcome.is_plausible and any(self.progress.gains)  # a larger may confirm it
        if not (has_paid and self._may_fit and 1.2 * outcome.columns < self._most_columns):
            return False
        is_near = outcome.is_bounded and outcome.error < self._tolerance * gain
        allowed = _ENLARGING * self._training.work * (1 + math.log10(gain))
        return is_near or self._work(outcome) * _GROWTH**2.5 < allowed

    def _growth(self, error: float) -> float:
        """A fit costs the cube of its size, so the last one is no larger than it seems to need."""
        gain = self.progress.gains[1]
        if not _GOOD < gain < math.inf:
            return _GROWTH
        share = math.log(max(_GOOD * error / self._tolerance, 1), gain)
        return _GROWTH ** min(max(share, 1 / 2), 1)

    def _work(self, outcome: Outcome) -> float:
        return (
            self._training.as_work(outcome.operations)
            + outcome.rows / self._training.rows
            + CALLS_A_FIT
        )

    def _is_stuck(self) -> bool:
        (error, loss), *earlier = reversed(self.progress.marks[-1 - _STALLS :])
        if self._training.has_ended:
            return True
        if error < _ROUNDING * self._corrector.eps and earlier:
            return error > earlier[0][0] / _WORTH
        if len(earlier) < _STALLS:
            return False
        if self.is_free:
            return True
        now, then = (error, earlier[-1][0]) if error < math.inf else (loss, earlier[-1][1])
        return self._training.work >= _PATIENCE * self._first_work and not now < then / _WORTH


def _gain(old: Outcome, new: Outcome) -> float:
    """Far from a solution, the estimate says less than the residual does."""
    return old.error / new.error if new.error < MOST_ERROR else old.residual / new.residual
