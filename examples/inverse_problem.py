"""Find a steel bar's diffusivity from three noisy thermocouples, with its standard error.

The bar is 10 cm long, and cools for 200 seconds while its ends are held at 300 K.
"""

import argparse
import math
from pathlib import Path

import torch
from matplotlib.figure import Figure
from torch import Tensor, nn

from torch_lbfgs import Field, SolveResult, derivatives, solve

LENGTH, END, TRUE_DIFFUSIVITY = 0.1, 200.0, 1.2e-5
PLACES = torch.tensor([0.025, 0.05, 0.075], dtype=torch.float64)


class Bar(nn.Module):
    """The temperature at (x, t), and the diffusivity, whose guess is three times too low."""

    def __init__(self) -> None:
        super().__init__()
        net = nn.Sequential(
            nn.Linear(2, 24), nn.Tanh(), nn.Linear(24, 24), nn.Tanh(), nn.Linear(24, 1)
        )
        self.T = Field(net, [(0, LENGTH), (0, END)], outputs=[(300, 350)])
        self.diffusivity = nn.Parameter(torch.tensor(4e-6))

    def heat(self, p: Tensor) -> Tensor:
        T_x, T_t = derivatives(self.T(p), p)
        return T_t - self.diffusivity * derivatives(T_x, p)[0]


def true_temperature(p: Tensor) -> Tensor:
    x, t = math.pi / LENGTH * p[:, :1], TRUE_DIFFUSIVITY * (math.pi / LENGTH) ** 2 * p[:, 1:]
    return 300 + 50 * x.sin() * (-t).exp() + 15 * (2 * x).sin() * (-4 * t).exp()


def draw(path: Path, bar: Bar, result: SolveResult, sensors: Tensor, readings: Tensor) -> None:
    figure = Figure(figsize=(10, 4), layout="constrained")
    fit, misfit = figure.subplots(1, 2, sharex=True)
    times = torch.linspace(0, END, 101, dtype=torch.float64)
    for index, place in enumerate(PLACES):
        points = torch.cartesian_prod(place[None], times)
        T, colour, own = bar.T(points)[:, 0], f"C{index}", sensors[:, 0] == place
        band, T = 2 * result.standard_error(T), T.detach()
        fit.plot(times, T, colour, label=f"at {100 * place:g} cm")
        fit.fill_between(times, T - band, T + band, color=colour, alpha=0.3, linewidth=0)
        fit.plot(sensors[own, 1], readings[own], ".", color=colour)
        off = T - true_temperature(points)[:, 0]
        misfit.plot(times, off, colour)
        misfit.fill_between(times, off - band, off + band, color=colour, alpha=0.15, linewidth=0)
    misfit.axhline(0, color="k", linewidth=0.5)
    fit.set(xlabel="seconds", ylabel="kelvin", title="The readings and the fit")
    misfit.set(xlabel="seconds", title="The fit less the truth, within two standard errors")
    fit.legend(frameon=False)
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=100)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--noise", type=float, default=1.0, help="in kelvin. solve estimates it")
    parser.add_argument("--picture", type=Path, default=Path("out/inverse_problem.png"))
    args = parser.parse_args()

    torch.manual_seed(0)
    bar = Bar().double()
    sensors = torch.cartesian_prod(PLACES, torch.linspace(END / 15, END, 15, dtype=torch.float64))
    readings = true_temperature(sensors) + args.noise * torch.randn(len(sensors), 1)
    terms = {
        "heat": (bar.heat, [(0, LENGTH), (0, END)]),
        "start": (lambda p: bar.T(p) - true_temperature(p), [(0, LENGTH), (0, 0)]),
        "left": (lambda p: bar.T(p) - 300, [(0, 0), (0, END)]),
        "right": (lambda p: bar.T(p) - 300, [(LENGTH, LENGTH), (0, END)]),
        "readings": lambda: bar.T(sensors) - readings,
    }
    result = solve(bar, terms, progress=True)
    draw(args.picture, bar, result, sensors, readings)
    print(f"{result}\nThe true diffusivity is {TRUE_DIFFUSIVITY}\nSaved {args.picture}")


if __name__ == "__main__":
    main()
