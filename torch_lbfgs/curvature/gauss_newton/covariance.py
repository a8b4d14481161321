"""The inverse of the undamped J'J, from which a fit's standard errors follow."""

import torch
from torch import Tensor

from torch_lbfgs.curvature.gauss_newton.jacobian import Jacobian
from torch_lbfgs.storage.capacity import check_least_squares

# Singular values are raised to this, so that what the data leave open gets a huge variance, and
# its rounding does not reach the rest.
_LEAST = 1e-13


def inverse_root(jacobian: Jacobian, decay: Tensor) -> Tensor:
    """Return F such that F F' = inv(J'J + diag(decay)). J'J itself would lose half the digits."""
    check_least_squares(jacobian.space, jacobian.space.n, 0)
    R = decay.sqrt().diag()
    for chunk in jacobian.chunks():
        R = torch.linalg.qr(torch.cat([jacobian.rows(*chunk), R]), mode="r").R
    norms = R.norm(dim=0)
    norms = norms.where(norms > 0, 1)
    _, values, Vh = torch.linalg.svd(R / norms)
    return Vh.T / values.clamp(min=_LEAST) / norms[:, None]
