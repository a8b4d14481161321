"""A first guess at the variables' scales, from the starting point."""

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
    shares, slopes = x.abs() / x.abs().amax(-1, keepdim=True), g.abs().log()
    is_wide = shares.amin(-1, keepdim=True) < 1 / _WIDE
    # A size or a slope of 0 gives NaN here, which says no.
    evens_out = (slopes + shares.log()).var(-1, keepdim=True) < slopes.var(-1, keepdim=True)
    return shares.square().clamp(min=torch.finfo(x.dtype).tiny ** 0.6).where(is_wide & evens_out, 1)
