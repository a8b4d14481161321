"""Classifiers on tens of thousands of examples: subsample=True beside torch and mini-batch Adam."""

import math
import time
from collections.abc import Callable

from torch import Tensor

from benchmarks.harness import report, runners
from benchmarks.problems.pretrained import MANY_EXAMPLES, with_adam
from benchmarks.problems.task import Tuning
from torch_lbfgs import LBFGS, Result, full_batch

PASSES = 150
Trace = list[tuple[float, float, float]]  # passes, seconds and the full loss


def stock(problem: Tuning, chunked: bool) -> Trace:
    trace: Trace = []
    total = (
        full_batch(problem.model, problem.loss, problem.chunks)
        if chunked
        else problem.as_one_batch().closure
    )
    start = time.perf_counter()

    def closure() -> Tensor:
        if len(trace) == PASSES:
            raise runners.Finished
        loss = total()
        trace.append((len(trace) + 1, time.perf_counter() - start, loss.item()))
        return loss

    runners.run_until_finished(runners.stock(), problem.params, closure, PASSES)
    return trace


def ours(problem: Tuning, subsample: bool, goal: float) -> Trace:
    trace: Trace = []
    closure = full_batch(problem.model, problem.loss, problem.chunks, subsample=subsample)
    start = time.perf_counter()

    def note(result: Result) -> bool:
        trace.append((result.n_eval, time.perf_counter() - start, result.loss))
        return result.loss <= goal

    LBFGS(problem.model.parameters()).minimize(closure, max_eval=PASSES, callback=note)
    return trace


def adam(problem: Tuning, lr: float, passes: int) -> Trace:
    start = time.perf_counter()
    list(with_adam(problem, passes, lr))
    return [(passes, time.perf_counter() - start, problem.as_one_batch().loss().item())]


def compare(name: str, device: str) -> None:
    def run(method: Callable[..., Trace], *arguments: object) -> tuple[Trace, float]:
        problem = MANY_EXAMPLES[name](0, device)
        return method(problem, *arguments), problem.log_loss(problem.held_out)

    def show(label: str, trace: Trace, held_out: float, goal: float = -math.inf) -> int:
        passes, seconds, loss = next((each for each in trace if each[2] <= goal), trace[-1])
        report.print_row(name, label, passes, f"{seconds:.1f}", f"{loss:.4f}", f"{held_out:.3f}")
        return int(passes)

    theirs = min((run(stock, chunked) for chunked in (False, True)), key=lambda r: r[0][-1][1])
    goal = min(loss for *_, loss in theirs[0]) * (1 + 1e-4)
    show("torch", *theirs, goal)
    show("LBFGS", *run(ours, False, goal), goal)
    passes = show("subsample=True", *run(ours, True, goal), goal)
    adams = {lr: run(adam, lr, passes) for lr in (1e-3, 3e-3, 1e-2, 3e-2, 1e-1)}
    best = min(adams, key=lambda lr: adams[lr][0][0][2])
    show(f"Adam {best:g}", *adams[best])


def main() -> None:
    parser = report.parser(__doc__)
    parser.add_argument(
        "--workloads", nargs="+", choices=MANY_EXAMPLES, default=list(MANY_EXAMPLES)
    )
    args = parser.parse_args()
    report.print_machine(args.device)
    report.print_header("workload", "optimizer", "passes", "seconds", "loss", "held-out log-loss")
    for name in args.workloads:
        compare(name, args.device)
