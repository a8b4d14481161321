"""Small equations with known solutions."""

import torch
from torch import nn

from torch_lbfgs import derivatives


def network(inputs=1, outputs=1, width=12, dtype=torch.float64, seed=0):
    torch.manual_seed(seed)
    layers = [nn.Linear(inputs, width), nn.Tanh(), nn.Linear(width, width), nn.Tanh()]
    return nn.Sequential(*layers, nn.Linear(width, outputs)).to(dtype)


def slope(u, p):
    return derivatives(u, p)[0]


def oscillator(net, equation_unit=1, start_unit=1, frequency=5):
    """Terms whose solution is cos(frequency t)."""

    def equation(t):
        u = net(t)
        return equation_unit * (slope(slope(u, t), t) + frequency**2 * u)

    def start(t):
        u = net(t)
        return [start_unit * (u - 1), slope(u, t)]

    return {"equation": (equation, [(0, 1)]), "start": (start, [(0, 0)])}


def error(net, frequency=5):
    t = torch.linspace(0, 1, 101, dtype=net[0].weight.dtype)[:, None]
    return (net(t) - (frequency * t).cos()).abs().max().item()


def poisson(net, source):
    def residual(p):
        slopes = derivatives(net(p), p)
        return sum(derivatives(each, p)[axis] for axis, each in enumerate(slopes)) - source

    return residual
