"""The error after the same CPU time, with ``collocation`` and on the problem as people write it.

Fixed points are given their best number, and SOAP its best rate, both judged by the true error.
"""

import json
import math
import multiprocessing
import statistics
from collections.abc import Iterable
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import torch

from benchmarks import report, solving
from benchmarks.equations import EQUATIONS, HELD_OUT

OURS, STOCK = "LBFGS", "torch.optim.LBFGS"
COUNTS, RATES = [512, 1024, 2048, 4096], [0.003, 0.01, 0.03]


class Run(NamedTuple):
    problem: str
    optimizer: str
    points: int | None  # fixed inner points, or None for ``collocation``
    seed: int = 0


def measure(args: Any, run: Run) -> float:
    torch.set_num_threads(1)
    name = "_".join(map(str, [*run, args.seconds, args.dtype, *args.hidden])).replace(" ", "_")
    if not (args.resume and (args.out / name).exists()):
        shape = tuple(args.hidden), getattr(torch, args.dtype)
        problem = solving.attempt(EQUATIONS[run.problem], run.seed, args.device, *shape)
        error = solving.error_after(problem, run.optimizer, run.points, args.seconds)
        (args.out / name).write_text(json.dumps(error if math.isfinite(error) else math.inf))
    return json.loads((args.out / name).read_text())


class Errors(dict[Run, float]):
    def __init__(self, args: Any, pool: Any) -> None:
        self._args, self._pool = args, pool

    def fill(self, runs: Iterable[Run]) -> None:
        new = [run for run in runs if run not in self]
        self.update(zip(new, self._pool.imap(partial(measure, self._args), new), strict=True))

    def median(self, problem: str, points: int | None) -> float:
        return statistics.median(e for run, e in self.items() if run[:3] == (problem, OURS, points))


def compare_closures(args: Any, errors: Errors) -> dict[str, int]:
    """Seed 0 tries every number of points, and the others the best two. Return the best."""
    errors.fill(Run(name, OURS, n) for name in args.problems for n in [None, *args.points])
    finalists = {
        name: sorted(args.points, key=lambda n, name=name: errors[Run(name, OURS, n)])[:2]  # type: ignore[misc]
        for name in args.problems
    }
    errors.fill(
        Run(name, OURS, n, seed)
        for seed in range(args.seeds)
        for name, counts in finalists.items()
        for n in [None, *counts]
    )
    best = {name: min(ns, key=partial(errors.median, name)) for name, ns in finalists.items()}
    ratios = []
    report.print_header("problem", "best fixed points", "their error", "collocation", "times lower")
    for name, count in best.items():
        plain, ours = errors.median(name, count), errors.median(name, None)
        ratios.append(plain / ours)
        label = name + " (held out)" * (name in HELD_OUT)
        report.print_row(label, count, f"{plain:.1e}", f"{ours:.1e}", f"{ratios[-1]:.3g}")
    print(f"\nThe median is {statistics.median(ratios):.3g} times lower.")
    return best


def compare_optimizers(args: Any, errors: Errors, best: dict[str, int]) -> None:
    """On seed 0. The peers' plain runs have the number of points that suited ours."""
    soaps = [f"SOAP {rate:g}" for rate in args.rates]
    errors.fill(
        Run(name, peer, n)
        for name, count in best.items()
        for peer in [STOCK, *soaps]
        for n in (count, None)
    )

    def cell(name: str, points: int | None, choices: list[str]) -> str:
        error, chosen = min((errors[Run(name, each, points)], each) for each in choices)
        return f"{error:.1e}" + (f" ({chosen.split()[1]})" if chosen in soaps else "")

    kinds = ("plain", "collocation")
    report.print_header("problem", *(f"{o}, {k}" for k in kinds for o in ("torch", "SOAP", OURS)))
    for name, count in best.items():
        cells = (cell(name, n, each) for n in (count, None) for each in ([STOCK], soaps, [OURS]))
        report.print_row(name, *cells)


def main() -> None:
    parser = report.parser(__doc__)
    parser.add_argument("--problems", nargs="+", choices=EQUATIONS, default=list(EQUATIONS))
    parser.add_argument("--seconds", type=float, default=30, help="for each run")
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--points", nargs="+", type=int, default=COUNTS, help="fixed, to try")
    parser.add_argument("--rates", nargs="+", type=float, default=RATES, help="SOAP's, to try")
    parser.add_argument("--hidden", nargs="+", type=int, default=[32, 32, 32], help="the widths")
    parser.add_argument("--dtype", choices=["float32", "float64"], default="float64")
    parser.add_argument("--no-peers", action="store_true", help="leave out torch and SOAP")
    parser.add_argument("--jobs", type=int, default=1, help="runs at a time, each on one core")
    parser.add_argument("--out", type=Path, default=Path("out/collocation"), help="a folder")
    parser.add_argument("--resume", action="store_true", help="keep the runs already in --out")
    args = parser.parse_args()
    torch.set_num_threads(1)
    report.print_machine(args.device)
    args.out.mkdir(parents=True, exist_ok=True)
    with multiprocessing.get_context("spawn").Pool(args.jobs) as pool:
        errors = Errors(args, pool)
        best = compare_closures(args, errors)
        if not args.no_peers:
            compare_optimizers(args, errors, best)


if __name__ == "__main__":
    main()
