"""How far each residual moves when the parameters do.

For a small random move h z, the mean square of (r(x + h z) - r(x)) / h estimates the mean diagonal
of the residual's tangent kernel J J' (Wang, Yu and Perdikaris, arXiv 2007.14527). That is its
*sensitivity*. Each move takes one forward pass. It has the units of r squared.
"""

import math
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, nullcontext
from itertools import compress

import torch
from torch import Tensor

from torch_lbfgs.closures.randomness import Generators, Stream, seeded
from torch_lbfgs.closures.revisable import RunContext
from torch_lbfgs.linalg.tensors import copy_each, real_view
from torch_lbfgs.physics import layers, noise
from torch_lbfgs.physics.regions import faces
from torch_lbfgs.physics.rules import Evidence
from torch_lbfgs.physics.terms import Reading, Term, on_host

_MOVES = 2  # with one, the estimate is so noisy that the weights jitter
# No point counts for more than this many typical ones. Otherwise a few points at a singularity
# take their term's weight away from the rest of its region.
_OUTLIER = 100
# A change is only rounding, unless it is so many times that from moving the points and the
# parameters in their last digit.
_ABOVE_ROUNDING = 10
_LONG = 0.1  # a move that changes a network wholly
_UNMOVED = (
    "The term {!r} is not met, and no trained parameter changes it, so it never will be. Look for "
    "a detached tensor, a network that the optimizer was not given, or a second derivative of "
    "ReLU. In a march, build a hard constraint around the Field, and not inside it. To only watch "
    "a term, fix the weights, and give it 0."
)


class Sensitivities:
    """Reads the terms at their own points, and then with the parameters moved.

    All readings see the same random numbers, so that dropout does not pass for a change.

    Args:
        units: The tensors to move, each with its unit or None.

    Attributes:
        readings: Each term's residuals as the parameters stand.
        saturation: For each term, that of the layers that it has used.
        passes: How often the terms have been evaluated.
    """

    def __init__(
        self,
        terms: Sequence[Term],
        units: Mapping[Tensor, Tensor | None],
        context: RunContext,
        like: Tensor,
        stream: Stream,
    ) -> None:
        self._terms, self._units, self._setting, self._like = terms, units, context, like
        self._stream, self._seed = stream, stream.seed()
        self._eps = torch.finfo(like.dtype).eps
        self.readings: list[Reading] = []
        self.saturation: list[float] = []
        self._places: list[list[Tensor]] = []
        before = (generators := Generators(like.device)).state()
        for term in terms:
            self._read(term)
        # Another thread may have moved the generators, so only a second reading can tell.
        self._is_random = generators.moved_since(before) and not all(
            map(self._repeats, terms, self.readings)
        )
        if self._is_random:
            with seeded(self._seed, like.device):
                self.readings = [term.read(like) for term in terms]
        self.passes = 1

    def _read(self, term: Term) -> None:
        residuals, places = noise.with_places(term, self._like)
        self.readings.append(Reading(term.points, on_host(residuals)))
        self.saturation.append(layers.saturation(residuals))
        self._places.append(places)

    def _repeats(self, term: Term, reading: Reading) -> bool:
        return all(map(torch.equal, reading.residuals, term.read(self._like).residuals))

    def evidence(self, is_first: bool) -> Evidence:
        """Measure what the weights depend on. ``is_first`` says that there are none yet."""
        size = self._eps**0.4  # far above rounding, and still linear
        moves = zip(*(self._changes(size) for _ in range(_MOVES)), strict=True)
        changes, rows = (torch.cat(each, 1) for each in moves), []
        on_faces = faces([t.region for t in self._terms], [t.points for t in self._terms])
        columns = self._terms, self.readings, self._places, on_faces
        for term, own, places, on_face in zip(*columns, strict=True):
            weights = [0.0] * term.tensors if is_first else term.weights_for(term.tensors)
            for weight, r, rms in zip(weights, own.residuals, own.rms(), strict=True):
                change = next(changes)
                if rms == math.inf:  # it has no weight, and must gain none while it is undefined
                    change, rms = 0 * change, 0.0
                is_noise = term.region is None and noise.is_noise(r, places, change)
                rows.append([weight, _size(change), rms**2, is_noise, on_face])
        weight, change, *others = _numbers(rows).T
        mean_square, change = others[0], change / size**2
        if (doubtful := (weight == 0) & ((change > 0) | (mean_square > 0))).any():
            # A condition that the network meets by construction leaves only rounding, such as
            # sin(pi) u, which must not be magnified into a condition of its own.
            rounding = _ABOVE_ROUNDING**2 * self._sizes(self._eps, nudge=True)
            is_faint = doubtful & (change * size**2 <= rounding)
            is_met = mean_square <= _ABOVE_ROUNDING**2 * rounding
            if (is_faint & ~is_met).any():  # beside a large source, only a long move shows
                change = (self._sizes(_LONG) / _LONG**2).where(is_faint, change)
                self._refuse_unmoved(is_faint & ~is_met & (change == 0))
            change[is_faint & is_met] = 0
        return Evidence(weight, change, *others)

    def _sizes(self, size: float, nudge: bool = False) -> Tensor:
        return _numbers(list(map(_size, self._changes(size, nudge))))

    def _refuse_unmoved(self, unmoved: Tensor) -> None:
        names = [term.name for term in self._terms for _ in range(term.tensors)]
        for name in compress(names, unmoved.tolist()):
            raise ValueError(_UNMOVED.format(name))

    def _changes(self, size: float, nudge: bool = False) -> list[Tensor]:
        """The change in each tensor under a random move of that size, or 0 where it has none."""
        self.passes += 1
        changes = []
        same_draw = seeded(self._seed, self._like.device) if self._is_random else nullcontext()
        with self._moved(size), same_draw:
            for term, (points, residuals) in zip(self._terms, self.readings, strict=True):
                nudged = None
                if nudge and points is not None:
                    nudged = points.where(points != 0, self._eps * self._extent(points))
                    nudged *= 1 - self._eps
                after = term.read(self._like, nudged).residuals
                for r, moved in zip(residuals, after, strict=True):
                    # Fixed data may have a mask that follows the parameters.
                    change = moved - r if moved.shape == r.shape else 0 * r
                    changes.append(change.nan_to_num(0, 0, 0))
        return changes

    def _extent(self, points: Tensor) -> Tensor:
        """The largest magnitude of each coordinate, among all terms that have as many."""
        alike = (p for p, _ in self.readings if p is not None and p.shape[1] == points.shape[1])
        largest = torch.cat(list(alike)).abs().amax(0)
        return largest.where(largest > 0, 1)

    @contextmanager
    def _moved(self, size: float) -> Iterator[None]:
        views = [real_view(param.detach()) for param in self._units]
        saved = [view.clone() for view in views]
        try:
            for view, unit in zip(views, self._units.values(), strict=True):
                move = self._stream.normal(view)
                view.add_(move if unit is None else move * unit.to(move.dtype).to(move), alpha=size)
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


def _numbers(numbers: list) -> Tensor:
    return torch.tensor(numbers, dtype=torch.float64, device="cpu")
