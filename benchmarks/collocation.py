"""The error after the same CPU time, with ``collocation`` and on the problem as people write it.

Fixed points are given their best number, and SOAP its best rate, both judged by the true error.
"""

import json
import math
import multiprocessing
import statistics
from functools import cache, partial
from pathlib import Path
from typing import Any, NamedTuple

import torch

from benchmarks.harness import report, solving
from benchmarks.harness.runners import climb
from benchmarks.problems.equations import EQUATIONS, HELD_OUT

OURS, STOCK = "LBFGS", "torch.optim.LBFGS"
COUNTS = [128, 256, 512, 1024, 2048, 4096, 8192]
RATES = [0.001, 0.003, 0.01, 0.03, 0.1, 0.3]


class Run(NamedTuple):
    problem: str
    optimizer: str
    points: int | None  # fixed inner points, or None for ``collocation``
    seed: int = 0


def record(args: Any, alone: bool, run: Run) -> Path:
    name = "_".join(map(str, [*run, args.seconds, args.dtype, *args.hidden])).replace(" ", "_")
    return args.out / (name + "_alone" * alone)


def measure(args: Any, alone: bool, run: Run) -> float:
    torch.set_num_threads(1)
    path = record(args, alone, run)
    if not (args.resume and path.exists()):
        shape = tuple(args.hidden), getattr(torch, args.dtype)
        problem = solving.attempt(EQUATIONS[run.problem], run.seed, args.device, *shape)
        error = solving.error_after(problem, run.optimizer, run.points, args.seconds)
        path.write_text(json.dumps(error if math.isfinite(error) else math.inf))
    return json.loads(path.read_text())


def median_error(args: Any, alone: bool, problem: str, optimizer: str, points: int | None) -> float:
    runs = (Run(problem, optimizer, points, seed) for seed in range(args.seeds))
    return statistics.median(measure(args, alone, run) for run in runs)


def best_count(args: Any, problem: str) -> int:
    def error(at: int) -> float:
        return median_error(args, False, problem, OURS, args.points[at])

    return args.points[climb(len(args.points), error)]


def compare_closures(args: Any, counts: dict[str, int]) -> None:
    """Each run has the machine to itself."""
    ratios = []
    report.print_header("problem", "best fixed points", "their error", "collocation", "times lower")
    for name, count in counts.items():
        plain, ours = (median_error(args, True, name, OURS, points) for points in (count, None))
        ratios.append(plain / ours)
        label = name + " (held out)" * (name in HELD_OUT)
        report.print_row(label, count, f"{plain:.1e}", f"{ours:.1e}", f"{ratios[-1]:.3g}")
    print(f"\nThe median is {statistics.median(ratios):.3g} times lower.")


def compare_scalings(args: Any) -> None:
    """What is left with the textbook's scalar in place of the learned initial matrix."""
    report.print_header("problem", "learned", "scalar", "times higher")
    for name in args.problems:
        learned, scalar = (
            median_error(args, True, name, optimizer, None)
            for optimizer in (OURS, f"{OURS} scalar")
        )
        report.print_row(name, f"{learned:.1e}", f"{scalar:.1e}", f"{scalar / learned:.3g}")


def optimizers_on(args: Any, problem: str, points: int | None) -> list[str]:
    """On seed 0: torch's error, SOAP's with its best rate, and ours from the first table."""

    @cache
    def soap(at: int) -> float:
        return measure(args, False, Run(problem, f"SOAP {args.rates[at]:g}", points))

    stock = measure(args, False, Run(problem, STOCK, points))
    ours = json.loads(record(args, True, Run(problem, OURS, points)).read_text())
    at = climb(len(args.rates), soap)
    return [f"{stock:.1e}", f"{soap(at):.1e} ({args.rates[at]:g})", f"{ours:.1e}"]


def compare_optimizers(args: Any, pool: Any, counts: dict[str, int]) -> None:
    """The peers' plain runs have the number of points that suited ours."""
    kinds = ("plain", "collocation")
    report.print_header("problem", *(f"{o}, {k}" for k in kinds for o in ("torch", "SOAP", OURS)))
    cases = [(name, n) for name, count in counts.items() for n in (count, None)]
    cells = iter(pool.starmap(partial(optimizers_on, args), cases, chunksize=1))
    for name in counts:
        report.print_row(name, *next(cells), *next(cells))


def main() -> None:
    parser = report.parser(__doc__)
    parser.add_argument("--problems", nargs="+", choices=EQUATIONS, default=list(EQUATIONS))
    parser.add_argument("--seconds", type=float, default=30, help="for each run")
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--points", nargs="+", type=int, default=COUNTS, help="fixed, in order")
    parser.add_argument("--rates", nargs="+", type=float, default=RATES, help="SOAP's, in order")
    parser.add_argument("--hidden", nargs="+", type=int, default=[32, 32, 32], help="the widths")
    parser.add_argument("--dtype", choices=["float32", "float64"], default="float64")
    parser.add_argument("--no-peers", action="store_true", help="leave out torch and SOAP")
    parser.add_argument("--scalar", action="store_true", help='compare with scaling="scalar"')
    parser.add_argument("--jobs", type=int, default=1, help="cores, for all but the first table")
    parser.add_argument("--out", type=Path, default=Path("out/collocation"), help="a folder")
    parser.add_argument("--resume", action="store_true", help="keep the runs already in --out")
    args = parser.parse_args()
    torch.set_num_threads(1)
    report.print_machine(args.device)
    args.out.mkdir(parents=True, exist_ok=True)
    if args.scalar:
        return compare_scalings(args)
    with multiprocessing.get_context("spawn").Pool(args.jobs) as pool:
        best = pool.map(partial(best_count, args), args.problems, chunksize=1)
        counts = dict(zip(args.problems, best, strict=True))
        compare_closures(args, counts)
        if not args.no_peers:
            compare_optimizers(args, pool, counts)


if __name__ == "__main__":
    main()
