"""How ``estimate_error`` compares with the true error, early and late in a run."""

import math
import statistics
import time
from pathlib import Path
from typing import Any, NamedTuple

import torch
from matplotlib.figure import Figure

from benchmarks.harness import report
from benchmarks.problems import attempts
from benchmarks.problems.equations import EQUATIONS
from torch_lbfgs import LBFGS, collocation


class Point(NamedTuple):
    problem: str
    calls: int
    error: float
    estimate: float
    distance: float
    seconds: float


def follow(args: Any, name: str, seed: int) -> list[Point]:
    shape = tuple(args.hidden), getattr(torch, args.dtype)
    problem = attempts.attempt(EQUATIONS[name], seed, args.device, *shape)
    closure, optimizer = collocation(problem.params, problem.terms), LBFGS(problem.params)
    points, spent = [], 0
    for calls in args.calls:
        spent += optimizer.minimize(closure, max_eval=calls - spent).n_eval
        start = time.process_time()
        estimate = closure.estimate_error(problem.departure)
        seconds, distance = time.process_time() - start, closure.report().distance
        points.append(Point(name, calls, problem.error(), estimate, distance, seconds))
        report.print_row(name, seed, calls, *(f"{each:.2g}" for each in points[-1][2:]))
    return points


def summarise(points: list[Point]) -> None:
    report.print_header(
        *("calls", "cases", "cannot tell", "their least error", "within 3 times"),
        *("least ratio", "median", "largest", "most seconds"),
    )
    for calls in dict.fromkeys(point.calls for point in points):
        own = [point for point in points if point.calls == calls]
        untold = [point.error for point in own if math.isinf(point.estimate)]
        ratios = [p.estimate / p.error for p in own if math.isfinite(p.estimate)] or [math.nan]
        report.print_row(
            *(calls, len(own), len(untold), f"{min(untold):.2g}" if untold else ""),
            sum(1 / 3 <= ratio <= 3 for ratio in ratios),
            *(f"{kind(ratios):.2f}" for kind in (min, statistics.median, max)),
            f"{max(point.seconds for point in own):.1f}",
        )


def draw(points: list[Point], path: Path) -> None:
    figure = Figure(figsize=(10, 4.4), layout="constrained")
    estimates, distances = figure.subplots(1, 2, sharex=True)
    ends, untold = torch.tensor([min(point.error for point in points) / 3, 2]), 6.0
    estimates.fill_between(ends, ends / 3, ends * 3, color="0.9", label="within 3 times")
    for index, name in enumerate(dict.fromkeys(point.problem for point in points)):
        own = [point for point in points if point.problem == name]
        errors, style = [point.error for point in own], "os"[index // 10]
        estimates.loglog(errors, [min(p.estimate, untold) for p in own], style, ms=4, label=name)
        distances.loglog(errors, [point.distance for point in own], style, ms=4)
    estimates.axhline(untold, color="0.5", linewidth=0.5)
    estimates.text(float(ends[0]), untold, " cannot tell", va="top")
    estimates.set(xlabel="true error", title="estimate_error()")
    distances.set(xlabel="true error", title="The report's largest distance")
    figure.legend(loc="outside right center", frameon=False)
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=100)


def main() -> None:
    parser = report.parser(__doc__)
    parser.add_argument("--problems", nargs="+", choices=EQUATIONS, default=list(EQUATIONS))
    parser.add_argument("--calls", nargs="+", type=int, default=[300, 1000, 3000], help="rising")
    parser.add_argument("--seeds", nargs="+", type=int, default=[1, 2, 3])
    parser.add_argument("--hidden", nargs="+", type=int, default=[32, 32, 32], help="the widths")
    parser.add_argument("--dtype", choices=["float32", "float64"], default="float64")
    parser.add_argument("--picture", type=Path, default=Path("out/error_estimate.png"))
    args = parser.parse_args()
    report.print_machine(args.device)
    report.print_header("problem", "seed", "calls", "error", "estimate", "distance", "seconds")
    points = [p for seed in args.seeds for name in args.problems for p in follow(args, name, seed)]
    summarise(points)
    draw(points, args.picture)


if __name__ == "__main__":
    main()
