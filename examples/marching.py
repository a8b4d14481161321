"""Follow van der Pol's oscillator through three sharp cycles, in windows that ``march`` chooses.

x' = v and v' = 2 (1 - x^2) v - x, from x = 2 at rest. One network for all the time fails here.
"""

import argparse
from pathlib import Path

import torch
from matplotlib.figure import Figure
from torch import Tensor, nn

from torch_lbfgs import Field, derivatives, march


def rates(state: Tensor) -> Tensor:
    x, v = state.unbind(-1)
    return torch.stack([v, 2 * (1 - x**2) * v - x], -1)


def runge_kutta(start: Tensor, times: Tensor) -> Tensor:
    """The classical method, whose error on these 4000 steps is about 1e-8."""
    states = [start]
    for h in times.diff().tolist():
        a = rates(y := states[-1])
        b = rates(y + h / 2 * a)
        c = rates(y + h / 2 * b)
        states.append(y + h / 6 * (a + 2 * b + 2 * c + rates(y + h * c)))
    return torch.stack(states)


def draw(times: Tensor, found: Tensor, exact: Tensor, edges: tuple[float, ...], path: Path) -> None:
    figure = Figure(figsize=(9, 4.5), layout="constrained")
    solution, error = figure.subplots(2, sharex=True, height_ratios=[2, 1])
    solution.plot(times, found, label=["position", "velocity"])
    error.semilogy(times, (found - exact).norm(dim=1), color="0.3")
    for axes in (solution, error):
        for start, end in zip(edges[::2], edges[1::2], strict=False):
            axes.axvspan(start, end, color="0.92", zorder=0)
    solution.set(title="The solution, with every other window shaded", xlim=(0, edges[-1]))
    solution.legend(loc="upper left")
    error.set(xlabel="time", ylabel="error")
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=100)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--end", type=float, default=20, help="the last time")
    parser.add_argument("--tolerance", type=float)
    parser.add_argument("--picture", type=Path, default=Path("out/marching.png"))
    args = parser.parse_args()

    torch.manual_seed(0)
    net = nn.Sequential(nn.Linear(1, 32), nn.Tanh(), nn.Linear(32, 32), nn.Tanh(), nn.Linear(32, 2))
    state = Field(net, [(0, args.end)], outputs=[(-2, 2), (-4, 4)]).double()
    start = torch.tensor([2.0, 0.0], dtype=torch.float64)
    terms = {
        "motion": (lambda t: derivatives(y := state(t), t)[0] - rates(y), [(0, args.end)]),
        "start": (lambda t: state(t) - start, [(0, 0)]),
    }
    result = march(state, terms, tolerance=args.tolerance, progress=True)

    times = torch.linspace(0, result.time, 4001, dtype=torch.float64)
    found, exact = state(times[:, None]).detach(), runge_kutta(start, times)
    print(f"{result}\nThe true error is {(found - exact).norm() / exact.norm():.1e}")
    draw(times, found, exact, result.edges, args.picture)
    print(f"Saved {args.picture}")


if __name__ == "__main__":
    main()
