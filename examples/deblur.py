"""Blur a photograph, then recover it with its pixels held in [0, 1].

The photograph is scikit-learn's china.jpg, by danielbuechele on Flickr (CC BY 2.0).
"""

import argparse
from pathlib import Path

import torch
from matplotlib.figure import Figure
from sklearn.datasets import load_sample_image
from torch import Tensor
from torch.nn import functional

from torch_lbfgs import LBFGS


def blur(image: Tensor, length: int) -> Tensor:
    """The smear of a camera that moved sideways."""
    padded = functional.pad(image, (length // 2, (length - 1) // 2), mode="replicate")
    return functional.avg_pool1d(padded, length, stride=1)


def decibels(image: Tensor, truth: Tensor) -> float:
    return float(-10 * (image - truth).square().mean().log10())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--length", type=int, default=15, help="of the blur, in pixels")
    parser.add_argument("--noise", type=float, default=0.005)
    parser.add_argument("--calls", type=int, default=150)
    parser.add_argument("--picture", type=Path, default=Path("out/deblur.png"))
    args = parser.parse_args()

    torch.manual_seed(0)
    truth = torch.tensor(load_sample_image("china.jpg")).permute(2, 0, 1)[:, 20:340, 40:400] / 255
    observed = blur(truth, args.length) + args.noise * torch.randn(truth.shape)
    image = observed.clone().requires_grad_()

    def closure() -> Tensor:
        misfit = (blur(image, args.length) - observed).square().sum() / 2
        edges = sum((image.diff(dim=dim).square() + 1e-4).sqrt().sum() for dim in (1, 2))
        return misfit + args.noise / 30 * edges

    optimizer = LBFGS([image], bounds=(0, 1))
    print(optimizer.minimize(closure, max_eval=args.calls, progress=True))

    restored = image.detach()
    panels = {
        "Original": truth,
        f"Blurred, {decibels(observed, truth):.1f} dB": observed.clamp(0, 1),
        f"Restored, {decibels(restored, truth):.1f} dB": restored,
    }
    figure = Figure(figsize=(12, 3.9), layout="constrained")
    for axes, (title, pixels) in zip(figure.subplots(1, 3), panels.items(), strict=True):
        axes.imshow(pixels.permute(1, 2, 0).numpy())
        axes.set_title(title)
        axes.axis("off")
    args.picture.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(args.picture, dpi=110)
    at_bounds = ((restored == 0) | (restored == 1)).float().mean()
    print(*list(panels)[1:], f"{at_bounds:.1%} of the values at a bound", sep="; ")
    print(f"Saved {args.picture}")


if __name__ == "__main__":
    main()
