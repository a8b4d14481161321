"""The two products over the history, where nearly all of a large iteration's time goes."""

import torch
from torch import Tensor


class Kernels:
    """Products of a few long rows with a vector, in plain torch."""

    def dots(self, rows: Tensor, vector: Tensor) -> Tensor:
        """Return ``rows @ vector``."""
        return rows.mv(vector)

    def combine(
        self, scale: float, vector: Tensor, weights: Tensor, rows: Tensor, out: Tensor
    ) -> None:
        """Set ``out = scale * vector + weights @ rows``."""
        torch.addmv(vector, rows.t(), weights.to(rows), beta=scale, out=out)

    def combine_then_dots(
        self, vector: Tensor, weights: Tensor, rows: Tensor, out: Tensor
    ) -> Tensor:
        """Set ``out = vector + weights @ rows``, and return ``rows @ out``."""
        self.combine(1.0, vector, weights, rows, out)
        return self.dots(rows, out)
