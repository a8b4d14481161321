"""Find the diffusivity k in u_t = k u_xx from noisy measurements: the usual recipe.

Adam goes first, L-BFGS follows, and the collocation points are drawn anew between its steps.
Interrupt it, and run the same command again to resume from the checkpoint.
"""

import argparse
import math
from functools import partial
from pathlib import Path

import torch
from matplotlib.figure import Figure
from torch import Tensor, nn
from tqdm import trange

from torch_lbfgs import LBFGS, derivatives

TRUE_DIFFUSIVITY = 0.15


class Rod(nn.Module):
    """The temperature u(x, t) in a rod with cold ends, and the logarithm of k."""

    def __init__(self) -> None:
        super().__init__()
        self.net = nn.Sequential(
            nn.Linear(2, 20), nn.Tanh(), nn.Linear(20, 20), nn.Tanh(), nn.Linear(20, 1)
        )
        self.log_k = nn.Parameter(torch.zeros(()))

    def forward(self, points: Tensor) -> Tensor:
        return points[:, 0] * (1 - points[:, 0]) * self.net(2 * points - 1)[:, 0]


def exact(points: Tensor) -> Tensor:
    x, t = points.T
    modes = [
        torch.sin(w * x) * torch.exp(-TRUE_DIFFUSIVITY * w**2 * t) for w in (math.pi, 2 * math.pi)
    ]
    return modes[0] + modes[1] / 2


def draw_points(count: int, seed: int) -> Tensor:
    """Seeding by the step makes a resumed run draw what the unbroken one would."""
    return torch.rand(count, 2, dtype=torch.float64, generator=torch.Generator().manual_seed(seed))


def loss(rod: Rod, sensors: Tensor, readings: Tensor, points: Tensor) -> Tensor:
    points = points.detach().requires_grad_()
    u_x, u_t = derivatives(rod(points), points)
    residual = u_t - rod.log_k.exp() * derivatives(u_x, points)[0]
    return residual.square().mean() + 10 * (rod(sensors) - readings).square().mean()


def draw(path: Path, rod: Rod, sensors: Tensor, estimates: list[float]) -> None:
    figure = Figure(figsize=(11, 4), layout="constrained")
    course, field = figure.subplots(1, 2)
    course.plot(estimates, ".-", label="estimate")
    course.axhline(TRUE_DIFFUSIVITY, color="k", linestyle=":", label="truth")
    course.set(xlabel="L-BFGS steps after Adam", title="Diffusivity")
    course.legend()
    ticks = torch.linspace(0, 1, 80, dtype=torch.float64)
    grid = torch.cartesian_prod(ticks, ticks)
    error = (rod(grid).detach() - exact(grid)).abs().view(80, 80).numpy()
    figure.colorbar(field.imshow(error, origin="lower", extent=(0, 1, 0, 1), aspect="auto"))
    field.plot(sensors[:, 1], sensors[:, 0], "w.", markersize=3)
    field.set(xlabel="t", ylabel="x", title="Error in u, and the measurements")
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=110)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--adam-steps", type=int, default=300)
    parser.add_argument("--steps", type=int, default=12, help="of L-BFGS, 50 iterations each")
    parser.add_argument("--checkpoint", type=Path, default=Path("out/inverse_problem.pt"))
    parser.add_argument("--picture", type=Path, default=Path("out/inverse_problem.png"))
    args = parser.parse_args()

    torch.manual_seed(0)
    rod, sensors = Rod().double(), draw_points(200, seed=10**6)
    objective = partial(loss, rod, sensors, exact(sensors) + 0.005 * torch.randn(200))
    # Weight decay may differ by group, and must not pull the physical constant toward 1.
    groups: list[dict] = [
        {"params": rod.net.parameters(), "weight_decay": 1e-9},
        {"params": [rod.log_k]},
    ]
    optimizer = LBFGS(groups, max_iter=50)

    if args.checkpoint.exists():
        try:
            saved = torch.load(args.checkpoint, weights_only=True)
            rod.load_state_dict(saved["model"])
            optimizer.load_state_dict(saved["optimizer"])
            estimates = saved["estimates"]
        except Exception as error:
            raise SystemExit(
                f"Cannot resume from {args.checkpoint}; delete it to start anew. {error}"
            ) from error
        print(f"Resuming after step {len(estimates) - 1}. Delete {args.checkpoint} to start anew.")
    else:
        adam = torch.optim.Adam(rod.parameters(), lr=1e-2)
        for step in trange(args.adam_steps, desc="Adam"):
            adam.zero_grad()
            objective(draw_points(500, seed=2 * 10**6 + step)).backward()
            adam.step()
        estimates = [rod.log_k.exp().item()]

    args.checkpoint.parent.mkdir(parents=True, exist_ok=True)
    for step in (bar := trange(len(estimates) - 1, args.steps, desc="LBFGS")):
        # The points stay fixed within a step: a line search needs one function.
        optimizer.step(partial(objective, draw_points(1000, seed=step)))
        estimates.append(rod.log_k.exp().item())
        bar.set_postfix(k=estimates[-1])
        saved = {
            "model": rod.state_dict(),
            "optimizer": optimizer.state_dict(),
            "estimates": estimates,
        }
        # Renaming is atomic, so an interruption cannot leave half a checkpoint.
        torch.save(saved, unfinished := args.checkpoint.with_suffix(".part"))
        unfinished.replace(args.checkpoint)

    draw(args.picture, rod, sensors, estimates)
    print(f"k = {estimates[-1]:.6f}, and the truth is {TRUE_DIFFUSIVITY}\nSaved {args.picture}")


if __name__ == "__main__":
    main()
