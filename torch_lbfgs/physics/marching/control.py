"""Choosing each window's length, as an ODE solver chooses its step."""

import copy
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import nn

from torch_lbfgs.closures.randomness import Stream
from torch_lbfgs.physics.correction import Correction
from torch_lbfgs.physics.field import Field, Window
from torch_lbfgs.physics.marching.attempt import FIRST_WORK, Attempt
from torch_lbfgs.physics.marching.problem import Problem
from torch_lbfgs.physics.marching.record import Record
from torch_lbfgs.physics.marching.result import MarchResult, summarise
from torch_lbfgs.physics.mistakes import SATURATION
from torch_lbfgs.physics.solving.loop import Loop
from torch_lbfgs.physics.solving.result import NEAR_ROUNDING
from torch_lbfgs.physics.terms import template
from torch_lbfgs.solver.result import MESSAGES, Status

_FIRST_SHARE = 1 / 8  # of the whole time. Over much more, a first window may find a false solution
# A failed window wastes its work, so lengths grow slowly. They shrink mostly by halving.
_LEAST_FACTOR, _MOST_FACTOR = 0.8, 1.5
_SHORTEST = 1e-4  # of the whole time. Below that a march is stuck, as at a blow-up
_LEAST_GAIN = 4  # of a halving, as with a method of second order. Less shows a limit in space
# Windows that take about so much work are the cheapest in all. Beyond the second number of it in
# training, two of half the length would be cheaper.
_USUAL_WORK, _MOST_WORK = 4 * FIRST_WORK, 5 * FIRST_WORK
_PERSISTENCE = 4  # times as long, where halving is no cure. A sharp feature is learned slowly
_LOOSEST = 1e-2  # the most that a window may add, however the tolerance is relaxed
_TIGHTENING = 0.7  # of a relaxed goal after each easy window, since a kink may smooth out
_MISSED = 1.001  # the least slack of a window that has missed its tolerance
_FEWEST_TIMES = 1e3  # that the dtype must have within a window
# Terms are the same if a window's distance from them is within this factor of what it was. The
# first format saved none, but it was never more than so many times the error.
_SAME, _FIRST_FORMAT = 1.5, 30
_NOISE = 30  # epsilons in a distance, as between devices
# A window that fails would warn of these, and is then only tried again.
PASSING = (SATURATION, MESSAGES[Status.NOT_FINITE], MESSAGES[Status.WRONG_GRADIENT])


class Unfinished(NamedTuple):
    """A window that a budget has cut short.

    Attributes:
        before: The error that it had before it was last halved.
        weights, correction: What its ``loop`` left in it.
    """

    start: float
    scale_end: float
    end: float
    halvings: int
    before: float
    weights: dict[str, Any]
    correction: Correction | None
    loop: dict[str, Any]


class Control:
    """Adds windows to a field.

    Args:
        judged: The field, or the model around it.

    Attributes:
        calls: The closure calls that it has made.
    """

    def __init__(
        self,
        field: Field,
        judged: nn.Module,
        problem: Problem,
        tolerance: float,
        max_eval: float,
        told: set[Any],
    ) -> None:
        self._field, self._judged, self._problem, self._told = field, judged, problem, told
        self._like, self._max_eval, self.calls = template(field.net.parameters()), max_eval, 0
        self._eps, self._asked = torch.finfo(self._like.dtype).eps, tolerance
        # Windows would shrink for ever in pursuit of less than the last digit.
        self._tolerance = max(tolerance, self._eps)

    def run(self, stops: Callable[[], bool]) -> Status:
        """``stops`` is asked after each window."""
        field, end = self._field, self._problem.end
        if not self.is_current():
            field.net.load_state_dict(field.solved_windows[0].net.state_dict())
            del field.windows[:]
            field.unfinished = None
        while not (field.last_window and field.last_window.end >= end):
            # Each window has a seed of its own, so that a resumed march repeats an unbroken one.
            if status := self._advance(Stream(len(field.windows), self._like.device)):
                return status
            if stops() and field.solved_windows[-1].end < end:
                return Status.CALLBACK
        return Status.FINISHED

    def result(self, status: Status) -> MarchResult:
        return summarise(self._field, self._problem.start, self._asked, self.calls, status)

    def is_current(self) -> bool:
        """False if the windows are of other terms, or were asked for less."""
        start, windows = self._problem.start, self._field.solved_windows
        for window, begin in zip(windows, [start, *(each.end for each in windows)], strict=False):
            record = Record.unpack(window.notes)
            is_loose = record.added > self._tolerance and record.slack <= 1
            then = _FIRST_FORMAT * record.added if math.isnan(record.distance) else record.distance
            if (
                is_loose
                or not self._problem.distance(window, begin) <= _SAME * then + _NOISE * self._eps
            ):
                return False
        return True

    def _advance(self, stream: Stream) -> Status | None:
        """Solve the next window, or return why not. Then the field's windows are as they were."""
        field, problem = self._field, self._problem
        span, start = problem.span, problem.start
        length, goal = _FIRST_SHARE * span, self._tolerance
        if previous := field.last_window:
            start, last = previous.end, Record.unpack(previous.notes)
            length, goal = last.length, max(goal, last.slack * goal)
            field.net.load_state_dict(previous.net.state_dict())
        weights = copy.deepcopy(field.net.state_dict())
        limit = next(each for each in problem.breaks if each > start)
        end = limit if start + 1.2 * length > limit else start + length  # leave no short rest
        window, before = Window(field.net, field.domain, problem.time, start, end), math.inf
        halvings, (left, field.unfinished) = 0, (field.unfinished, None)
        if left := left if left and left.start == start and left.end <= limit else None:
            window = Window(field.net, field.domain, problem.time, start, left.scale_end)
            window.end, halvings, before = left.end, left.halvings, left.before
            field.net.load_state_dict(left.weights)
        shortest = max(_SHORTEST * min(span, limit - start), _FEWEST_TIMES * self._eps * abs(start))
        while True:
            with field.only(window):
                terms = problem.within(window, start, previous is not None)
                attempt = Attempt(field, self._judged, window, terms, stream, self._told)
                loop = attempt.loop
                if left:
                    window.correction = left.correction and left.correction.to(self._like)
                    loop.load(left.loop)
                status, length_is_limit = self._solve(loop, goal, before)
            if status is Status.MAX_EVAL:
                held = copy.deepcopy(field.net.state_dict()), window.correction, loop.state(True)
                field.unfinished = Unfinished(
                    start, window.span[1], window.end, halvings, before, *held
                )
                return status
            added = loop.progress.best.error
            if not length_is_limit and added < _LOOSEST:
                # The next window need not be shorter, then, but it may need a looser goal.
                goal = goal if added <= goal else 2 * added
                self._accept(window, attempt, end - start, goal, may_grow=False)
                return None
            if added <= goal:
                # A window that a break has cut short says little of the next.
                usual = window.end - start if halvings else max(length, window.end - start)
                self._accept(window, attempt, usual, goal, may_grow=not halvings)
                return None
            # The network keeps its scale of time, and so all that it has learned. If that is far
            # off, only the initial state is worth keeping, and that is the same on any scale.
            # After two such failures, training may have spoilt the network itself.
            if halvings and before == added == math.inf:
                field.net.load_state_dict(weights)
            before, window.end, window.correction = added, (start + window.end) / 2, None
            halvings, left = halvings + 1, None
            if before == math.inf:
                window = Window(field.net, field.domain, problem.time, start, window.end)
            if window.end - start < shortest:
                return Status.NOT_SOLVED

    def _solve(self, loop: Loop, goal: float, before: float) -> tuple[Status, bool]:
        """Also return False if halving the window has failed to lower its error from ``before``."""
        calls_left = self._max_eval - self.calls
        try:
            status, added = loop.run(goal, calls_left, _MOST_WORK), loop.progress.best.error
            if status is Status.MAX_EVAL or not max(goal, before / _LEAST_GAIN) < added < _LOOSEST:
                return status, True
            if added > NEAR_ROUNDING * self._eps:
                status = loop.run(goal, calls_left, _PERSISTENCE * _MOST_WORK)
            return status, False
        finally:
            self.calls += loop.calls

    def _accept(
        self, window: Window, attempt: Attempt, length: float, goal: float, may_grow: bool
    ) -> None:
        outcome, previous = attempt.loop.progress.best.outcome, self._field.last_window
        assert outcome is not None
        ease, errors = _USUAL_WORK / max(attempt.loop.work, 1), outcome.errors
        if may_grow:
            length *= min(max(ease**0.5, _LEAST_FACTOR), _MOST_FACTOR)
        length = max(length, _SHORTEST * self._problem.span)
        slack = goal / self._tolerance * (_TIGHTENING if ease > 1 else 1)
        slack = max(slack, _MISSED) if outcome.error > self._tolerance else slack
        distance = self._problem.distance(window, previous.end if previous else self._problem.start)
        sizes, square_error = attempt.sizes(errors, self._eps), errors.own + errors.inherited
        vectors = sizes, square_error, errors.mean, errors.variance, errors.draws
        window.notes = Record(outcome.error, length, slack, distance, *vectors).pack()
        window.net = copy.deepcopy(self._field.net)
        window.net.zero_grad()
        self._field.windows.append(window)
        self._field.correction = None
        if previous:
            previous.notes = Record.unpack(previous.notes).without_draws().pack()
