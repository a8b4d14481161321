"""How far a physics-informed network is from the true solution, with no true solution to hand.

The error e solves the linearised problem whose right-hand side is the residual. The network's own
derivatives by its weights make a good basis for e, so with d from ``linearised.py``, e = J_u d,
where J_u is the Jacobian of the solution. Three things are added to that:

- The residual that d cannot cancel is magnified as far as the terms could magnify any. That counts
  in full if it is all of the residual, and hardly at all if it is a small share.
- The misfit of fixed data may be noise. So the answer to that misfit with random signs counts.
- A move that changes the solution and not the residuals leaves the error unbounded.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from torch_lbfgs.closures.randomness import Stream
from torch_lbfgs.linalg.tensors import real_view
from torch_lbfgs.physics.linearised import BATCH, DRAWS, Batch, Subspace, fresh_batches, unweighted
from torch_lbfgs.physics.regions import faces
from torch_lbfgs.physics.terms import Term, placed

# With fewer rows than so many for each column, d would fit the points and not the equation.
ROWS_A_COLUMN = 3
MOST_LINEAR = 0.3  # a larger relative change is beyond what a linearisation can judge
# A direction is free if the square of its effect grows so many times while the damping falls
# ten thousand times. The margin is thin: an unstable state may reach 3.4, and a dip only 4.
_STILL_GROWS = 3.7
_SIGNS = 8  # draws of them
FAR_OFF = "the run is too far from a solution for a linearisation to judge. Train on"
FREE = (
    "some change in the solution hardly shows in any term. A condition may be missing, the data "
    "may not determine a coefficient, or the problem magnifies errors beyond what can be computed"
)
STUCK = (
    "most of the residual is beyond what the network could cancel. The terms may contradict each "
    "other, or have a feature that is too sharp for it"
)


class Estimate(NamedTuple):
    """Each tensor has an entry for each output. If there is a ``reason``, the errors are infinite.

    Attributes:
        own: The mean square of the error that the residuals show.
        values: The solution at the points over which those means are taken, a row for each.
    """

    own: Tensor
    values: Tensor
    reason: str

    @property
    def relative(self) -> float:
        """The relative L2 error, over all outputs."""
        whole = float(self.values.square().mean(0).sum())
        return math.sqrt(float(self.own.sum()) / whole) if whole else math.inf


def estimate(
    terms: Sequence[Term],
    subspace: Subspace,
    solution: Callable[[Tensor], Any],
    like: Tensor,
    stream: Stream,
    rows: int,
    points: int,
) -> Estimate:
    """Solve on so many fresh ``rows``, and take the error over so many ``points``."""

    def sides(batch: Batch, r: Tensor) -> Tensor:
        if batch.term.region:
            return r.new_zeros(len(r), _SIGNS)
        signs = torch.randint(2, (len(r), _SIGNS), generator=stream.generator, device="cpu")
        return (2 * signs.to(r) - 1) * r[:, None]

    found = subspace.solve(lambda share: fresh_batches(terms, share * rows, like, stream), sides)
    moves = subspace.space.small_zeros(subspace.size, 1)
    moves = torch.cat([found.moves, *found.loose], 1) if found else moves
    values, squares = _effects(subspace, moves, solution, terms, like, points, stream)
    if not found:
        return Estimate(squares[:, 0] + math.inf, values, FAR_OFF)
    error, noise = squares[:, 0], squares[:, 1 : 1 + _SIGNS].mean(1)
    loose = squares[:, 1 + _SIGNS :].unflatten(1, (-1, DRAWS)).mean(2).T
    share = found.left / (found.left + found.cancelled) if found.left else 0.0
    own = error + noise + share**4 * found.left * loose[0]
    reason = ""
    if len(loose) > 2 and loose[0].sum() > _STILL_GROWS * loose[2].sum():
        reason = FREE
    elif not own.sum() <= MOST_LINEAR**2 * values.square().mean(0).sum():
        reason = STUCK if share > 1 / 2 else FAR_OFF
    return Estimate(own, values, reason)


def _effects(
    subspace: Subspace,
    moves: Tensor,
    solution: Callable[[Tensor], Any],
    terms: Sequence[Term],
    like: Tensor,
    count: int,
    stream: Stream,
) -> tuple[Tensor, Tensor]:
    """The solution at fresh points, and the mean square of each move's effect on each output."""
    values, changes = [], []
    for points in domain_points(terms, count, stream):
        u = as_rows(solution(placed(points, like).requires_grad_()), len(points))
        effects = torch.cat([J @ moves for _, J in subspace.bands(unweighted([u]))])
        changes.append(effects.view(*u.shape, -1).cpu())
        values.append(u.detach().cpu().double())
    return torch.cat(values), torch.cat(changes).square().mean(0)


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


def domain_points(terms: Sequence[Term], count: int, stream: Stream) -> list[Tensor]:
    regions = [term.region for term in domain_terms(terms) if term.region]
    count = math.ceil(count / len(regions))
    return [batch for region in regions for batch in region.draw(count, stream).split(BATCH)]


def takes_points(model: nn.Module, terms: Sequence[Term], like: Tensor, stream: Stream) -> bool:
    """Whether the model is a function of the domain's points, and not only a holder of parts."""
    try:
        points = domain_points(terms, 2, stream)[0]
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
