"""How far a march has come, and why it stopped."""

import math
from dataclasses import dataclass
from itertools import pairwise

import torch
from torch import Tensor

from torch_lbfgs.physics.estimate import MOST_LINEAR
from torch_lbfgs.physics.field import Field
from torch_lbfgs.physics.marching.record import Record
from torch_lbfgs.physics.solving.judging import MARGIN
from torch_lbfgs.physics.solving.result import NEAR_ROUNDING
from torch_lbfgs.physics.terms import template
from torch_lbfgs.solver.result import MESSAGES, Status

# An error that is so many times any window's own, and as large as this, has not converged.
_MAGNIFIED, _WRONG = 10, 1e-2
_MOST_PROPAGATED = 0.03  # it is known only roughly, so beyond this the answer may be wholly wrong
MAGNIFIES = "The problem magnifies the windows' errors. Use a tighter tolerance, and float64."
STUCK = (
    "No window beyond this time could be solved, however short. The solution may blow up here, or "
    "become too sharp or too large for the network. Check the equation, widen the Field's outputs, "
    "or use a larger network."
)


@dataclass(frozen=True)
class MarchResult:
    """What ``march`` has solved, in this call and in any before it.

    Attributes:
        time: The field is solved up to here.
        edges: The times at which the windows begin and end.
        n_eval: Closure calls in this call.
        error: An estimate of the relative L2 error so far, with what earlier windows passed on.
        tolerance: The largest relative error that any window has added.
        status: ``FINISHED``, ``MAX_EVAL``, ``CALLBACK``, or ``NOT_SOLVED`` if no further window
            can be solved, as at a blow-up.
        limit: What kept the answer from meeting the tolerance, or "" if nothing did.
    """

    time: float
    edges: tuple[float, ...]
    n_eval: int
    error: float
    tolerance: float
    status: Status
    limit: str

    @property
    def windows(self) -> int:
        return len(self.edges) - 1

    @property
    def converged(self) -> bool:
        """Whether it has reached the end, and every window has met the tolerance."""
        return self.status is Status.FINISHED and not self.limit

    @property
    def message(self) -> str:
        """Why the march stopped, and what to do next."""
        why = STUCK if self.status is Status.NOT_SOLVED else MESSAGES[self.status]
        missed = (
            f" The tolerance was not met: a window added up to {self.tolerance:.1e}. {self.limit}"
        )
        return why + missed * bool(self.limit)

    def __str__(self) -> str:
        return (
            f"time {self.time:.6g}, estimated error {self.error:.1e} after {self.windows} windows "
            f"and {self.n_eval} closure calls. {self.message}"
        )


def summarise(
    field: Field, start: float, tolerance: float, calls: int, status: Status
) -> MarchResult:
    edges, records = _windows(field, start)
    eps, error = _eps(field), math.inf
    if records:
        square_error, mean, variance = _over_time(edges, records)
        if whole := float((mean**2 + variance).sum()):
            error = math.hypot(math.sqrt(float(square_error.sum()) / whole), _timing(edges, eps))
    worst, limit = max((record.added for record in records), default=0.0), ""
    if worst > tolerance:
        limit = (
            "The limit is rounding. Use float64, or a looser tolerance."
            if worst < NEAR_ROUNDING * eps
            else "The limit is what the network can resolve, as at a kink in the initial state or "
            "a thin layer. Use a larger network, or a looser tolerance."
        )
    error = error if error < MOST_LINEAR else math.inf
    if records and error > max(_MAGNIFIED * worst, _WRONG):
        limit, error = MAGNIFIES, error if error < _MOST_PROPAGATED else math.inf
    return MarchResult(edges[-1], edges, calls, error, worst, status, limit)


def worst_error(field: Field, start: float) -> float:
    """The error of a march by the measure of ``solve``."""
    edges, records = _windows(field, start)
    square_error, _, variance = _over_time(edges, records)
    low, high = variance.new_tensor(field.outputs or [(-1, 1)]).T
    ranges = (high - low) / 2 if len(low) == len(variance) else 1
    sizes = variance.sqrt().where(records[-1].sizes > 0, ranges)
    worst = MARGIN * float((square_error.sqrt() / sizes).max())
    error = math.hypot(worst, _timing(edges, _eps(field)))
    return error if error < _MOST_PROPAGATED else math.inf


def _windows(field: Field, start: float) -> tuple[tuple[float, ...], list[Record]]:
    windows = field.solved_windows
    return (start, *(w.end for w in windows)), [Record.unpack(w.notes) for w in windows]


def _over_time(edges: tuple[float, ...], records: list[Record]) -> tuple[Tensor, Tensor, Tensor]:
    """For each output: the mean square of its error, its mean and its variance."""
    errors, means, variances = map(torch.stack, zip(*(each[5:8] for each in records), strict=True))
    shares = errors.new_tensor(edges).diff() / (edges[-1] - edges[0])
    mean = shares @ means
    return shares @ errors, mean, shares @ (variances + (means - mean) ** 2)


def _timing(edges: tuple[float, ...], eps: float) -> float:
    """The length of a brief pulse is known only as well as the dtype holds its ends."""
    return max(eps / 2 * abs(b) / (b - a) for a, b in pairwise(edges))


def _eps(field: Field) -> float:
    return torch.finfo(template(field.net.parameters()).dtype).eps
