"""One term of the loss: calling the user's function, and explaining its mistakes."""

import math
import re
from collections.abc import Callable, Iterable
from contextlib import nullcontext
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_lbfgs.closures.randomness import Stream
from torch_lbfgs.linalg.tensors import real_view
from torch_lbfgs.physics.regions import Region
from torch_lbfgs.storage.memory import is_out_of_memory

# What torch raises for a tensor of the wrong width, and Python for unpacking one.
_SHAPE_ERRORS = {RuntimeError: "shape|size|dim", IndexError: ".", ValueError: "unpack|shape"}
_BROADCAST_DATA = (
    "The term {!r} returned the shape {}: an (n, 1) tensor has been broadcast against an (n,) one, "
    "so every prediction meets every reading. Make the readings a column, as in readings[:, None]."
)
_NOT_FINITE = (
    "The term {!r} is NaN or infinite in {} of its {} rows, such as row {}. Leave out any missing "
    "readings, and look for a log, sqrt or division. The parameters have not changed."
)
_NO_MEMORY = (
    "The term {!r} has {} points. To use fewer, build the closure with a lower points or "
    "max_points, and load its state_dict into that."
)


class Reading(NamedTuple):
    """A term's residuals at some points, on the host in float64: a matrix for each tensor."""

    points: Tensor | None
    residuals: list[Tensor]

    def squares(self) -> list[Tensor]:
        """For each tensor, the mean square at each point."""
        return [r.square().mean(1) for r in self.residuals]

    def rms(self) -> list[float]:
        """Infinite if any residual is NaN."""
        return [
            float(r.square().mean().sqrt().nan_to_num(math.inf, math.inf)) for r in self.residuals
        ]


class Counts(NamedTuple):
    """How many points a term starts with and may have, and whether the user has set that limit."""

    first: int
    most: int
    is_most_given: bool = False


class Term:
    """A function of points in a region, or with neither, a function of fixed data.

    Attributes:
        points: On the host in float64, so that they can follow the model to any dtype.
        weights: One for each tensor of residuals, or a single one for all.
        tensors: How many the function returns, or 0 until it has.
        width: How many residuals it has at each point.
    """

    def __init__(
        self,
        name: str,
        function: Callable[..., Any],
        region: Region | None,
        counts: Counts,
        weights: list[float],
    ) -> None:
        self.name, self.function, self.region, self.weights = name, function, region, weights
        self.counts = counts
        self.points: Tensor | None = None
        self._placed: tuple[Tensor, Tensor] | None = None  # the points, and a copy on the device
        self.tensors = 0
        self.width = 1.0

    @property
    def room(self) -> int:
        """How many more points it may have."""
        return 0 if self.points is None else max(self.counts.most - len(self.points), 0)

    @property
    def rows(self) -> float:
        """How many residuals it has at its own points."""
        return 0 if self.points is None else len(self.points) * self.width

    def weights_for(self, count: int) -> list[float]:
        return self.weights * count if len(self.weights) == 1 else self.weights

    def evaluate(
        self, like: Tensor, points: Tensor | None = None, slopes: list[Tensor] | None = None
    ) -> list[Tensor]:
        """The residuals at the term's own points or at those given, which take after ``like``.

        Each derivative that the function takes by the points is added to ``slopes``.
        """
        if self.points is None:
            residuals = self._as_list(self._call())
            for r in () if self.tensors else filter(_is_table_of_differences, residuals):
                raise ValueError(_BROADCAST_DATA.format(self.name, tuple(r.shape)))
        else:
            p = self._own_points(like) if points is None else placed(points, like)
            residuals = self._at(p, slopes)
            if not self.tensors and len(p) > 1 and any(len(p) in r.shape[1:] for r in residuals):
                self._refuse_broadcast(p, residuals)
        self.tensors = len(residuals)
        self.width = sum(r.numel() / max(r.shape[:1], default=1) for r in residuals)
        return residuals

    def read(self, like: Tensor, points: Tensor | None = None) -> Reading:
        """Evaluate, on no more points at a time than a closure call has."""
        if points is None or self.points is None:
            return Reading(self.points, on_host(self.evaluate(like)))
        parts = [on_host(self.evaluate(like, batch)) for batch in points.split(len(self.points))]
        return Reading(points, [torch.cat(each) for each in zip(*parts, strict=True)])

    def read_fresh(self, like: Tensor, batches: int, stream: Stream) -> Reading | None:
        """Evaluate at so many times as many new points, if there can be any."""
        if self.region is None or self.points is None or not batches:
            return None
        return self.read(like, self.region.draw(batches * len(self.points), stream))

    def undefined(self, reading: Reading) -> Tensor:
        """At which points a residual that counts in the loss is NaN or infinite."""
        rows = [r.isfinite().all(1).logical_not() for r in self._counted(reading)]
        return torch.stack([torch.zeros_like(reading.residuals[0][:, 0]).bool(), *rows]).any(0)

    def check_finite(self, reading: Reading) -> None:
        points = reading.points
        for r in self._counted(reading):
            if len(bad := r.isfinite().all(1).logical_not().nonzero()):
                row = int(bad[0])
                if points is None:
                    raise ValueError(_NOT_FINITE.format(self.name, len(bad), len(r), row))
                place = f"the point {points[row].tolist()}"
                raise ValueError(
                    f"The term {self.name!r} is NaN or infinite at {len(bad)} of {len(r)} training "
                    f"points, such as {place}. Look for a log, sqrt or division there, and keep "
                    "the region clear of it. The parameters, points and weights have not changed."
                )

    def _counted(self, reading: Reading) -> list[Tensor]:
        weights = self.weights_for(len(reading.residuals))
        return [r for r, weight in zip(reading.residuals, weights, strict=True) if weight]

    def _own_points(self, like: Tensor) -> Tensor:
        assert self.points is not None
        source, copy = self._placed or (None, like)
        if source is not self.points or (copy.dtype, copy.device) != (like.dtype, like.device):
            copy = placed(self.points, like)
            self._placed = self.points, copy
        return copy

    def _call(self, *points: Tensor) -> Any:
        """Its own calls of autograd stay in this thread, for the reason in ``grad_with_graph``."""
        with torch.autograd.set_multithreading_enabled(False):
            return self.function(*points)

    def _at(self, p: Tensor, slopes: list[Tensor] | None = None) -> list[Tensor]:
        p = p.clone().requires_grad_()
        try:
            with nullcontext() if slopes is None else p.register_hook(slopes.append):
                returned = self._call(p)
        except (MemoryError, *_SHAPE_ERRORS) as error:
            if is_out_of_memory(error):
                note = _NO_MEMORY.format(self.name, len(p))
                vars(error).setdefault("__notes__", []).append(note)  # add_note, before Python 3.11
                raise
            if self.tensors or not re.search(_SHAPE_ERRORS.get(type(error), "(?!)"), str(error)):
                raise
            raise ValueError(
                f"The term {self.name!r} failed on points of shape {tuple(p.shape)}: {error}\nIts "
                f"region has {p.shape[1]} coordinate(s). It needs a (low, high) pair for each one "
                "that the function reads, with low equal to high for one that is fixed."
            ) from error
        residuals = self._as_list(returned)
        for r in residuals:
            if (len(r) if r.ndim else 1) != len(p):
                raise ValueError(
                    f"The term {self.name!r} returned the shape {tuple(r.shape)} for {len(p)} "
                    "points, and must return one row a point. Do not reduce the residuals, and "
                    "return several equations as a list."
                )
        return residuals

    def _as_list(self, returned: Any) -> list[Tensor]:
        given = list(returned) if isinstance(returned, list | tuple) else [returned]
        if not given or not all(map(_is_residual, given)):
            raise TypeError(
                f"The term {self.name!r} must return its residuals as a floating-point tensor that "
                f"is not empty, or as a list of them, but returned {returned!r}."
            )
        expected = len(self.weights) if len(self.weights) > 1 else self.tensors or len(given)
        if len(given) != expected:
            raise ValueError(
                f"The term {self.name!r} returned {len(given)} tensor(s), and has weights for "
                f"{expected}. It needs one weight for each, and must always return as many."
            )
        return given

    def _refuse_broadcast(self, p: Tensor, residuals: list[Tensor]) -> None:
        """An (n, n) result could be n outputs, so see whether both sides follow the points."""
        for r, fewer in zip(residuals, self._at(p[1:]), strict=True):
            if r.shape[1:] != fewer.shape[1:]:
                raise ValueError(
                    f"The term {self.name!r} returned the shape {tuple(r.shape)} for {len(p)} "
                    "points: an (n, 1) tensor has met an (n,) one. Take coordinates as p[:, :1], "
                    "not as p[:, 0]."
                )


def _is_table_of_differences(r: Tensor) -> bool:
    """Whether it is square and like (a[i] - b[j]) / sigma[j], which has a rank of 2 at most."""
    sides = [side for side in r.shape if side > 1]
    if len(sides) != 2 or not sides[0] == sides[1] > 2:
        return False
    table = on_host([r.reshape(sides).abs() if r.is_complex() else r.reshape(sides)])[0][:64, :64]
    if not table.isfinite().all() or not table.diff(dim=1).any():
        return False
    sizes = torch.linalg.svdvals(table)
    return bool(sizes[2] <= 100 * torch.finfo(r.dtype).eps * sizes[0])


def _is_residual(value: Any) -> bool:
    inexact = isinstance(value, Tensor) and (value.is_floating_point() or value.is_complex())
    return inexact and value.numel() > 0


def template(params: Iterable[Tensor]) -> Tensor:
    """The points take after the largest tensor, and not a coefficient of another dtype."""
    return real_view(max(params, key=Tensor.numel))


def placed(points: Tensor, like: Tensor) -> Tensor:
    """The dtype comes first, since MPS has no float64."""
    return points.to(like.dtype).to(like.device)


def on_host(residuals: list[Tensor]) -> list[Tensor]:
    copies = (real_view(r.detach()).cpu().to(torch.float64, copy=True) for r in residuals)
    return [r.reshape(len(r) if r.ndim else 1, -1) for r in copies]
