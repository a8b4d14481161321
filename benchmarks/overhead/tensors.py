"""How the optimizer's own time grows with the numbers of tensors, shapes and groups."""

import gc
import time
from collections.abc import Callable, Iterator
from typing import Any

import torch
from torch import Tensor

from benchmarks.harness import report
from torch_lbfgs import LBFGS

# The shape of each tensor, and whether each has a group of its own.
CASES: dict[str, tuple[Callable[[int], tuple[int, int]], bool]] = {
    "one shape": (lambda index: (3, 4), False),
    "200 shapes": (lambda index: (2 + index % 10, 2 + index // 10 % 20), False),
    "a group for each": (lambda index: (3, 4), True),
}
ITERATIONS = 20


def seconds(case: str, count: int, device: str) -> Iterator[float]:
    """Of construction, the first step, an iteration, saving and loading, without the closure's."""
    torch.manual_seed(0)
    shape, grouped = CASES[case]
    params = [torch.randn(shape(index), device=device).requires_grad_() for index in range(count)]
    curvatures = [1e3 ** torch.rand_like(param) for param in params]
    groups: list[Any] = [
        {"params": [param], "lr": 1 - index % 2 / 2, "weight_decay": index % 3 / 10}
        for index, param in enumerate(params)
    ]
    gc.collect()  # the last case's garbage is not this one's time
    mark = time.perf_counter()

    def lap() -> float:
        nonlocal mark
        report.synchronize(params[0].device)
        before, mark = mark, time.perf_counter()
        return mark - before

    def closure() -> Tensor:
        nonlocal mark
        so_far = lap()
        pairs = zip(curvatures, params, strict=True)
        loss = torch.stack([(c * param.square()).sum() for c, param in pairs]).sum()
        loss.backward()
        lap()
        mark -= so_far
        return loss.detach()

    optimizer = LBFGS(groups if grouped else params, max_iter=1)
    yield lap()
    optimizer.step(closure)
    yield lap()
    done = optimizer.minimize(closure, max_iter=ITERATIONS).n_iter
    yield lap() / done
    saved = optimizer.state_dict()
    yield lap()
    optimizer.load_state_dict(saved)
    yield lap()


def main() -> None:
    parser = report.parser(__doc__)
    parser.add_argument("--counts", type=int, nargs="+", default=[500, 5000])
    args = parser.parse_args()
    report.print_machine(args.device)
    list(seconds("200 shapes", 20, args.device))  # torch imports much on first use
    stages = "construction", "first step", "an iteration", "saving", "loading"
    report.print_header("milliseconds", "tensors", *stages)
    for case in CASES:
        for count in args.counts:
            taken = [f"{1e3 * each:.0f}" for each in seconds(case, count, args.device)]
            report.print_row(case, count, *taken)
