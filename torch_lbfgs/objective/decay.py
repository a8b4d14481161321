"""Weight decay, in the same few operations for any number of parameters."""

from collections.abc import Sequence

from torch import Tensor

from torch_lbfgs.linalg.space import Space


class WeightDecay:
    """The diagonal matrix D of the penalty x'D x / 2. It is false if there is no penalty.

    As in torch, a parameter that the loss has not ``used`` does not decay.

    Attributes:
        rates: For each parameter, its group's ``weight_decay``.
    """

    def __init__(self, space: Space) -> None:
        self.space, self.rates = space, [0.0] * len(space.shapes)
        self._cached: tuple[list[float], Tensor] | None = None

    def __bool__(self) -> bool:
        return any(self.rates)

    def times(self, vector: Tensor, used: Sequence[bool] = ()) -> tuple[float, Tensor]:
        """Return D ``vector`` as a number and a vector, which saves a pass if D is uniform."""
        diagonal = self._diagonal(used)
        if (units := self.space.metric.units) is not None:
            diagonal = diagonal * units * units
        return (1.0, diagonal * vector) if isinstance(diagonal, Tensor) else (diagonal, vector)

    def diagonal(self, used: Sequence[bool] = ()) -> Tensor:
        factor, vector = self.times(self.space.zeros().add_(1), used)
        return vector.mul_(factor)

    def add_(self, out: Tensor, vector: Tensor, scale: float, used: Sequence[bool] = ()) -> None:
        """Add ``scale`` D ``vector`` to ``out``."""
        if any(self.rates):
            factor, product = self.times(vector, used)
            out.add_(product, alpha=scale * factor)

    def _diagonal(self, used: Sequence[bool]) -> float | Tensor:
        rates = (
            [rate * flag for rate, flag in zip(self.rates, used, strict=True)]
            if used
            else self.rates
        )
        if len(set(rates)) == 1:
            return rates[0]
        if self._cached is None or self._cached[0] != rates:
            self._cached = rates, self.space.spread(rates)
        return self._cached[1]
