"""Fit a decay curve at every pixel of an image, as in MRI relaxometry or lifetime microscopy."""

import argparse
import time
from pathlib import Path

import torch
from matplotlib.figure import Figure
from torch import Tensor

from torch_lbfgs import BatchedLBFGS


def phantom(side: int) -> tuple[Tensor, Tensor]:
    """The true amplitude and lifetime of each pixel: three discs on a gradient."""
    y, x = torch.cartesian_prod(*[torch.linspace(-1, 1, side)] * 2).T
    lifetime = 0.6 + 0.2 * x
    for left, top, radius, value in [
        (-0.4, -0.3, 0.35, 1.5),
        (0.45, -0.2, 0.25, 0.2),
        (0, 0.5, 0.3, 1.1),
    ]:
        lifetime[(x - left) ** 2 + (y - top) ** 2 < radius**2] = value
    return 1.5 - (x**2 + y**2) / 2, lifetime


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--side", type=int, default=128, help="of the image, in pixels")
    parser.add_argument("--picture", type=Path, default=Path("out/decay_map.png"))
    args = parser.parse_args()
    if args.side < 2:
        parser.error("--side must be at least 2")

    torch.manual_seed(0)
    times, (true_amplitude, truth) = torch.linspace(0, 3, 20), phantom(args.side)
    frames = true_amplitude[:, None] * (-times / truth[:, None]).exp()
    frames += 0.03 * torch.randn_like(frames)
    frames[0] = torch.nan  # a dead pixel, which must not disturb the others

    amplitude, lifetime = (torch.ones(len(frames), 1, requires_grad=True) for _ in range(2))

    def closure(pixels: Tensor) -> Tensor:
        curves = amplitude[pixels] * (-times / lifetime[pixels]).exp()
        return (curves - frames[pixels]).square().mean(1)

    start = time.perf_counter()
    result = BatchedLBFGS([amplitude, lifetime], bounds=(0.01, 10)).minimize(closure, progress=True)
    seconds = time.perf_counter() - start
    fitted = lifetime.detach()[:, 0].where(result.converged, torch.nan)

    figure = Figure(figsize=(11, 3.2), layout="constrained")
    panels = {"True lifetime": truth, "Fitted lifetime": fitted, "Iterations": result.n_iter}
    for axes, (title, values) in zip(figure.subplots(1, 3), panels.items(), strict=True):
        top = None if title == "Iterations" else 1.7
        figure.colorbar(axes.imshow(values.view(args.side, -1).numpy(), vmin=0, vmax=top))
        axes.set(title=title, xticks=[], yticks=[])
    args.picture.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(args.picture, dpi=80)
    error = (fitted / truth - 1).abs().nanmedian()
    print(f"{result}\nMedian error {error:.1%}, in {seconds:.1f} s\nSaved {args.picture}")


if __name__ == "__main__":
    main()
