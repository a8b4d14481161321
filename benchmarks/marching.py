"""``march`` on initial-value problems, beside one network for all the time and fixed windows."""

import copy
import statistics
import time
import warnings
from itertools import pairwise
from typing import Any

import torch

from benchmarks.harness import report, solving
from benchmarks.problems.evolving import EVOLVING, ODES, PDES, Evolving
from torch_lbfgs import LBFGS, collocation, march
from torch_lbfgs.physics.field import Window
from torch_lbfgs.physics.marching.problem import Problem
from torch_lbfgs.physics.marching.result import MarchResult

FIXED_WINDOWS = 10


def by_march(problem: Evolving, args: Any) -> list[float]:
    start = time.process_time()
    result = march(problem.field, problem.terms, tolerance=args.tolerance)
    seconds = time.process_time() - start
    return [problem.error(), result.error, result.windows, seconds]


def by_collocation(problem: Evolving, seconds: float) -> float:
    closure = collocation(problem.field, problem.terms)
    solving.by_ours(LBFGS(problem.field.parameters()), closure, seconds)
    return problem.error()


def by_fixed_windows(problem: Evolving, seconds: float) -> float:
    """torch.optim.LBFGS, with our weights and points, and windows that are joined as ours are."""
    field = problem.field
    params: list[torch.Tensor] = list(field.net.parameters())
    cut = Problem(field, problem.terms, len(field.domain) - 1, set())
    for start, end in pairwise(torch.linspace(cut.start, cut.end, FIXED_WINDOWS + 1).tolist()):
        with field.only(window := Window(field.net, field.domain, cut.time, start, end)):
            points = 64 if len(field.domain) == 1 else None
            closure = collocation(
                field.net, cut.within(window, start, start > cut.start), points=points
            )
            solving.by_torch(params, closure, seconds / FIXED_WINDOWS)
        window.net = copy.deepcopy(field.net)
        field.windows.append(window)
    return problem.error()


def watch(problem: Evolving, tolerance: float | None, limit: float) -> None:
    """Print a row after each window, for about so many minutes."""
    start = time.process_time()

    def show(result: MarchResult) -> bool:
        minutes = (time.process_time() - start) / 60
        errors = problem.error(until=result.time), result.error, result.tolerance
        report.print_row(
            result.windows, f"{minutes:.1f}", f"{result.time:.4g}", *(f"{e:.1e}" for e in errors)
        )
        return minutes >= limit

    report.print_header("windows", "minutes", "time", "error so far", "estimate", "most added")
    print(march(problem.field, problem.terms, tolerance=tolerance, callback=show))


def main() -> None:
    parser = report.parser(__doc__)
    parser.add_argument("--problems", nargs="+", choices=EVOLVING, default=[*ODES, *PDES])
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--tolerance", type=float)
    parser.add_argument("--no-peers", action="store_true", help="they get as long, on seed 0")
    parser.add_argument("--watch", type=float, metavar="MINUTES", help="print each window instead")
    args = parser.parse_args()
    report.print_machine(args.device)

    def build(name: str, seed: int) -> Evolving:
        (problem := EVOLVING[name](seed)).field.to(args.device)
        return problem

    if args.watch:
        return watch(build(args.problems[0], 0), args.tolerance, args.watch)
    peers = [] if args.no_peers else [by_collocation, by_fixed_windows]
    columns = "problem", "error", "estimate", "windows", "seconds"
    report.print_header(*columns, *["collocation", "torch, ten windows"][: len(peers)])

    for name in args.problems:
        runs = [by_march(build(name, seed), args) for seed in range(args.seeds)]
        error, estimate, windows, seconds = map(statistics.median, zip(*runs, strict=True))
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", RuntimeWarning)  # a peer that fails may saturate
            others = [f"{peer(build(name, 0), seconds):.1e}" for peer in peers]
        report.print_row(
            name, f"{error:.1e}", f"{estimate:.1e}", windows, f"{seconds:.0f}", *others
        )


if __name__ == "__main__":
    main()
