"""Classic test problems, as sums of squares.

From Moré, Garbow and Hillstrom, "Testing unconstrained optimization software" (1981). Each
function returns the residuals; ``PROBLEMS`` has the standard starts.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor, cat, exp, stack
from torch.nn.functional import pad


@dataclass(frozen=True)
class Problem:
    loss: Callable[[Tensor], Tensor]
    start: Sequence[float]
    bounds: tuple[Tensor, Tensor] | None = None


def squares(residuals: Callable[[Tensor], Tensor], start: Sequence[float]) -> Problem:
    return Problem(lambda x: residuals(x).square().sum(), start)


def count(x: Tensor, last: int | None = None) -> Tensor:
    """1, 2, ... up to ``last`` or the length of x."""
    return torch.arange(1, (last or len(x)) + 1, dtype=x.dtype, device=x.device)


def rosenbrock(x: Tensor) -> Tensor:
    return cat([10 * (x[1::2] - x[::2] ** 2), 1 - x[::2]])


def freudenstein_roth(x: Tensor) -> Tensor:
    a, b = x[:-1], x[1:]
    return cat([a - 13 + ((5 - b) * b - 2) * b, a - 29 + ((b + 1) * b - 14) * b])


def powell_badly_scaled(x: Tensor) -> Tensor:
    return stack([1e4 * x[0] * x[1] - 1, exp(-x).sum() - 1.0001])


def brown_badly_scaled(x: Tensor) -> Tensor:
    return stack([x[0] - 1e6, x[1] - 2e-6, x[0] * x[1] - 2])


def beale(x: Tensor) -> Tensor:
    return x.new_tensor([1.5, 2.25, 2.625]) - x[0] * (1 - x[1] ** count(x, 3))


def jennrich_sampson(x: Tensor) -> Tensor:
    i = count(x, 10)
    return 2 + 2 * i - exp(i * x[0]) - exp(i * x[1])


def helical_valley(x: Tensor) -> Tensor:
    turn = torch.atan(x[1] / x[0]) / (2 * math.pi) + 0.5 * (x[0] < 0)
    return stack([10 * (x[2] - 10 * turn), 10 * (x[:2].norm() - 1), x[2]])


def bard(x: Tensor) -> Tensor:
    y = x.new_tensor([14, 18, 22, 25, 29, 32, 35, 39, 37, 58, 73, 96, 134, 210, 439]) / 100
    u = count(x, 15)
    return y - x[0] - u / ((16 - u) * x[1] + torch.minimum(u, 16 - u) * x[2])


def gaussian(x: Tensor) -> Tensor:
    rising = [9, 44, 175, 540, 1295, 2420, 3521]
    y = x.new_tensor([*rising, 3989, *reversed(rising)]) / 1e4
    return x[0] * exp(-x[1] * ((8 - count(x, 15)) / 2 - x[2]) ** 2 / 2) - y


def meyer(x: Tensor) -> Tensor:
    y = [34780, 28610, 23650, 19630, 16370, 13720, 11540, 9744]
    y += [8261, 7030, 6005, 5147, 4427, 3820, 3307, 2872]
    return x[0] * exp(x[1] / (45 + 5 * count(x, 16) + x[2])) - x.new_tensor(y)


def gulf(x: Tensor) -> Tensor:
    t = count(x, 99) / 100
    return exp(-((25 + (-50 * t.log()) ** (2 / 3) - x[1]).abs() ** x[2]) / x[0]) - t


def box(x: Tensor) -> Tensor:
    t = count(x, 10) / 10
    return exp(-t * x[0]) - exp(-t * x[1]) - x[2] * (exp(-t) - exp(-10 * t))


def powell_singular(x: Tensor) -> Tensor:
    a, b, c, d = x.view(-1, 4).T
    return cat([a + 10 * b, 5**0.5 * (c - d), (b - 2 * c) ** 2, 10**0.5 * (a - d) ** 2])


def wood(x: Tensor) -> Tensor:
    a, b, c, d = x
    valleys = [10 * (b - a**2), 1 - a, 90**0.5 * (d - c**2), 1 - c]
    return stack([*valleys, 10**0.5 * (b + d - 2), (b - d) / 10**0.5])


def kowalik_osborne(x: Tensor) -> Tensor:
    y = x.new_tensor([1957, 1947, 1735, 1600, 844, 627, 456, 342, 323, 235, 246]) / 1e4
    u = x.new_tensor([4, 2, 1, 0.5, 0.25, 0.167, 0.125, 0.1, 0.0833, 0.0714, 0.0625])
    return y - x[0] * (u**2 + u * x[1]) / (u**2 + u * x[2] + x[3])


def brown_dennis(x: Tensor) -> Tensor:
    t = count(x, 20) / 5
    return (x[0] + t * x[1] - exp(t)) ** 2 + (x[2] + x[3] * t.sin() - t.cos()) ** 2


def osborne_1(x: Tensor) -> Tensor:
    y = [844, 908, 932, 936, 925, 908, 881, 850, 818, 784, 751, 718, 685, 658, 628, 603, 580]
    y += [558, 538, 522, 506, 490, 478, 467, 457, 448, 438, 431, 424, 420, 414, 411, 406]
    t = 10 * (count(x, 33) - 1)
    return x.new_tensor(y) / 1e3 - x[0] - x[1] * exp(-t * x[3]) - x[2] * exp(-t * x[4])


def biggs(x: Tensor) -> Tensor:
    t = count(x, 13) / 10
    y = exp(-t) - 5 * exp(-10 * t) + 3 * exp(-4 * t)
    return x[2] * exp(-t * x[0]) - x[3] * exp(-t * x[1]) + x[5] * exp(-t * x[4]) - y


def watson(x: Tensor) -> Tensor:
    j = count(x) - 1
    powers = (count(x, 29) / 29)[:, None] ** j
    fit = powers[:, :-1] @ (j * x)[1:] - (powers @ x) ** 2 - 1
    return cat([fit, stack([x[0], x[1] - x[0] ** 2 - 1])])


def penalty_1(x: Tensor) -> Tensor:
    return cat([1e-5**0.5 * (x - 1), (x.dot(x) - 0.25)[None]])


def penalty_2(x: Tensor) -> Tensor:
    i, e = count(x), exp(x / 10)
    y = exp(i[1:] / 10) + exp(i[:-1] / 10)
    small = 1e-5**0.5 * cat([e[1:] + e[:-1] - y, e[1:] - math.exp(-0.1)])
    return cat([small, stack([x[0] - 0.2, i.flip(0).dot(x**2) - 1])])


def variably_dimensioned(x: Tensor) -> Tensor:
    total = count(x).dot(x - 1)
    return cat([x - 1, stack([total, total**2])])


def trigonometric(x: Tensor) -> Tensor:
    return len(x) - x.cos().sum() + count(x) * (1 - x.cos()) - x.sin()


def brown_almost_linear(x: Tensor) -> Tensor:
    return cat([x[:-1] + x.sum() - len(x) - 1, (x.prod() - 1)[None]])


def boundary_value(x: Tensor) -> Tensor:
    h, ends = 1 / (len(x) + 1), pad(x, (1, 1))
    return 2 * x - ends[:-2] - ends[2:] + h**2 * (x + h * count(x) + 1) ** 3 / 2


def integral_equation(x: Tensor) -> Tensor:
    t = count(x) / (len(x) + 1)
    green = torch.minimum(t[:, None], t) * (1 - torch.maximum(t[:, None], t))
    return x + green @ (x + t + 1) ** 3 / (2 * (len(x) + 1))


def broyden_tridiagonal(x: Tensor) -> Tensor:
    ends = pad(x, (1, 1))
    return (3 - 2 * x) * x - ends[:-2] - 2 * ends[2:] + 1


def broyden_banded(x: Tensor) -> Tensor:
    term = x * (1 + x)
    return x * (2 + 5 * x**2) + 1 + term - pad(term, (5, 1)).unfold(0, 7, 1).sum(1)


def linear_full_rank(x: Tensor) -> Tensor:
    return pad(x, (0, len(x))) - x.mean() - 1


def linear_rank_1(x: Tensor) -> Tensor:
    return count(x, 2 * len(x)) * count(x).dot(x) - 1


def chebyquad(x: Tensor) -> Tensor:
    polynomials = [torch.ones_like(x), 2 * x - 1]
    while len(polynomials) <= len(x):
        polynomials.append(2 * polynomials[1] * polynomials[-1] - polynomials[-2])
    integrals = [0 if i % 2 else 1 / (1 - i**2) for i in range(1, len(x) + 1)]
    return stack(polynomials[1:]).mean(1) - x.new_tensor(integrals)


def _parabola(n: int) -> list[float]:
    return [i / (n + 1) * (i / (n + 1) - 1) for i in range(1, n + 1)]


PROBLEMS = {
    "Rosenbrock": squares(rosenbrock, [-1.2, 1]),
    "Freudenstein-Roth": squares(freudenstein_roth, [0.5, -2]),
    "Powell badly scaled": squares(powell_badly_scaled, [0, 1]),
    "Brown badly scaled": squares(brown_badly_scaled, [1, 1]),
    "Beale": squares(beale, [1, 1]),
    "Jennrich-Sampson": squares(jennrich_sampson, [0.3, 0.4]),
    "helical valley": squares(helical_valley, [-1, 0, 0]),
    "Bard": squares(bard, [1, 1, 1]),
    "Gaussian": squares(gaussian, [0.4, 1, 0]),
    "Meyer": squares(meyer, [0.02, 4000, 250]),
    "Gulf": squares(gulf, [5, 2.5, 0.15]),
    "Box": squares(box, [0, 10, 20]),
    "Powell singular": squares(powell_singular, [3, -1, 0, 1]),
    "Wood": squares(wood, [-3, -1, -3, -1]),
    "Kowalik-Osborne": squares(kowalik_osborne, [0.25, 0.39, 0.415, 0.39]),
    "Brown-Dennis": squares(brown_dennis, [25, 5, -5, -1]),
    "Osborne 1": squares(osborne_1, [0.5, 1.5, -1, 0.01, 0.02]),
    "Biggs": squares(biggs, [1, 2, 1, 1, 1, 1]),
    "Watson 6": squares(watson, [0] * 6),
    "Watson 9": squares(watson, [0] * 9),
    "extended Rosenbrock 100": squares(rosenbrock, [-1.2, 1] * 50),
    "extended Powell 100": squares(powell_singular, [3, -1, 0, 1] * 25),
    "penalty I 10": squares(penalty_1, range(1, 11)),
    "penalty I 100": squares(penalty_1, range(1, 101)),
    "penalty II 10": squares(penalty_2, [0.5] * 10),
    "variably dimensioned 50": squares(variably_dimensioned, [1 - i / 50 for i in range(1, 51)]),
    "trigonometric 50": squares(trigonometric, [1 / 50] * 50),
    "Brown almost linear 10": squares(brown_almost_linear, [0.5] * 10),
    "boundary value 20": squares(boundary_value, _parabola(20)),
    "integral equation 50": squares(integral_equation, _parabola(50)),
    "Broyden tridiagonal 100": squares(broyden_tridiagonal, [-1] * 100),
    "Broyden banded 100": squares(broyden_banded, [-1] * 100),
    "linear full rank 20": squares(linear_full_rank, [1] * 20),
    "linear rank 1 20": squares(linear_rank_1, [1] * 20),
    "Chebyquad 8": squares(chebyquad, [i / 9 for i in range(1, 9)]),
}
