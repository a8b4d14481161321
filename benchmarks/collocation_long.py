"""Long runs with ``collocation`` and no weights given, on two problems with published errors."""

import math
import time
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn

from benchmarks.harness import report
from benchmarks.harness.solving import Attempt, attempt, by_ours
from benchmarks.problems import equations
from examples.burgers import network
from torch_lbfgs import LBFGS, GaussNewton, collocation

# For each problem, the optimizers in turn, each with its minutes.
PLANS: dict[str, Sequence[tuple[Any, int]]] = {
    "two-wave": [(LBFGS, 1), (GaussNewton, 2)],
    "allen-cahn": [(LBFGS, 2), (GaussNewton, 8)],
}


class OnCircle(nn.Module):
    """(x, t) to (cos pi x, sin pi x, t), which makes a network periodic, as in the paper."""

    def forward(self, p: Tensor) -> Tensor:
        angle = math.pi * p[:, :1]
        return torch.cat([angle.cos(), angle.sin(), p[:, 1:]], 1)


def build(name: str, seed: int, device: str) -> Attempt:
    equation = equations.EQUATIONS[name]
    if name != "allen-cahn":
        return attempt(equation, seed, device)
    net = nn.Sequential(OnCircle(), network([3, 32, 32, 32, 1], seed)).to(device)
    terms = equation.terms(net)
    del terms["periodic"]
    return Attempt(equation, net, list(net.parameters()), terms)


def main() -> None:
    parser = report.parser(__doc__)
    parser.add_argument("--problems", nargs="+", choices=PLANS, default=list(PLANS))
    parser.add_argument("--seeds", nargs="+", type=int, default=[0])
    args = parser.parse_args()
    report.print_machine(args.device)
    report.print_header("problem", "seed", "optimizer", "seconds", "inner points", "error")
    for name in args.problems:
        for seed in args.seeds:
            problem, seconds = build(name, seed, args.device), 0.0
            closure = collocation(problem.net, problem.terms)
            for make, minutes in PLANS[name]:
                optimizer = make(problem.params)
                for _ in range(minutes):
                    start = time.process_time()
                    by_ours(optimizer, closure, 59)  # the last iteration runs over
                    seconds += time.process_time() - start
                    points, error = closure.report()["equation"].points, f"{problem.error():.1e}"
                    report.print_row(name, seed, make.__name__, f"{seconds:.0f}", points, error)
            print(closure.report())


if __name__ == "__main__":
    main()
