"""Time the default's iteration outside the closure, on multilayer perceptrons."""

import statistics

import torch
from torch import Tensor

from benchmarks.harness import report, runners
from examples.burgers import network
from torch_lbfgs import LBFGS

WIDTHS = {
    "2-24-24-24-1": [2, 24, 24, 24, 1],
    "2, four of 100, 1": [2, *[100] * 4, 1],
    "300-1200-300": [300, 1200, 300],
}
RUNNERS = {
    "default": runners.ours(LBFGS),
    "history 10": runners.ours(LBFGS, history=10),
    "scalar, history 10": runners.ours(LBFGS, history=10, scaling="scalar"),
    "torch, history 10": runners.stock(10),
    "torch, history 100": runners.stock(100),
}
RATIOS = "ours / torch, at 10", "scalar / torch, at 10"


def milliseconds_outside(runner: runners.Runner, widths: list[int], device: str) -> float:
    """The mean over calls 110 to 170, which includes the bases' refreshes and a full history."""
    net = network(widths, 0).to(device, torch.float32)
    inputs = torch.randn(256, widths[0], device=device)
    targets = (3 * inputs[:, : widths[-1]]).sin() * inputs.flip(1)[:, : widths[-1]]

    def closure() -> Tensor:
        net.zero_grad()
        # The penalty keeps the widest network from fitting exactly, and so ending its run.
        loss = (net(inputs) - targets).square().mean() + 1e-6 * net(2 * inputs).square().mean()
        loss.backward()
        return loss.detach()

    gaps = runners.milliseconds_between_calls(runner, list(net.parameters()), closure, 170)
    return statistics.mean(gaps[110:] or gaps)


def print_table(names: list[str], device: str, rounds: int) -> None:
    report.print_header("widths; ms a call outside the closure", *RUNNERS, *RATIOS)
    for name in names:
        turns = [
            [milliseconds_outside(runner, WIDTHS[name], device) for runner in RUNNERS.values()]
            for _ in range(rounds)
        ]
        # Each ratio is within one round, since a shared machine's speed drifts.
        rows = [[*turn, turn[1] / turn[3], turn[2] / turn[3]] for turn in turns]
        report.print_row(
            name, *(f"{statistics.median(each):.3g}" for each in zip(*rows, strict=True))
        )


def main() -> None:
    parser = report.parser(__doc__)
    parser.add_argument("--rounds", type=int, default=3)
    args = parser.parse_args()
    report.print_machine(args.device)
    print_table(list(WIDTHS), args.device, args.rounds)
