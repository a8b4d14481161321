"""A first guess at the variables' scales, from the starting point."""

import math

import torch
from torch import Tensor

# People choose starting values by hand for up to about this many coefficients.
FEW = 32
# Smaller ratios between them may be chance, and L-BFGS soon learns such scales by itself.
_WIDE = 100.0


def typical_scales(x: Tensor, g: Tensor) -> Tensor:
    """Return weights in proportion to x^2 if the start shows each variable's unit, or else ones.

    A curve fit may begin with an amplitude of 500 and a rate of 1e-4. Those are units, and not
    chance, if the slopes differ the opposite way, so that the products x g are more even than g.
    Each row is a problem of its own.
    """
    if not 1 < x.shape[-1] <= FEW:
        return torch.ones_like(x)
    sizes, slopes = x.abs().log(), g.abs().log()
    # A product far below the others' may be rounding, as for a bias that cancels.
    most = _largest(sizes + slopes)
    known = sizes + slopes > most + math.log(_WIDE * torch.finfo(x.dtype).eps)
    products, slopes_known = (
        (sizes + slopes).where(known, math.nan),
        slopes.where(known, math.nan),
    )
    evens_out = _spread(products) < _spread(slopes_known)
    # A start of 0 shows no unit, so it gets the one that would give the usual product, within
    # reason: its slope may be rounding too.
    guesses = (products.nanmean(-1, keepdim=True) - slopes).minimum(_largest(sizes).clamp(min=0))
    sizes = sizes.where(x != 0, guesses)
    shares = (
        (sizes - _largest(sizes)).exp().nan_to_num(1).clamp(torch.finfo(x.dtype).tiny ** 0.3, 1)
    )
    return shares.square().where(is_wide(x) & evens_out, 1)


def is_wide(x: Tensor) -> Tensor:
    """Whether the entries that are not 0 differ enough in size to show units."""
    sizes = x.abs()
    return (sizes * _WIDE < sizes.amax(-1, keepdim=True)).logical_and_(x).any(-1, keepdim=True)


def _largest(logs: Tensor) -> Tensor:
    return logs.nan_to_num(-math.inf, -math.inf, -math.inf).amax(-1, keepdim=True)


def _spread(values: Tensor) -> Tensor:
    return (values - values.nanmean(-1, keepdim=True)).square().nanmean(-1, keepdim=True)
