"""Products of the Jacobian's rows with each other, which take most of an iteration's arithmetic.

For a layer, row i is the sum over the uses u of outer(a_iu, b_iu). So the product of two rows is

    sum over u and v of  (a_iu'a_jv) (b_iu'b_jv),

which needs no row to be formed. For each pair of uses it costs the layer's two sides added, where
the rows cost them multiplied. Few uses favour the factors, as do wide layers.
"""

from itertools import product

import torch
from torch import Tensor

from torch_lbfgs.curvature.gauss_newton.layers import Factored

_BAND = 128  # a symmetric product is built in bands of this width, below its diagonal alone
_PASS = 24  # a pass over the result takes as long as so many more entries in each factor


def add_lower_product(out: Tensor, rows: Tensor, scale: float = 1.0) -> None:
    """Add rows @ rows', on and below the diagonal. Cholesky reads no more."""
    for start in range(0, len(rows), _BAND):
        stop = start + _BAND
        out[start:stop, :stop].addmm_(rows[start:stop], rows[:stop].T, alpha=scale)


def cholesky(lower: Tensor) -> Tensor:
    """Return the lower factor. It starts with a NaN if there is none, which takes no wait."""
    # The transpose is in LAPACK's own order, but cuSOLVER is far slower on an upper triangle.
    turns = lower.is_cpu
    factor, failed = torch.linalg.cholesky_ex(lower.mT if turns else lower, upper=turns)
    factor[0, 0].masked_fill_(failed.bool(), torch.nan)
    return factor.mT if turns else factor


def favours_factors(part: Factored, pairs: int) -> bool:
    """Whether the factors are quicker than the rows, for so many pairs of uses."""
    left, right = part.left.shape[2], part.right.shape[2]
    return pairs * (left + right + _PASS) < left * right


def add_products(out: Tensor, one: Factored, other: Factored, scale: float) -> None:
    """Add the products of one part's rows with the other's. If they are one, the lower will do."""
    if not favours_factors(one, one.uses * other.uses):
        rows = one.rows(slice(None))
        if one is other:
            add_lower_product(out, rows, scale)
        else:
            out.addmm_(rows, other.rows(slice(None)).T, alpha=scale)
        return
    for start in range(0, len(out), _BAND):
        band = slice(start, start + _BAND)
        reach = slice(band.stop if one is other else None)
        own, others = (
            list(zip(each.left[rows].unbind(1), each.right[rows].unbind(1), strict=True))
            for each, rows in ((one, band), (other, reach))
        )
        block = out[band, reach]
        for (a, b), (c, d) in product(own, others):
            block.addcmul_(a @ c.T, b @ d.T, value=scale)
