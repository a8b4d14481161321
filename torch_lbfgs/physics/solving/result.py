"""How far a solve has come, and what keeps it from going further."""

import math
from dataclasses import dataclass

import torch

from torch_lbfgs.physics.estimate import FREE
from torch_lbfgs.physics.solving.correcting import Outcome
from torch_lbfgs.physics.solving.loop import Loop
from torch_lbfgs.solver.result import MESSAGES, Status

_TOLERANCE, _EPSILONS = 1e-6, 100  # the default is the first, and no fewer epsilons than the second
NEAR_ROUNDING = 1e4  # epsilons, below which an error that will not fall is blamed on the dtype
_NO_ANSWER = (
    "No solution was found: {} stays far from met. The terms may contradict each other, or have a "
    "feature that is too sharp for the network. Check them and the Field's ranges, use a larger "
    "network, or first solve an easier case with the same Field."
)
_DATA = (
    "The limit is the misfit of the fixed data in the term {!r}, which may be noise. Use more "
    "readings, or a looser tolerance."
)
_RESOLUTION = (
    "The limit is what the network can resolve, and the residual is largest in {}. Look there for "
    "a corner, a thin layer or conditions that disagree. Use a larger network, or a looser "
    "tolerance."
)


@dataclass(frozen=True)
class SolveResult:
    """What the model holds after ``solve``.

    Attributes:
        error: An estimate of the worst output's root mean square error, relative to how far that
            output varies. It is infinite if it cannot be bounded.
        tolerance: What was asked for.
        n_eval: Closure calls in this call. A least-squares fit counts as ten.
        status: ``FINISHED``, ``MAX_EVAL``, ``CALLBACK``, or at a limit, ``PRECISION_LIMIT`` or
            ``NOT_SOLVED``.
        limit: What keeps the error from falling further and what to change, or "".
    """

    error: float
    tolerance: float
    n_eval: int
    status: Status
    limit: str = ""

    @property
    def converged(self) -> bool:
        """Whether the estimated error is within the tolerance."""
        return self.error <= self.tolerance

    @property
    def message(self) -> str:
        """Why the solve stopped, and what to do next."""
        if self.converged:
            return f"Converged: the estimated error is within the tolerance. {self.limit}".strip()
        if self.limit:
            return f"The tolerance of {self.tolerance:.1e} was not met. {self.limit}"
        return MESSAGES[self.status]

    def __str__(self) -> str:
        return f"estimated error {self.error:.1e} after {self.n_eval} closure calls. {self.message}"


def default_tolerance(dtype: torch.dtype) -> float:
    return max(_TOLERANCE, _EPSILONS * torch.finfo(dtype).eps)


def rounding_limit(dtype: torch.dtype) -> str:
    cure = "a looser tolerance" if dtype is torch.float64 else "float64, as with model.double()"
    return f"The limit is the rounding of {str(dtype).removeprefix('torch.')}. Use {cure}."


def limit_of(loop: Loop, dtype: torch.dtype) -> tuple[Status, str]:
    """Why a run that has stalled has no better answer."""
    best, last, eps = loop.progress.best.outcome, loop.progress.last, torch.finfo(dtype).eps
    if best is None:
        if loop.is_free:
            return Status.NOT_SOLVED, f"The error has no bound: {FREE}."
        return Status.NOT_SOLVED, _NO_ANSWER.format(_place(last) if last else "some term")
    if best.worst[1] is None and best.residual > math.sqrt(eps):
        return Status.NOT_SOLVED, _DATA.format(best.worst[0])
    if best.error < NEAR_ROUNDING * eps or best.cancellation > 1 / 10:
        return Status.PRECISION_LIMIT, rounding_limit(dtype)
    return Status.NOT_SOLVED, _RESOLUTION.format(_place(best))


def _place(outcome: Outcome) -> str:
    name, point = outcome.worst
    near = "" if point is None else f" near {[float(f'{x:.3g}') for x in point]}"
    return f"the term {name!r}{near}"
