"""An equation with a network to solve it, and its loss as people write it."""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn

from benchmarks.problems.equations import Equation, Terms
from benchmarks.problems.task import Task, from_residuals, relative_error
from examples.burgers import network
from torch_lbfgs import Field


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


def plain_task(problem: Attempt, inner_points: int) -> Task:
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

    return from_residuals(problem.params, residuals, problem.error)


def on_fixed_points(equation: Equation, seed: int, device: str, width: int = 50) -> Task:
    """Three hidden layers, and 2000 points inside."""
    return plain_task(attempt(equation, seed, device, (width,) * 3), 2000)
