"""What a run did with each problem."""

from collections import Counter
from dataclasses import dataclass, field

from torch import Tensor

from torch_lbfgs.batched.problems import CODE, STATUSES
from torch_lbfgs.solver.bar import Bar, new_bar
from torch_lbfgs.solver.result import Status


@dataclass(frozen=True, eq=False)
class BatchedResult:
    """As ``Result``, with an entry for each problem in all but ``n_eval``, the closure calls."""

    loss: Tensor
    grad_norm: Tensor
    n_iter: Tensor
    converged: Tensor
    n_eval: int
    _codes: Tensor = field(repr=False)

    @property
    def status(self) -> list[Status]:
        """Why each problem stopped."""
        return [STATUSES[code] for code in self._codes.tolist()]

    @property
    def finished(self) -> Tensor:
        """Which problems have ended, converged or not, so that more calls would not move them."""
        return (self._codes > CODE[Status.RUNNING]) & (self._codes <= CODE[Status.NOT_FINITE])

    @property
    def message(self) -> str:
        counts = Counter(self.status).most_common()
        reasons = ", ".join(f"{status.name} {count}" for status, count in counts)
        return f"{int(self.converged.sum())} of {len(self.loss)} problems converged ({reasons})."

    def __str__(self) -> str:
        median = self.loss.nanmedian()
        return f"median loss {median:.6g} after {self.n_eval} closure calls. {self.message}"


class FinishedBar(Bar[BatchedResult]):
    """Counts the problems that have finished."""

    def __init__(self, name: str, size: int) -> None:
        self._bar = new_bar(name, size, "problem")

    def show(self, result: BatchedResult) -> None:
        self._bar.set_postfix_str(f"calls={result.n_eval}", refresh=False)
        self._bar.update(int(result.finished.sum()) - self._bar.n)
