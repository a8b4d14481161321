"""How far a solve has come, and what keeps it from going further."""

import math
from dataclasses import dataclass, field

import torch
from torch import Tensor

from torch_lbfgs.physics.estimate import FREE
from torch_lbfgs.physics.solving.correcting import Outcome
from torch_lbfgs.physics.solving.loop import Loop
from torch_lbfgs.physics.solving.spread import Uncertainty
from torch_lbfgs.solver.result import MESSAGES, Status

_TOLERANCE, _EPSILONS = 1e-6, 100  # the default is the first, and no fewer epsilons than the second
NEAR_ROUNDING = 1e4  # epsilons, below which an error that will not fall is blamed on the dtype
_NO_ANSWER = (
    "No solution was found: {} stays far from met. The terms may contradict each other, or have a "
    "feature that is too sharp for the network. Check them and the Field's ranges, use a larger "
    "network, or first solve an easier case with the same Field."
)
_NOISE = (
    "The limit is the noise in the readings. Use more or better ones, or leave the tolerance to "
    "its default, which allows for noise."
)
_LOUDER = (
    "The readings {name!r} miss the best solution by {misfit:.3g}, but their noise was given as "
    "{expected:.3g}. Correct that, or check the equation and the first guesses."
)
_SYSTEMATIC = (
    "The readings {name!r} contradict the equation. They miss its best solution by {misfit:.3g}, "
    "where their noise is only about {expected:.3g}. Check the terms and the first guesses."
)
_UNDETERMINED = "The terms do not determine {}, though they may fix some combination."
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
            output varies. It includes what noise causes, and is infinite if it cannot be bounded.
        tolerance: What was asked for. The default gives way to the error that noise causes.
        n_eval: Closure calls in this call. A least-squares fit counts as ten.
        status: ``FINISHED``, ``MAX_EVAL``, ``CALLBACK``, or at a limit, ``PRECISION_LIMIT`` or
            ``NOT_SOLVED``.
        limit: What keeps the error from falling further and what to change, or "".
        coefficients: By name, the value and the standard error of each.
        undetermined: The names of those whose standard error is beyond their value and guess.
        noise: By term, the noise that was estimated. It is 0 if no reading was spare to show it.
    """

    error: float
    tolerance: float
    n_eval: int
    status: Status
    limit: str = ""
    coefficients: dict[str, tuple[float, float]] = field(default_factory=dict)
    undetermined: tuple[str, ...] = ()
    noise: dict[str, float] = field(default_factory=dict)
    _uncertainty: Uncertainty | None = field(default=None, repr=False, compare=False)

    def standard_error(self, x: Tensor) -> Tensor:
        """Return that of a coefficient, or of any tensor that was computed from the solved model.

        It is the root of g' C g for each entry, with g its gradient by the unknowns and C their
        covariance under the linearised fit. It is huge or infinite where the readings do not
        determine x.
        """
        if self._uncertainty is None:
            raise ValueError("There were no readings and no coefficients, so see result.error.")
        return self._uncertainty.standard_error(x)

    @property
    def converged(self) -> bool:
        """Whether the estimated error is within the tolerance."""
        return self.error <= self.tolerance

    @property
    def message(self) -> str:
        """Why the solve stopped, and what to do next."""
        names = ", ".join(self.undetermined)
        return self._ending + f" {_UNDETERMINED.format(names)}" * bool(names)

    @property
    def _ending(self) -> str:
        if self.converged:
            return f"Converged: the estimated error is within the tolerance. {self.limit}".strip()
        if self.limit:
            return f"The tolerance of {self.tolerance:.1e} was not met. {self.limit}"
        return MESSAGES[self.status]

    def __str__(self) -> str:
        first = (
            f"estimated error {self.error:.1e} after {self.n_eval} closure calls. {self.message}"
        )
        lines = [f"{name} = {_with_error(*each)}" for name, each in self.coefficients.items()]
        for name, each in self.noise.items():
            lines.append(f"noise in {name!r}: " + (f"{each:.3g}" if each else "taken to be 0"))
        return "\n".join([first, *lines])


def _with_error(value: float, error: float) -> str:
    """With two digits of the error, and as many of the value as those reach."""
    ratio = abs(value) / error if 0 < error < math.inf else 1e3
    return f"{value:#.{min(int(math.log10(max(ratio, 1))) + 3, 16)}g} +- {error:#.2g}"


def limit_of_readings(outcome: Outcome, tolerance: float) -> str:
    """Why an answer that cannot be bettered still misses the tolerance."""
    conflicts = outcome.conflicts(tolerance)
    found = (
        (_SYSTEMATIC if e.stated is None else _LOUDER).format(**e._asdict()) for e in conflicts
    )
    return " ".join(found) or _NOISE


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
    if best.error < NEAR_ROUNDING * eps or best.cancellation > 1 / 10:
        return Status.PRECISION_LIMIT, rounding_limit(dtype)
    return Status.NOT_SOLVED, _RESOLUTION.format(_place(best))


def _place(outcome: Outcome) -> str:
    name, point = outcome.worst
    near = "" if point is None else f" near {[float(f'{x:.3g}') for x in point]}"
    return f"the term {name!r}{near}"
