"""Counting the closure calls that an optimizer needs on a small problem."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from benchmarks.harness import runners
from benchmarks.problems.classic import Problem

Goal = Callable[[Tensor, Tensor], bool]  # of x and the gradient there


@dataclass
class Count:
    calls: int = 0
    iterations: int = 0
    solved: bool = False
    loss: float = math.inf  # the lowest seen

    def __str__(self) -> str:
        return str(self.calls) if self.solved else "fails"


def gradient_below(tolerance: float) -> Goal:
    return lambda x, g: bool(g.norm() < tolerance)


def count_calls(
    runner: runners.Runner, problem: Problem, goal: Goal, budget: int, device: str = "cpu"
) -> Count:
    """Run until a call meets the goal. The closure judges, so all are held to the same rule."""
    x = torch.tensor(problem.start, dtype=torch.float64, device=device, requires_grad=True)
    count = Count()

    def closure() -> Tensor:
        count.calls += 1
        loss = problem.loss(x)
        (x.grad,) = torch.autograd.grad(loss, x)
        value = loss.item()
        # A wild trial may land on a distant plateau, which is no solution.
        count.solved = value <= count.loss + 1e-8 * abs(count.loss) and goal(x.detach(), x.grad)
        count.loss = min(count.loss, value)
        if count.solved or count.calls >= budget:
            raise runners.Finished
        return loss.detach()

    count.iterations = runners.run_until_finished(runner, [x], closure, budget)
    return count
