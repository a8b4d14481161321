"""The lid-driven cavity at a Reynolds number of 1000, by raising that number in steps.

Trained at 1000 from the start, a network settles on a false flow with small residuals. At 100 there
is no such trap, and each solution is then a good start for the next. The lid's speed falls smoothly
to zero at the corners.

The pressure is still infinite there, so no network can meet the equations. They are weighed down
near those two points, or the run would spend itself on them and neglect the vortex.
"""

import argparse
import math
from collections.abc import Callable
from pathlib import Path
from typing import Any

import torch
from matplotlib.figure import Figure
from torch import Tensor, nn
from tqdm import tqdm

from torch_lbfgs import Field, GaussNewton, collocation, derivatives

SQUARE = [(0.0, 1.0), (0.0, 1.0)]


def lid(x: Tensor) -> Tensor:
    return 1 - torch.cosh(50 * (x - 0.5)) / math.cosh(25)


def navier_stokes(flow: Field, reynolds: Callable[[], float]) -> dict[str, Any]:
    """The field's outputs are the two velocities and the pressure."""

    def equations(p: Tensor) -> list[Tensor]:
        u, v, pressure = flow(p).split(1, 1)
        slopes, momentum = [derivatives(u, p), derivatives(v, p)], []
        for (w_x, w_y), push in zip(slopes, derivatives(pressure, p), strict=True):
            friction = (derivatives(w_x, p)[0] + derivatives(w_y, p)[1]) / reynolds()
            momentum.append(u * w_x + v * w_y + push - friction)
        to_corner = torch.cdist(p.detach(), p.new_tensor([[0, 1], [1, 1]])).amin(1, keepdim=True)
        weight = (to_corner / 0.3).clamp(max=1)
        return [weight * r for r in (*momentum, slopes[0][0] + slopes[1][1])]

    def velocity(p: Tensor) -> Tensor:
        return flow(p)[:, :2]

    def slip(p: Tensor) -> Tensor:
        return velocity(p) - lid(p[:, :1].detach()) * p.new_tensor([1, 0])

    return {
        "equations": (equations, SQUARE),
        "lid": (slip, [(0, 1), (1, 1)]),
        "floor": (velocity, [(0, 1), (0, 0)]),
        "left": (velocity, [(0, 0), (0, 1)]),
        "right": (velocity, [(1, 1), (0, 1)]),
    }


def reference(steps: list[float], n: int) -> tuple[Tensor, Tensor]:
    """Return a grid and the velocity there, by Newton's method on Chebyshev points.

    The unknown is the stream function s, with u = s_y and v = -s_x.
    """
    x = (1 - torch.linspace(0, math.pi, n + 1, dtype=torch.float64).cos()) / 2
    signs, eye = x.new_tensor([(-1) ** k * (1 + (k in (0, n))) for k in range(n + 1)]), x.diag() * 0
    D = signs[:, None] / signs / (x[:, None] - x + eye.fill_diagonal_(1))
    D -= D.sum(1).diag()
    Dx, Dy = D.kron(eye), eye.kron(D)
    L, grid = (D @ D).kron(eye) + eye.kron(D @ D), torch.cartesian_prod(x, x)
    Lx, Ly, LL = Dx @ L, Dy @ L, L @ L
    # The wall's rows hold s = 0, and the next ring's hold the speed along the wall beside them.
    i, j = torch.cartesian_prod(*[torch.arange(n + 1)] * 2).T
    rows, depth = torch.arange(len(grid)), torch.stack([i, n - i, j, n - j]).min(0)
    wall = rows + torch.tensor([-n - 1, n + 1, -1, 1])[depth.indices] * (depth.values == 1)
    speeds = torch.where((depth.indices < 2)[:, None], Dx[wall], Dy[wall])
    edge = torch.where((depth.values == 0)[:, None], eye.kron(eye), speeds)
    given, is_inner = lid(grid[:, 0]) * (depth.values == 1) * (depth.indices == 3), depth.values > 1
    s = torch.zeros_like(given)
    for reynolds in (each for each in steps for _ in range(5)):
        u, v = Dy @ s, -Dx @ s
        carried = u[:, None] * Lx + v[:, None] * Ly - LL / reynolds
        J = carried + (Lx @ s)[:, None] * Dy - (Ly @ s)[:, None] * Dx
        residual = torch.where(is_inner, carried @ s, edge @ s - given)
        s -= torch.linalg.solve(torch.where(is_inner[:, None], J, edge), residual)
    return grid, torch.stack([Dy @ s, -Dx @ s], 1)


def relative_error(grid: Tensor, found: Tensor, exact: Tensor) -> float:
    areas = (grid * (1 - grid)).clamp(min=0).prod(1, keepdim=True).sqrt()  # of Chebyshev's cells
    return float(((areas * (found - exact) ** 2).sum() / (areas * exact**2).sum()).sqrt())


def draw(grid: Tensor, found: Tensor, exact: Tensor, path: Path) -> None:
    figure = Figure(figsize=(12, 3.7), layout="constrained")
    panels = {"The network's speed": found, "The reference's": exact, "The error": found - exact}
    for axes, (title, velocity) in zip(figure.subplots(1, 3), panels.items(), strict=True):
        figure.colorbar(axes.tricontourf(*grid.T, velocity.norm(dim=1), 20))
        axes.set(title=title, aspect="equal")
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=100)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--reynolds", type=float, nargs="+", default=[100, 200, 400, 700, 1000])
    parser.add_argument("--iterations", type=int, default=25, help="at each, and 5 times at last")
    parser.add_argument("--grid", type=int, default=32, help="intervals a side, in the reference")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--picture", type=Path, default=Path("out/cavity.png"))
    args = parser.parse_args()

    torch.manual_seed(args.seed)
    hidden = [layer for size in (2, 24, 24) for layer in (nn.Linear(size, 24), nn.Tanh())]
    flow, reynolds = Field(nn.Sequential(*hidden, nn.Linear(24, 3)), SQUARE).double(), 0.0
    # One closure and one optimizer serve throughout, and keep their points, weights and damping.
    closure = collocation(flow, navier_stokes(flow, lambda: reynolds), max_points=2048)
    optimizer = GaussNewton(flow.parameters(), lr=100)  # which starts with less damping
    for reynolds in (bar := tqdm([*args.reynolds, *args.reynolds[-1:] * 4])):
        bar.set_description(f"Re = {reynolds:g}")
        optimizer.minimize(closure, max_iter=args.iterations)
    print(closure.report())

    grid, exact = reference(args.reynolds, args.grid)
    found = flow(grid).detach()[:, :2]
    print(f"Relative L2 error of the velocity {relative_error(grid, found, exact):.1e}")
    draw(grid, found, exact, args.picture)
    print(f"Saved {args.picture}")


if __name__ == "__main__":
    main()
