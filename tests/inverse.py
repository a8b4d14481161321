"""Inverse problems in any units. Each takes the coefficient's true value, and returns its terms."""

import math

import torch

from tests.pinns import network
from torch_lbfgs import Field, derivatives


def noisy(values, share=0.005):
    return values + share * values.std() * torch.randn_like(values)


def diffusion(k, truth, seed=0, length=1e-3, height=1.0, loudness=1.0, dtype=torch.float64):
    end = 0.2 * length**2 / truth
    box = [(0, length), (0, end)]
    u = Field(network(2, dtype=dtype, seed=seed), box, [(-height, height)])

    def exact(p):
        x, t = p.detach().split(1, 1)
        return height * torch.sin(math.pi * x / length) * torch.exp(-0.2 * math.pi**2 * t / end)

    def equation(p):
        u_x, u_t = derivatives(u(p), p)
        return loudness * (u_t - k * derivatives(u_x, p)[0])

    sensors = (torch.rand(60, 2) * torch.tensor([length, end], dtype=torch.float64)).to(dtype)
    readings = noisy(exact(sensors))
    terms = {
        "equation": (equation, box),
        "start": (lambda p: u(p) - exact(p), [box[0], (0, 0)]),
        "left": (u, [(0, 0), box[1]]),
        "right": (u, [(length, length), box[1]]),
        "sensors": lambda: u(sensors) - readings,
    }
    return u, terms, exact


def reaction(k, truth, seed=0, dtype=torch.float64):
    """y' = -k y^2, with y in thousands."""
    end = 4e-3 / truth
    y = Field(network(dtype=dtype, seed=seed), [(0, end)], [(0, 1000)])
    times = end * torch.linspace(0.02, 1, 30, dtype=dtype)[:, None]

    def exact(t):
        return 1 / (1e-3 + truth * t)

    readings = noisy(exact(times))
    terms = {
        "equation": (lambda t: derivatives(now := y(t), t)[0] + k * now**2, [(0, end)]),
        "start": (lambda t: y(t) - 1000, [(0, 0)]),
        "readings": lambda: y(times) - readings,
    }
    return y, terms, exact


def bar(k, truth, seed=0, dtype=torch.float64):
    """A modulus, from the stretch of a hanging bar at one point."""
    most = 50 * 7e4 / truth
    u = Field(network(dtype=dtype, seed=seed), [(0, 10)], [(0, most)])

    def exact(x):
        return 7e4 / truth * (10 * x - x**2 / 2)

    def balance(x):
        return k * derivatives(derivatives(u(x), x)[0], x)[0] + 7e4

    terms = {
        "balance": (balance, [(0, 10)]),
        "top": (u, [(0, 0)]),
        "free end": (lambda x: [derivatives(u(x), x)[0], u(x) - most], [(10, 10)]),
    }
    return u, terms, exact


def spring(k, truth, seed=0, dtype=torch.float64):
    """A stiffness over a mass, from readings over a period and a half."""
    end = 9 / truth**0.5
    u = Field(network(dtype=dtype, seed=seed), [(0, end)], [(-1e-3, 1e-3)])
    times = end * torch.rand(40, 1, dtype=dtype)

    def exact(t):
        return 1e-3 * torch.cos(truth**0.5 * t)

    def motion(t):
        return derivatives(derivatives(now := u(t), t)[0], t)[0] + k * now

    readings = noisy(exact(times))
    return u, {"motion": (motion, [(0, end)]), "readings": lambda: u(times) - readings}, exact


PROBLEMS = [diffusion, reaction, bar, spring]
