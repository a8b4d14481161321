"""The rule for the weights, and the rule for the points."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torch_lbfgs.closures.randomness import Stream
from torch_lbfgs.distributed.ranks import Ranks
from torch_lbfgs.physics.terms import Reading, Term

# Each revision takes the weights this part of the way to their targets, on a logarithmic scale.
# The estimates are noisy, and a jump spoils the optimizer's curvature.
_RATE = 0.15
# A residual that is met for now must still hold, and noisy data must still steer the equation.
_LEAST_SHARE, _LEAST_FOR_NOISE = 1e-3, 1e-2
# The error that is left in a good solution comes mostly from its conditions, but a strong penalty
# on them traps a poor one. So faces gain weight, up to a limit, as distances fall below this.
_NEARLY_SOLVED, _MOST_PENALTY = 1e-7, 30
# A term is overfitted if its mean square is so many times higher on fresh points than on its own.
_OVERFITTED = 2
_GROWTH = 1 / 8  # the part by which its points then grow. They are never dropped, so it is small
_MOST_MARKED = 256  # distances are taken to so many points, to bound their memory


class Evidence(NamedTuple):
    """An entry for each tensor of residuals.

    ``noisy`` is 1 for data that look like noise, and ``on_face`` for a condition on a face.
    """

    weight: Tensor
    sensitivity: Tensor
    mean_square: Tensor
    noisy: Tensor
    on_face: Tensor

    @property
    def reaches_more(self) -> bool:
        """Whether the parameters now reach a residual that had no weight."""
        return bool(((self.weight == 0) & (self.sensitivity > 0)).any())

    def averaged(self, ranks: Ranks) -> "Evidence":
        table = torch.stack(self).to(ranks.device)
        ranks.average_([table])
        return Evidence(*table.cpu())


def revised_weights(evidence: Evidence) -> Tensor:
    """Move each weight toward share / sensitivity. One that is still 0 goes there at once.

    mean_square / sensitivity is the square of a distance in the parameters, roughly that which
    would cancel the residual. It has no units, so it compares any two. A residual's share is this
    over the largest, so that the optimizer attends to whatever lags. Noise cannot fall, so its
    share shrinks as the rest leave it behind. The first weights have equal shares, since the
    residuals of an untrained network say little.
    """
    old, sensitivity, mean_square, noisy, on_face = evidence
    reached = sensitivity > 0
    distance = (mean_square / sensitivity).where(reached, 0)
    largest = distance.where(noisy < 0.5, 0).max()
    lag = (distance / largest).nan_to_num(1, 1)
    share = torch.where(
        lag <= 1, lag.clamp(min=_LEAST_SHARE), (1 / lag).clamp(min=_LEAST_FOR_NOISE)
    )
    share *= (_NEARLY_SOLVED / largest).sqrt().clamp(1, _MOST_PENALTY) ** on_face
    target = (share if old.any() else 1) / sensitivity
    if (both := reached & (old > 0)).any():
        # Sensitivities grow as a network trains. The loss keeps its scale, as the curvature needs.
        target *= (old / target)[both].log().mean().exp()
    return torch.where(both, old ** (1 - _RATE) * target**_RATE, target.where(reached, old))


def revised_points(
    term: Term, own: Reading, fresh: Reading | None, stream: Stream
) -> Tensor | None:
    """If the term is overfitted, add some of the fresh points, chosen by their squared residual.

    A network that leaves the residual's domain between its points is overfitted too. A point where
    it does would make the loss NaN, so the nearest others are added.
    """
    if fresh is None or fresh.points is None or own.points is None:
        return term.points
    most = min(max(int(_GROWTH * len(own.points)), 1), term.room)
    if (undefined := term.undefined(fresh)).any():
        chosen = _nearest(fresh.points, undefined)[:most]
    else:
        at_own, at_fresh = (_weighted_squares(term, each) for each in (own, fresh))
        count = min(most, int(at_fresh.count_nonzero()))
        if not count or at_fresh.mean() <= _OVERFITTED * at_own.mean():
            return term.points
        chosen = torch.multinomial(at_fresh, count, generator=stream.generator)
    return torch.cat([own.points, fresh.points[chosen]]) if len(chosen) else term.points


def hides_jumps(terms: Sequence[Term], own: Sequence[Reading], fresh: Sequence[Reading]) -> bool:
    """Whether the whole loss is overfitted.

    A saturated network is a staircase, whose flat steps satisfy most equations. Once it has learned
    to put the jumps between its points, nothing holds the height of the steps.
    """
    at_own, at_fresh = (
        sum(_loss(term, reading) for term, reading in zip(terms, each, strict=True))
        for each in (own, fresh)
    )
    return at_fresh > _OVERFITTED * at_own


def _loss(term: Term, reading: Reading) -> float:
    sizes = zip(term.weights_for(term.tensors), reading.rms(), strict=True)
    return sum(weight * rms * rms for weight, rms in sizes if weight)


def _weighted_squares(term: Term, reading: Reading) -> Tensor:
    squares = zip(term.weights_for(len(reading.residuals)), reading.squares(), strict=True)
    return torch.stack([w * s if w else torch.zeros_like(s) for w, s in squares]).sum(0)


def _nearest(points: Tensor, marked: Tensor) -> Tensor:
    """The indices of the other points, from the nearest to a marked one to the farthest."""
    scaled = (points / points.std(0)).nan_to_num(0, 0, 0)
    (others,) = marked.logical_not().nonzero(as_tuple=True)
    distances = torch.cdist(scaled[others], scaled[marked][:_MOST_MARKED]).amin(1)
    return others[distances.argsort(stable=True)]
