"""Choosing each window's length, as an ODE solver chooses its step."""

import copy
import math
from typing import Any, NamedTuple

import torch

from torch_lbfgs.closures.randomness import Stream
from torch_lbfgs.physics.field import Field, Window
from torch_lbfgs.physics.marching.errors import Errors
from torch_lbfgs.physics.marching.problem import Problem
from torch_lbfgs.physics.marching.record import Record
from torch_lbfgs.physics.marching.training import USUAL_EFFORT, Training
from torch_lbfgs.physics.mistakes import SATURATION
from torch_lbfgs.physics.terms import template
from torch_lbfgs.solver.result import MESSAGES, Status

_FIRST_SHARE = 1 / 8  # of the whole time. Over much more, a first window may find a false solution
# A failed window wastes its work, so lengths grow slowly. They shrink mostly by halving.
_LEAST_FACTOR, _MOST_FACTOR = 0.8, 1.5
_SHORTEST = 1e-4  # of the whole time. Below that a march is stuck, as at a blow-up
_LEAST_GAIN = 4  # of a halving, as with a method of second order. Less shows a limit in space
_LOOSEST = 1e-2  # the most that a window may add, however the tolerance is relaxed
_TIGHTENING = 0.7  # of a relaxed goal after each easy window, since a kink may smooth out
_MISSED = 1.001  # the least slack of a window that has missed its tolerance
_FEWEST_TIMES = 1e3  # that the dtype must have within a window
# Terms are the same if a window's distance from them is within this factor of what it was. The
# first format saved none, but it was never more than so many times the error.
_SAME, _FIRST_FORMAT = 1.5, 30
# A window that fails would warn of these, and is then only tried again.
PASSING = (SATURATION, MESSAGES[Status.NOT_FINITE], MESSAGES[Status.WRONG_GRADIENT])


class Unfinished(NamedTuple):
    """A window that a budget has cut short. Its weights are in the field's own network.

    Attributes:
        before: The error that it had before it was last halved.
    """

    start: float
    scale_end: float
    end: float
    halvings: int
    before: float
    training: dict[str, Any]


class Control:
    """Adds windows to a field.

    Args:
        rounding: No longer training can be expected to lower an error that is below this.

    Attributes:
        calls: The closure calls that it has made.
    """

    def __init__(
        self,
        field: Field,
        problem: Problem,
        tolerance: float,
        rounding: float,
        max_eval: float,
        told: set[Any],
    ) -> None:
        self._field, self._problem, self._rounding = field, problem, rounding
        self._tolerance, self._max_eval, self.calls = tolerance, max_eval, 0
        self._told, self._eps = told, torch.finfo(template(field.net.parameters()).dtype).eps
        self._noise = 30 * self._eps  # in a distance, as between devices

    def drop_stale_windows(self) -> None:
        """Start afresh if the windows are of other terms, or were asked for less."""
        start, windows = self._problem.start, self._field.solved_windows
        for window, begin in zip(windows, [start, *(each.end for each in windows)], strict=False):
            record = Record.unpack(window.notes)
            is_loose = record.added > self._tolerance and record.slack <= 1
            then = _FIRST_FORMAT * record.added if math.isnan(record.distance) else record.distance
            if is_loose or not self._problem.distance(window, begin) <= _SAME * then + self._noise:
                self._field.net.load_state_dict(windows[0].net.state_dict())
                del self._field.windows[:]
                self._field.unfinished = None
                return

    def advance(self, stream: Stream) -> Status | None:
        """Solve the next window, or return why not. Then the field's windows are as they were."""
        field, problem = self._field, self._problem
        span, start, last = problem.span, problem.start, None
        length, goal = _FIRST_SHARE * span, self._tolerance
        if previous := field.last_window:
            start, last = previous.end, Record.unpack(previous.notes)
            length, goal = last.length, max(goal, last.slack * goal)
        limit = next(each for each in problem.breaks if each > start)
        end = limit if start + 1.2 * length > limit else start + length  # leave no short rest
        window, before = Window(field.net, field.domain, problem.time, start, end), math.inf
        halvings, (left, field.unfinished) = 0, (field.unfinished, None)
        if left := left if left and left.start == start and left.end <= limit else None:
            window = Window(field.net, field.domain, problem.time, start, left.scale_end)
            window.end, halvings, before = left.end, left.halvings, left.before
        elif previous:
            field.net.load_state_dict(previous.net.state_dict())
        shortest = max(_SHORTEST * min(span, limit - start), _FEWEST_TIMES * self._eps * abs(start))
        while True:
            with field.only(window):
                training = Training(
                    field, problem.within(window, start, last), last, stream, self._told
                )
                if left:
                    training.load(left.training)
                errors, length_is_limit = self._train(training, goal, before)
            if errors is None:
                ends = window.span[1], window.end
                field.unfinished = Unfinished(start, *ends, halvings, before, training.state())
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
            halvings, left = halvings + 1, None
            if before == math.inf:
                window = Window(field.net, field.domain, problem.time, start, window.end)
            if window.end - start < shortest:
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
        slack = max(slack, _MISSED) if errors.added > self._tolerance else slack
        start = self._field.last_window.end if self._field.last_window else self._problem.start
        numbers = *errors[:3], length, slack, training.ratio
        window.notes = Record(*numbers, *errors[3:6], self._problem.distance(window, start)).pack()
        window.net, previous = copy.deepcopy(self._field.net), self._field.last_window
        window.net.zero_grad()
        self._field.windows.append(window)
        if previous:
            previous.notes = Record.unpack(previous.notes).without_moves().pack()
