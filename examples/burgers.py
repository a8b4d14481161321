"""Solve Burgers' equation from the equation alone, beside torch.optim.LBFGS.

u_t + u u_x = (0.01 / pi) u_xx on [-1, 1] x [0, 1], with u(x, 0) = -sin(pi x) and u(+-1, t) = 0.
Ours is one call of solve. torch's has the usual unit weights and fixed points.
"""

import argparse
import itertools
import math
import time
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import torch
from matplotlib.figure import Figure
from torch import Tensor, nn
from tqdm import tqdm

from torch_lbfgs import Field, collocation, derivatives, solve

VISCOSITY = 0.01 / math.pi


def network(widths: Sequence[int], seed: int) -> nn.Sequential:
    torch.manual_seed(seed)
    layers: list[nn.Module] = []
    for fan_in, fan_out in itertools.pairwise(widths):
        linear = nn.Linear(fan_in, fan_out, dtype=torch.float64)
        nn.init.xavier_normal_(linear.weight)
        nn.init.zeros_(linear.bias)
        layers += [linear, nn.Tanh()]
    return nn.Sequential(*layers[:-1])


def burgers(net: Callable[[Tensor], Tensor]) -> dict[str, Any]:
    """Each term's residual, and its ranges of x and t."""

    def equation(p: Tensor) -> Tensor:
        u = net(p)
        u_x, u_t = derivatives(u, p)
        return u_t + u * u_x - VISCOSITY * derivatives(u_x, p)[0]

    return {
        "equation": (equation, [(-1, 1), (0, 1)]),
        "initial": (lambda p: net(p) + torch.sin(math.pi * p[:, :1]), [(-1, 1), (0, 0)]),
        "left": (net, [(-1, -1), (0, 1)]),
        "right": (net, [(1, 1), (0, 1)]),
    }


def exact_solution() -> tuple[Tensor, Tensor, Tensor]:
    """Return x, t and u on a 100 by 256 grid, from the Cole-Hopf integral."""
    t, x = torch.meshgrid(
        torch.arange(100, dtype=torch.float64) / 100,
        torch.linspace(-1, 1, 256, dtype=torch.float64),
        indexing="ij",
    )
    nodes, weights = map(torch.from_numpy, np.polynomial.hermite.hermgauss(200))
    source = math.pi * (x[..., None] - (4 * VISCOSITY * t[..., None]).sqrt() * nodes)
    share = (weights.log() - source.cos() / (2 * math.pi * VISCOSITY)).softmax(-1)
    return x, t, -(share * source.sin()).sum(-1)


class Errors:
    """The network's relative L2 error as it trains. Measuring it stops the clock."""

    def __init__(self, net: nn.Module, seconds: float) -> None:
        self.net, self.seconds = net, seconds
        x, t, self.exact = exact_solution()
        self.grid = torch.stack([x, t], -1).to(next(net.parameters()).device)
        self.times: list[float] = []
        self.errors: list[float] = []
        self.start = time.perf_counter()

    def predict(self) -> Tensor:
        with torch.no_grad():
            return self.net(self.grid)[..., 0].cpu()

    def time_is_up(self) -> bool:
        now = time.perf_counter() - self.start
        if not self.times or now >= min(self.times[-1] + 0.1, self.seconds):
            self.times.append(now)
            self.errors.append(float((self.predict() - self.exact).norm() / self.exact.norm()))
            self.start = time.perf_counter() - now
        return now >= self.seconds


def train_ours(u: Field, errors: Errors, tolerance: float) -> None:
    result = solve(
        u, burgers(u), tolerance=tolerance, callback=lambda _: errors.time_is_up(), progress=True
    )
    print(result)
    print(f"Estimated error {result.error:.1e}, true error {errors.errors[-1]:.1e}")


def train_stock(net: nn.Module, errors: Errors, points: int) -> None:
    """With a long history, a line search, and no early stop. The closure is never adapted."""
    counts = {"equation": points, "initial": 256}
    closure = collocation(net, burgers(net), points=counts, weights={})
    optimizer = torch.optim.LBFGS(net.parameters(), 1, 20, 100, 0, 0, 100, "strong_wolfe")
    with tqdm(desc="torch.optim.LBFGS") as bar:
        while not errors.time_is_up():
            bar.set_postfix_str(f"loss={optimizer.step(closure):.4e}", refresh=False)
            bar.update(20)


def draw(runs: dict[str, Errors], path: Path) -> None:
    x, t, exact = exact_solution()
    figure = Figure(figsize=(13, 3.8), layout="constrained")
    curves, places, miss = figure.subplots(1, 3)
    for name, run in runs.items():
        curves.semilogy(run.times, run.errors, label=name, drawstyle="steps-post")
        miss.semilogy(x[75], (run.predict() - exact)[75].abs())
    places.pcolormesh(x.numpy(), t.numpy(), exact.numpy(), cmap="coolwarm")
    curves.set(xlabel="seconds", title="Relative L2 error")
    places.set(xlabel="x", ylabel="t", title="The solution")
    miss.set(xlabel="x", title="Error at t = 0.75")
    for axes in (places, miss):
        axes.set_xticks([-1, 0, 1])
    curves.legend()
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=100)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seconds", type=float, default=40, help="at most, for each")
    parser.add_argument("--tolerance", type=float, default=1e-6)
    parser.add_argument("--points", type=int, default=2048, help="torch's fixed inner points")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--device", default="cpu")
    parser.add_argument("--picture", type=Path, default=Path("out/burgers.png"))
    args = parser.parse_args()

    def start() -> nn.Module:
        return network([2, 20, 20, 20, 1], args.seed).to(args.device)

    ours = Errors(u := Field(start(), [(-1, 1), (0, 1)]), args.seconds)
    train_ours(u, ours, args.tolerance)
    stock = Errors(net := start(), ours.times[-1])  # it gets as long as ours took
    train_stock(net, stock, args.points)
    runs = {"torch_lbfgs": ours, "torch.optim.LBFGS": stock}
    for name, run in runs.items():
        print(f"{name:18} relative L2 error {run.errors[-1]:.1e} in {run.times[-1]:.0f} s")
    draw(runs, args.picture)
    print(f"Saved {args.picture}")


if __name__ == "__main__":
    main()
