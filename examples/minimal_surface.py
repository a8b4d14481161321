"""Find the soap film on a bent square frame, with one small Hessian for each triangle."""

import argparse
from functools import partial
from pathlib import Path

import torch
from matplotlib.figure import Figure
from torch import Tensor

from torch_lbfgs import LBFGS, Partitioned, Result


def mesh(side: int) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """Return the heights on the rim and inside it, the triangles, and the grid.

    The last two hold indices into the heights joined in that order.
    """
    ticks = torch.linspace(0, 1, side, dtype=torch.float64)
    x, y = torch.meshgrid(ticks, ticks, indexing="ij")
    on_rim = (x % 1 == 0) | (y % 1 == 0)
    heights = 0.3 * (torch.sin(torch.pi * x) - torch.sin(2 * torch.pi * y))
    grid = (~on_rim).flatten().argsort(stable=True).argsort().view(side, side)
    # Each triangle starts at its right angle.
    lower = torch.stack([grid[:-1, :-1], grid[1:, :-1], grid[:-1, 1:]], -1)
    upper = torch.stack([grid[1:, 1:], grid[:-1, 1:], grid[1:, :-1]], -1)
    return heights[on_rim], 0 * heights[~on_rim], torch.cat([lower, upper]).view(-1, 3), grid


def areas(corners: Tensor, side: int) -> Tensor:
    slopes = (corners[:, 1:] - corners[:, :1]) * (side - 1)
    return (1 + slopes.square().sum(1)).sqrt() / (2 * (side - 1) ** 2)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--side", type=int, default=42, help="grid points along a side")
    parser.add_argument("--picture", type=Path, default=Path("out/minimal_surface.png"))
    args = parser.parse_args()
    if args.side < 3:
        parser.error("--side must be at least 3")

    rim, inside, triangles, grid = mesh(args.side)
    area, twin = partial(areas, side=args.side), inside.clone().requires_grad_()
    ours: list[Result] = []
    plain: list[Result] = []
    optimizer = Partitioned([rim, inside.requires_grad_()], elements=triangles)
    print(optimizer.minimize(area, tolerance_grad=1e-8, callback=ours.append, progress=True))
    result = LBFGS([twin], tolerance_grad=1e-8).minimize(
        lambda: area(torch.cat([rim, twin])[triangles]).sum(), callback=plain.append, progress=True
    )
    print(result)

    figure = Figure(figsize=(11, 4.4), layout="constrained")
    film, curves = figure.add_subplot(121, projection="3d"), figure.add_subplot(122)
    ticks = torch.linspace(0, 1, args.side)
    x, y = (each.numpy() for each in torch.meshgrid(ticks, ticks, indexing="ij"))
    heights = torch.cat([rim, inside.detach()])[grid].numpy()
    film.plot_surface(x, y, heights, cmap="viridis")
    for name, results in [("Partitioned", ours), ("LBFGS", plain)]:
        curves.semilogy([r.n_eval for r in results], [r.grad_norm for r in results], label=name)
    curves.set(xlabel="closure calls", title="Largest entry of the gradient")
    curves.legend()
    args.picture.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(args.picture, dpi=110)
    print(f"Saved {args.picture}")


if __name__ == "__main__":
    main()
