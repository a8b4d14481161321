"""The one place where a run's progress is committed, as ``Objective`` commits its point."""

import functools
import math
from collections.abc import Callable, Mapping
from operator import attrgetter
from typing import Any

from torch import Tensor

from torch_lbfgs.objective.point import Pair
from torch_lbfgs.search.base import Search
from torch_lbfgs.search.initial_step import InitialStep
from torch_lbfgs.solver.diagnosis import FaultDetector
from torch_lbfgs.solver.recovery import Recovery
from torch_lbfgs.storage.stateful import entry_like, locate

_DRAW = "run.draw."


class Progress:
    """A record of all that the search and the recovery remember, taken after each turn of the loop.

    Within a turn they may change anything in any order. An exception puts the record back, and a
    checkpoint holds the record, so a turn counts wholly or not at all. It holds references, so what
    it covers must be replaced and never changed in place.

    Attributes:
        n_iter: Accepted iterations in this ``step`` or ``minimize``.
        has_moved: Whether there has been one since the objective was last taken up.
        last_step: The length and the gamma of the last, for scripts to read.
    """

    last_step = 0.0, 1.0

    def __init__(self, recovery: Recovery) -> None:
        self._objective = recovery.objective
        self._recovery, self._stopping = recovery, recovery.stopping
        self._paths, self._read = _paths(type(recovery.search))
        self._record: tuple[Any, ...] = ()  # what the paths held, has_moved and the extent
        self._draw: dict[str, Any] = {}
        self.n_iter, self.has_moved = 0, False

    @property
    def is_open(self) -> bool:
        """Whether a run is under way, or was when the loaded checkpoint was made."""
        return bool(self._record)

    def commit(self, pair: Pair | None = None) -> None:
        """End a turn, which has accepted ``pair`` if there is one."""
        if pair:
            self.n_iter, self.has_moved = self.n_iter + 1, True
            self.last_step = pair.step, pair.gamma
        record = *self._read(self._recovery), self.has_moved, self._objective.extent
        self._record, self._serial = record, self._objective.point.serial

    def roll_back(self) -> None:
        """Drop the unfinished turn, but for any better point that it has found."""
        self._put_back()
        point = self._objective.point
        if point.serial != self._serial and math.isfinite(point.loss + point.grad_norm):
            self._stopping.note_drift(self._objective)
        self.commit()

    def begin(self, resumes: bool) -> None:
        """The objective has been taken up. If it ``resumes`` a checkpoint's run, do so exactly."""
        self.has_moved = False
        if resumes and self.is_open:
            self._put_back()
            self.has_moved, self._objective.extent = self._record[-2:]
        self._draw = {}
        self.commit()

    def close(self) -> None:
        self._record, self._draw = (), {}

    @property
    def draw(self) -> dict[str, Any]:
        """The state of the frozen random numbers, in this run or in the checkpoint's."""
        closure = getattr(self._objective, "closure", None) if self.is_open else None
        return self._draw or (closure.draw.state() if closure and closure.draw else {})

    def state(self) -> dict[str, Any]:
        """What replaces the parts' own entries in a checkpoint, or is added to them."""
        entries = zip([*self._paths, "run.has_moved", "run.extent"], self._record, strict=False)
        return dict(entries) | {_DRAW + k: v for k, v in self.draw.items()}

    def load(self, state: Mapping[str, Any]) -> None:
        """Call once the parts have loaded their own entries."""
        if "run.extent" not in state:
            return
        self.has_moved = entry_like(False, state, "run.has_moved")
        self._objective.extent = entry_like(0.0, state, "run.extent")
        for key, path in self._paths.items():
            if key.startswith("run."):
                owner, name = locate(self._recovery, path)
                value = owner._import(name, entry_like(getattr(owner, name), state, key))
                setattr(owner, name, value.clone() if isinstance(value, Tensor) else value)
        self._draw = {k.removeprefix(_DRAW): v for k, v in state.items() if k.startswith(_DRAW)}
        self.commit()

    def _put_back(self) -> None:
        for path, value in zip(self._paths.values(), self._record, strict=False):
            setattr(*locate(self._recovery, path), value)


@functools.cache
def _paths(search: type[Search]) -> tuple[dict[str, str], Callable[[Recovery], tuple[Any, ...]]]:
    """By checkpoint key, each attribute's path from the recovery, and what reads them all."""
    tables = [
        ("search.", "search.", {key: name for key, name in search.saved.items() if key != "line"}),
        ("search.line.", "search.initial_step.", InitialStep.saved),
        ("monitor.", "", Recovery.saved),
        ("run.search.", "search.", search.saved_in_run),
        ("run.pace.", "search.initial_step.", InitialStep.saved_in_run),
        ("run.monitor.", "", Recovery.saved_in_run),
        ("run.faults.", "faults.", FaultDetector.saved_in_run),
    ]
    paths = {at + key: to + name for at, to, saved in tables for key, name in saved.items()}
    return paths, attrgetter(*paths.values())
