"""Time an iteration outside the closure, once the history is full."""

import statistics
import time

import torch
from torch import Tensor

from benchmarks.harness import report, runners
from torch_lbfgs import BFGS, LBFGS

CASES = [(3_000, 10), (3_000, 100), (10**6, 10), (10**6, 100), (10**7, 10)]


def quadratic(n: int, device: str, dtype: torch.dtype = torch.float32) -> tuple[Tensor, Tensor]:
    """Return the start and the curvatures c of 0.5 * sum(c x^2)."""
    x = torch.ones(n, dtype=dtype, device=device, requires_grad=True)
    return x, torch.logspace(0, 4, n, dtype=dtype).to(device)


def milliseconds_between_calls(
    runner: runners.Runner, x: Tensor, curvatures: Tensor, warm_up: int, timed: int
) -> float:
    """The median gap. Nearly every iteration makes one call, so this is an iteration's cost."""
    gaps: list[float] = []
    left = time.perf_counter()

    def closure() -> Tensor:
        nonlocal left
        report.synchronize(x.device)
        gaps.append(time.perf_counter() - left)
        if len(gaps) > warm_up + timed:
            raise runners.Finished
        x.grad = curvatures * x.detach()
        loss = x.grad.dot(x.detach()) / 2
        report.synchronize(x.device)
        left = time.perf_counter()
        return loss

    runners.run_until_finished(runner, [x], closure, 10**6)
    return 1e3 * statistics.median(gaps[warm_up:])


def reading_milliseconds(n: int, m: int, device: str) -> float:
    """The time to sum the 2 m n numbers of a history, twice."""
    history, times = torch.ones(2 * m, n, device=device), []
    for _ in range(7):
        start = time.perf_counter()
        (history.sum() + history.sum()).item()
        times.append(time.perf_counter() - start)
    return 1e3 * statistics.median(times)


def measure(n: int, m: int, device: str, rounds: int, with_scipy: bool) -> list[object]:
    def gap(runner: runners.Runner, *where: object) -> float:
        problem = quadratic(n, *where)  # type: ignore[arg-type]
        return milliseconds_between_calls(runner, *problem, m + 8, 100 if n < 10**5 else 12)

    # Taking turns spreads a busy machine's slow spells over all of them.
    turns = [
        (
            gap(runners.ours(LBFGS, history=m, scaling="scalar"), device),
            gap(runners.stock(m), device),
            reading_milliseconds(n, m, device),
        )
        for _ in range(rounds)
    ]
    mine, stock, reading = (statistics.median(each) for each in zip(*turns, strict=True))
    scipy = f"{gap(runners.scipy_lbfgs(m), 'cpu', torch.float64):.3g}" if with_scipy else "-"
    times = [f"{mine:.3g}", f"{stock:.3g}", scipy, f"{reading:.3g}"]
    return [f"{n:,}", m, *times, f"{stock / mine:.1f}x", f"{mine / reading:.1f}x"]


def measure_dense(n: int, device: str) -> list[object]:
    mine, scipy = (
        milliseconds_between_calls(runner, *quadratic(n, where, torch.float64), 3, timed)
        for runner, where, timed in [
            (runners.ours(BFGS), device, 30),
            (runners.scipy_method("BFGS", threads=None, gtol=0), "cpu", 5),
        ]
    )
    return [f"{n:,}", f"{mine:.3g}", f"{scipy:.3g}", f"{scipy / mine:.0f}x"]


def main() -> None:
    parser = report.parser(__doc__)
    parser.add_argument("--case", type=int, nargs=2, action="append", metavar=("N", "M"))
    parser.add_argument("--rounds", type=int, default=3)
    parser.add_argument("--no-scipy", action="store_true", help="it is slow on the large cases")
    args = parser.parse_args()
    report.print_machine(args.device)
    columns = ["ours, ms", "torch", "SciPy", "reading twice", "torch / ours", "ours / reading"]
    report.print_header("n", "m", *columns)
    for n, m in args.case or CASES:
        report.print_row(*measure(n, m, args.device, args.rounds, not args.no_scipy))
    if not args.no_scipy:
        header = ["n", "dense BFGS, ms", "SciPy", "SciPy / ours"]
        report.print_table(header, [measure_dense(3000, args.device)])


if __name__ == "__main__":
    main()
