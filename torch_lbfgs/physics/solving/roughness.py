"""Finding the fields that the equation leaves unknown, and measuring how rough they are.

Readings cannot fix a whole function, so among those that fit them, the smoother are preferred. A
penalty on derivatives is a Gaussian prior, so it also says how much is left open (Wahba, "Spline
models for observational data", 1990).
"""

import math
from collections.abc import Callable, Sequence
from functools import partial

import torch
from torch import Tensor
from torch.nn import functional

from torch_lbfgs.closures.randomness import Stream
from torch_lbfgs.linalg.tensors import grad_with_graph
from torch_lbfgs.physics.domain import as_rows
from torch_lbfgs.physics.field import Field
from torch_lbfgs.physics.linearised import Subspace, unweighted
from torch_lbfgs.physics.regions import BoxRegion
from torch_lbfgs.physics.solving.readings import Sensors
from torch_lbfgs.physics.terms import Counts, Term, placed

# For the first three derivatives. As in Matern's prior, the lower ones keep a field from straying
# where the readings say little. They prevail over lengths beyond about an eighth of the domain.
_WEIGHTS = 28.0, 7.0, 1.0
_SMOOTHEST = 2  # the least size that roughness is given, which allows a bend of a few percent
_POINTS, _A_COORDINATE, _MOST_POINTS = 128, 4, 1024
_DRAWS, _LOOKED_AT = 32, 128
_FREE = 300  # a direction is, if a unit of residual changes the output by so many times its range


def loosest(
    fields: Sequence[Field],
    subspace: Subspace,
    loose_moves: Callable[[int], Tensor],
    coefficients: int,
    like: Tensor,
    stream: Stream,
) -> Sensors | None:
    """The roughness of the output that is most free, if one is in more ways than constants explain.

    Each coefficient frees one direction, and so does each unknown initial value of an ODE.
    """
    moves, effects = loose_moves(_DRAWS), {}
    for field in fields:
        points = placed(_points(field, _LOOKED_AT, stream), like).requires_grad_()
        u = as_rows(field(points), len(points))
        changes = torch.cat([J @ moves for _, J in subspace.bands(unweighted([u]))])
        for at, own in enumerate(changes.view(*u.shape, -1).unbind(1)):
            effects[field, at] = own.nan_to_num(0, 0, 0).cpu() / _radius(field, at)
    constants = min(coefficients + 2 * len(effects) + 2, _DRAWS - 4)
    scale = math.sqrt(subspace.size / _DRAWS / _LOOKED_AT)
    gains = {key: scale * float(torch.linalg.svdvals(e)[constants]) for key, e in effects.items()}
    field, at = max(gains, key=gains.__getitem__)
    return _roughness(field, at, like) if gains[field, at] > _FREE else None


def _roughness(field: Field, output: int, like: Tensor) -> Sensors:
    """Its points are the same each time, or the answer would never settle."""
    count = min(_POINTS * _A_COORDINATE ** (len(field.domain) - 1), _MOST_POINTS)
    points = _points(field, count, stream := Stream(0, like.device))
    radii = points.new_tensor(field.domain).diff().T / 2
    ways = functional.normalize(stream.normal(points)) * radii
    function = partial(_derivatives, field, output, placed(points, like), placed(ways, like))
    term = Term("roughness", function, None, Counts(1, 1), [1.0])
    return Sensors(term, 0, len(_WEIGHTS) * count, _SMOOTHEST * math.sqrt(count))


def _derivatives(field: Field, output: int, points: Tensor, ways: Tensor) -> Tensor:
    """Along a random direction at each point, with the domain and the range as [-1, 1]."""
    points, found = points.clone().requires_grad_(), []
    u = as_rows(field(points), len(points))[:, output] / _radius(field, output)
    for weight in _WEIGHTS:
        u = (grad_with_graph(u.sum(), points)[0] * ways).sum(1)
        found.append(weight * u)
    return torch.stack(found, 1)


def _points(field: Field, count: int, stream: Stream) -> Tensor:
    return BoxRegion("roughness", field.domain).draw(count, stream)


def _radius(field: Field, output: int) -> float:
    ranges = field.outputs or [(-1, 1)]
    low, high = ranges[output % len(ranges)]
    return (high - low) / 2
