"""Where a term's points lie. They are drawn on the host in float64."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.quasirandom import SobolEngine

from torch_lbfgs.closures.randomness import Stream, seeded
from torch_lbfgs.linalg.tensors import on_host_as

_MEASURED, _NEIGHBOURS = 256, 6  # the points that a region's dimension is estimated from
_FORMS = (
    "A region is a (low, high) pair for each coordinate, as in [(-1, 1), (0, 0)], or a function "
    "that is given n and returns n points."
)


class BoxRegion:
    """A range for each coordinate. Sobol points cover it more evenly than random ones.

    Attributes:
        is_face, is_point: Whether some of the ranges, or all, are a single value.
        ends: Its lowest corner and its highest, as two rows.
        least_width: How many coordinates a point is known to have.
    """

    def __init__(self, name: str, pairs: Any) -> None:
        try:
            ends = torch.tensor(
                [[float(low), float(high)] for low, high in pairs],
                dtype=torch.float64,
                device="cpu",
            )
        except (TypeError, ValueError, RuntimeError) as error:
            raise ValueError(f"The term {name!r} has the region {pairs!r}. {_FORMS}") from error
        if not (len(ends) and ends.isfinite().all() and (ends.diff() >= 0).all()):
            raise ValueError(
                f"The term {name!r} has the region {pairs!r}, which needs finite ends with "
                f"low <= high. {_FORMS}"
            )
        self.ends = ends.T
        self._low, self._high = self.ends
        self.least_width = len(ends)
        fixed = self._low == self._high
        self.is_face, self.is_point = bool(fixed.any()), bool(fixed.all())

    def draw(self, count: int, stream: Stream) -> Tensor:
        with torch.device("cpu"):
            engine = SobolEngine(len(self._low), True, stream.seed())
            shares = engine.draw(count, dtype=torch.float64)
        if torch.get_default_dtype().itemsize < 4:  # in which the engine computes its first point
            shares[0] = engine.shift.double() / 2**engine.MAXBIT
        return torch.lerp(self._low, self._high, shares)

    def holds(self, points: Tensor) -> bool:
        return bool(((self._low <= points) & (points <= self._high)).all())


class SampledRegion:
    """A region that is known only by the user's function."""

    is_face = is_point = False
    least_width = 1

    def __init__(self, name: str, sample: Callable[[int], Any]) -> None:
        self._name, self._sample = name, sample

    def draw(self, count: int, stream: Stream) -> Tensor:
        with seeded(stream.seed(), stream.device):
            return self.sample(count)

    def sample(self, count: int) -> Tensor:
        """Call the function, with the default generators as they stand."""
        drawn = self._sample(count)
        try:
            points = on_host_as(drawn, torch.float64)
        except (TypeError, ValueError) as error:
            raise TypeError(
                f"The region of the term {self._name!r} returned a {type(drawn).__name__}, and "
                "must return a tensor or an array."
            ) from error
        if points.ndim not in (1, 2) or len(points) != count or not points.numel():
            raise ValueError(
                f"The region of the term {self._name!r} was asked for {count} points, and returned "
                f"the shape {tuple(points.shape)}. It must return a row for each."
            )
        if not self.holds(points):
            raise ValueError(f"The region of the term {self._name!r} returned NaN or infinity.")
        return points.reshape(count, -1)

    def holds(self, points: Tensor) -> bool:
        return bool(points.isfinite().all())


Region = BoxRegion | SampledRegion


def faces(regions: Sequence[Region | None], points: Sequence[Tensor | None]) -> list[bool]:
    """Which regions lie on a boundary. A sampled one is if another has more dimensions."""
    if not any(isinstance(region, SampledRegion) for region in regions):
        return [region is not None and region.is_face for region in regions]
    found = [0.0 if each is None else _dimension(each[:_MEASURED]) for each in points]
    return [
        own < max(found) - 0.5
        if isinstance(region, SampledRegion)
        else bool(region and region.is_face)
        for region, own in zip(regions, found, strict=True)
    ]


def _dimension(points: Tensor) -> float:
    """The power of the radius by which the number of neighbours grows (Levina and Bickel, 2004)."""
    points = points.unique(dim=0)
    if len(points) <= 2 * _NEIGHBOURS:  # as the two ends of an interval are
        return 0.0
    scaled = ((points - points.mean(0)) / points.std(0)).nan_to_num(0, 0, 0)
    apart = torch.cdist(scaled, scaled, compute_mode="donot_use_mm_for_euclid_dist")
    radii = apart.topk(_NEIGHBOURS + 1, largest=False).values[:, 1:].log()
    return min(1 / float((radii[:, -1:] - radii[:, :-1]).mean()), points.shape[1])
