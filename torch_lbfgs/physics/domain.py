"""The regions over which an error is taken, and a solution's values there."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn

from torch_lbfgs.closures.randomness import Stream
from torch_lbfgs.linalg.tensors import real_view
from torch_lbfgs.physics.regions import faces
from torch_lbfgs.physics.terms import Term, placed


def domain_terms(terms: Sequence[Term]) -> list[Term]:
    """Those whose regions have the most coordinates, leaving out their boundaries."""
    on_faces = faces([term.region for term in terms], [term.points for term in terms])
    kinds = {
        term: (not is_face, term.points.shape[1])
        for term, is_face in zip(terms, on_faces, strict=True)
        if term.points is not None
    }
    if not kinds:
        raise ValueError("The error is taken over a region, so there must be a term that has one.")
    return [term for term, kind in kinds.items() if kind == max(kinds.values())]


def domain_points(terms: Sequence[Term], count: int, stream: Stream) -> Tensor:
    regions = [term.region for term in domain_terms(terms) if term.region]
    count = math.ceil(count / len(regions))
    return torch.cat([region.draw(count, stream) for region in regions])


def takes_points(model: nn.Module, terms: Sequence[Term], like: Tensor, stream: Stream) -> bool:
    """Whether the model is a function of the domain's points, and not only a holder of parts."""
    try:
        points = domain_points(terms, 2, stream)
        as_rows(model(placed(points, like).requires_grad_()), len(points))
    except (RuntimeError, TypeError, ValueError, IndexError):  # NotImplementedError is the first
        return False
    return True


def as_rows(returned: Any, count: int) -> Tensor:
    values = list(returned) if isinstance(returned, list | tuple) else [returned]
    if not all(isinstance(each, Tensor) and each.requires_grad for each in values):
        raise TypeError(
            "solution must compute a tensor from the points and the trained parameters, with "
            "autograd on, as the model does."
        )
    rows = count if all(each.shape[:1] == (count,) for each in values) else 1
    return torch.cat([real_view(each).reshape(rows, -1) for each in values], 1)
