"""Time an iteration outside the closure once the history is full, and whole tiny fits."""

import statistics
import time
from collections.abc import Callable

import torch
from torch import Tensor
from torch.nn import functional

from benchmarks.harness import report, runners
from torch_lbfgs import BFGS, LBFGS

CASES = [(3_000, 10), (3_000, 100), (10**6, 10), (10**6, 100), (10**7, 10)]


def quadratic(n: int, device: str, dtype: torch.dtype = torch.float32) -> tuple[Tensor, Tensor]:
    """Return the start and the curvatures c of 0.5 * sum(c x^2)."""
    x = torch.ones(n, dtype=dtype, device=device, requires_grad=True)
    return x, torch.logspace(0, 4, n, dtype=dtype).to(device)


def iteration_milliseconds(
    runner: runners.Runner, x: Tensor, curvatures: Tensor, warm_up: int, timed: int
) -> float:
    """The median gap. Nearly every iteration makes one call, so this is an iteration's cost."""

    def closure() -> Tensor:
        x.grad = curvatures * x.detach()
        return x.grad.dot(x.detach()) / 2

    gaps = runners.milliseconds_between_calls(runner, [x], closure, warm_up + timed + 1)
    return statistics.median(gaps[warm_up:])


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
        return iteration_milliseconds(runner, *problem, m + 8, 100 if n < 10**5 else 12)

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
        iteration_milliseconds(runner, *quadratic(n, where, torch.float64), 3, timed)
        for runner, where, timed in [
            (runners.ours(BFGS), device, 30),
            (runners.scipy_method("BFGS", threads=None, gtol=0), "cpu", 5),
        ]
    )
    return [f"{n:,}", f"{mine:.3g}", f"{scipy:.3g}", f"{scipy / mine:.0f}x"]


def tiny_fits(seed: int, device: str) -> dict[str, tuple[Tensor, Callable[[Tensor], Tensor]]]:
    """Each has a start and a loss."""
    torch.manual_seed(seed)
    A, y, t = torch.randn(12, 3), torch.randn(12), torch.linspace(0, 2, 30)
    readings, x = 2 * (-1.5 * t).exp() + 0.5 + 0.02 * torch.randn(30), torch.randn(200, 10)
    labels = (x[:, :5] + torch.randn(200, 5)).argmax(1)
    A, y, t, readings, x, labels = (each.to(device) for each in (A, y, t, readings, x, labels))
    zeros, ones = torch.zeros(10, 5, device=device), torch.ones(3, device=device)
    return {
        "a temperature": (ones[:1], lambda w: functional.cross_entropy(3 * x[:, :5] / w, labels)),
        "least squares": (0 * ones, lambda w: functional.mse_loss(A @ w, y)),
        "a robust fit": (0 * ones, lambda w: (A @ w - y).cosh().log().mean()),
        "a decay": (ones, lambda w: functional.mse_loss(w[0] * (-w[1] * t).exp() + w[2], readings)),
        "a classifier": (zeros, lambda w: functional.cross_entropy(x @ w, labels)),
    }


def whole_fit(make: type, start: Tensor, loss: Callable[[Tensor], Tensor]) -> list[float]:
    """The milliseconds for the constructor and one ``step``, the calls, and the final loss."""
    w, began = start.clone().requires_grad_(), time.perf_counter()
    optimizer = make([w], line_search_fn="strong_wolfe")

    def closure() -> Tensor:
        optimizer.zero_grad()
        (value := loss(w)).backward()
        return value

    optimizer.step(closure)
    report.synchronize(w.device)
    return [1e3 * (time.perf_counter() - began), optimizer.state[w]["func_evals"], loss(w).item()]


def measure_tiny(name: str, device: str, seeds: int = 200) -> list[object]:
    """Means over many problems, since that is what a loop over them pays."""
    problems = [tiny_fits(seed, device)[name] for seed in range(seeds + 1)]
    runs = [[whole_fit(make, *each) for make in (LBFGS, torch.optim.LBFGS)] for each in problems]
    (ms, calls, loss), (their_ms, their_calls, their_loss) = torch.tensor(runs[1:]).mean(0)
    cells = [f"{ms:.2f}, {their_ms:.2f}", f"{calls:.1f}, {their_calls:.1f}"]
    ratios = f"{ms / their_ms:.2f}", f"{loss / their_loss:.2f}"
    return [name, problems[0][0].numel(), *cells, *ratios]


def main() -> None:
    parser = report.parser(__doc__)
    parser.add_argument("--case", type=int, nargs=2, action="append", metavar=("N", "M"))
    parser.add_argument("--rounds", type=int, default=3)
    parser.add_argument("--no-scipy", action="store_true", help="it is slow on the large cases")
    parser.add_argument("--tiny", action="store_true", help="time the tiny fits alone")
    args = parser.parse_args()
    report.print_machine(args.device)
    header = [
        "tiny fit",
        "variables",
        "ms: ours, torch",
        "calls",
        "time / torch's",
        "loss / torch's",
    ]
    if args.tiny or not args.case:
        report.print_table(
            header, [measure_tiny(name, args.device) for name in tiny_fits(0, "cpu")]
        )
    if args.tiny:
        return
    columns = ["ours, ms", "torch", "SciPy", "reading twice", "torch / ours", "ours / reading"]
    report.print_header("n", "m", *columns)
    for n, m in args.case or CASES:
        report.print_row(*measure(n, m, args.device, args.rounds, not args.no_scipy))
    if not args.no_scipy:
        header = ["n", "dense BFGS, ms", "SciPy", "SciPy / ours"]
        report.print_table(header, [measure_dense(3000, args.device)])
