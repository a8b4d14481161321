"""Recording a training run's loss against its closure calls and its time."""

import math
import time
from dataclasses import dataclass, field

from torch import Tensor

from benchmarks.harness import runners
from benchmarks.problems.task import Task


@dataclass
class Run:
    losses: list[float] = field(default_factory=list)  # the lowest so far, after each call
    times: list[float] = field(default_factory=list)
    score: float = math.nan  # at the lowest loss

    def seconds_to(self, goal: float) -> float:
        return next(
            (t for t, loss in zip(self.times, self.losses, strict=True) if loss <= goal), math.inf
        )


def record_task(runner: runners.Runner, task: Task, budget: int) -> Run:
    run = Run()
    best = [param.detach().clone() for param in task.params]
    task.closure()  # the first call pays for torch's set-up
    start = time.perf_counter()

    def closure() -> Tensor:
        nonlocal start
        if len(run.losses) == budget:  # some peers would overrun it
            raise runners.Finished
        loss = task.closure()
        value, now = loss.item(), time.perf_counter()
        lowest = run.losses[-1] if run.losses else math.inf
        if value < lowest:
            for kept, param in zip(best, task.params, strict=True):
                kept.copy_(param.detach())
        run.losses.append(min(lowest, value))
        run.times.append(now - start)
        start += time.perf_counter() - now  # the bookkeeping is nobody's time
        return loss

    runners.run_until_finished(runner, task.params, closure, budget)
    for kept, param in zip(best, task.params, strict=True):
        param.data.copy_(kept)
    run.score = task.score()
    return run


def sooner(ours: Run, stock: Run) -> float:
    """How many times sooner ours comes within 1e-4, relatively, of stock's final loss."""
    goal = stock.losses[-1] * (1 + 1e-4)
    return stock.seconds_to(goal) / ours.seconds_to(goal)
