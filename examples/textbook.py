"""L-BFGS as the textbook has it, to read before the library. It minimises Rosenbrock's function.

A move is s, and y is the change in the gradient g over it. J. Nocedal, "Updating quasi-Newton
matrices with limited storage", Mathematics of Computation 35 (1980), gives the two loops.
"""

import math
from collections import deque
from collections.abc import Callable, Iterator, Sequence

import torch
from torch import Tensor

Function = Callable[[Tensor], tuple[Tensor, Tensor]]  # from x to the loss and its gradient


def two_loops(g: Tensor, pairs: Sequence[tuple[Tensor, Tensor]], gamma: float) -> Tensor:
    """Return H g, with H the matrix gamma I after a BFGS update with each pair, oldest first."""
    q, alphas = g, []
    for s, y in reversed(pairs):
        alphas.append(s.dot(q) / s.dot(y))
        q = q - alphas[-1] * y
    r = gamma * q
    for s, y in pairs:
        beta = y.dot(r) / s.dot(y)
        r = r + (alphas.pop() - beta) * s
    return r


def wolfe_search(
    f: Function, x: Tensor, loss: Tensor, g: Tensor, d: Tensor, c2: float, c1: float = 1e-4
) -> tuple[Tensor, Tensor, Tensor]:
    """Return a point along d, with its loss and gradient, that meets the strong Wolfe conditions.

    The step doubles until one is too long, and is then found by bisection.
    """
    slope, short, long, step = g.dot(d), 0.0, math.inf, 1.0
    for _ in range(60):
        new_loss, new_g = f(x + step * d)
        has_fallen = new_loss <= loss + c1 * step * slope
        if has_fallen and abs(new_g.dot(d)) <= -c2 * slope:  # which makes s'y positive
            return x + step * d, new_loss, new_g
        short, long = (step, long) if has_fallen and new_g.dot(d) < 0 else (short, step)
        step = min(2 * step, (short + long) / 2)
    raise ArithmeticError("The line search has failed.")


def lbfgs(f: Function, x: Tensor, history: int = 10, memoryless: bool = False) -> Iterator[Tensor]:
    """Yield each iterate, until the gradient is small.

    The memoryless method updates the identity with the newest pair alone. After an exact search
    its direction is that of conjugate gradients, so it needs a closer search.
    """
    pairs: deque[tuple[Tensor, Tensor]] = deque(maxlen=1 if memoryless else history)
    (loss, g), gamma = f(x), 1.0
    while g.abs().max() > 1e-6:
        d = -two_loops(g, pairs, gamma)
        new_x, loss, new_g = wolfe_search(f, x, loss, g, d, c2=0.1 if memoryless else 0.9)
        s, y, x, g = new_x - x, new_g - g, new_x, new_g
        pairs.append((s, y))
        gamma = 1.0 if memoryless else float(s.dot(y) / y.dot(y))  # the newest inverse curvature
        yield x


def rosenbrock(x: Tensor) -> tuple[Tensor, Tensor]:
    x = x.detach().requires_grad_()
    loss = (100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2).sum()
    return loss.detach(), torch.autograd.grad(loss, x)[0]


def main() -> None:
    for memoryless in (False, True):
        path = list(lbfgs(rosenbrock, torch.zeros(10, dtype=torch.float64), memoryless=memoryless))
        error = (path[-1] - 1).abs().max()
        print(f"memoryless={memoryless}: {len(path)} iterations, {error:.1e} from the minimum")


if __name__ == "__main__":
    main()
