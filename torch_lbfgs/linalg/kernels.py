"""The two products over the history, where nearly all of a large iteration's time goes."""

import torch
from torch import Tensor

# BLAS libraries count entries in 32 bits, so larger products go a few rows at a time.
_MOST_ENTRIES = 2**31 - 1


def dots(rows: Tensor, vector: Tensor) -> Tensor:
    """Return ``rows @ vector``."""
    if rows.numel() <= _MOST_ENTRIES:
        return rows.mv(vector)
    return torch.cat([part.mv(vector) for part in _split(rows, len(vector))])


def combine(scale: float, vector: Tensor, weights: Tensor, rows: Tensor, out: Tensor) -> Tensor:
    """Set ``out = scale * vector + weights @ rows``. ``out`` may be ``vector``."""
    weights = weights.to(rows)
    if scale != 1:  # as addmv's beta, MPS would compile for each value
        vector = torch.mul(vector, scale, out=out)
    if rows.numel() <= _MOST_ENTRIES:
        return torch.addmv(vector, rows.t(), weights, out=out)
    for part, own in zip(_split(rows, len(out)), _split(weights, len(out)), strict=True):
        vector = torch.addmv(vector, part.t(), own, out=out)
    return out


def _split(by_row: Tensor, length: int) -> tuple[Tensor, ...]:
    return by_row.split(max(_MOST_ENTRIES // max(length, 1), 1))
