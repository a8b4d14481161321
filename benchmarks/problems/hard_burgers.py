"""Burgers' equation with its conditions built into the network, and points placed by hand."""

import math

import torch
from torch import Tensor, nn

from examples.burgers import VISCOSITY
from torch_lbfgs import derivatives


def collocation_points(count: int, seed: int) -> tuple[Tensor, Tensor]:
    """Return x and t, crowded toward x = 0 where the shock forms."""
    unit = torch.quasirandom.SobolEngine(2, scramble=True, seed=seed).draw(
        count, dtype=torch.float64
    )
    z = 2 * unit[:, 0] - 1
    return z / 4 + 3 * z**3 / 4, unit[:, 1].clone()


def solution(net: nn.Module, x: Tensor, t: Tensor) -> Tensor:
    """The network's u, in a form that meets the initial and boundary conditions exactly."""
    return -torch.sin(math.pi * x) + t * (1 - x**2) * net(torch.stack([x, 2 * t - 1], 1))[:, 0]


def residual(net: nn.Module, x: Tensor, t: Tensor) -> Tensor:
    x, t = x.detach().requires_grad_(), t.detach().requires_grad_()
    u = solution(net, x, t)
    u_x, u_t = derivatives(u, (x, t))
    (u_xx,) = derivatives(u_x, x)
    return u_t + u * u_x - VISCOSITY * u_xx


def predict(net: nn.Module, x: Tensor, t: Tensor) -> Tensor:
    device = next(net.parameters()).device
    with torch.no_grad():
        return solution(net, x.flatten().to(device), t.flatten().to(device)).cpu().view_as(x)
