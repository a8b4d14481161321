"""How far a trained network is from the true solution, with no true solution to hand.

Its error solves the linearised problem whose right-hand side is the residual. That is the problem
of ``solve``'s correction, so the same fit is made and judged, but only on paper. The error is the
size of the correction that it would make, together with the error that it would leave.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from torch_lbfgs.closures.randomness import Stream
from torch_lbfgs.physics.enrichment import enriched
from torch_lbfgs.physics.field import Field
from torch_lbfgs.physics.linearised import Subspace
from torch_lbfgs.physics.solving.basis import Unknowns
from torch_lbfgs.physics.solving.fitting import Fit
from torch_lbfgs.physics.solving.judging import PROBED, agrees, judge, magnification
from torch_lbfgs.physics.solving.readings import sensors_of
from torch_lbfgs.physics.solving.sample import Sampler
from torch_lbfgs.physics.terms import Term
from torch_lbfgs.physics.units import coefficients, sensitivities

MOST_LINEAR = 0.3  # a larger relative change is beyond what a linearisation can judge
_MOST_COLUMNS = 2000  # it costs their cube, so a larger network lends it a sample of its weights
FAR_OFF = "the run is too far from a solution for a linearisation to judge. Train on"
FREE = (
    "some change in the solution hardly shows in any term. A condition may be missing, the data "
    "may not determine a coefficient, or the problem magnifies errors beyond what can be computed"
)
STUCK = (
    "most of the residual is beyond what the network could cancel. The terms may contradict each "
    "other, or have a feature that is too sharp for it"
)


class Estimate(NamedTuple):
    """The root mean squares of the error and of the solution. A ``reason`` makes it infinite."""

    error: float
    size: float
    reason: str


def estimate(
    terms: Sequence[Term],
    solution: Callable[[Tensor], Any],
    model: nn.Module | None,
    trained: Sequence[Tensor],
    units: Mapping[Tensor, Tensor],
    like: Tensor,
    stream: Stream,
) -> Estimate:
    """Steep features can show a thin layer to be free only if there is a ``model`` to join."""
    scale = _scale(terms, trained, units, like, stream)
    fields = [each for each in (model.modules() if model else ()) if isinstance(each, Field)]

    def fit_for(columns: int, more: Sequence[Tensor] = ()) -> _OnPaper:
        unknowns = _Weights(trained, Subspace(trained, units, columns, stream, more), more)
        own: list[Term] = [_Linearised(term, unknowns, scale) for term in terms]
        sampler = Sampler(own, fields, [], like, stream)
        return _OnPaper(unknowns, sampler, sensors_of(own, None, like), only_looks=bool(more))

    (fit := fit_for(_MOST_COLUMNS)).run()
    errors = judge(fit, [solution], None)
    error, size = (float(each.sum()) ** 0.5 for each in (errors.own + errors.noise, errors.squares))
    known, is_soft, is_stuck = 0.0, fit.data.is_soft, fit.gain < 2**0.5
    del fit  # its memory
    with enriched(model, lambda: [term.evaluate(like) for term in terms], stream) as more:
        if more and not is_soft:
            known = magnification(fit_for(PROBED, more), [solution], errors.magnification)
    if not agrees(errors.magnification, known, torch.finfo(like.dtype).eps):
        return Estimate(error, size, FREE)
    reason = "" if error <= MOST_LINEAR * size else STUCK if is_stuck else FAR_OFF
    return Estimate(error, size, reason)


class _Weights(Unknowns):
    """They stay as they are, since the step is far too long to take."""

    def __init__(
        self, trained: Sequence[Tensor], subspace: Subspace, more: Sequence[Tensor]
    ) -> None:
        super().__init__([*trained, *more], subspace, coefficients(trained))
        self.step: Tensor | None = None

    def write(self, origin: Sequence[Tensor], step: Tensor | None = None) -> None:
        self.step = step

    def damped(self) -> Tensor:
        zeros = self.subspace.space.small_zeros(self.subspace.size)
        return zeros if self.step is None else -self.step


class _Linearised(Term):
    """A term as it would be after the step, if it were linear."""

    def __init__(self, term: Term, weights: _Weights, scale: float) -> None:
        vars(self).update(vars(term))
        self._unknowns, self.weights = weights, [scale * each for each in term.weights]

    def evaluate(
        self, like: Tensor, points: Tensor | None = None, slopes: list[Tensor] | None = None
    ) -> list[Tensor]:
        residuals = super().evaluate(like, points)
        if (step := self._unknowns.step) is None:
            return residuals
        changes = self._unknowns.subspace.changes(residuals, step)
        return [r - change for r, change in zip(residuals, changes, strict=True)]


class _OnPaper(Fit):
    """All of its step is still to be taken."""

    has_settled = True
    stuck_at = 0.2  # since no larger basis will follow, to show what this one has missed

    def run(self) -> bool:
        self._checked_step()
        return True

    def next_step(self) -> Tensor:
        return self.step


def _scale(
    terms: Sequence[Term],
    trained: Sequence[Tensor],
    units: Mapping[Tensor, Tensor],
    like: Tensor,
    stream: Stream,
) -> float:
    """A factor on the terms' weights, with which a unit move of all parameters costs about 1."""
    total = 0.0
    for term in terms:
        residuals = term.evaluate(like)
        for r, weight in zip(residuals, term.weights_for(len(residuals)), strict=True):
            found = zip(trained, sensitivities(r, trained, stream) if weight else (), strict=False)
            total += weight * sum(float((s * units.get(x, 1) ** 2).sum()) for x, s in found)
    return 1 / total if 0 < total < math.inf else 1.0
