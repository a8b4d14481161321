"""How far each residual moves when the parameters do.

For a small random move h z, the mean square of (r(x + h z) - r(x)) / h estimates the mean diagonal
of the residual's tangent kernel J J' (Wang, Yu and Perdikaris, arXiv 2007.14527). That is its
*sensitivity*. Each move takes one forward pass. It has the units of r squared.
"""

import math
import weakref
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

import torch
from torch import Tensor

from torch_lbfgs.closures.changing import Setting
from torch_lbfgs.closures.randomness import seeded
from torch_lbfgs.linalg.tensors import copy_each, leaves, real_view
from torch_lbfgs.physics.rules import Evidence
from torch_lbfgs.physics.terms import Reading, Term, on_host

_MOVES = 2  # with one, the estimate is so noisy that the weights jitter
# No point counts for more than this many typical ones. Otherwise a few points at a singularity
# take their term's weight away from the rest of its region.
_OUTLIER = 100
# A change within so many epsilons may be only rounding. It is, unless it exceeds by the second
# factor the change from moving the points and the parameters in their last digit.
_DOUBTFUL, _ABOVE_ROUNDING = 1000, 10
_FEWEST_ROWS, _MOST_ROWS = 8, 1024  # of fixed data, to tell noise by


class Probe:
    """Reads the terms at their own points, and then with the parameters moved.

    All readings see the same random numbers, so that dropout does not pass for a change.

    Attributes:
        readings: Each term's residuals as the parameters stand.
        passes: How often the terms have been evaluated.
    """

    def __init__(
        self, terms: Sequence[Term], params: Sequence[Tensor], setting: Setting, like: Tensor
    ) -> None:
        self._terms, self._setting, self._like = terms, setting, like
        self._seed = int(torch.randint(2**31, (), device="cpu"))
        self._eps = torch.finfo(like.dtype).eps
        known, outside = set(map(id, params)), weakref.WeakValueDictionary[int, Tensor]()

        def read(term: Term) -> Reading:
            residuals = term.evaluate(like)
            outside.update((id(leaf), leaf) for leaf in leaves(residuals, known))
            return Reading(term.points, on_host(residuals))

        with seeded(self._seed, like.device):
            self.readings = [read(term) for term in terms]
        # Points die with their graph. What outlives it is trained beside the model.
        self._moving = [p for p in (*params, *outside.values()) if p.requires_grad]
        self.passes = 1

    def evidence(self, is_first: bool) -> Evidence:
        """Measure what the weights depend on. ``is_first`` says that there are none yet."""
        size = self._eps**0.4  # far above rounding, and still linear
        moves = zip(*(self._changes(size) for _ in range(_MOVES)), strict=True)
        changes, rows = (torch.cat(each, 1) for each in moves), []
        for term, own in zip(self._terms, self.readings, strict=True):
            weights = [0.0] * term.tensors if is_first else term.weights_for(term.tensors)
            on_face = term.region is not None and term.region.is_face
            for weight, r, rms in zip(weights, own.residuals, own.rms(), strict=True):
                change = next(changes)
                if rms == math.inf:  # it has no weight, and must gain none while it is undefined
                    change, rms = 0 * change, 0.0
                is_noise = term.region is None and _is_noise(r, change)
                rows.append([weight, _size(change), rms**2, is_noise, on_face])
        weight, change, *others = _numbers(rows).T
        doubtful = (weight == 0) & (change > 0)
        if is_first:
            doubtful &= change < (_DOUBTFUL * self._eps) ** 2
        if doubtful.any():
            # A condition that the network meets by construction leaves only rounding, such as
            # sin(pi) u, which must not be magnified into a condition of its own.
            rounding = _numbers(list(map(_size, self._changes(self._eps, nudge=True))))
            change[doubtful & (change < _ABOVE_ROUNDING**2 * rounding)] = 0
        return Evidence(weight, change / size**2, *others)

    def _changes(self, size: float, nudge: bool = False) -> list[Tensor]:
        """The change in each tensor under a random move of that size, or 0 where it has none."""
        self.passes += 1
        changes = []
        with self._moved(size), seeded(self._seed, self._like.device):
            for term, (points, residuals) in zip(self._terms, self.readings, strict=True):
                nudged = None
                if nudge and points is not None:
                    nudged = torch.where(points == 0, self._eps, points * (1 - self._eps))
                after = term.read(self._like, nudged).residuals
                for r, moved in zip(residuals, after, strict=True):
                    # Fixed data may have a mask that follows the parameters.
                    change = moved - r if moved.shape == r.shape else 0 * r
                    changes.append(change.nan_to_num(0, 0, 0))
        return changes

    @contextmanager
    def _moved(self, size: float) -> Iterator[None]:
        views = [real_view(param.detach()) for param in self._moving]
        saved = [view.clone() for view in views]
        try:
            for view in views:
                # Not randn_like, which older MPS fills with zeros if the tensor has gaps.
                move = torch.randn(view.shape, dtype=view.dtype, device=view.device)
                view.add_(move, alpha=size)
            with torch.no_grad(), self._setting.within_bounds():
                torch.clear_autocast_cache()
            yield
        finally:
            copy_each(views, saved)
            torch.clear_autocast_cache()


def _size(change: Tensor) -> float:
    """The mean square, with its outliers capped."""
    squares = change.square().mean(1)
    if not squares.any():
        return 0.0
    return float(squares.clamp(max=_OUTLIER * squares[squares > 0].median()).mean())


def _is_noise(r: Tensor, change: Tensor) -> bool:
    """Whether neighbouring rows have unrelated residuals. A misfit that can be cured is smooth.

    Nothing says where the rows lie, but those that are near each other change alike.
    """
    if len(r) < _FEWEST_ROWS:
        return False
    every = -(-len(r) // _MOST_ROWS)
    r, change = r[::every], change[::every]
    neighbour = torch.cdist(change, change).fill_diagonal_(torch.inf).argmin(1)
    return bool((r * r[neighbour]).sum() < r.square().sum() / 2)


def _numbers(numbers: list) -> Tensor:
    return torch.tensor(numbers, dtype=torch.float64, device="cpu")
