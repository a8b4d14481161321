"""Reference solutions on a periodic interval, for equations that have no closed form."""

import math
from collections.abc import Callable

import torch
from torch import Tensor


def solve_periodic(
    start: Callable[[Tensor], Tensor],
    linear: Callable[[Tensor], Tensor],
    nonlinear: Callable[[Tensor, Tensor], Tensor],
    modes: int,
    steps: int,
) -> tuple[Tensor, Tensor]:
    """Solve u_t = L u + N(u) for x in [-1, 1) and t in [0, 1]. Return (x, t) rows, and u there.

    ``linear(k)`` is L for the wave number k, and ``nonlinear(u, k)`` is the transform of N(u).
    The result has 512 places and 201 times, with ``steps`` steps between two times. The method
    is the fourth-order exponential time differencing of Cox and Matthews (2002), with its
    coefficients averaged around a circle, as Kassam and Trefethen (2005) advise.
    """
    x = torch.arange(modes, dtype=torch.float64) * 2 / modes - 1
    k = math.pi * torch.arange(modes // 2 + 1, dtype=torch.float64)
    h = 1 / (200 * steps)
    hL = h * linear(k).to(torch.complex128)
    z = hL[:, None] + torch.exp(2j * math.pi * (torch.arange(32, dtype=torch.float64) + 0.5) / 32)
    whole, half = hL.exp(), (hL / 2).exp()
    to_middle = h * (((z / 2).exp() - 1) / z).mean(1)
    first = h * ((-4 - z + z.exp() * (4 - 3 * z + z**2)) / z**3).mean(1)
    middle = h * ((2 + z + z.exp() * (z - 2)) / z**3).mean(1)
    last = h * ((-4 - 3 * z - z**2 + z.exp() * (4 - z)) / z**3).mean(1)

    def force(v: Tensor) -> Tensor:
        return nonlinear(torch.fft.irfft(v), k)

    frames = [start(x)]
    v = torch.fft.rfft(frames[0])
    for _ in range(200):
        for _ in range(steps):
            at_v = force(v)
            a = half * v + to_middle * at_v
            at_a = force(a)
            at_b = force(half * v + to_middle * at_a)
            at_c = force(half * a + to_middle * (2 * at_b - at_v))
            v = whole * v + first * at_v + 2 * middle * (at_a + at_b) + last * at_c
        frames.append(torch.fft.irfft(v))
    every = modes // 512
    grid = torch.cartesian_prod(x[::every], torch.linspace(0, 1, 201, dtype=torch.float64))
    return grid, torch.stack(frames, 1)[::every].flatten()
