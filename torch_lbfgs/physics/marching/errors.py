"""The error that a window adds, and the error that it inherits.

The estimate gives the error as a move of the weights. The next window starts from this one's end
less that error, as an ODE solver's local extrapolation does, so errors add up only in so far as
they are misjudged. That part is the *propagated error*, which the same solve carries on from window
to window. Its share of the error is the share of the residual that is left uncancelled, and the
error's own size, which is the remainder of a Newton step.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torch_lbfgs.closures.randomness import Stream
from torch_lbfgs.physics.enrichment import enriched
from torch_lbfgs.physics.estimate import MOST_LINEAR, ROWS_A_COLUMN, domain_points, estimate
from torch_lbfgs.physics.field import Field
from torch_lbfgs.physics.linearised import Batch, Subspace
from torch_lbfgs.physics.marching.problem import Joined
from torch_lbfgs.physics.marching.record import Record
from torch_lbfgs.physics.terms import Term, placed

# Twice as many columns as training has rows can show what it missed. The cost is their cube.
_MOST_COLUMNS = 1000
_BLIND = 10
# What is left uncancelled is local, as at a kink, and may lie where errors grow most.
_LOCAL = 2
_FEW_COLUMNS = 200  # beside the steep features, in the search for growth
# At which the error is taken. A window's error is smooth, so few will do.
_POINTS = 512
# An output is constant unless it varies by so many times its error, and so many epsilons.
_VARIES, _ROUNDING = 10, 1000


class Errors(NamedTuple):
    """Of one window.

    Attributes:
        added: The largest of the outputs' errors, each over its size. Infinite if it is far off.
        square_error, square_size: The mean squares of the error, propagated too, and of the field.
        sizes: How far each output has varied so far, as a root mean square in the network's units.
        error, propagated: As moves of the weights.
        gain: See ``Estimate``.
    """

    added: float
    square_error: float
    square_size: float
    sizes: Tensor
    error: Tensor
    propagated: Tensor
    gain: float


@torch.enable_grad()
def measure(field: Field, terms: Sequence[Term], last: Record | None, stream: Stream) -> Errors:
    params = [each for each in field.net.parameters() if each.requires_grad]
    like, rows = max(params, key=Tensor.numel), sum(term.rows for term in terms)
    columns = int(min(2 * rows, _MOST_COLUMNS))
    subspace = Subspace(params, {}, columns, stream)

    def carried(batch: Batch) -> Tensor | None:
        if not (last and isinstance(batch.term.function, Joined) and batch.points is not None):
            return None
        _, changes = batch.term.function.on_last(placed(batch.points, like), last.propagated)
        return subspace.flat(batch.weighted(changes))

    # A network with fewer weights still needs all these rows, or a sharp feature would slip by.
    rows = ROWS_A_COLUMN * columns
    found = estimate(terms, subspace, field, like, stream, rows, _POINTS, carried)
    low, high = found.values.new_tensor(field.outputs or [(-1, 1)]).T
    radii = (high - low) / 2
    errors = found.own.sqrt() / radii
    sizes = torch.cat([found.values, *_at_first(field, terms, like, stream)]).std(0) / radii
    sizes = sizes.where(sizes > _VARIES * errors + _ROUNDING * torch.finfo(like.dtype).eps, 0)
    sizes = sizes.maximum(last.sizes) if last else sizes
    added = float((errors / sizes.where(sizes > 0, 1)).max())
    error, inherited = found.moves.unbind(1)
    misjudged = min(_LOCAL * found.uncancelled + added, 1)
    return Errors(
        added if added < MOST_LINEAR else math.inf,
        float((found.own + found.inherited).sum()),
        float(found.values.square().mean(0).sum()),
        sizes,
        subspace.whole(error),
        subspace.whole(inherited + misjudged * error),
        found.gain,
    )


@torch.enable_grad()
def magnifies(field: Field, terms: Sequence[Term], gain: float, stream: Stream) -> bool:
    """Whether an error could grow within this window by far more than the ``gain`` says."""
    params = [each for each in field.net.parameters() if each.requires_grad]
    like = max(params, key=Tensor.numel)
    with enriched(field.net, lambda: [term.evaluate(like) for term in terms], stream) as more:
        if not more:
            return False
        subspace = Subspace(params, {}, _FEW_COLUMNS, stream, more)
        rows = ROWS_A_COLUMN * subspace.size
        return estimate(terms, subspace, field, like, stream, rows, _POINTS).gain > _BLIND * gain


@torch.no_grad()
def _at_first(field: Field, terms: Sequence[Term], like: Tensor, stream: Stream) -> list[Tensor]:
    """The field at its first time, from which it has varied."""
    if not field.windows:
        return []
    points, first = torch.cat(domain_points(terms, _POINTS, stream)), field.solved_windows[0]
    points[:, first.time] = field.domain[first.time][0]
    with field.only(first):
        return [field(placed(points, like)).cpu().double().view(len(points), -1)]
