"""``solve`` on equations with known answers, beside ``LBFGS`` and torch.optim.LBFGS.

The error is the relative L2 error of the best answer that was ready by each time. The estimate is
set against the true error by its own measure: the worst output's, over how far that output varies.
"""

import copy
import math
import statistics
import time
import timeit
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import torch

from benchmarks.harness import peaks, report, solving
from benchmarks.problems.equations import EQUATIONS
from benchmarks.problems.evolving import EVOLVING, ODES, PDES
from benchmarks.problems.practical import PRACTICAL, Known
from examples.burgers import network
from torch_lbfgs import LBFGS, Field, collocation, solve
from torch_lbfgs.physics.solving.triangle import Triangle

TWELVE = [name for name, each in EQUATIONS.items() if not each.coefficients]
GROUPS = {"equations": TWELVE, "practical": [*PRACTICAL], "odes": [*ODES], "pdes": [*PDES]}


class Run(NamedTuple):
    """The errors at each time, and at the end the estimate over the truth, and the seconds."""

    errors: list[float]
    ratio: float
    seconds: float
    converged: bool


def build(group: str, name: str, seed: int, hidden: list[int]) -> Known:
    if group == "practical":
        return PRACTICAL[name](seed)
    if group != "equations":
        problem = EVOLVING[name](seed)
        return Known(problem.field, problem.terms, problem.points, problem.truth)
    equation = EQUATIONS[name]
    net = network([equation.inputs, *hidden, equation.outputs], seed)
    field = Field(net, *(equation.ranges or [equation.terms(net)["equation"][1]]))
    return Known(field, equation.terms(field), *equation.reference(), equation.baseline)


def by_solve(problem: Known, times: list[float], tolerance: float | None) -> Run:
    start, seen = time.process_time(), [(0.0, problem.error(), math.nan)]

    def is_late(result: Any) -> bool:
        nonlocal start
        now = time.process_time() - start
        seen.append((now, problem.error(), result.error / problem.worst_error()))
        start = time.process_time() - now  # measuring stops the clock
        return now >= times[-1]

    result = solve(problem.model, problem.terms, tolerance=tolerance, callback=is_late)
    is_late(result)
    ready = [[each for each in seen if each[0] <= limit][-1] for limit in times]
    is_in_time = result.converged and seen[-1][0] <= times[-1]
    return Run([each[1] for each in ready], ready[-1][2], min(seen[-1][0], times[-1]), is_in_time)


def by_lbfgs(problem: Known, seconds: float) -> None:
    closure = collocation(problem.model, problem.terms)
    solving.by_ours(LBFGS(problem.model.parameters()), closure, seconds)


def by_torch(problem: Known, seconds: float) -> None:
    """It gets our weights and points, which serve it better than fixed ones."""
    closure = collocation(problem.model, problem.terms)
    solving.by_torch(list(problem.model.parameters()), closure, seconds)


def seconds_of(work: Callable[[], object], repeats: int) -> float:
    return min(timeit.repeat(work, timer=time.process_time, number=repeats, repeat=5)) / repeats


@torch.no_grad()
def print_costs(hidden: list[int]) -> None:
    """The least-squares solve beside a matrix product, and a solved Field beside a plain one."""
    report.print_header("columns", "QR, GFLOPS", "torch.linalg.qr", "a matrix product")
    for n in (1000, 2500):
        J = torch.randn(3 * n, n, dtype=torch.float64)

        def ours(J: torch.Tensor = J) -> None:
            (triangle := Triangle(J[0].abs(), J[0])).add(J, J[:, 0])
            triangle.solution()

        works = ours, partial(torch.linalg.qr, J, mode="r"), partial(torch.mm, J, J[:n])
        report.print_row(n, *(f"{6e-9 * n**3 / seconds_of(work, 1):.0f}" for work in works))
    sizes = 1, 1000, 100_000
    report.print_header("times the plain Field", "patches", *(f"{n} points" for n in sizes))
    for name in ("liouville", "helmholtz", "burgers"):
        problem = build("equations", name, 0, hidden)
        plain = copy.deepcopy(u := problem.model)
        solve(u, problem.terms)
        cells = [
            seconds_of(partial(u, p), repeats) / seconds_of(partial(plain, p), repeats)
            for p, repeats in ((torch.rand(n, 2).double(), 1 + 10**4 // (n + 50)) for n in sizes)
        ]
        count = sum(len(v) for k, v in u.state_dict().items() if k.endswith("centres"))
        report.print_row(name, count, *(f"{each:.1f}" for each in cells))


def main() -> None:
    parser = report.parser(__doc__)
    parser.add_argument("group", choices=[*GROUPS, "costs"])
    parser.add_argument("--problems", nargs="+")
    parser.add_argument("--seconds", nargs="+", type=float, default=[15, 30])
    parser.add_argument("--tolerance", type=float)
    parser.add_argument("--seeds", nargs="+", type=int, default=[0, 1, 2])
    parser.add_argument("--hidden", nargs="+", type=int, default=[20] * 3, help="for equations")
    parser.add_argument("--peers", action="store_true", help="they get as long, on the first seed")
    args = parser.parse_args()
    warnings.simplefilter("ignore", RuntimeWarning)  # a peer that fails may saturate
    report.print_machine(args.device)
    if args.group == "costs":
        print_costs(args.hidden)
        return
    peers: dict[str, Callable[[Known, float], None]] = {"LBFGS": by_lbfgs, "torch": by_torch}
    peers = peers if args.peers else {}
    columns = [f"by {each:g} s" for each in args.seconds]
    report.print_header("problem", *columns, "estimate / truth", "seconds", "converged", *peers)

    def make(name: str, seed: int) -> Known:
        (problem := build(args.group, name, seed, args.hidden)).model.to(torch.device(args.device))
        return problem

    for name in args.problems or GROUPS[args.group]:
        runs = [by_solve(make(name, seed), args.seconds, args.tolerance) for seed in args.seeds]
        errors = list(map(statistics.median, zip(*(run.errors for run in runs), strict=True)))
        seconds = statistics.median(run.seconds for run in runs)
        cells = [", ".join(f"{run.ratio:.2g}" for run in runs), f"{seconds:.0f}"]
        cells.append(f"{sum(run.converged for run in runs)} of {len(runs)}")
        for peer in peers.values():
            peer(problem := make(name, args.seeds[0]), seconds)
            cells.append(f"{problem.error():.1e}")
        report.print_row(name, *(f"{each:.1e}" for each in errors), *cells)
    print(f"Peak memory: {peaks.peak_bytes(args.device) / 1e9:.2f} GB")


if __name__ == "__main__":
    main()
