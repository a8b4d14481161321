"""The vector space that the numerics work in."""

import math
from collections.abc import Callable, Sequence
from functools import cached_property
from itertools import groupby
from typing import cast

import numpy as np
import torch
from torch import Tensor

from torch_lbfgs.linalg import kernels
from torch_lbfgs.linalg.metric import Metric
from torch_lbfgs.linalg.tensors import has_float64

Shape = tuple[int, ...]

_TINY = 100


class Space:
    """Flat vectors of length ``n``, made of one part for each parameter.

    Attributes:
        whole_shapes, dimension: ``shapes`` and ``n`` before any sharding.
        eps, tiny, huge: The dtype's epsilon, and its smallest and largest normal numbers.
        on_any_rank: If several ranks hold such vectors, asks them all a question.
        lags: Whether the closure keeps running statistics, which follow the vector only slowly.
    """

    def __init__(self, shapes: Sequence[Shape], dtype: torch.dtype, device: torch.device) -> None:
        self.shapes = list(shapes)
        self.sizes = list(map(math.prod, shapes))
        self.n = sum(self.sizes)
        self.whole_shapes, self.dimension, self.shard_name = self.shapes, self.n, "whole"
        self.dtype, self.device = dtype, device
        limits = torch.finfo(dtype)
        self.eps, self.tiny, self.huge = limits.eps, limits.tiny, limits.max
        self.metric = Metric(self.sizes)
        self.on_any_rank: Callable[[Callable[[], bool]], bool] | None = None
        self.lags = False
        self.is_host = device.type == "cpu"
        # Algebra on m numbers is done in float64, which MPS lacks.
        self._small_device = device if self.is_host or has_float64(device) else torch.device("cpu")

    def zeros(self, *rows: int) -> Tensor:
        """Return a zero vector, or ``rows`` of them."""
        if not self.is_host:
            return torch.zeros(*rows, self.n, dtype=self.dtype, device=self.device)
        # NumPy asks the system for huge pages, and touches none until it is used.
        dtype = np.float64 if self.dtype == torch.float64 else np.float32
        return torch.from_numpy(np.zeros((*rows, self.n), dtype))

    def small_zeros(self, *shape: int) -> Tensor:
        """Return float64 zeros for the algebra whose size does not grow with ``n``."""
        return torch.zeros(shape, dtype=torch.float64, device=self._small_device)

    def to_small(self, tensor: Tensor) -> Tensor:
        return (tensor if self.is_host else tensor.to(self._small_device)).double()

    def scalar(self) -> Tensor:
        """Return a zero that stays on the device, so that using it costs no transfer."""
        return self.matrix()

    def matrix(self, *shape: int) -> Tensor:
        """Return zeros of any shape, in the dtype and on the device of the vectors."""
        return torch.zeros(shape, dtype=self.dtype, device=self.device)

    def views(self, vector: Tensor) -> list[Tensor]:
        """Return views of ``vector`` in the parameters' shapes."""
        parts = vector.split_with_sizes(self.sizes)
        return [part.view(shape) for part, shape in zip(parts, self.shapes, strict=True)]

    def spread(self, values: Sequence[float | Tensor]) -> Tensor:
        """Return the vector that has each value throughout its parameter's part."""
        vector, end = self.zeros(), 0
        parts = zip(values, self.shapes, self.sizes, strict=True)
        for value, group in groupby(
            parts, lambda part: None if torch.is_tensor(part[0]) else part[0]
        ):
            if value is not None:  # one operation for all neighbours with this number
                vector[end : (end := end + sum(size for *_, size in group))].fill_(value)
                continue
            for tensor, shape, size in group:
                vector[end : (end := end + size)].view(shape).copy_(cast(Tensor, tensor))
        return vector

    @property
    def is_tiny(self) -> bool:
        """Whether this is so small a fit that its closure may cost less than our code."""
        return self.dimension <= _TINY and not self.is_network

    @cached_property
    def is_network(self) -> bool:
        """Whether the shapes suggest layers, whose weights share a unit, and not a fit.

        One matrix with its bias is a regression, and one among single numbers is a table.
        """
        arrays = [shape for shape in self.whole_shapes if math.prod(shape) > 1]
        has_matrix = any(math.prod(shape) > max(shape) for shape in arrays)
        return has_matrix and (len(arrays) > 2 or sum(len(shape) > 1 for shape in arrays) == 2)

    def total(self, local: Tensor) -> Tensor:
        """Complete a sum over this rank's entries to one over all. Unsharded, it is complete."""
        return local

    def totals(self, *scalars: Tensor) -> Sequence[Tensor]:
        """``total`` for several scalars at the cost of one."""
        return scalars

    def dot(self, left: Tensor, right: Tensor) -> Tensor:
        """Return the inner product, on the device."""
        return self.total(left.dot(right))

    def dots(self, rows: Tensor, vector: Tensor) -> Tensor:
        """Return ``rows @ vector`` as small float64 numbers."""
        return self.total(self.to_small(kernels.dots(rows, vector)))

    def measure(
        self,
        dots: Sequence[tuple[Tensor, Tensor]] = (),
        max_norms: Sequence[Tensor] = (),
        loss: Tensor | None = None,
    ) -> list[float]:
        """Bring a loss, inner products and largest magnitudes to the host, in one transfer."""
        if self.is_host:
            values = [] if loss is None else [float(loss)]
            for left, right in dots:
                values += [float(left.dot(right))]
            for vector in max_norms:
                low, high = torch.aminmax(vector)
                values += [max(float(high), -float(low))]
            return values
        if loss is not None and loss.device != self.device:  # a Python number, most likely
            return [loss.item(), *self.measure(dots, max_norms)]
        scalars = [] if loss is None else [loss]
        scalars += [left.dot(right) for left, right in dots]
        sums = len(scalars)
        for vector in max_norms:
            scalars += torch.aminmax(vector)  # many times faster than the infinity norm
        values = torch.stack(scalars).tolist()
        values[sums:] = [max(values[at + 1], -values[at]) for at in range(sums, len(values), 2)]
        return values
