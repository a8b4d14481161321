"""Three problems from Rathore, Lei, Frangella, Lu and Udell, arXiv 2402.01868."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor

from benchmarks.problems.task import Task, from_residuals, relative_error
from examples.burgers import network
from torch_lbfgs import derivatives

Field = Callable[[Tensor, Tensor], Tensor]
# Of the solution, the inner points, the initial x and the boundary's t.
Equations = Callable[[Field, Tensor, Tensor, Tensor, Tensor], list[Tensor]]


def on_a_strip(
    equations: Equations, exact: Field, length: float, seed: int, device: str, width: int = 50
) -> Task:
    """Solve for x in [0, length] and t in [0, 1], with raw inputs and soft conditions."""
    net = network([2, width, width, width, 1], seed).to(device)
    line = partial(torch.linspace, dtype=torch.float64, device=device)
    points = torch.quasirandom.SobolEngine(2, True, seed).draw(2000, dtype=torch.float64).to(device)
    x, t = (points[:, 0] * length).requires_grad_(), points[:, 1].clone().requires_grad_()
    initial, boundary = line(0, length, 257), line(0, 1, 101)
    grid = torch.cartesian_prod(initial, boundary).T

    def u(x: Tensor, t: Tensor) -> Tensor:
        return net(torch.stack([x, t], 1))[:, 0]

    return from_residuals(
        list(net.parameters()),
        lambda: equations(u, x, t, initial, boundary),
        lambda: relative_error(u(*grid), exact(*grid)),
    )


def periodic(equation: Callable[..., Tensor], exact: Field) -> Callable[..., Task]:
    def equations(u: Field, x: Tensor, t: Tensor, x0: Tensor, tb: Tensor) -> list[Tensor]:
        inside = u(x, t)
        return [
            equation(inside, *derivatives(inside, (x, t))),
            u(x0, 0 * x0) - exact(x0, 0 * x0),
            u(0 * tb, tb) - u(0 * tb + 2 * math.pi, tb),
        ]

    return partial(on_a_strip, equations, exact, 2 * math.pi)


def grown(x: Tensor, t: Tensor) -> Tensor:
    start = torch.exp(-((x - math.pi) ** 2) / (2 * (math.pi / 4) ** 2))
    return start / (start + (1 - start) * torch.exp(-5 * t))


def two_waves(x: Tensor, t: Tensor) -> Tensor:
    x, t = math.pi * x, math.pi * t
    return x.sin() * (2 * t).cos() + (5 * x).sin() * (10 * t).cos() / 2


def wave_equations(u: Field, x: Tensor, t: Tensor, x0: Tensor, tb: Tensor) -> list[Tensor]:
    u_x, u_t = derivatives(u(x, t), (x, t))
    t0 = torch.zeros_like(x0, requires_grad=True)
    start = u(x0, t0)
    return [
        derivatives(u_t, t)[0] - 4 * derivatives(u_x, x)[0],
        start - two_waves(x0, 0 * x0),
        derivatives(start, t0)[0],
        u(0 * tb, tb),
        u(0 * tb + 1, tb),
    ]


def weighted_wave_equations(*arguments: Any) -> list[Tensor]:
    """Each time derivative magnifies the fast wave 30 times, so those residuals are scaled down."""
    equation, start, velocity, *ends = wave_equations(*arguments)
    return [0.003 * equation, start, 0.003**0.5 * velocity, *ends]


convection = periodic(lambda u, u_x, u_t: u_t + 40 * u_x, lambda x, t: torch.sin(x - 40 * t))
logistic_growth = periodic(lambda u, u_x, u_t: u_t - 5 * u * (1 - u), grown)
two_wave = partial(on_a_strip, wave_equations, two_waves, 1.0)
two_wave_weighted = partial(on_a_strip, weighted_wave_equations, two_waves, 1.0, width=20)
