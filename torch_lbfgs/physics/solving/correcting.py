"""Fitting, judging and enlarging the corrections of a model, and keeping copies of it."""

import copy
import math
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from functools import cached_property, partial
from typing import NamedTuple

import torch
from torch import Tensor, nn

from torch_lbfgs.closures.randomness import Stream
from torch_lbfgs.linalg.tensors import copy_each
from torch_lbfgs.physics.closure import Collocation
from torch_lbfgs.physics.correction import Correction
from torch_lbfgs.physics.enrichment import enriched
from torch_lbfgs.physics.field import Corrected, Field
from torch_lbfgs.physics.solving.basis import Basis, enlarge, linear_unknowns
from torch_lbfgs.physics.solving.fitting import Fit
from torch_lbfgs.physics.solving.gauge import GAUGE
from torch_lbfgs.physics.solving.judging import (
    AGREE,
    MARGIN,
    MOST_MAGNIFIED,
    PROBED,
    Errors,
    Inherited,
    agrees,
    judge,
    magnification,
)
from torch_lbfgs.physics.solving.modes import go_to_nearest, size_term
from torch_lbfgs.physics.solving.readings import Finding, Sensors
from torch_lbfgs.physics.solving.sample import Sampler
from torch_lbfgs.physics.solving.spread import Uncertainty
from torch_lbfgs.physics.terms import Term, template

_SURVEY = 8192  # rows, which show where patches are needed
_FEW, _SHOWN = 32, 512  # points, for a signature and for the range of a network's inputs
MOST_ERROR = 0.1  # a larger estimate cannot be relied on, since it comes from a linearisation
# Shares of the error that noise causes. The second is for an unknown field, whose prior is rough.
_NEGLIGIBLE = 0.05, 0.2


class Subject(NamedTuple):
    """What is solved for, and how it is judged.

    Attributes:
        params: The weights and the coefficients that are trained.
        holders: Those that get corrections: the ``fields``, or the window of one.
        judged: The modules whose error counts.
        sizes: Gives what each output's error is relative to, or 0 for its range.
        sensors: The readings.
        inherited: See ``judge``.
        most_magnified: See ``agrees``.
    """

    params: Sequence[Tensor]
    fields: Sequence[Field]
    holders: Sequence[Corrected]
    judged: Sequence[nn.Module]
    sizes: Callable[[Errors, float], Tensor] = Errors.sizes
    inherited: Inherited | None = None
    most_magnified: float = MOST_MAGNIFIED
    sensors: Sequence[Sensors] = ()

    @property
    def weights(self) -> list[Tensor]:
        return [weight for each in self.holders for weight in each.net.parameters()]

    @property
    def coefficients(self) -> list[Tensor]:
        weights = set(self.weights)
        return [each for each in self.params if each not in weights]


class Outcome(NamedTuple):
    """Of one fit.

    Attributes:
        error: The relative error of the worst output, but for what ``noise`` in readings adds.
        is_plausible, is_bounded: Whether that might be relied on, and whether it can be.
        magnification: The most that this basis or an earlier one has shown. See ``Errors``.
        residual, gain: The root of the loss, and how many times it has fallen.
        columns, operations, rows: The size of the basis, its arithmetic, and the residuals read.
        worst: The term that has most of the loss, and the point at which it is largest.
        negligible: An error that would not show beside that.
        readings: What the fit has shown of them.
        signature: Of the model and the terms, by which any change in either shows.
    """

    error: float
    is_plausible: bool
    is_bounded: bool
    magnification: float
    errors: Errors
    has_converged: bool
    residual: float
    gain: float
    columns: int
    operations: float
    rows: int
    worst: tuple[str, list[float] | None]
    noise: float
    negligible: float
    readings: list[Finding]
    signature: list[float]

    def conflicts(self, tolerance: float) -> list[Finding]:
        """Those readings that the answer contradicts, unless it is by too little to matter."""
        misfit = self.noise * sum(each.rows for each in self.readings) ** 0.5
        found = (each for each in self.readings if each.expected is not None)
        return [each for each in found if each.stated or misfit > tolerance]

    def is_within(self, tolerance: float) -> bool:
        """Or else so far below the noise that less would change nothing."""
        return math.hypot(self.error, self.noise) <= tolerance or self.error <= self.negligible

    @property
    def cancellation(self) -> float:
        """The share of the error that is the rounding of the correction."""
        return float((self.errors.rounding / self.errors.own).nan_to_num(1).max().sqrt())


class Answer(NamedTuple):
    """A copy of all that the model holds, and the fit that gave it, if one did."""

    weights: list[Tensor]
    corrections: list[Correction | None]
    outcome: Outcome | None

    @property
    def error(self) -> float:
        return self.outcome.error if self.outcome else math.inf

    def uncorrected(self) -> "Answer":
        return Answer(self.weights, [None] * len(self.corrections), None)


class Corrector:
    """Works on the model as it stands."""

    def __init__(self, subject: Subject, closure: Collocation) -> None:
        self._subject, self._closure = subject, closure
        self._coefficients, self._like = subject.coefficients, template(subject.params)
        self._missed = 0.0  # a magnification that some basis could not show, and later ones must
        self.eps = torch.finfo(self._like.dtype).eps

    def fit(self, moves: int, seed: int, known: float | None) -> Outcome | None:
        """Return None if it has found nothing better.

        Args:
            moves: How many entries of the tangents' moves may change.
            known: The magnification that another basis has shown at this solution, if one has.
        """
        subject, closure, sampler = self._subject, self._closure, self._sampler(seed)
        basis = Basis(subject.holders, self._coefficients, closure.known_units, moves)
        with basis.varying(), closure.looking():
            if not (fit := Fit(basis, sampler, subject.sensors)).run():
                return None
            errors = judge(fit, subject.judged, subject.inherited)
            worst = sampler.worst(fit.fresh)
        sizes, columns = subject.sizes(errors, self.eps), basis.subspace.size
        error, noise = (
            MARGIN * errors.relative(errors.own, sizes),
            errors.relative(errors.noise, sizes),
        )
        for each in subject.holders:
            if each.correction:
                each.correction.is_tapped = errors.spread is not None
        if fit.data.is_soft:  # a poor basis could not show how little such readings leave free
            known, self._missed = 0.0, 0.0
        elif known is None and error < MOST_ERROR:
            known = self._probe(sampler, errors.magnification)
        seen = errors.magnification
        if known and known > AGREE * seen:
            self._missed = max(self._missed, known)
        most, is_confirmed = max(seen, known or 0, self._missed), not known or seen < AGREE * known
        is_plausible = error < MOST_ERROR and agrees(seen, most, self.eps, subject.most_magnified)
        verdict = error, is_plausible, is_plausible and is_confirmed, most, errors
        progress = fit.has_converged, fit.size, fit.gain
        cost = columns, 4 * columns**2 * sum(len(rows.r) for rows in fit.fitted), sampler.rows
        data = noise, noise * _NEGLIGIBLE[fit.data.has_unknown_field], fit.data.findings
        return Outcome(*verdict, *progress, *cost, worst, *data, self.signature())

    def go_to_mode(self, weights: Sequence[Tensor], moves: int, seed: int) -> None:
        """If the terms are an eigenvalue problem, start from the mode nearest to these weights'."""
        subject, closure = self._subject, self._closure
        with closure.looking():
            if size := self._size_term:
                (eigenvalue,) = self._coefficients
                guess = dict(zip(subject.params, weights, strict=True))[eigenvalue]
                basis = Basis(subject.holders, self._coefficients, closure.known_units, moves)
                with basis.varying():
                    go_to_nearest(basis, self._sampler(seed), size, eigenvalue, float(guess))

    def uncertainty(self, outcome: Outcome | None) -> Uncertainty | None:
        """Of the answer that the model holds, or None if it has no readings and no coefficients."""
        subject, spread = self._subject, outcome and outcome.errors.spread
        if not (subject.sensors or self._coefficients):
            return None
        moves, heights = linear_unknowns(subject.holders) if spread else ([], [])
        return Uncertainty(spread or None, [*moves, *self._coefficients, *heights], subject.weights)

    @cached_property
    def _size_term(self) -> Term | None:
        has_one = sum(map(Tensor.numel, self._coefficients)) == 1
        return size_term(self._closure.terms, self._subject.fields, self._like) if has_one else None

    def _probe(self, sampler: Sampler, seen: float) -> float:
        """The magnification that steep features show, or 0 if there is no place for them."""
        subject, closure = self._subject, self._closure
        nets = nn.ModuleList(each.net for each in subject.holders)

        def evaluate() -> None:
            for term in closure.terms:
                term.evaluate(
                    self._like, term.points if term.points is None else term.points[:_SHOWN]
                )

        with closure.looking(), ExitStack() as stack:
            with ExitStack() as plain:
                for each in subject.holders:
                    plain.enter_context(each.uncorrected())
                more = stack.enter_context(enriched(nets, evaluate, sampler.stream))
            if not more:
                return 0.0
            basis = Basis(subject.holders, self._coefficients, closure.known_units, PROBED, more)
            with basis.varying():
                fit = Fit(basis, sampler, subject.sensors, only_looks=True)
                return magnification(fit, subject.judged, seen)

    def enlarge(self, columns: int, with_waves: bool, seed: int) -> bool:
        """Add about so many columns, and return whether there was any place for them."""
        sampler = self._sampler(seed)
        with self._closure.looking():
            sample = sampler.discounted(sampler.draw(_SURVEY))
            survey = [
                (partial(part.term.evaluate, self._like, part.points), loss.nan_to_num(0, 0))
                for part, loss in zip(sample, sampler.losses(sample), strict=True)
            ]
            return enlarge(self._subject.holders, survey, columns, with_waves, sampler.stream)

    def signature(self) -> list[float]:
        """Each term's size on a few points, which are the same each time."""
        stream = Stream(0, self._like.device)
        with self._closure.looking():
            readings = [
                term.read(self._like, term.region.draw(_FEW, stream) if term.region else None)
                for term in self._closure.terms
                if term.name != GAUGE
            ]
        noises = [each.summary for each in self._subject.sensors]
        return [*noises, *(size for reading in readings for size in reading.rms())]

    def holds(self, answer: Answer) -> bool:
        """Whether the model is still this answer, and if that was fitted, to the same terms."""
        pairs = list(zip(self._subject.params, answer.weights, strict=False))
        return (
            len(pairs) == len(answer.weights)
            and all((a.dtype, a.device) == (b.dtype, b.device) and a.equal(b) for a, b in pairs)
            and (not answer.outcome or answer.outcome.signature == self.signature())
        )

    def copy(self, outcome: Outcome | None = None) -> Answer:
        corrections = [copy.deepcopy(each.correction) for each in self._subject.holders]
        return Answer(
            [each.detach().clone() for each in self._subject.params], corrections, outcome
        )

    @torch.no_grad()
    def restore(self, answer: Answer) -> None:
        copy_each(list(self._subject.params), answer.weights)
        for holder, correction in zip(self._subject.holders, answer.corrections, strict=True):
            holder.correction = copy.deepcopy(correction)

    def _sampler(self, seed: int) -> Sampler:
        subject, stream = self._subject, Stream(seed, self._like.device)
        return Sampler(self._closure.terms, subject.fields, subject.holders, self._like, stream)
