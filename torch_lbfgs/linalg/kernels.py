"""The two products over the history, where nearly all of a large iteration's time goes."""

import torch
from torch import Tensor

# BLAS libraries count entries in 32 bits, so larger products go a few rows at a time.
_MOST_ENTRIES = 2**31 - 1


class Kernels:
    """Products of a few long rows with a vector, in plain torch."""

    def dots(self, rows: Tensor, vector: Tensor) -> Tensor:
        """Return ``rows @ vector``."""
        if rows.numel() <= _MOST_ENTRIES:
            return rows.mv(vector)
        return torch.cat([part.mv(vector) for part in _split(rows, len(vector))])

    def combine(
        self, scale: float, vector: Tensor, weights: Tensor, rows: Tensor, out: Tensor
    ) -> None:
        """Set ``out = scale * vector + weights @ rows``."""
        weights = weights.to(rows)
        if scale != 1:  # as addmv's beta, MPS would compile for each value
            vector = torch.mul(vector, scale, out=out)
        if rows.numel() <= _MOST_ENTRIES:
            torch.addmv(vector, rows.t(), weights, out=out)
            return
        for part, own in zip(_split(rows, len(out)), _split(weights, len(out)), strict=True):
            vector = torch.addmv(vector, part.t(), own, out=out)

    def combine_then_dots(
        self, vector: Tensor, weights: Tensor, rows: Tensor, out: Tensor
    ) -> Tensor:
        """Set ``out = vector + weights @ rows``, and return ``rows @ out``."""
        self.combine(1.0, vector, weights, rows, out)
        return self.dots(rows, out)


def _split(by_row: Tensor, length: int) -> tuple[Tensor, ...]:
    return by_row.split(max(_MOST_ENTRIES // max(length, 1), 1))
