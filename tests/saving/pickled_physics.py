"""What the stored pickle of physics was made from. It names these functions, so they must stay."""

from functools import partial

import torch

from tests.pinns import network, slope
from torch_lbfgs import LBFGS, Field, collocation, march, solve


def equation(u, t):
    return slope(u(t), t) + u(t)


def start(u, t):
    return u(t) - 2


def sampler(count):
    return 3 * torch.rand(count)


def new_field():
    return Field(network(width=4), [(0, 3)], [(0, 2)])


def terms_for(u, region=((0, 3),)):
    return {"decay": (partial(equation, u), region), "start": (partial(start, u), [(0, 0)])}


def record():
    plain, marched = new_field(), new_field()
    closure = collocation(plain, terms_for(plain, sampler), points=16)
    LBFGS(plain.parameters()).minimize(closure, max_eval=40)
    result = march(marched, terms_for(marched), tolerance=1e-3, callback=lambda r: r.windows == 2)
    t = torch.linspace(0, 0.5, 5, dtype=torch.float64)[:, None]
    values = [each.detach() for each in (t, plain(t), marched(t), closure())]
    return plain, marched, closure, result, values, str(result)


def record_corrected():
    """Format 3: a solved Field with both kinds of patch, and a marched one, as states and whole."""
    solved, marched = new_field(), new_field()
    solve(solved, terms_for(solved), max_eval=100)
    for patches in solved.correction.patches:
        patches.add(torch.zeros(1, 1).double(), torch.ones(1, 1).double())
        patches.waves += 1
        patches.heights += 1e-3
    march(marched, terms_for(marched), callback=lambda r: r.windows == 2)
    t = torch.linspace(0, 0.5, 5, dtype=torch.float64)[:, None]
    return t, [(each.state_dict(), each(t).detach(), each) for each in (solved, marched)]
