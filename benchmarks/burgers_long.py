"""A long run of self-scaled Broyden on Burgers' equation, with points that follow the residual."""

import time
from functools import partial

import torch
from torch import Tensor, nn

from benchmarks import report
from benchmarks.workloads import relative_error
from examples.burgers import collocation_points, exact_solution, network, predict, residual
from torch_lbfgs import BFGS

CALLS_A_ROUND = 1000


def resample(net: nn.Module, count: int, seed: int, device: str) -> tuple[Tensor, Tensor]:
    """Draw half of the points evenly and half, on average, in proportion to the residual."""
    x, t = (each.to(device) for each in collocation_points(8 * count, seed))
    size = residual(net, x, t).detach().abs()
    chosen = torch.multinomial(size / size.mean() + 1, count)
    return x[chosen], t[chosen]


def loss(net: nn.Module, x: Tensor, t: Tensor) -> Tensor:
    value = residual(net, x, t).square().mean()
    value.backward(inputs=list(net.parameters()))
    return value


def main() -> None:
    parser = report.parser(__doc__)
    parser.add_argument("--rounds", type=int, default=30, help=f"each of {CALLS_A_ROUND} calls")
    parser.add_argument("--points", type=int, default=6000)
    args = parser.parse_args()
    report.print_machine(args.device)
    report.print_header("calls", "minutes", "loss", "error")
    net = network([2, 20, 20, 20, 1], 0).to(args.device)
    optimizer, (*grid, exact) = BFGS(net.parameters()), exact_solution()
    start, calls = time.perf_counter(), 0
    for seed in range(args.rounds):
        closure = partial(loss, net, *resample(net, args.points, seed, args.device))
        result = optimizer.minimize(closure, max_eval=CALLS_A_ROUND)
        calls += result.n_eval
        error, minutes = (
            relative_error(predict(net, *grid), exact),
            (time.perf_counter() - start) / 60,
        )
        report.print_row(calls, f"{minutes:.1f}", f"{result.loss:.1e}", f"{error:.1e}")


if __name__ == "__main__":
    main()
