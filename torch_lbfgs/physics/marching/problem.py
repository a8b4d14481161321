"""The terms of an initial-value problem, and what they are within one window of time."""

from collections.abc import Callable, Mapping
from typing import Any

import torch
from torch import Tensor

from torch_lbfgs.closures.eager import eagerly
from torch_lbfgs.closures.randomness import Stream
from torch_lbfgs.linalg.tensors import copy_each, leaves
from torch_lbfgs.physics.collocation import parse_terms
from torch_lbfgs.physics.distances import measure
from torch_lbfgs.physics.field import Field, Window
from torch_lbfgs.physics.marching.times import ROUNDING, jump_times, merged
from torch_lbfgs.physics.mistakes import Mistakes
from torch_lbfgs.physics.regions import BoxRegion, Region, SampledRegion
from torch_lbfgs.physics.report import FAR
from torch_lbfgs.physics.smoothness import Differentiated
from torch_lbfgs.physics.solving.basis import linear_unknowns
from torch_lbfgs.physics.solving.judging import DRAWS
from torch_lbfgs.physics.terms import Term, placed, template
from torch_lbfgs.physics.units import Units

_FEW = 32  # points, on which to look at the terms
_LOOK = 4096  # points that show which times a sampler covers
_MOST_DRAWS = 64  # of a sampler, in search of points within a window
_WHOLE = "Give all the terms to collocation instead, which solves over the whole time at once."


class Problem:
    """Sorts the terms into initial conditions and the rest, and refuses any that are neither.

    Args:
        told: The subjects of ``Mistakes`` that are dealt with, to which it adds.

    Attributes:
        breaks: The times at which a term begins, ends or jumps, which no window may straddle.
    """

    def __init__(self, field: Field, terms: Mapping[str, Any], time: int, told: set[Any]) -> None:
        self.field, self.time = field, time
        self.start, self.end = field.domain[time]
        self.span = self.end - self.start
        self._terms, self._like = parse_terms(terms, points=_FEW), template(field.net.parameters())
        self._stream = Stream(0, self._like.device)
        spans, ends = {term.name: self._span(term) for term in self._terms}, (self.start, self.end)
        edges = merged((t for span in spans.values() for t in span), ends)
        self._spans = {
            name: (
                min(edges, key=lambda e: abs(e - first)),
                min(edges, key=lambda e: abs(e - last)),
            )
            for name, (first, last) in spans.items()
        }
        self.breaks = edges
        self._check_times()
        with (
            field.only(Window(field.net, field.domain, time, *ends)),
            torch.enable_grad(),
            eagerly(),
        ):
            self._check_trained()
            jumps = [t for term in self._terms for t in self._jumps(term, told)]
        jumps = [t for t in jumps if all(abs(t - edge) > ROUNDING * self.span for edge in edges)]
        self.breaks = merged([*edges, *jumps], ends)

    def within(self, window: Window, start: float, is_joined: bool) -> dict[str, Any]:
        """The terms for ``collocation``, from ``start`` to the window's end."""
        found: dict[str, Any] = {}
        for term in self._terms:
            assert term.region is not None
            first, last = self._spans[term.name]
            if first == last:
                function = Joined(self.field, term.function) if is_joined else term.function
                found[term.name] = function, self._cut(term.region, start, start)
            elif first <= start < last:
                # A point that is rounded must not land beyond a jump.
                margin = 2 * torch.finfo(self._like.dtype).eps * max(abs(start), abs(window.end))
                margin = min(margin, (window.end - start) / 100)
                found[term.name] = (
                    term.function,
                    self._cut(term.region, start + margin, window.end - margin),
                )
        return found

    def distance(self, window: Window, start: float) -> float:
        """How far a window is from solving these terms, on points that are the same each time."""
        given, stream = self.within(window, start, False), Stream(0, self._like.device)
        later = [name for name, span in self._spans.items() if span[0] < span[1]]
        terms = parse_terms(
            given if start == self.start else {n: given[n] for n in later if n in given}, _FEW
        )
        for term in terms:
            assert term.region is not None
            term.points = term.region.draw(term.counts.first, stream)
        params = list(window.net.parameters())
        with self.field.only(window), torch.enable_grad(), eagerly():
            rows = measure(terms, params, Units(), 1, stream).values()
        # A condition that is met by construction has only rounding on both sides of its ratio.
        least = 1e3 * torch.finfo(self._like.dtype).eps
        return max(
            (row.distance for row in rows if row.distance < FAR or row.rms > least), default=0
        )

    def _jumps(self, term: Term, told: set[Any]) -> list[float]:
        """Those of its residual in time. One under a derivative is refused."""
        with Differentiated() as seen:
            term.evaluate(self._like)
        Mistakes(told).check_term(term, self._like, seen)
        first, last = self._spans[term.name]
        may_jump = seen.may_jump and first < last
        return jump_times(term, self.time, first, last, self._like) if may_jump else []

    def _span(self, term: Term) -> tuple[float, float]:
        if term.region is None:
            raise ValueError(
                f"The term {term.name!r} is fixed data, which march cannot cut. {_WHOLE}"
            )
        region = term.region
        points = region.ends if isinstance(region, BoxRegion) else region.draw(_LOOK, self._stream)
        term.points = region.draw(term.counts.first, self._stream)
        if points.shape[1] != len(self.field.domain):
            raise ValueError(
                f"The term {term.name!r} has {points.shape[1]} coordinate(s), and the Field's "
                f"domain has {len(self.field.domain)}. march needs every region to have them all."
            )
        first, last = map(float, points[:, self.time].aminmax())
        # A sampler's points only come near its ends, and may have been rounded to float32.
        slack = self.span * (ROUNDING if isinstance(region, BoxRegion) or first == last else 0.01)
        if not self.start - slack <= first <= last <= self.end + slack:
            raise ValueError(
                f"The term {term.name!r} runs from {first:g} to {last:g} in time, beyond the "
                f"Field's domain of {self.start:g} to {self.end:g}. Widen that, or check time=."
            )
        ends = (self.start, self.end)
        first, last = (next((e for e in ends if abs(t - e) <= slack), t) for t in (first, last))
        return first, last

    def _check_times(self) -> None:
        for name, (first, last) in self._spans.items():
            if self.start < first == last:
                raise ValueError(
                    f"The term {name!r} holds only at the time {first:g}, and not at the start, so "
                    f"this is no initial-value problem. {_WHOLE} If time is not coordinate "
                    f"{self.time}, pass its index as time=."
                )
        if (self.start, self.start) not in self._spans.values():
            raise ValueError(
                f"No term is an initial condition, with its time fixed at {self.start:g}. march "
                "joins its windows by those, so add one even if a hard constraint meets it. "
                f"Does the problem have none? {_WHOLE}"
            )
        for start in (self.start, *(each for each in self.breaks if each < self.end)):
            if not any(first <= start < last for first, last in self._spans.values()):
                raise ValueError(
                    f"No term holds just after the time {start:g}. Give the equation a region that "
                    f"runs from {self.start:g} to {self.end:g}, as the Field's domain does."
                )

    def _check_trained(self) -> None:
        own, used = set(map(id, self.field.parameters())), list[Tensor]()
        with self.field.register_forward_hook(lambda _, args, __: used.append(args[0].detach())):
            for term in self._terms:
                assert term.points is not None
                before, others = len(used), leaves(term.evaluate(self._like), own)
                if any(each.ndim < 2 or isinstance(each, torch.nn.Parameter) for each in others):
                    raise ValueError(
                        f"The term {term.name!r} has a trained tensor outside the Field, such as "
                        f"an unknown coefficient. {_WHOLE} If it is known, detach it."
                    )
                given = placed(term.points, self._like)[:, self.time]
                for read in (each[..., self.time].flatten() for each in used[before:]):
                    if (read[:, None] - given).abs().amin(1).max() > ROUNDING * self.span:
                        raise ValueError(
                            f"The term {term.name!r} reads the Field at another time than its "
                            f"points', which may lie outside the window in hand. {_WHOLE}"
                        )
        if not used:
            raise ValueError("No term calls the Field. Call it in place of the network inside it.")

    def _cut(self, region: Region, start: float, end: float) -> Any:
        if isinstance(region, BoxRegion):
            pairs = region.ends.T.tolist()
            pairs[self.time] = start, end
            return pairs
        return lambda count: self._draw(region, count, start, end)

    def _draw(self, region: SampledRegion, count: int, start: float, end: float) -> Tensor:
        """Keep the points that fall in the window, since the region may move as time goes on."""
        kept: list[Tensor] = []
        for _ in range(_MOST_DRAWS if start < end else 0):
            points = region.sample(max(count, _LOOK))
            kept.append(points[(start <= points[:, self.time]) & (points[:, self.time] <= end)])
            if sum(map(len, kept)) >= count:
                return torch.cat(kept)[:count]
        # Too few do, so take those that are nearest in time, and give them new times.
        points = region.sample(count * (_MOST_DRAWS if start < end else 1))
        points = points[(points[:, self.time] - (start + end) / 2).abs().argsort()[:count]]
        points[:, self.time] = start + (end - start) * torch.rand_like(points[:, 0])
        return points


class Joined:
    """An initial condition on this window less the same on the last, so that its target cancels.

    A condition on the velocity carries over as well, so the equation's order need not be known.
    """

    def __init__(self, field: Field, condition: Callable[[Tensor], Any]) -> None:
        self._field, self._condition = field, condition
        self._known: tuple[Tensor, list[Tensor]] | None = None

    def __call__(self, p: Tensor) -> list[Tensor]:
        if self._known is None or not self._known[0].equal(p):
            self._known = p.detach().clone(), self._on_last(p)
        return [new - old for new, old in zip(self._at(p), self._known[1], strict=True)]

    def changes(self, p: Tensor, draws: Tensor) -> list[list[Tensor]]:
        """How the condition on the last window changes under each such move of its correction."""
        moves, heights = linear_unknowns(self._field.solved_windows[-1:])
        tensors, before, found = [*moves, *heights], self._on_last(p), []
        origin = [each.clone() for each in tensors]
        try:
            for draw in draws:
                parts = zip(
                    origin, placed(draw, p).split(list(map(Tensor.numel, origin))), strict=True
                )
                copy_each(tensors, [each + part.view_as(each) for each, part in parts])
                found.append([new - old for new, old in zip(self._on_last(p), before, strict=True)])
        finally:
            copy_each(tensors, origin)
        return (found * DRAWS)[:DRAWS]

    def _on_last(self, p: Tensor) -> list[Tensor]:
        with self._field.only(self._field.solved_windows[-1]):
            return [each.detach() for each in self._at(p.detach().clone().requires_grad_())]

    def _at(self, p: Tensor) -> list[Tensor]:
        returned = self._condition(p)
        return list(returned) if isinstance(returned, list | tuple) else [returned]
