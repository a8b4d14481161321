"""A progress bar over a run."""

import math

from torch_lbfgs.solver.result import Result
from torch_lbfgs.solver.stopping import Limits


class ProgressBar:
    """Counts closure calls if they are limited, and iterations otherwise."""

    def __init__(self, name: str, limits: Limits) -> None:
        from tqdm.auto import tqdm  # only on demand: in a notebook, importing it can warn

        self._by_calls = math.isfinite(limits.max_eval)
        total, unit = (limits.max_eval, "call") if self._by_calls else (limits.max_iter, "it")
        self._bar = tqdm(desc=name, total=int(total) if math.isfinite(total) else None, unit=unit)

    def show(self, result: Result) -> None:
        self._bar.set_postfix_str(f"loss={result.loss:.4e}", refresh=False)
        self._bar.update((result.n_eval if self._by_calls else result.n_iter) - self._bar.n)

    def close(self) -> None:
        self._bar.close()
