"""Solving an equation for so many seconds, by each optimizer and each kind of closure."""

import itertools
import math
import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn

from benchmarks.problems.equations import Equation, Terms
from benchmarks.problems.task import from_residuals, relative_error
from examples.burgers import network
from torch_lbfgs import LBFGS, Field, collocation

Closure = Callable[[], Tensor]
STEPS_A_REVISION = 40  # as for our own optimizers


@dataclass
class Attempt:
    """A network, and the terms that it is to satisfy."""

    equation: Equation
    net: nn.Module
    params: list[Tensor]
    terms: Terms

    def departure(self, points: Tensor) -> Tensor:
        return self.net(points) - self.equation.baseline

    def error(self) -> float:
        grid, exact = self.equation.reference()
        with torch.no_grad():
            guess = self.departure(grid.to(self.params[0])).cpu().double()
        return relative_error(guess.view_as(exact), exact - self.equation.baseline)


def attempt(
    equation: Equation,
    seed: int,
    device: str,
    hidden: tuple[int, ...] = (32, 32, 32),
    dtype: torch.dtype = torch.float64,
) -> Attempt:
    layers = network([equation.inputs, *hidden, equation.outputs], seed).to(device, dtype)
    net = Field(layers, *equation.ranges) if equation.ranges else layers
    guesses = torch.tensor(equation.coefficients, dtype=dtype, device=device, requires_grad=True)
    extra = [guesses] if equation.coefficients else []
    return Attempt(equation, net, [*net.parameters(), *extra], equation.terms(net, *extra))


def plain_closure(problem: Attempt, inner_points: int) -> Closure:
    """Unit weights and fixed points: 257 on an initial line, 101 on a side, and 256 on a plane."""

    def points(name: str, box: Any) -> Tensor:
        low, high = torch.tensor(box, dtype=torch.float64).T
        free = int((low < high).sum())
        if free == 1 < len(box):
            unit = torch.linspace(0, 1, 257 if name == "initial" else 101).double()[:, None]
        else:
            engine = torch.quasirandom.SobolEngine(len(box), scramble=True)
            unit = engine.draw(inner_points if free == len(box) else 256, dtype=torch.float64)
        return (low + (high - low) * unit).to(problem.params[0]).requires_grad_()

    calls = [
        (term, ()) if callable(term) else (term[0], (points(name, term[1]),))
        for name, term in problem.terms.items()
    ]

    def residuals() -> list[Tensor]:
        returned = (function(*arguments) for function, arguments in calls)
        return [r for each in returned for r in (each if isinstance(each, list) else [each])]

    return from_residuals(problem.params, residuals, problem.error).closure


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
    closure = plain_closure(problem, points) if points else collocation(params, problem.terms)
    if optimizer.startswith("SOAP"):
        by_soap(float(optimizer.split()[1]), params, closure, seconds)
    elif optimizer.startswith("LBFGS"):
        scaling = "scalar" if optimizer.endswith("scalar") else "auto"
        by_ours(LBFGS(params, scaling=scaling), closure, seconds)
    else:
        by_torch(params, closure, seconds)
    return problem.error()
