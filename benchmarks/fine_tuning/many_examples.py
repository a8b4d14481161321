"""Classifiers on tens of thousands of examples: subsample=True beside torch and mini-batch Adam."""

import math
import time
from collections.abc import Callable
from functools import cache

import torch
from torch import Tensor, nn
from torch.nn.functional import cross_entropy

from benchmarks.harness import report, runners
from benchmarks.problems.pretrained import cached_features
from examples import fine_tune
from examples.burgers import network
from torch_lbfgs import LBFGS, Result, full_batch

PASSES, CHUNK, HELD_OUT = 150, 850, 5000
Trace = list[tuple[float, float, float]]  # passes, seconds and the full loss


@cache
def dataset(name: str) -> tuple[Tensor, Tensor]:
    if name == "probe-large":
        front, _ = fine_tune.pretrained(10, "head")
        return cached_features("resnet", front, "fashion-mnist", 40_000 + HELD_OUT, 32)
    pixels, labels, _ = fine_tune.fashion_mnist(55_000 + HELD_OUT)
    return pixels.flatten(1), labels


class Problem:
    """Cross-entropy plus 5e-5 of the squared weights."""

    def __init__(self, name: str, device: str, seed: int = 0, chunk: int = CHUNK) -> None:
        inputs, labels = (each.to(device) for each in dataset(name))
        self.data = inputs[:-HELD_OUT], labels[:-HELD_OUT]
        self._held_out = inputs[-HELD_OUT:], labels[-HELD_OUT:]
        widths = [inputs.shape[1], *[32] * (name == "mlp-large"), 10]
        self.model = network(widths, seed).to(device, torch.float32)
        if name == "mlp-large":
            self.model[1] = nn.GELU()
        self.chunks = list(zip(*(each.split(chunk) for each in self.data), strict=True))

    def loss(self, chunk: tuple[Tensor, Tensor]) -> Tensor:
        squares = sum(param.square().sum() for param in self.model.parameters() if param.ndim > 1)
        return cross_entropy(self.model(chunk[0]), chunk[1]) + 5e-5 * squares

    def accuracy(self) -> float:
        inputs, labels = self._held_out
        return float((self.model(inputs).argmax(1) == labels).float().mean())

    @torch.no_grad()
    def log_loss(self) -> float:
        inputs, labels = self._held_out
        return float(cross_entropy(self.model(inputs), labels))


def stock(problem: Problem, chunked: bool) -> Trace:
    trace: Trace = []
    total = full_batch(problem.model, problem.loss, problem.chunks if chunked else [problem.data])
    start = time.perf_counter()

    def closure() -> Tensor:
        if len(trace) == PASSES:
            raise runners.Finished
        loss = total()
        trace.append((len(trace) + 1, time.perf_counter() - start, loss.item()))
        return loss

    runners.run_until_finished(runners.stock(), list(problem.model.parameters()), closure, PASSES)
    return trace


def ours(problem: Problem, subsample: bool, goal: float) -> Trace:
    trace: Trace = []
    closure = full_batch(problem.model, problem.loss, problem.chunks, subsample=subsample)
    start = time.perf_counter()

    def note(result: Result) -> bool:
        trace.append((result.n_eval, time.perf_counter() - start, result.loss))
        return result.loss <= goal

    LBFGS(problem.model.parameters()).minimize(closure, max_eval=PASSES, callback=note)
    return trace


def adam(problem: Problem, lr: float, passes: int) -> Trace:
    """Batches of 256, with cosine decay."""
    inputs, labels = problem.data
    optimizer = torch.optim.Adam(problem.model.parameters(), lr)
    steps = passes * math.ceil(len(labels) / 256)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, steps)
    start = time.perf_counter()
    for _ in range(passes):
        for rows in torch.randperm(len(labels)).split(256):
            optimizer.zero_grad()
            problem.loss((inputs[rows], labels[rows])).backward()
            optimizer.step()
            schedule.step()
    return [(passes, time.perf_counter() - start, problem.loss(problem.data).item())]


def compare(name: str, device: str) -> None:
    def run(method: Callable[..., Trace], *arguments: object) -> tuple[Trace, float]:
        problem = Problem(name, device)
        return method(problem, *arguments), problem.accuracy()

    def show(label: str, trace: Trace, accuracy: float, goal: float = -math.inf) -> int:
        passes, seconds, loss = next((each for each in trace if each[2] <= goal), trace[-1])
        report.print_row(name, label, passes, f"{seconds:.1f}", f"{loss:.4f}", f"{accuracy:.3f}")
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
    names = ["pixels-large", "mlp-large", "probe-large"]
    parser = report.parser(__doc__)
    parser.add_argument("--workloads", nargs="+", choices=names, default=names)
    args = parser.parse_args()
    report.print_machine(args.device)
    report.print_header("workload", "optimizer", "passes", "seconds", "loss", "accuracy")
    for name in args.workloads:
        compare(name, args.device)
