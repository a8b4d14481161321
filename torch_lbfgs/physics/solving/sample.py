"""Fresh points for the correction, each with its share of the loss.

Patches are small where the solution is hard, so more points are drawn there, and each counts for
less (importance sampling). A few points with huge residuals count for less too: at a corner where
the solution is singular, least squares would otherwise spoil all the rest to lower them a little.
"""

import math
from collections.abc import Iterator, Sequence
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from torch_lbfgs.closures.randomness import Stream
from torch_lbfgs.physics.field import Corrected, Field
from torch_lbfgs.physics.regions import faces
from torch_lbfgs.physics.solving.basis import all_patches, layers_seen
from torch_lbfgs.physics.terms import Term, on_host, placed

_BATCH = 1024  # points at a time
_WIDE = 64**2  # weights in a layer, beyond which a term's graph is held for a quarter as many
_EVEN = 0.4  # the part of the points that is spread evenly
_POOL = 16  # times as many are drawn, to choose the others from
_FOCUS = 4  # those follow this power of the bumps, which overlap too far to tell places apart
# A residual on a face reaches far into the region, and one inside is smoothed away.
_ON_FACE = 100
_USUAL, _OUTLYING = 0.9, 9  # a square is an outlier at so many times this quantile of its term's


class Part(NamedTuple):
    """Some of a term's points. On the host in float64, each has a share and a discount."""

    term: Term
    points: Tensor | None
    shares: Tensor
    discounts: Tensor


class Sampler:
    """Draws parts of the loss, and evaluates them.

    Attributes:
        rows: How many residuals it has evaluated.
    """

    def __init__(
        self,
        terms: Sequence[Term],
        fields: Sequence[Field],
        holders: Sequence[Corrected],
        like: Tensor,
        stream: Stream,
    ) -> None:
        self.fields, self._holders, self.like, self.stream = fields, holders, like, stream
        self.terms = terms
        on_faces = faces([term.region for term in terms], [term.points for term in terms])
        self._weights = {
            term: [w * (_ON_FACE if on_face else 1) for w in term.weights_for(term.tensors)]
            for term, on_face in zip(terms, on_faces, strict=True)
            if term.region and any(term.weights)
        }
        self._usual: dict[Term, float] = {}
        self.rows, self._batch = 0, _BATCH // (4 if like.numel() > _WIDE else 1)

    def draw(self, rows: float, terms: Sequence[Term] | None = None) -> list[Part]:
        """About so many rows, in the proportions that the terms began with."""
        terms = list(self._weights) if terms is None else terms
        times = rows / sum(term.counts.first * term.width for term in terms)
        return [part for term in terms for part in self._draw(term, times * term.counts.first)]

    def grown(self, beside: Sequence[Part]) -> list[Part]:
        """The points that training has added, which mark where the network is sharp."""
        least = {part.term: part.shares.min() / 4 for part in beside}
        return [
            part
            for term in self._weights
            if term.points is not None and len(own := term.points[term.counts.first :])
            for part in self._split(term, own, least[term].expand(len(own)))
        ]

    def discounted(self, sample: Sequence[Part]) -> list[Part]:
        """Weigh the residuals as they stand by Huber's rule. The first sample sets its scale."""
        pairs = list(zip(sample, self.squares(sample), strict=True))
        for term in self._weights.keys() - self._usual.keys():
            own = [(squares, part.shares) for part, squares in pairs if part.term is term]
            self._usual[term] = _quantile(*map(torch.cat, zip(*own, strict=True)))
        return [
            part._replace(discounts=(1 + squares / usual / _OUTLYING) ** -0.5)
            if (usual := self._usual[part.term]) and len(squares) > 1
            else part
            for part, squares in pairs
        ]

    def evaluate(self, sample: Sequence[Part]) -> Iterator[tuple[Part, list[Tensor]]]:
        for part in sample:
            residuals = part.term.evaluate(self.like, part.points)
            self.rows += sum(map(Tensor.numel, residuals))
            yield part, residuals

    def squares(self, sample: Sequence[Part]) -> list[Tensor]:
        """The loss at each point, before its share."""
        found = []
        for part, residuals in self.evaluate(sample):
            pairs = zip(on_host(residuals), self._weights[part.term], strict=True)
            each = [w * r.reshape(len(part.shares), -1).square().mean(1) for r, w in pairs if w]
            found.append(torch.stack(each).sum(0).nan_to_num(math.inf, math.inf))
        return found

    def losses(self, sample: Sequence[Part]) -> list[Tensor]:
        pairs = zip(sample, self.squares(sample), strict=True)
        return [squares * part.shares * part.discounts for part, squares in pairs]

    def scales(self, part: Part, residuals: Sequence[Tensor]) -> Tensor:
        """Each row's factor, for which the squares add up to the loss."""
        found = []
        for r, weight in zip(residuals, self._weights[part.term], strict=True):
            width = r.numel() * (1 + r.is_complex()) // len(part.shares)
            each = (part.shares * part.discounts * weight / width).sqrt()
            found += [each.repeat_interleave(width)] * bool(weight)
        return torch.cat(found)

    def worst(self, sample: Sequence[Part]) -> tuple[str, list[float] | None]:
        """The term that has most of the loss, and the point at which it is largest."""
        pairs = list(zip(sample, self.squares(sample), strict=True))
        totals = dict.fromkeys(self._weights, 0.0)
        for part, squares in pairs:
            totals[part.term] += float(squares @ part.shares)
        term = max(totals, key=totals.__getitem__)
        part, squares = max((e for e in pairs if e[0].term is term), key=lambda e: e[1].max())
        return term.name, None if part.points is None else part.points[squares.argmax()].tolist()

    def counted(self, part: Part, residuals: Sequence[Tensor]) -> list[Tensor]:
        return [r for r, weight in zip(residuals, self._weights[part.term], strict=True) if weight]

    def largest(
        self, sample: Sequence[Part], losses: Sequence[Tensor], share: float
    ) -> tuple[list[Part], list[Tensor], float]:
        """That share of the points which has the largest losses, those, and the sum of the rest.

        Single points are among the rest.
        """
        every = torch.cat(list(losses))
        least, rest = every.topk(math.ceil(share * len(every))).values[-1], 0.0
        found: dict[Term, list[tuple[Tensor, Tensor, Tensor]]] = {}
        for part, loss in zip(sample, losses, strict=True):
            kept = (loss >= least) & (len(loss) > 1)
            rest += float(loss[~kept].sum())
            if part.points is not None and kept.any():
                found.setdefault(part.term, []).append(
                    (part.points[kept], part.shares[kept], loss[kept])
                )
        joined = {term: [*map(torch.cat, zip(*own, strict=True))] for term, own in found.items()}
        parts = [part for term, own in joined.items() for part in self._split(term, *own[:2])]
        return parts, [loss for own in joined.values() for loss in own[2].split(self._batch)], rest

    def _split(self, term: Term, points: Tensor, shares: Tensor) -> list[Part]:
        pairs = zip(points.split(self._batch), shares.split(self._batch), strict=True)
        return [Part(term, own, share, torch.ones_like(share)) for own, share in pairs]

    def _draw(self, term: Term, count: float) -> list[Part]:
        one = torch.ones(1, dtype=torch.float64, device="cpu")
        assert term.region is not None
        if term.region.is_point:
            return [Part(term, term.points, one, one)]
        count = math.ceil(count)
        if not any(each.count for each in all_patches(self._holders)):
            return self._split(
                term, term.region.draw(count, self.stream), (one / count).expand(count)
            )
        even = math.ceil(_EVEN * count)
        # They are drawn apart, since a sampler may give its points in order, or have only so many.
        counts = even, *[count] * _POOL
        points = torch.cat([term.region.draw(each, self.stream) for each in counts])
        density = self._density(points) * (count - even)
        odds = (density / (_POOL * count)).clamp(max=1)
        # Systematic sampling: a point is taken each time that the odds add up to one more.
        kept = (
            torch.cat([one.expand(even), odds[even:]]).cumsum(0).floor().diff(prepend=0 * one) > 0
        )
        return self._split(term, points[kept], 1 / (even + _POOL * count * odds[kept]))

    @torch.no_grad()
    def _density(self, points: Tensor) -> Tensor:
        """With a mean of 1. Each patch that reaches the region has an equal part of it."""
        total = torch.zeros_like(points[:, 0])
        for field in (each for each in self.fields if len(each.domain) == points.shape[1]):
            batches = placed(points, self.like).split(8 * self._batch)
            seen = [e[:2] for p in batches for e in layers_seen(self._holders, partial(field, p))]
            for patches in {each: None for each, _ in seen if each.count}:
                z = torch.cat([z for each, z in seen if each is patches])
                if z.shape[:-1] == total.shape:
                    bumps = patches.exponents(z).float().mul_(_FOCUS).clamp_(min=-60).exp_()
                    total += (bumps @ (bumps.amax(0) / bumps.mean(0))).cpu()
        return (total / total.mean()).nan_to_num(1, 1)


def _quantile(values: Tensor, shares: Tensor) -> float:
    values, order = values.sort()
    return float(values[(shares[order].cumsum(0) >= _USUAL * shares.sum()).nonzero()[0]])
