"""A condition that holds the coefficients along each move that only scales whole residuals.

In k u'' = h u, training would otherwise cancel the equation by taking both h and k to 0.
"""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from torch_lbfgs.closures.randomness import Stream
from torch_lbfgs.linalg.tensors import copy_each, leaves, real_view
from torch_lbfgs.physics.linearised import Subspace, unweighted
from torch_lbfgs.physics.terms import Term, placed

GAUGE = "the scale of the coefficients"  # its term's name
_FEW = 64  # points, and entries of coefficients
# Such a move does so for any fields. On several, even a single point can tell it from others.
_FIELDS, _MOVE = 4, 0.1


def gauge(
    terms: Sequence[Term], weights: Sequence[Tensor], coefficients: Sequence[Tensor], like: Tensor
) -> Callable[[], Tensor] | None:
    """Return the condition as a term of no arguments, or None if there is no such move."""
    if not 0 < sum(map(Tensor.numel, coefficients)) <= _FEW:
        return None
    terms = [t for t in terms if set(leaves(_at_few(t, like), set())) & set(coefficients)]
    whole, across = [], []
    for own in zip(*_linearised(terms, weights, coefficients, like), strict=True):
        J, r = map(torch.cat, zip(*own, strict=True))
        J, r = (J / r.norm()).nan_to_num(0, 0, 0), (r / r.norm()).nan_to_num(0, 0, 0)
        whole.append(J)
        across.append(J - r.outer(r @ J))
    if not whole:
        return None
    sizes = torch.cat(whole).norm(dim=0)
    # A coefficient that has no effect as yet must stay free.
    rows = torch.cat([(torch.cat(across) / sizes).nan_to_num(0), (sizes == 0).to(sizes).diag()])
    _, values, ways = torch.linalg.svd(rows, full_matrices=False)
    if not len(ways := ways[values < torch.finfo(like.dtype).eps ** 0.6]):
        return None

    def flat() -> Tensor:
        return torch.cat([real_view(each).flatten().to(like.dtype) for each in coefficients])

    normals, guess = placed(ways * sizes, like), flat().detach()
    return lambda: normals @ (flat() - guess)


def _linearised(
    terms: Sequence[Term], weights: Sequence[Tensor], coefficients: Sequence[Tensor], like: Tensor
) -> list[list[tuple[Tensor, Tensor]]]:
    """For several random weights: each residual's Jacobian by the coefficients, and itself."""
    stream, views = Stream(0, like.device), [real_view(each.detach()) for each in weights]
    subspace, saved = Subspace([], {}, 0, stream, coefficients), [each.clone() for each in views]

    def rows(r: Tensor) -> tuple[Tensor, Tensor]:
        J = torch.cat([J for _, J in subspace.bands(unweighted([r]))])
        return J.cpu(), subspace.flat(unweighted([r])).cpu()

    found = []
    try:
        for _ in range(_FIELDS):
            copy_each(views, [each + _MOVE * stream.normal(each) for each in saved])
            found.append([rows(r) for term in terms for r in _at_few(term, like)])
    finally:
        copy_each(views, saved)
    return found


def _at_few(term: Term, like: Tensor) -> list[Tensor]:
    return term.evaluate(like, None if term.points is None else term.points[:_FEW])
