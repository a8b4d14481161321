"""A long run on Burgers' equation: LBFGS, then GaussNewton on points that follow the residual."""

import itertools
import time
from functools import partial

import torch
from torch import Tensor, nn

from benchmarks.harness import report
from benchmarks.problems.hard_burgers import collocation_points, predict, residual
from benchmarks.problems.task import relative_error
from examples.burgers import exact_solution, network
from torch_lbfgs import LBFGS, GaussNewton

LBFGS_CALLS, ITERATIONS_A_ROUND = 1200, 20


def resample(net: nn.Module, count: int, seed: int, device: str) -> tuple[Tensor, Tensor]:
    """Draw half of the points evenly and half, on average, in proportion to the residual."""
    x, t = (each.to(device) for each in collocation_points(8 * count, seed))
    size = residual(net, x, t).detach().abs()
    chosen = torch.multinomial(size / size.mean() + 1, count)
    return x[chosen], t[chosen]


def main() -> None:
    parser = report.parser(__doc__)
    parser.add_argument("--minutes", type=float, default=20)
    parser.add_argument("--points", type=int, default=6000)
    args = parser.parse_args()
    report.print_machine(args.device)
    report.print_header("minutes", "loss", "error")
    net, (*grid, exact) = network([2, 20, 20, 20, 20, 1], 0).to(args.device), exact_solution()
    start = time.perf_counter()
    x, t = (each.to(args.device) for each in collocation_points(4096, 0))
    LBFGS(net.parameters()).minimize(
        lambda: residual(net, x, t).square().mean(), max_eval=LBFGS_CALLS
    )

    def minutes() -> float:
        return (time.perf_counter() - start) / 60

    optimizer, seeds = GaussNewton(net.parameters()), itertools.count(1)
    while minutes() < args.minutes:
        closure = partial(residual, net, *resample(net, args.points, next(seeds), args.device))
        result = optimizer.minimize(
            closure, max_iter=ITERATIONS_A_ROUND, callback=lambda _: minutes() > args.minutes
        )
        error = relative_error(predict(net, *grid), exact)
        report.print_row(f"{minutes():.1f}", f"{result.loss:.1e}", f"{error:.1e}")


if __name__ == "__main__":
    main()
