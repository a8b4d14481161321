"""Terms of no arguments as readings: their noise, and their rows in the least-squares fit."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import groupby
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_lbfgs.closures.randomness import Stream
from torch_lbfgs.linalg.tensors import on_host_as, real_view
from torch_lbfgs.physics.linearised import Subspace, unweighted
from torch_lbfgs.physics.solving.triangle import Triangle, floor_for
from torch_lbfgs.physics.terms import Term, placed


class Sensors(NamedTuple):
    """Readings of one kind: one of a term's tensors, or that part of it which is exact, or not.

    Attributes:
        noise: The least of their standard deviations, or None if it is to be estimated.
        factors: These give them all that noise, and the tensor's other entries 0. None is for 1.
    """

    term: Term
    at: int
    rows: int
    noise: float | None
    factors: Tensor | None = None

    @property
    def name(self) -> str:
        return self.term.name + f"[{self.at}]" * (self.term.tensors > 1)

    @property
    def stated(self) -> float | None:
        """One number cannot show its own noise, and is most likely a condition."""
        return 0.0 if self.noise is None and self.rows == 1 else self.noise

    @property
    def weight(self) -> float:
        return self.term.weights_for(self.term.tensors)[self.at]

    @property
    def summary(self) -> float:
        """A number that changes with the noise."""
        factors = 1.0 if self.factors is None else float(self.factors.mean())
        return -1.0 if self.noise is None else self.noise / factors


class Finding(NamedTuple):
    """What a fit shows of one kind of readings, in their own units.

    Attributes:
        stated, misfit: Their noise as the user gave it, and as the fit shows it, or else 0.
        expected: If the misfit is more than noise explains, what that would have been.
    """

    name: str
    rows: int
    stated: float | None
    misfit: float
    expected: float | None


@dataclass
class Block:
    """Linearised misfits r - J d. With ``rest``, they have the sum of squares of ``count`` rows.

    Attributes:
        most: The factor on these rows that makes them count as a condition does.
        scale: The factor that they have in the fit.
        noise: As it stands, given or estimated.
    """

    J: Tensor
    r: Tensor
    rest: float
    count: int
    most: float = math.inf
    scale: float = 0.0
    noise: float = 0.0

    def misfit(self, step: Tensor) -> float:
        return max(float((self.r - self.J @ step).square().sum()) + self.rest, 0.0)


def sensors_of(terms: Sequence[Term], noise: Any, like: Tensor) -> list[Sensors]:
    """Check the ``noise`` of ``solve``, and sort the readings by it."""
    names = [term.name for term in terms if term.region is None]
    if not isinstance(noise := {} if noise is None else noise, Mapping):
        raise TypeError(
            f"noise must be a dict by term, as in {{'readings': 0.1}}, but is {noise!r}."
        )
    for name in (each for each in noise if each not in names):
        raise ValueError(
            f"noise names {name!r}, but the terms of no arguments, with readings, are {names}."
        )
    found: list[Sensors] = []
    for term in (term for term in terms if term.region is None):
        residuals, given = term.evaluate(like), noise.get(term.name)
        is_list = isinstance(given, list | tuple) and len(given) == len(residuals) > 1
        for at, r in enumerate(residuals):
            found += _sorted(term, at, r, given[at] if is_list else given)  # type: ignore[index]
    return found


def _sorted(term: Term, at: int, r: Tensor, given: Any) -> Iterator[Sensors]:
    count = real_view(r).numel()
    if given is None:
        yield Sensors(term, at, count, None)
        return
    try:
        noise = on_host_as(given, torch.float64).broadcast_to(r.shape)
    except (TypeError, ValueError, RuntimeError) as error:
        raise ValueError(
            f"The noise of {term.name!r} must be a number, or a tensor that broadcasts to its "
            f"readings' shape {tuple(r.shape)}, but is {given!r}."
        ) from error
    if len(wrong := noise[~(noise.isfinite() & (noise >= 0))]):
        raise ValueError(
            f"The noise of {term.name!r} is a standard deviation, so it must be finite and at "
            f"least 0, and not {float(wrong[0]):g}."
        )
    for own in (each for each in (noise == 0, noise > 0) if each.any()):
        least = float(noise[own].min())
        factors = (least / noise).nan_to_num(1) * own
        given = None if (factors == 1).all() else factors
        yield Sensors(term, at, count * int(own.sum()) // r.numel(), least, given)


def misfits(sensors: Sequence[Sensors], like: Tensor) -> Iterator[Tensor]:
    """One tensor for each kind, with its graph."""
    for term, kinds in groupby(sensors, lambda each: each.term):
        residuals = term.evaluate(like)
        for each in kinds:
            r = residuals[each.at]
            yield r if each.factors is None else r * placed(each.factors, real_view(r))


def linearised(
    sensors: Sequence[Sensors], subspace: Subspace, like: Tensor, stream: Stream
) -> list[Block]:
    blocks = []
    for each, misfit in zip(sensors, misfits(sensors, like), strict=True):
        r = subspace.flat(unweighted([misfit]))
        J, fewer = _compressed(r, subspace.bands(unweighted([misfit])), subspace.space.eps, stream)
        most = math.sqrt(each.weight / misfit.numel())
        blocks.append(Block(J, fewer, float(r @ r - fewer @ fewer), each.rows, most))
    return blocks


def _compressed(
    r: Tensor, bands: Iterator[tuple[slice, Tensor]], eps: float, stream: Stream
) -> tuple[Tensor, Tensor]:
    """No more rows than columns, with the same J'r, and within a few percent the same J'J.

    The bands are added up with random signs: a sketch, as in Pilanci and Wainwright, "Iterative
    Hessian sketch", Journal of Machine Learning Research 17 (2016).
    """
    rows, sketch = next(bands)
    if len(r) <= min(sketch.shape):
        return sketch, r
    gradient = r[rows] @ sketch
    for rows, J in bands:
        gradient += r[rows] @ J
        sketch[: len(J)].addcmul_(J, stream.normal(J[:, :1]).sign())
    triangle = Triangle(floor_for([sketch], eps), 0 * gradient)
    triangle.add(sketch, 0 * sketch[:, 0])
    return triangle.as_rows(gradient)
