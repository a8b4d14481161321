"""Copying matrices between the flat vector and a stack, in a few operations however many."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from torch_lbfgs.linalg.space import Shape, Space

# Indices take several times the memory of the numbers, so larger stacks go without.
_MOST_INDEXED = 2**19


class Cut(NamedTuple):
    """Slices of the flat vector that stand side by side as a matrix with so many rows."""

    rows: int
    slices: list[slice]

    @property
    def columns(self) -> int:
        return sum(part.stop - part.start for part in self.slices) // self.rows


@dataclass
class _Run:
    """Like slices of consecutive matrices, evenly spaced in the vector: one strided view."""

    first: int  # the matrix
    corner: tuple[int, int]
    shape: tuple[int, int]
    start: int
    count: int = 1
    spacing: int = 0

    def in_vector(self, vector: Tensor) -> Tensor:
        strides = self.spacing, self.shape[1], 1
        start = vector.storage_offset() + self.start
        return vector.as_strided((self.count, *self.shape), strides, start)

    def in_stack(self, stack: Tensor) -> Tensor:
        layer, row, column = strides = stack.stride()
        start = self.first * layer + self.corner[0] * row + self.corner[1] * column
        return stack.as_strided((self.count, *self.shape), strides, stack.storage_offset() + start)


class Packing:
    """Puts each matrix in the last rows and columns of its layer, by strided copies."""

    def __init__(self, runs: list[_Run], padded: bool) -> None:
        self._runs, self._padded = runs, padded

    def gather(self, vector: Tensor, scale: float, stack: Tensor) -> None:
        if self._padded:
            stack.zero_()
        for run in self._runs:
            torch.mul(run.in_vector(vector), scale, out=run.in_stack(stack))

    def scatter(self, stack: Tensor, vector: Tensor) -> None:
        for run in self._runs:
            run.in_vector(vector).copy_(run.in_stack(stack))


class IndexedPacking(Packing):
    """The same by indices, for matrices that lie irregularly."""

    def __init__(self, space: Space, runs: list[_Run], shape: Shape) -> None:
        sources = torch.full(shape, -1, device="cpu")
        for run in runs:
            starts = run.start + run.spacing * torch.arange(run.count, device="cpu")
            within = torch.arange(run.shape[0] * run.shape[1], device="cpu").view(run.shape)
            run.in_stack(sources).copy_(starts[:, None, None] + within)
        sources = sources.view(-1)
        (slots,) = (sources >= 0).nonzero(as_tuple=True)
        self._slots, self._places = slots.to(space.device), sources[slots].to(space.device)
        self._is_entry = (sources >= 0).to(space.device, space.dtype)
        self._sources, self._zero = sources.clamp(min=0).to(space.device), space.scalar()

    def gather(self, vector: Tensor, scale: float, stack: Tensor) -> None:
        entries = vector.index_select(0, self._sources)
        torch.addcmul(self._zero, entries, self._is_entry, value=scale, out=stack.view(-1))

    def scatter(self, stack: Tensor, vector: Tensor) -> None:
        vector.scatter_(0, self._places, stack.reshape(-1).index_select(0, self._slots))


def packing_for(space: Space, cuts: Sequence[Cut], shape: Shape) -> Packing:
    runs: list[_Run] = []
    latest: dict[tuple[tuple[int, int], tuple[int, int]], _Run] = {}
    for index, cut in enumerate(cuts):
        column = shape[2] - cut.columns
        for part in cut.slices:
            key = (shape[1] - cut.rows, column), (cut.rows, (part.stop - part.start) // cut.rows)
            column += key[1][1]
            run = latest.get(key)
            follows = run is not None and run.first + run.count == index
            if (
                run
                and follows
                and (run.count == 1 or part.start == run.start + run.count * run.spacing)
            ):
                run.spacing = (part.start - run.start) // run.count
                run.count += 1
            else:
                latest[key] = _Run(index, *key, part.start)
                runs.append(latest[key])
    if len(runs) > 2 and torch.Size(shape).numel() <= _MOST_INDEXED:
        return IndexedPacking(space, runs, shape)
    return Packing(runs, padded=len({(cut.rows, cut.columns) for cut in cuts}) > 1)
