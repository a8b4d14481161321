"""Marching for ``solve``, whose tolerance is for the whole time and not for one window."""

import copy
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from functools import cached_property
from typing import Any

import torch
from torch import Tensor, nn

from torch_lbfgs.physics.field import Field
from torch_lbfgs.physics.marching.control import Control
from torch_lbfgs.physics.marching.problem import Problem
from torch_lbfgs.physics.marching.result import MAGNIFIES, STUCK, MarchResult, worst_error
from torch_lbfgs.physics.solving.result import NEAR_ROUNDING, rounding_limit
from torch_lbfgs.physics.terms import template
from torch_lbfgs.solver.result import Status

_MARGIN = 3  # a window gets so many times less than the whole may have
_MOST_TIGHTENING = 1e-4
_TOO_LONG = "The limit is that the problem magnifies errors. Use a shorter time, and float64."


class WholeMarch:
    """Marches, and marches again more tightly if the windows' errors have grown too far.

    Attributes:
        latest: The windows of the march under way.
        best, error: Those of the best march that has reached the end, and its error.
        limit: The status and the reason, if it has ended short of the tolerance.
    """

    def __init__(
        self,
        fields: Sequence[Field],
        judged: nn.Module,
        params: Sequence[Tensor],
        terms: Mapping[str, Any],
        time: int,
        told: set[Any],
    ) -> None:
        self._field, self._judged, self._terms, self._told = fields[0], judged, terms, told
        self._is_alone = len(fields) == 1 and set(params) <= set(self._field.net.parameters())
        self._time, self._dtype = time % len(self._field.domain), template(params).dtype
        self._weights = copy.deepcopy(self._field.net.state_dict())
        self.latest, self.best = self._field.windows, nn.ModuleList()
        self.error, self.calls, self._tightening = math.inf, 0, 1.0
        self.limit = Status.NOT_SOLVED, STUCK
        if any(field.windows for field in fields) and not self.is_possible:
            raise ValueError(
                "A Field has been marched, and these terms cannot be. Give solve a new Field, or "
                "to keep this one as it is, call its requires_grad_(False)."
            )

    @property
    def has_begun(self) -> bool:
        return bool(self.latest or self.best or self._field.unfinished)

    @property
    def is_possible(self) -> bool:
        return self._problem is not None

    @property
    def is_needed(self) -> bool:
        """Whether a term begins, ends or jumps on the way, which no smooth network could follow."""
        return self._problem is not None and len(self._problem.breaks) > 2

    @cached_property
    def _problem(self) -> Problem | None:
        with suppress(ValueError):  # which says that it is no initial-value problem
            return (
                Problem(self._field, self._terms, self._time, self._told)
                if self._is_alone
                else None
            )
        return None

    def run(self, tolerance: float, max_eval: float, stops: Callable[[], bool]) -> Status:
        """``stops`` is asked after each window."""
        problem = self._problem
        assert problem is not None
        field, eps = self._field, torch.finfo(self._dtype).eps
        if not self.has_begun:  # what the whole time has taught the network is of no use
            field.net.load_state_dict(self._weights)
        self._read_best(problem)
        while self.error > tolerance:
            self.show(self.latest)
            goal = tolerance * self._tightening / _MARGIN
            control = Control(field, self._judged, problem, goal, max_eval - self.calls, self._told)
            before = self.calls

            def asks_to_stop(control: Control = control, before: int = before) -> bool:
                self.calls = before + control.calls
                self._note(problem)
                return stops()

            status = control.run(asks_to_stop)
            self.calls = before + control.calls
            if status is not Status.FINISHED:
                return status
            self._note(problem)
            result, error = control.result(status), worst_error(field, problem.start)
            if result.tolerance > goal or goal < NEAR_ROUNDING * eps / 100:
                self.limit = self._limit_of(result, tolerance)
                return Status.FINISHED if self.error <= tolerance else Status.NOT_SOLVED
            if self.error > tolerance:
                shortfall = max(tolerance / error / _MARGIN, _MOST_TIGHTENING)
                self._tightening *= max(shortfall * result.tolerance / goal, _MOST_TIGHTENING**2)
                self.latest = nn.ModuleList()
                field.net.load_state_dict(self._weights)
        return Status.FINISHED

    def show(self, windows: nn.ModuleList | None) -> None:
        self._field.windows = nn.ModuleList() if windows is None else windows

    @contextmanager
    def set_aside(self) -> Iterator[None]:
        """Let the field be one network for all the time."""
        shown = self._field.windows
        self.show(None)
        try:
            yield
        finally:
            self.show(shown)

    def state(self) -> dict[str, Any]:
        return {"shown": self._field.windows, "latest": self.latest, "tightening": self._tightening}

    def load(self, state: dict[str, Any]) -> None:
        if state["shown"] is self._field.windows:
            like = template(self._field.net.parameters())
            self.latest, self._tightening = state["latest"].to(like), state["tightening"]

    def _limit_of(self, result: MarchResult, tolerance: float) -> tuple[Status, str]:
        """Why a march falls short, when its windows can be made no tighter."""
        if self.error < NEAR_ROUNDING * torch.finfo(self._dtype).eps:
            return Status.PRECISION_LIMIT, rounding_limit(self._dtype)
        is_magnified = result.tolerance <= tolerance / _MARGIN or result.limit == MAGNIFIES
        return Status.NOT_SOLVED, _TOO_LONG if is_magnified else result.limit

    def _read_best(self, problem: Problem) -> None:
        """The field may have come with a whole march of these terms."""
        if Control(self._field, self._judged, problem, 1.0, 0, self._told).is_current():
            self._note(problem)

    def _note(self, problem: Problem) -> None:
        field, last = self._field, self._field.last_window
        error = worst_error(field, problem.start) if last and last.end >= problem.end else math.inf
        if error < self.error:
            self.best, self.error = nn.ModuleList(field.windows), error
