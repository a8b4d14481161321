"""The error that a window adds, by the linearised solve of ``error_estimate.py``.

That solve gives the error as a move of the weights. The next window starts from this one's end less
that error, as an ODE solver's local extrapolation does, so errors add up only in so far as they are
misjudged. That part is the *doubt*, which the same solve carries on from window to window. Its
share of the error is taken to be the share of the residual that the solve cannot cancel.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torch_lbfgs.closures.randomness import Stream
from torch_lbfgs.closures.source import Weighted
from torch_lbfgs.error_estimate import (
    MOST_LINEAR,
    ROWS_A_COLUMN,
    Batch,
    Subspace,
    domain_points,
    fresh_batches,
)
from torch_lbfgs.field import Field
from torch_lbfgs.marching.problem import Joined
from torch_lbfgs.marching.record import Record
from torch_lbfgs.physics.terms import Term, placed

# Twice as many columns as training has rows can show what it missed. The cost is their cube.
_MOST_COLUMNS = 1000
# At which the error is taken. A window's error is smooth, so few will do.
_POINTS = 512
_LEAST_SIZE = 1e-3  # of the largest output, so that one which stays at 0 needs no endless digits


class Errors(NamedTuple):
    """Of one window.

    Attributes:
        added: The largest of the outputs' errors, each over its size. Infinite if it is far off.
        square_error, square_size: The mean squares of the error, doubt included, and of the field.
        sizes: Each output's largest root mean square in any window so far, as the network gives it.
        error, doubt: As moves of the weights.
    """

    added: float
    square_error: float
    square_size: float
    sizes: Tensor
    error: Tensor
    doubt: Tensor


@torch.enable_grad()
def measure(field: Field, terms: Sequence[Term], last: Record | None, stream: Stream) -> Errors:
    params = [each for each in field.net.parameters() if each.requires_grad]
    like, rows = max(params, key=Tensor.numel), sum(term.rows for term in terms)
    subspace = Subspace(params, {}, columns := int(min(2 * rows, _MOST_COLUMNS)), stream)

    def sides(batch: Batch, r: Tensor) -> Tensor:
        function, carried = batch.term.function, torch.zeros_like(r)
        if last and isinstance(function, Joined) and batch.points is not None:
            _, changes = function.on_last(placed(batch.points, like), last.doubt)
            carried = subspace.flat(batch.weighted(changes))
        return torch.stack([r, carried], 1)

    # A network with fewer weights still needs all these rows, or a sharp feature would slip by.
    batches = fresh_batches(terms, ROWS_A_COLUMN * columns, like, stream)
    moves, misjudged = subspace.solve(batches, sides)
    changes, values = [], []
    for points in domain_points(terms, _POINTS, stream):
        u = field(placed(points, like))
        J, flat = subspace.linearise(Weighted([u], [u.numel() / 2]))
        changes.append((J @ moves).view(len(u), -1, 2).cpu())
        values.append(flat.view(len(u), -1).cpu())
    squares, u = torch.cat(changes).square().mean(0), torch.cat(values)
    low, high = u.new_tensor(field.outputs or [(-1, 1)]).T
    radii = (high - low) / 2
    sizes = ((u - (low + high) / 2) / radii).square().mean(0).sqrt()
    sizes = sizes.maximum(last.sizes) if last else sizes
    added = float((squares[:, 0].sqrt() / radii / sizes.clamp(min=_LEAST_SIZE * sizes.max())).max())
    error, inherited = moves.unbind(1)
    return Errors(
        added if added < MOST_LINEAR else math.inf,
        float(squares.sum()),
        float(u.square().mean(0).sum()),
        sizes,
        subspace.whole(error),
        subspace.whole(inherited + misjudged * error),
    )
