"""Solving an equation for so many seconds, by each optimizer and each kind of closure."""

import itertools
import math
import time
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from benchmarks.problems.attempts import Attempt, plain_task
from torch_lbfgs import LBFGS, collocation

Closure = Callable[[], Tensor]
STEPS_A_REVISION = 40  # as for our own optimizers


def stopwatch(seconds: float) -> Callable[[], float]:
    """Return a function that gives the share of so much CPU time that has passed."""
    start = time.process_time()
    return lambda: (time.process_time() - start) / seconds


def by_ours(optimizer: Any, closure: Closure, seconds: float) -> None:
    spent = stopwatch(seconds)
    optimizer.minimize(closure, max_eval=10**9, callback=lambda _: spent() >= 1)


def by_torch(params: list[Tensor], closure: Closure, seconds: float) -> None:
    """With a history of 100, its Wolfe search, and no tolerances."""
    spent = stopwatch(seconds)
    optimizer = torch.optim.LBFGS(params, 1, STEPS_A_REVISION, 10**3, 0, 0, 100, "strong_wolfe")
    while spent() < 1:
        optimizer.step(closure)
        if hasattr(closure, "adapt"):
            closure.adapt()
            # Its next pair would span the change. It skips a pair whose step has no length.
            optimizer.state[params[0]]["t"] = 0.0


def by_soap(lr: float, params: list[Tensor], closure: Closure, seconds: float) -> None:
    """With betas of 0.95, cosine decay over the time, and no weight decay."""
    from pytorch_optimizer import SOAP

    optimizer, spent = SOAP(params, lr, betas=(0.95, 0.95), weight_decay=0), stopwatch(seconds)
    for step in itertools.count(1):
        if (share := spent()) >= 1:
            return
        optimizer.param_groups[0]["lr"] = lr * (1 + math.cos(math.pi * share)) / 2
        closure()
        optimizer.step()
        if step % STEPS_A_REVISION == 0 and hasattr(closure, "adapt"):
            closure.adapt()


def error_after(problem: Attempt, optimizer: str, points: int | None, seconds: float) -> float:
    """Train on so many fixed points, or if None with ``collocation``."""
    params = problem.params
    closure = plain_task(problem, points).closure if points else collocation(params, problem.terms)
    if optimizer.startswith("SOAP"):
        by_soap(float(optimizer.split()[1]), params, closure, seconds)
    elif optimizer.startswith("LBFGS"):
        scaling = "scalar" if optimizer.endswith("scalar") else "auto"
        by_ours(LBFGS(params, scaling=scaling), closure, seconds)
    else:
        by_torch(params, closure, seconds)
    return problem.error()
