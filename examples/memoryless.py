"""Compare the memoryless modes with L-BFGS on Rosenbrock's valley."""

import argparse
from pathlib import Path
from typing import Any

import torch
from matplotlib.figure import Figure
from torch import Tensor

from torch_lbfgs import LBFGS, Result

METHODS: dict[str, dict[str, Any]] = {
    "history=10": {"history": 10},
    "memoryless=True": {"memoryless": True},
    'memoryless="hestenes-stiefel"': {"memoryless": "hestenes-stiefel"},
    'memoryless="shanno"': {"memoryless": "shanno"},
}


def rosenbrock(x: Tensor) -> Tensor:
    return (1 - x[0]) ** 2 + 100 * (x[1] - x[0] ** 2) ** 2


def descend(start: list[float], options: dict[str, Any]) -> tuple[list[list[float]], list[Result]]:
    x = torch.tensor(start, dtype=torch.float64, requires_grad=True)
    path, results = [start], []

    def record(result: Result) -> None:
        path.append(x.tolist())
        results.append(result)

    optimizer = LBFGS([x], tolerance_grad=1e-8, **options)
    print(optimizer.minimize(lambda: rosenbrock(x), max_eval=300, callback=record, progress=True))
    return path, results


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--start", type=float, nargs=2, default=[-1.2, 1.0], metavar=("X", "Y"))
    parser.add_argument("--picture", type=Path, default=Path("out/memoryless.png"))
    args = parser.parse_args()

    figure = Figure(figsize=(11, 4.2), layout="constrained")
    valley, curves = figure.subplots(1, 2)
    grid = torch.meshgrid(torch.linspace(-2, 2, 300), torch.linspace(-1, 3, 300), indexing="xy")
    valley.contour(*grid, rosenbrock(torch.stack(grid)).log1p(), 10, colors="0.85")
    for name, options in METHODS.items():
        print(name, flush=True)
        path, results = descend(args.start, options)
        valley.plot(*zip(*path, strict=True), ".-", linewidth=1)
        curves.semilogy([r.n_eval for r in results], [r.grad_norm for r in results], label=name)
    valley.set(xlabel="x", ylabel="y", title="Accepted points")
    curves.set(xlabel="closure calls", title="Largest entry of the gradient")
    curves.legend()
    args.picture.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(args.picture, dpi=110)
    print(f"Saved {args.picture}")


if __name__ == "__main__":
    main()
