"""The error after the same CPU time, with ``collocation`` and on the problem as people write it.

Fixed points are given their best number, and SOAP its best rate, both judged by the true error.
"""

import json
import math
import multiprocessing
import statistics
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

import torch

from benchmarks.harness import report, solving
from benchmarks.harness.runners import climb
from benchmarks.problems import attempts
from benchmarks.problems.equations import EQUATIONS, HELD_OUT

OURS, STOCK = "LBFGS", "torch.optim.LBFGS"
COUNTS = [128, 256, 512, 1024, 2048, 4096, 8192]
RATES = [0.001, 0.003, 0.01, 0.03, 0.1, 0.3]
Setting = TypeVar("Setting")


class Best(NamedTuple):
    """The number of fixed points, and SOAP's rate on those."""

    points: int | None = None
    rate: float | None = None


# What --search has found with the default network and time, on the machine in the docs.
FOUND = {
    "burgers": Best(1024, 0.03),  # the search gives 0.01, but this is better on 2048 points
    "allen-cahn": Best(512, 0.1),
    "two-wave": Best(128, 0.01),
    "convection": Best(1024, 0.01),
    "kdv": Best(512, 0.03),
    "helmholtz": Best(512, 0.03),
    "loud-heat": Best(128, 0.01),
    "klein-gordon": Best(512, 0.01),
    "kovasznay": Best(256, 0.03),
    "noisy-plume": Best(4096, 0.03),
    "fisher": Best(1024, 0.03),
    "liouville": Best(256, 0.003),
    "soil": Best(512, 0.03),
}


def measure(args: Any, problem: str, optimizer: str, points: int | None, seed: int = 0) -> float:
    """The error on so many fixed inner points, or if None with ``collocation``."""
    parts = problem, optimizer, points, seed, args.seconds, args.dtype, *args.hidden
    path = args.out / "_".join(map(str, parts)).replace(" ", "_")
    if not (path.exists() and path.stat().st_mtime >= args.since):
        torch.set_num_threads(1)
        shape = tuple(args.hidden), getattr(torch, args.dtype)
        attempt = attempts.attempt(EQUATIONS[problem], seed, args.device, *shape)
        error = solving.error_after(attempt, optimizer, points, args.seconds)
        path.write_text(json.dumps(error if math.isfinite(error) else math.inf))
    return json.loads(path.read_text())


def median_error(args: Any, problem: str, optimizer: str, points: int | None) -> float:
    errors = (measure(args, problem, optimizer, points, seed) for seed in range(args.seeds))
    return statistics.median(errors)


def best_of(
    ladder: Sequence[Setting], error: Callable[[Setting], float], found: Setting | None
) -> Setting:
    return found or ladder[climb(len(ladder), lambda at: error(ladder[at]))]


def peers_on(args: Any, problem: str, points: int | None, found_rate: float | None) -> list[str]:
    """On seed 0: SOAP's error with its best rate, and torch's.

    On fixed points, each has the best of ``points``, half as many and twice as many.
    """
    counts = [points // 2, points, 2 * points] if points else [None]
    rate = best_of(
        args.rates, lambda at: measure(args, problem, f"SOAP {at:g}", points), found_rate
    )
    soap, stock = (
        min(measure(args, problem, peer, count) for count in counts)
        for peer in (f"SOAP {rate:g}", STOCK)
    )
    return [f"{soap:.1e} ({rate:g})", f"{stock:.1e}"]


def compare(args: Any, problem: str) -> list[object]:
    found, ours = Best() if args.search else FOUND.get(problem, Best()), partial(median_error, args)
    points = best_of(args.points, partial(ours, problem, OURS), found.points)
    row: list[object] = [problem + " (held out)" * (problem in HELD_OUT), points]
    for count, rate in ((None, None), (points, found.rate)):
        row.append(f"{ours(problem, OURS, count):.1e}")
        if ("plain" if count else "collocation") in args.peers:
            row += peers_on(args, problem, count, rate)
    return row + ([f"{ours(problem, f'{OURS} scalar', None):.1e}"] if args.scalar else [])


def main() -> None:
    kinds = ["collocation", "plain"]
    parser = report.parser(__doc__)
    parser.add_argument("--problems", nargs="+", choices=EQUATIONS, default=list(EQUATIONS))
    parser.add_argument("--seconds", type=float, default=30, help="for each run")
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--search", action="store_true", help="for the best points and rates")
    parser.add_argument("--points", nargs="+", type=int, default=COUNTS, help="to search, in order")
    parser.add_argument("--rates", nargs="+", type=float, default=RATES, help="the same for SOAP")
    parser.add_argument("--hidden", nargs="+", type=int, default=[32, 32, 32], help="the widths")
    parser.add_argument("--dtype", choices=["float32", "float64"], default="float64")
    parser.add_argument("--peers", nargs="*", choices=kinds, default=["plain"], help="their loss")
    parser.add_argument("--scalar", action="store_true", help='add scaling="scalar"')
    parser.add_argument("--jobs", type=int, default=1, help="problems at a time")
    parser.add_argument("--out", type=Path, default=Path("out/collocation"), help="a folder")
    parser.add_argument("--resume", action="store_true", help="keep the runs already in --out")
    args = parser.parse_args()
    torch.set_num_threads(1)
    report.print_machine(args.device)
    args.out.mkdir(parents=True, exist_ok=True)
    (mark := args.out / "started").touch()
    args.since = 0 if args.resume else mark.stat().st_mtime
    columns = [
        f"{optimizer}, {kind}"
        for kind in kinds
        for optimizer in ([OURS, "SOAP", "torch"] if kind in args.peers else [OURS])
    ]
    report.print_header("problem", "fixed points", *columns, *["scalar, collocation"] * args.scalar)
    with multiprocessing.get_context("spawn").Pool(args.jobs) as pool:
        for row in pool.imap(partial(compare, args), args.problems):
            report.print_row(*row)


if __name__ == "__main__":
    main()
