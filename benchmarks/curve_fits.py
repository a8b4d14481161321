"""Seeded random curve fits in any units, beside SciPy's least_squares.

A fit is solved if its loss is within 1% of SciPy's from the true parameters. A verdict is false if
the fit is called converged, and SciPy, started from it in natural units, still gains 1%.
"""

import warnings
from collections import Counter
from collections.abc import Callable
from itertools import product
from typing import Any, NamedTuple

import numpy as np
import torch
from scipy.optimize import least_squares
from torch import Tensor

from benchmarks.harness import report
from torch_lbfgs import LBFGS, BatchedLBFGS, GaussNewton

POINTS, CALLS = 32, 1000


class Family(NamedTuple):
    """A curve, its usual parameters, and their units: of y, of t, of 1 / t as "r", or none."""

    curve: Callable[..., Any]  # of numpy or torch, the times and the parameters
    usual: list[float]
    units: str


FAMILIES = {
    "decay time": Family(lambda m, t, a, T: a * m.exp(-t / T), [1, 0.3], "yt"),
    "rate and offset": Family(lambda m, t, a, k, c: a * m.exp(-k * t) + c, [1, 4, 0.3], "yry"),
    "two rates": Family(
        lambda m, t, a, j, b, k: a * m.exp(-j * t) + b * m.exp(-k * t), [1, 15, 1, 1.5], "yryr"
    ),
    "saturation": Family(lambda m, t, a, T: a * (1 - m.exp(-t / T)), [1, 0.3], "yt"),
    "Michaelis-Menten": Family(lambda m, t, v, K: v * (t / (K + t)), [1, 0.2], "yt"),
    "Hill": Family(lambda m, t, a, K, n: a / (1 + (K / t) ** n), [1, 0.4, 2.5], "yt1"),
    "logistic": Family(lambda m, t, a, c, k: a * (1 + m.tanh(k * (t - c))) / 2, [1, 0.5, 6], "ytr"),
    "Gaussian": Family(
        lambda m, t, a, c, w, b: a * m.exp(-(((t - c) / w) ** 2)) + b, [1, 0.5, 0.15, 0.3], "ytty"
    ),
    "Lorentzian": Family(lambda m, t, a, c, w: a / (1 + ((t - c) / w) ** 2), [1, 0.5, 0.1], "ytt"),
    "damped sine": Family(
        lambda m, t, a, k, w, phase: a * m.exp(-k * t) * m.sin(w * t + phase), [1, 2, 9, 1], "yrr1"
    ),
}
# The spread of a start's logarithm about the truth, whether there are bounds, and the share of the
# parameters that start on one.
STARTS = {
    "good": (0.1, False, 0.0),
    "rough": (0.7, False, 0.0),
    "rough, in bounds": (0.7, True, 0.0),
    "on a bound": (0.3, True, 0.5),
    "heights of 1": (0.3, False, 0.0),  # in the user's units, as curve_fit starts by default
}
Answers = tuple[np.ndarray, np.ndarray]  # the parameters in natural units, and "converged"


class Fits:
    """Fits of one family, each with its own units. Arrays are in natural units, of size 1."""

    def __init__(self, family: str, start: str, dtype: torch.dtype, count: int, seed: int) -> None:
        self.family, self.dtype, self.count = FAMILIES[family], dtype, count
        names = [*FAMILIES, *STARTS]
        draws = np.random.default_rng(
            [seed, names.index(family), names.index(start), dtype.itemsize]
        )
        usual, (spread, self.bounded, on_bound) = np.array(self.family.usual), STARTS[start]
        shape, self.t = (count, len(usual)), np.linspace(0.02, 1, POINTS)
        self.truth = usual * np.exp(draws.uniform(-0.4, 0.4, shape))
        noise = 10 ** draws.uniform(-3, -1.3, (count, 1)) * draws.standard_normal((count, POINTS))
        self.data = self.family.curve(np, self.t, *self.truth.T[:, :, None]) + noise
        self.t_unit, self.y_unit = t, y = 10 ** draws.uniform(-9, 9, (2, count, 1))
        by_letter = {"y": y, "t": t, "r": 1 / t, "1": t**0}
        self.units = np.hstack([by_letter[letter] for letter in self.family.units])
        self.start = self.truth * np.exp(spread * draws.standard_normal(shape))
        if start == "heights of 1":
            self.start[:, [letter == "y" for letter in self.family.units]] = 1 / y
        self.lower, self.upper = np.full_like(usual, -np.inf, float), usual * np.inf
        if self.bounded:  # what divides has a floor above zero
            self.lower = usual * [1e-3 * (letter == "t") for letter in self.family.units]
            self.upper = usual * 10
            sides = np.where(draws.random(shape) < 0.7, self.lower, self.upper)
            inside = self.start.clip(self.lower, self.upper)
            self.start = np.where(draws.random(shape) < on_bound, sides, inside)

    def residuals(self, p: np.ndarray, row: int) -> np.ndarray:
        return self.family.curve(np, self.t, *p) - self.data[row]

    def loss(self, p: np.ndarray, row: int) -> float:
        return float(np.mean(self.residuals(p, row) ** 2))

    def polished(self, p: np.ndarray, row: int) -> float:
        """The loss that SciPy reaches from here in natural units."""
        start, box = p.clip(self.lower, self.upper), (self.lower, self.upper)
        return self.loss(least_squares(self.residuals, start, bounds=box, args=(row,)).x, row)

    def as_posed(self, rows: Any) -> tuple[Tensor, Any, Callable[..., Tensor]]:
        """The start, the bounds and the residuals, in the units and the dtype of a user."""
        p, lower, upper, t, y = (
            torch.tensor((values * unit)[rows], dtype=self.dtype)
            for values, unit in [
                *((each, self.units) for each in (self.start, self.lower, self.upper)),
                (self.t, self.t_unit),
                (self.data, self.y_unit),
            ]
        )

        def residuals(at: Any = ...) -> Tensor:
            return self.family.curve(torch, t[at], *p[at].split(1, -1)) - y[at]

        return p.requires_grad_(), (lower, upper) if self.bounded else None, residuals


def with_scipy(fits: Fits) -> Answers:
    """Its defaults, in the user's units but always in float64."""

    def solve(row: int) -> tuple[np.ndarray, bool]:
        unit = fits.units[row]
        found = least_squares(
            lambda p: fits.y_unit[row] * fits.residuals(p / unit, row),
            fits.start[row] * unit,
            bounds=(fits.lower * unit, fits.upper * unit),
        )
        return found.x / unit, found.success

    points, converged = zip(*map(solve, range(fits.count)), strict=True)
    return np.array(points), np.array(converged)


def one_by_one(fits: Fits, gauss_newton: bool) -> Answers:
    def solve(row: int) -> tuple[np.ndarray, bool]:
        p, bounds, residuals = fits.as_posed(row)
        optimizer = (GaussNewton if gauss_newton else LBFGS)([p], bounds=bounds)
        closure = residuals if gauss_newton else lambda: residuals().square().mean()
        try:
            converged = optimizer.minimize(closure, max_eval=CALLS).converged
        except ValueError:  # the start overflows float32, which counts as a failure
            converged = False
        return p.detach().numpy() / fits.units[row], converged

    points, converged = zip(*map(solve, range(fits.count)), strict=True)
    return np.array(points), np.array(converged)


def batched(fits: Fits) -> Answers:
    p, bounds, residuals = fits.as_posed(...)
    optimizer = BatchedLBFGS([p], bounds=bounds)
    result = optimizer.minimize(lambda at: residuals(at).square().mean(1), max_eval=CALLS)
    return p.detach().numpy() / fits.units, result.converged.numpy()


SOLVERS: dict[str, Callable[[Fits], Answers]] = {
    "SciPy": with_scipy,
    "GaussNewton": lambda fits: one_by_one(fits, gauss_newton=True),
    "LBFGS": lambda fits: one_by_one(fits, gauss_newton=False),
    "BatchedLBFGS": batched,
}


def judge(fits: Fits, solver: str) -> dict[str, np.ndarray]:
    """For each fit, whether it is solved, falsely called converged, or solved and doubted."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # wild trials overflow, and some fits fail
        points, converged = SOLVERS[solver](fits)
        losses = np.array([fits.loss(p, row) for row, p in enumerate(points)])
        solved = losses <= [1.01 * fits.polished(p, row) for row, p in enumerate(fits.truth)]
        false = [
            converged[row] and fits.polished(p, row) < 0.99 * losses[row]
            for row, p in enumerate(points)
        ]
    return {"solved": solved, "false": np.array(false), "doubted": solved & ~converged}


def tally(count: int, seed: int, starts: list[str]) -> Counter[tuple[str, str]]:
    """Count by solver and outcome, over so many fits of each family, start and dtype."""
    totals: Counter[tuple[str, str]] = Counter()
    for family, start, dtype in product(FAMILIES, starts, [torch.float32, torch.float64]):
        fits = Fits(family, start, dtype, count, seed)
        outcomes = {solver: judge(fits, solver) for solver in SOLVERS}
        for solver, found in outcomes.items():
            found["shared"] = found["solved"] & outcomes["LBFGS"]["solved"]
            totals.update({(solver, name): int(flags.sum()) for name, flags in found.items()})
    return totals


def main() -> None:
    parser = report.parser(__doc__)
    parser.add_argument("--count", type=int, default=50, help="for each family, start and dtype")
    parser.add_argument("--seed", type=int, default=100)
    parser.add_argument("--starts", nargs="+", choices=STARTS, default=list(STARTS))
    args = parser.parse_args()
    report.print_machine("cpu")
    report.print_header(
        "start", "solver", "fits", "solved", "also by LBFGS", "false verdicts", "solved and doubted"
    )
    for start in args.starts:
        totals = tally(args.count, args.seed, [start])
        for solver in SOLVERS:
            counts = (totals[solver, name] for name in ("solved", "shared", "false", "doubted"))
            report.print_row(start, solver, 2 * len(FAMILIES) * args.count, *counts)


if __name__ == "__main__":
    main()
