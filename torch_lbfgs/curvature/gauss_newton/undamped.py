"""What J says without damping: a fit's covariance, and what is left to gain.

Both come from a QR factorisation, since J'J itself would lose half the digits.
"""

import torch
from torch import Tensor

from torch_lbfgs.curvature.gauss_newton.jacobian import Jacobian
from torch_lbfgs.storage.capacity import check_least_squares

# Singular values are raised to this, so that what the data leave open gets a huge variance, and
# its rounding does not reach the rest.
_LEAST = 1e-13


def inverse_root(jacobian: Jacobian, decay: Tensor) -> Tensor:
    """Return F such that F F' = inv(J'J + diag(decay))."""
    check_least_squares(jacobian.space, jacobian.space.n, 0)
    R = decay.sqrt().diag()
    for chunk in jacobian.chunks():
        R = torch.linalg.qr(torch.cat([jacobian.rows(*chunk), R]), mode="r").R
    norms = R.norm(dim=0)
    norms = norms.where(norms > 0, 1)
    _, values, Vh = torch.linalg.svd(R / norms)
    return Vh.T / values.clamp(min=_LEAST) / norms[:, None]


def promised_share(jacobian: Jacobian, r: Tensor, free: Tensor) -> float:
    """The share of |r|^2 that a full step of the ``free`` variables would cancel."""
    R = r.new_zeros(0, int(free.sum()) + 1)
    for chunk in jacobian.chunks():
        rows = torch.cat([jacobian.rows(*chunk)[:, free], r[slice(*chunk), None]], 1)
        R = torch.linalg.qr(torch.cat([rows, R]), mode="r").R
    return float(R[: R.shape[1] - 1, -1].square().sum() / r.dot(r))
