"""The closure itself: its loss, its revisions and its state."""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, nullcontext
from typing import Any, NamedTuple

import numpy as np
import torch
import torch.distributed as dist
from torch import Tensor, nn

from torch_lbfgs.closures.eager import eagerly
from torch_lbfgs.closures.randomness import Stream
from torch_lbfgs.closures.revisable import Revisable, Revision, RunContext
from torch_lbfgs.closures.source import Source, Weighted
from torch_lbfgs.distributed.ranks import Ranks, as_ddp, in_multi_rank_job, together
from torch_lbfgs.linalg.tensors import leaves, real_view
from torch_lbfgs.physics import checkpoint, layers
from torch_lbfgs.physics.distances import measure, trained_in
from torch_lbfgs.physics.domain import takes_points
from torch_lbfgs.physics.estimate import FAR_OFF, FREE, Estimate, estimate
from torch_lbfgs.physics.field import Field
from torch_lbfgs.physics.mistakes import Mistakes
from torch_lbfgs.physics.report import FAR, SOLVED, Report, summary
from torch_lbfgs.physics.rules import Evidence, hides_jumps, revised_points, revised_weights
from torch_lbfgs.physics.sensitivity import Sensitivities
from torch_lbfgs.physics.smoothness import Differentiated
from torch_lbfgs.physics.terms import Reading, Term, on_host, template
from torch_lbfgs.physics.units import Units, choose_units, coefficients

# Each use of random numbers has a stream of its own, so that a report does not alter the run.
_FIRST_POINTS, _REVISION, _REPORT, _UNITS = range(4)
_FRESH_BATCHES = 3  # at most, each of as many points as a term has
# A revision reads the terms at their points, with the parameters moved, and at fresh points.
_MOST_CALLS = 5
# One at the terms' own points, and one at fresh points.
_VERIFYING_CALLS = 2


class _Findings(NamedTuple):
    """Each term's next points, the evidence for the weights, a summary, and the work they took."""

    points: list[Tensor | None]
    evidence: Evidence | None
    summary: str
    calls: int
    is_astray: bool


class Collocation(Source, Revisable):
    """The sum of each residual's mean square times its weight. ``collocation`` builds it."""

    # Why the last estimate and the model's own were infinite, after the residuals' sizes then.
    _last_reason: tuple[list[float], str] = ([], "")
    _models_reason = _last_reason

    def __init__(
        self,
        model: nn.Module | list[Tensor],
        terms: list[Term],
        chooses_weights: bool,
        process_group: "dist.ProcessGroup | None",
        seed: int,
        mistakes: Mistakes,
    ) -> None:
        self._model, self.terms, self._chooses_weights = model, terms, chooses_weights
        self.module = model if isinstance(model, nn.Module) else None
        self._ddp = as_ddp(model)
        self.process_group = process_group or (self._ddp.process_group if self._ddp else None)
        self._rank = dist.get_rank() if in_multi_rank_job() else 0
        self.age, self._revisions, self._is_weighed = math.inf, 0, not chooses_weights
        self._summary, self._is_checked = "", False
        self._seed, self._mistakes, self._units = seed, mistakes, Units()
        self._trained: list[Tensor] | None = None  # by the optimizer, if it is one of ours
        self._moving: list[Tensor] = []
        stream = self._stream(_FIRST_POINTS)
        for term in terms:
            term.points = term.region.draw(term.counts.first, stream) if term.region else None

    def __call__(self) -> Tensor:
        """Return the loss, and set each ``.grad`` to its gradient."""
        if not self._revisions:
            self.adapt()
        ranks, params = self._own_ranks(), self._params()

        def differentiate() -> Tensor:
            with torch.enable_grad():
                loss = self._residuals().loss()
            outside = leaves([loss], set(map(id, params)))
            for param in (*params, *outside):
                param.grad = None
            loss.backward()
            params.extend(leaf for leaf in outside if isinstance(leaf, nn.Parameter))
            return loss.detach()

        loss = together(ranks, differentiate)
        if ranks:
            ranks.average_([loss, *(real_view(p.grad) for p in params if p.grad is not None)])
        return loss

    def adapt(self) -> None:
        """Revise the weights and the points, for the work of about five calls.

        This library's optimizers do so when it is due. With another, call it every 40 steps or so.
        """
        context = RunContext(self._own_ranks())
        if self.most_calls or context.ranks:
            if self._trained is not None or not self._moving:
                self.units(context, math.inf)
            self.revise(context, converged=False)
        if in_multi_rank_job() and self.process_group is None:
            self.age = math.inf  # an optimizer's ranks have yet to agree on these weights

    def report(self) -> Report:
        """For each term: its weight and points, its size on them and on new ones, and its distance.

        It describes the parameters as they stand, on this rank, and does not alter the run. If all
        the terms are solved, it takes the time to see whether they fix the model's output.
        """
        report = self._report(_FRESH_BATCHES)
        last = self._last_reason[1] if self._last_reason[0] == _sizes(report) else ""
        report.unbounded = last or (self._why_unbounded(report) if report.distance < SOLVED else "")
        return report

    def estimate_error(self, solution: Callable[[Tensor], Any] | None = None) -> float:
        """Return an estimate of the relative L2 error of ``solution(points)`` over the domain.

        It solves the equations for the error, linearised about the present weights, on fresh
        points. If that cannot bound the error, it is infinite, and ``report`` then says why.

        Args:
            solution: What you want to know, such as one output or a derivative, as a function of
                (n, d) points. The default is the model.
        """
        if not callable(solution := self.module if solution is None else solution):
            raise TypeError(
                "estimate_error needs the solution as a function of points, since the closure was "
                "given tensors and not a module. Pass it, as in closure.estimate_error(net)."
            )
        self._refuse_windows()
        report = self._report(1)
        found = self._estimate(solution) if report.distance < FAR else None
        self._last_reason = _sizes(report), found.reason if found else FAR_OFF
        return found.error / found.size if found and not found.reason else math.inf

    def _estimate(self, solution: Callable[[Tensor], Any]) -> Estimate:
        with self.looking() as stream:
            trained = trained_in(self._evaluate_all(), self._params())
            units = self._units.peek(trained)
            return estimate(self.terms, solution, self.module, trained, units, self._like(), stream)

    def _why_unbounded(self, report: Report) -> str:
        """For the model's own output. A run that has ended asks at each step, so it is kept."""
        if self.module and self._models_reason[0] != _sizes(report):
            reason = ""
            with self.looking() as stream:
                can_judge = takes_points(self.module, self.terms, self._like(), stream)
            if can_judge:
                found = self._estimate(self.module)
                ranges = (isinstance(self.module, Field) and self.module.outputs) or [(-1, 1)]
                # A solution that is 0 has no relative error, so its range judges it.
                is_zero = found.error < SOLVED * min(high - low for low, high in ranges)
                reason = "" if is_zero and found.reason != FREE else found.reason
            self._models_reason = _sizes(report), reason
        return self._models_reason[1]

    def _refuse_windows(self) -> None:
        if any(
            isinstance(part, Field) and part.windows
            for part in (self.module or nn.Module()).modules()
        ):
            raise ValueError(
                "This Field has been marched, and collocation would not join its windows. Read the "
                "error from march's result, and call march with a tighter tolerance to lower it."
            )

    def _report(self, batches: int) -> Report:
        with self.looking() as stream:
            return measure(self.terms, self._params(), self._units, batches, stream)

    def state_dict(self) -> dict[str, Any]:
        """Return a copy of the points, the weights and the seed, to save beside the optimizer's."""
        progress = self._seed, self._revisions, self.age, self._is_weighed
        return checkpoint.pack(self.terms, self._rank, checkpoint.Counters(*progress), self._units)

    def load_state_dict(self, state_dict: Mapping[str, Any]) -> None:
        """Go on from what ``state_dict`` returned. If it does not fit, nothing changes."""
        progress, rank, saved = checkpoint.unpack(state_dict, self.terms)
        self._units = checkpoint.read_units(state_dict)
        self._units.lacking(self._moving)
        self._seed, self._revisions, self.age, is_weighed = progress
        self._is_weighed = is_weighed or not self._chooses_weights
        for term, (points, weights) in zip(self.terms, saved, strict=True):
            if rank == self._rank:  # another rank's points would only be evaluated twice
                term.points = points
            if self._chooses_weights:
                term.weights = weights

    @property
    def output(self) -> Callable[[], Weighted]:
        return self._residuals

    @property
    def revisable(self) -> Sequence[Revisable]:
        return (self,)

    @property
    def most_calls(self) -> int:
        if self._chooses_weights:
            return _MOST_CALLS
        return 1 + _FRESH_BATCHES if any(term.room for term in self.terms) else 0

    @property
    def known_units(self) -> Mapping[Tensor, Tensor]:
        return self._units.unusual

    @property
    def is_ill_scaled(self) -> bool:
        return self._mistakes.is_ill_scaled

    def units(self, context: RunContext, calls_left: float) -> tuple[Mapping[Tensor, Tensor], int]:
        calls, ranks = 0, context.ranks
        if context.trained is None:  # only the graph can show what is trained beside the model
            self._trained = None
            with self._evaluating():
                residuals = together(ranks, self._evaluate_all)
            trained, calls = trained_in(residuals, self._params()), 1
        else:
            self._trained = trained = [each for each in context.trained if each.requires_grad]
        self._moving = trained
        if (lacking := self._units.lacking(trained)) and calls_left > 1:
            stream = self._stream(_UNITS)
            with self._evaluating(), eagerly():
                found = together(
                    ranks, lambda: choose_units(lacking, trained, self._evaluate_all(), stream)
                )
            found, calls = ranks.broadcast(found, 0) if ranks else found, calls + 1
            self._units.learn(dict(zip(lacking, found, strict=True)))
        return self._units.unusual, calls

    def verify(self, context: RunContext, calls_left: float) -> tuple[bool, int]:
        if calls_left < _VERIFYING_CALLS:
            return False, 0

        def is_unsolved() -> bool:
            report = self._report(_VERIFYING_CALLS - 1)
            return not report.distance < SOLVED or bool(self._why_unbounded(report))

        unsolved = context.ranks.any(is_unsolved) if context.ranks else is_unsolved()
        return not unsolved, 1 + any(term.region for term in self.terms)

    def _residuals(self) -> Weighted:
        like, found = self._like(), Weighted([], [])
        terms = [term for term in self.terms if any(term.weights)]
        with self._evaluating():
            results = [t.evaluate(like) for t in terms] if self._is_checked else self._check(terms)
        for term, residuals in zip(terms, results, strict=True):
            for r, weight in zip(residuals, term.weights_for(len(residuals)), strict=True):
                if weight:
                    found.tensors.append(r)
                    found.weights.append(weight)
        return found

    def _evaluate_all(self) -> list[Tensor]:
        return [r for term in self.terms for r in term.evaluate(self._like())]

    def _check(self, terms: list[Term]) -> list[list[Tensor]]:
        """Evaluate for the first time, and look for mistakes."""
        results, mistakes, inputs = [], self._mistakes, layers.FirstInputs()
        self._refuse_windows()
        for term in terms:
            slopes: list[Tensor] = []
            with inputs.watching(), Differentiated() as seen:
                results.append(residuals := term.evaluate(self._like(), slopes=slopes))
            term.check_finite(Reading(term.points, on_host(residuals)))
            mistakes.check_term(term, self._like(), seen)
            if term.region and not term.region.is_face:
                mistakes.check_energy(term, residuals, slopes)
        mistakes.check_inputs(terms, inputs.found.values())
        mistakes.check_precision(self._like(), every := [r for each in results for r in each])
        mistakes.check_saturation(list(map(layers.saturation, results)), self._revisions <= 1)
        if self._trained is not None:
            used = trained_in(every, self._params())
            for coefficient in set(coefficients(used)) - set(self._trained):
                mistakes.tell_untrained(coefficient)
        self._is_checked = True
        return results

    def summary(self) -> str:
        return self._summary

    def revise(self, context: RunContext, converged: bool) -> Revision:
        ranks = context.ranks
        if not (ranks.any(lambda: self.most_calls > 0) if ranks else self.most_calls):
            self.age = 0
            return Revision(differs=False)
        # Nothing is changed until every rank has come through the user's code.
        with self._evaluating():
            found = together(ranks, lambda: self._examine(context))
        points, evidence, words, calls, is_astray = found
        grew = any(new is not term.points for new, term in zip(points, self.terms, strict=True))
        if ranks:
            most = list(map(max, ranks.exchange(lambda: [grew, calls, is_astray])))
            grew, calls, is_astray = bool(most[0]), int(most[1]), bool(most[2])
            evidence = evidence and evidence.averaged(ranks)
        self.age, self._revisions, self._summary = 0, self._revisions + 1, words
        if converged and not (grew or (evidence and evidence.reaches_more)):
            return Revision(False, calls, is_astray)
        for term, new in zip(self.terms, points, strict=True):
            term.points = new
        if not (evidence and evidence.sensitivity.any()):
            return Revision(grew, calls, is_astray)
        counts = [term.tensors for term in self.terms]
        for term, own in zip(self.terms, revised_weights(evidence).split(counts), strict=True):
            term.weights = own.tolist()
        self._is_weighed = True
        return Revision(True, calls, is_astray)

    def _examine(self, context: RunContext) -> _Findings:
        self._refuse_windows()
        units, like, stream = self._units.unusual, self._like(), self._stream(_REVISION)
        moving = {tensor: units.get(tensor) for tensor in self._moving}
        sensitivities, evidence = Sensitivities(self.terms, moving, context, like, stream), None
        for term, own in zip(self.terms, sensitivities.readings, strict=True):
            term.check_finite(own)
        if self._is_checked:  # or else raw inputs, which are the likelier cause, are named first
            self._mistakes.check_saturation(sensitivities.saturation)
        if self._chooses_weights:
            evidence = sensitivities.evidence(is_first=not self._is_weighed)
        batches = min(_MOST_CALLS - sensitivities.passes, _FRESH_BATCHES)
        points, shown = [], []
        for term, own in zip(self.terms, sensitivities.readings, strict=True):
            if fresh := term.read_fresh(like, batches, stream):
                self._mistakes.check_fresh(term, fresh)
            # At first nothing has been fitted to these points, so any gap is chance.
            points.append(revised_points(term, own, fresh if self._revisions else None, stream))
            shown.append(fresh or own)
        calls = sensitivities.passes + batches * any(term.region for term in self.terms)
        is_astray = self._mistakes.is_saturated and hides_jumps(
            self.terms, sensitivities.readings, shown
        )
        return _Findings(points, evidence, summary(self.terms, shown), calls, is_astray)

    def _params(self) -> list[Tensor]:
        model = self._model
        return list(model.parameters() if isinstance(model, nn.Module) else model)

    def _like(self) -> Tensor:
        return template(self._params())

    def _own_ranks(self) -> Ranks | None:
        group = self.process_group
        return None if group is None else Ranks(group, self._like().device)

    def _stream(self, use: int) -> Stream:
        entropy = [self._seed, self._rank, self._revisions, use]
        (seed,) = np.random.SeedSequence(entropy).generate_state(1).tolist()
        return Stream(seed, self._like().device)

    @contextmanager
    def looking(self) -> Iterator[Stream]:
        """For evaluations that must leave no trace."""
        with self._evaluating(), self._own_buffers(), eagerly():
            yield self._stream(_REPORT)

    @contextmanager
    def _own_buffers(self) -> Iterator[None]:
        """Keep DDP from broadcasting its buffers, for which the other ranks may not be waiting."""
        if not self._ddp:
            yield
            return
        was_due, self._ddp.require_forward_param_sync = self._ddp.require_forward_param_sync, False
        try:
            yield
        finally:
            self._ddp.require_forward_param_sync = was_due

    @contextmanager
    def _evaluating(self) -> Iterator[None]:
        """Terms differentiate by their points. DDP must not expect a backward after each."""
        with torch.enable_grad(), self._ddp.no_sync() if self._ddp else nullcontext():
            yield


def _sizes(report: Report) -> list[float]:
    return [row.rms for row in report.values()]
