"""Choosing each window's length, as an ODE solver chooses its step."""

import copy
import itertools
import math

from torch_lbfgs.closures.randomness import Stream
from torch_lbfgs.field import Field, Window
from torch_lbfgs.marching.errors import Errors
from torch_lbfgs.marching.problem import Problem
from torch_lbfgs.marching.record import Record
from torch_lbfgs.marching.training import USUAL_EFFORT, Training
from torch_lbfgs.physics.mistakes import SATURATION
from torch_lbfgs.solver.result import MESSAGES, Status

_FIRST_SHARE = 1 / 8  # of the whole time. Over much more, a first window may find a false solution
# A failed window wastes its work, so lengths grow slowly. They shrink mostly by halving.
_LEAST_FACTOR, _MOST_FACTOR = 0.8, 1.5
_SHORTEST = 1e-4  # of the whole time. Below that a march is stuck, as at a blow-up
_LEAST_GAIN = 4  # of a halving, as with a method of second order. Less shows a limit in space
_LOOSEST = 1e-2  # the most that a window may add, however the tolerance is relaxed
_TIGHTENING = 0.7  # of a relaxed goal after each easy window, since a kink may smooth out
# A window that fails would warn of these, and is then only tried again.
_PASSING = (SATURATION, MESSAGES[Status.NOT_FINITE], MESSAGES[Status.WRONG_GRADIENT])


class Control:
    """Adds windows to a field.

    Args:
        rounding: No longer training can be expected to lower an error that is below this.

    Attributes:
        calls: The closure calls that it has made.
    """

    def __init__(
        self, field: Field, problem: Problem, tolerance: float, rounding: float, max_eval: float
    ) -> None:
        self._field, self._problem, self._rounding = field, problem, rounding
        self._tolerance, self._max_eval, self.calls = tolerance, max_eval, 0
        self._told = set(_PASSING)

    def advance(self, stream: Stream) -> Status | None:
        """Solve the next window, or return why not. Then the field's windows are as they were."""
        field, problem = self._field, self._problem
        span, start, last = problem.span, problem.start, None
        length, goal = _FIRST_SHARE * span, self._tolerance
        if previous := field.last_window:
            field.net.load_state_dict(previous.net.state_dict())
            start, last = previous.end, Record.unpack(previous.notes)
            length, goal = last.length, max(goal, last.slack * goal)
        limit = next(each for each in problem.breaks if each > start)
        end = limit if start + 1.2 * length > limit else start + length  # leave no short rest
        window, before = Window(field.net, field.domain, problem.time, start, end), math.inf
        for halvings in itertools.count():
            with field.only(window):
                training = Training(
                    field, problem.within(window, start, last), last, stream, self._told
                )
                errors, length_is_limit = self._train(training, goal, before)
            if errors is None:
                return Status.MAX_EVAL
            if not length_is_limit and errors.added < _LOOSEST:
                # The next window need not be shorter, then, but it may need a looser goal.
                goal = goal if errors.added <= goal else 2 * errors.added
                self._accept(window, errors, training, end - start, goal, may_grow=False)
                return None
            if errors.added <= goal:
                # A window that a break has cut short says little of the next.
                usual = window.end - start if halvings else max(length, window.end - start)
                self._accept(window, errors, training, usual, goal, may_grow=not halvings)
                return None
            # The network keeps its scale of time, and so all that it has learned. If that is far
            # off, only the initial state is worth keeping, and that is the same on any scale.
            before, window.end = errors.added, (start + window.end) / 2
            if before == math.inf:
                window = Window(field.net, field.domain, problem.time, start, window.end)
            if window.end - start < _SHORTEST * span:
                break
        return Status.NOT_SOLVED

    def _train(self, training: Training, goal: float, before: float) -> tuple[Errors | None, bool]:
        """Also return False if halving the window has failed to lower its error from ``before``."""
        calls_left = self._max_eval - self.calls
        try:
            errors = training.run(goal, calls_left)
            if not (errors and max(goal, before / _LEAST_GAIN) < errors.added < _LOOSEST):
                return errors, True
            if errors.added > self._rounding:
                training.persist()
                errors = training.run(goal, calls_left)
            return errors, False
        finally:
            self.calls += training.calls

    def _accept(
        self,
        window: Window,
        errors: Errors,
        training: Training,
        length: float,
        goal: float,
        may_grow: bool,
    ) -> None:
        ease = USUAL_EFFORT / max(training.effort, 1)
        if may_grow:
            length *= min(max(ease**0.5, _LEAST_FACTOR), _MOST_FACTOR)
        length = max(length, _SHORTEST * self._problem.span)
        slack = goal / self._tolerance * (_TIGHTENING if ease > 1 else 1)
        window.notes = Record(*errors[:3], length, slack, training.ratio, *errors[3:]).pack()
        window.net, previous = copy.deepcopy(self._field.net), self._field.last_window
        window.net.zero_grad()
        self._field.windows.append(window)
        if previous:
            previous.notes = Record.unpack(previous.notes).without_moves().pack()
