"""Train a physics-informed network on Burgers' equation, beside torch.optim.LBFGS.

u_t + u u_x = (0.01 / pi) u_xx on [-1, 1] x [0, 1], with u(x, 0) = -sin(pi x) and u(+-1, t) = 0.
"""

import argparse
import itertools
import math
import time
from collections.abc import Callable, Sequence
from pathlib import Path

import numpy as np
import torch
from matplotlib.figure import Figure
from torch import Tensor, nn
from tqdm import tqdm

from torch_lbfgs import LBFGS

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
    u_x, u_t = torch.autograd.grad(u.sum(), (x, t), create_graph=True)
    (u_xx,) = torch.autograd.grad(u_x.sum(), x, create_graph=True)
    return u_t + u * u_x - VISCOSITY * u_xx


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


def predict(net: nn.Module, x: Tensor, t: Tensor) -> Tensor:
    device = next(net.parameters()).device
    with torch.no_grad():
        return solution(net, x.flatten().to(device), t.flatten().to(device)).cpu().view_as(x)


def train_ours(net: nn.Module, closure: Callable[[], Tensor], calls: int) -> None:
    optimizer = LBFGS(net.parameters(), history=10)
    print(optimizer.minimize(closure, max_eval=calls, progress=True))


def train_stock(net: nn.Module, closure: Callable[[], Tensor], calls: int) -> None:
    """torch.optim.LBFGS at its best: a long history, a line search, and no early stop."""
    optimizer = torch.optim.LBFGS(net.parameters(), 1, calls, calls, 0, 0, 100, "strong_wolfe")
    with tqdm(desc="torch.optim.LBFGS", total=calls, unit="call") as bar:

        def counted() -> Tensor:
            bar.update()
            return closure()

        optimizer.step(counted)


def run(train: Callable[..., None], args: argparse.Namespace) -> tuple[nn.Module, list[float]]:
    net = network([2, 20, 20, 20, 1], args.seed).to(args.device)
    x, t = (each.to(args.device) for each in collocation_points(args.points, args.seed))
    losses = []

    def closure() -> Tensor:
        net.zero_grad()
        loss = residual(net, x, t).square().mean()
        loss.backward(inputs=list(net.parameters()))
        losses.append(loss.item())
        return loss

    train(net, closure, args.calls)
    return net, losses


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--calls", type=int, default=3000, help="closure calls for each optimizer")
    parser.add_argument("--points", type=int, default=4096, help="collocation points")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--device", default="cpu")
    parser.add_argument("--picture", type=Path, default=Path("out/burgers.png"))
    args = parser.parse_args()

    x, t, exact = exact_solution()
    figure = Figure(figsize=(13, 3.8), layout="constrained")
    curves, shape, miss = figure.subplots(1, 3)
    summary = []
    for name, train in [("torch_lbfgs", train_ours), ("torch.optim.LBFGS", train_stock)]:
        start = time.perf_counter()
        net, losses = run(train, args)
        seconds = time.perf_counter() - start
        u = predict(net, x, t)
        error = (u - exact).norm() / exact.norm()
        summary.append(f"{name:18} relative L2 error {error:.1e} in {seconds:.0f} s")
        curves.semilogy(np.minimum.accumulate(losses), label=name)
        shape.plot(x[75], u[75], label=name)
        miss.semilogy(x[75, 1:-1], (u - exact)[75, 1:-1].abs())
    shape.plot(x[75], exact[75], "k:", label="exact")
    curves.locator_params("x", nbins=4)
    for axes in (shape, miss):
        axes.set_xticks([-1, 0, 1])
    curves.set(xlabel="closure calls", title="Mean squared residual")
    shape.set(xlabel="x", title="u at t = 0.75")
    miss.set(xlabel="x", title="Error at t = 0.75")
    shape.legend()
    args.picture.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(args.picture, dpi=110)
    print(*summary, f"Saved {args.picture}", sep="\n")


if __name__ == "__main__":
    main()
