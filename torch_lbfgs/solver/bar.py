"""A progress bar over a run."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, Generic, TypeVar

from torch_lbfgs.solver.result import Result
from torch_lbfgs.solver.stopping import Limits

ResultT = TypeVar("ResultT")


def new_bar(name: str, total: float, unit: str) -> Any:
    from tqdm.auto import tqdm  # only on demand: in a notebook, importing it can warn

    return tqdm(desc=name, total=int(total) if math.isfinite(total) else None, unit=unit)


class Bar(ABC, Generic[ResultT]):
    _bar: Any

    @abstractmethod
    def show(self, result: ResultT) -> None: ...

    def close(self) -> None:
        self._bar.close()


class ProgressBar(Bar[Result]):
    """Counts closure calls if they are limited, and iterations otherwise."""

    def __init__(self, name: str, limits: Limits, note: Callable[[], str]) -> None:
        self._note = note
        self._by_calls = math.isfinite(limits.max_eval)
        total, unit = (limits.max_eval, "call") if self._by_calls else (limits.max_iter, "it")
        self._bar = new_bar(name, total, unit)

    def show(self, result: Result) -> None:
        score = "" if result.validation is None else f"validation={result.validation:.4g}"
        notes = filter(None, [f"loss={result.loss:.4e}", score, self._note()])
        self._bar.set_postfix_str(", ".join(notes), refresh=False)
        self._bar.update((result.n_eval if self._by_calls else result.n_iter) - self._bar.n)
