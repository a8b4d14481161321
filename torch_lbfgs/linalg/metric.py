"""How the numerics weigh the variables and the loss."""

from collections.abc import Sequence
from itertools import groupby

import torch
from torch import Tensor


class Metric:
    """The diagonal matrix that stands in for the identity, and the units of the flat vector.

    Attributes:
        weights: For each parameter, its group's ``lr`` over the largest ``lr``.
        scales: After a stall on badly scaled variables, a further weight for each entry.
        units: If any is not 1, the powers of two by which each entry gives its parameter.
        loss_scale: The power of two that multiplies the user's loss before the numerics see it.
    """

    def __init__(self, sizes: Sequence[int]) -> None:
        self._sizes = sizes
        self.set_weights([1.0] * len(sizes))
        self.scales: Tensor | None = None
        self.units: Tensor | None = None
        self.loss_scale = 1.0

    def set_weights(self, weights: list[float]) -> None:
        self.weights = weights
        self.groups_differ = weights.count(1) < len(weights)
        if self.groups_differ:
            runs = groupby(zip(weights, self._sizes, strict=True), lambda part: part[0])
            self._runs = [(weight, sum(size for _, size in run)) for weight, run in runs]

    @property
    def weighted(self) -> bool:
        return self.groups_differ or self.scales is not None

    def weigh_(self, vector: Tensor, power: float = 1.0) -> Tensor:
        """Multiply by the parameters' weights and by ``scales``, to the given power, in place."""
        if self.scales is not None:
            vector.mul_(self.scales if power == 1 else self.scales**power)
        return self.weigh_groups_(vector, power)

    def weigh_groups_(self, vector: Tensor, power: float) -> Tensor:
        """The same without ``scales``."""
        if self.groups_differ:
            parts = vector.split_with_sizes([size for _, size in self._runs])
            torch._foreach_mul_(parts, [weight**power for weight, _ in self._runs])
        return vector

    def weighed(self, vector: Tensor, power: float = 1.0) -> Tensor:
        """Return the weighted vector, which is ``vector`` itself if all weights are 1."""
        return self.weigh_(vector.clone(), power) if self.weighted else vector

    def times_units(self, vector: Tensor) -> Tensor:
        """From a move to the parameters' own units, or from a gradient in those to ours."""
        return vector if self.units is None else vector * self.units.to(vector.device).to(vector)
