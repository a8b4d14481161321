"""Small equations with known answers, among them some that are ill-posed or badly stated."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from torch_lbfgs import Field, derivatives

Function = Callable[[Tensor], Tensor]
Box = list[tuple[float, float]]
PI, UNIT, SQUARE = math.pi, [(0.0, 1.0)], [(0.0, 1.0), (0.0, 1.0)]


class Case(NamedTuple):
    """``terms`` takes the field and two unknown coefficients, which start at 2."""

    terms: Callable[[Field, Tensor], dict[str, Any]]
    exact: Function
    box: Box = UNIT
    activation: Callable[[], nn.Module] = nn.Tanh
    has_unknowns: bool = False


def d(u: Tensor, p: Tensor, *axes: int) -> Tensor:
    for axis in axes:
        u = derivatives(u, p)[axis]
    return u


def given(u: Field, exact: Function, *places: tuple[int, int]) -> dict[str, Any]:
    """The exact values on some faces, each by its coordinate and its end."""

    def face(axis: int, end: int) -> Box:
        return [(pair[end],) * 2 if at == axis else pair for at, pair in enumerate(u.domain)]

    return {str(place): (lambda p: u(p) - exact(p), face(*place)) for place in places}


def boundary_value(
    equation: Callable[[Tensor, Tensor], Tensor],
    exact: Function,
    box: Box = UNIT,
    places: tuple[tuple[int, int], ...] = ((0, 0), (0, 1)),
    **options: Any,
) -> Case:
    def terms(u: Field, _: Tensor) -> dict[str, Any]:
        return {"equation": (lambda p: equation(u(p), p), box), **given(u, exact, *places)}

    return Case(terms, exact, box, **options)


def initial_value(rate: Callable[[Tensor, Tensor], Tensor], exact: Function, *span: float) -> Case:
    return boundary_value(lambda u, t: d(u, t, 0) - rate(u, t), exact, [span], ((0, 0),))  # type: ignore[list-item]


def with_terms(case: Case, more: Callable[[Field], dict[str, Any]]) -> Case:
    return case._replace(terms=lambda u, k: case.terms(u, k) | more(u))


def poisson(waves: int, places: Any = ((0, 0), (0, 1)), **options: Any) -> Case:
    def exact(x: Tensor) -> Tensor:
        return (waves * PI * x).sin()

    return boundary_value(
        lambda u, x: d(u, x, 0, 0) + (waves * PI) ** 2 * exact(x), exact, UNIT, places, **options
    )


def wall(k: Function) -> Case:
    """(k u')' = 0 from u = 0 to u = 1, with the truth by quadrature."""
    fine = (torch.arange(10**6, dtype=torch.float64) + 0.5) / 10**6
    resistance = torch.cat([fine[:1] * 0, (1 / k(fine)).cumsum(0)])

    def exact(x: Tensor) -> Tensor:
        at = (x.detach().double() * 10**6).clamp(max=10**6 - 1e-6)
        between = resistance[at.long()].lerp(resistance[at.long() + 1], at.frac())
        return (between / resistance[-1]).to(x)

    return boundary_value(lambda u, x: d(k(x) * d(u, x, 0), x, 0), exact)


def fin(rate: Callable[[Tensor], Tensor], sensors: int, noise: float) -> Case:
    def exact(x: Tensor) -> Tensor:
        return (3 * (1 - x)).cosh() / math.cosh(3)

    def terms(u: Field, k: Tensor) -> dict[str, Any]:
        x = torch.linspace(0.2, 1, sensors).to(k.dtype)[:, None]
        readings = exact(x) + noise * torch.randn_like(x)
        return {
            "fin": (lambda x: d(v := u(x), x, 0, 0) - rate(k) * v, UNIT),
            "tip": (lambda x: d(u(x), x, 0), [(1, 1)]),
            "readings": lambda: u(x) - readings,
            **given(u, exact, (0, 0)),
        }

    return Case(terms, exact, has_unknowns=True)


def spring(end: float) -> Case:
    case = boundary_value(
        lambda u, t: d(u, t, 0, 0) + 25 * u, lambda t: (5 * t).cos(), [(0, end)], ((0, 0),)
    )
    return with_terms(case, lambda u: {"speed": (lambda t: d(u(t), t, 0), [(0, 0)])})


def logistic(start: float, end: float) -> Case:
    return initial_value(
        lambda u, _: u * (1 - u), lambda t: 1 / (1 + (1 / start - 1) * (-t).exp()), 0, end
    )


def dose(t: Tensor) -> Tensor:
    """From 1, with 600 an hour flowing in for the minute after the thirtieth hour."""
    since, until = (t - 30).clamp(min=0), (t - 30 - 1 / 60).clamp(min=0)
    return (-t / 10).exp() + 6000 * ((-until / 10).exp() - (-since / 10).exp())


def in_plane(
    equation: Callable[[Tensor, Tensor], Tensor], exact: Callable[..., Tensor], *places: Any
) -> Case:
    return boundary_value(equation, lambda p: exact(*p.split(1, 1)), SQUARE, places)


SIDES = (0, 0), (0, 1), (1, 0), (1, 1)
DIP = initial_value(lambda u, t: (t - 7) * u, lambda t: (t * t / 2 - 7 * t).exp(), 0, 14)
HEAT = in_plane(
    lambda u, p: d(u, p, 1) - d(u, p, 0, 0) / 9, lambda x, t: (3 * x).sin() * (-t).exp(), *SIDES[:3]
)
LAPLACE = lambda u, p: d(u, p, 0, 0) + d(u, p, 1, 1), lambda x, y: (2 * x).sin() * (-2 * y).exp()

WELL_POSED = {
    "decay": initial_value(lambda u, _: -u, lambda t: (-t).exp(), 0, 4),
    "spring": spring(1),
    "logistic": logistic(0.02, 8),
    "one wave": poisson(1),
    "six waves": poisson(6),
    "boundary layer": boundary_value(
        lambda u, x: 0.02 * d(u, x, 0, 0) + d(u, x, 0), lambda x: 1 - (-50 * x).exp()
    ),
    "graded wall": wall(lambda x: 5.5 + 4.5 * (10 * x - 5).tanh()),
    "laplace": in_plane(*LAPLACE, *SIDES),
    "heat": HEAT,
    "advection": in_plane(
        lambda u, p: d(u, p, 1) + d(u, p, 0), lambda x, t: (6 * (x - t)).sin(), (0, 0), (1, 0)
    ),
    "exact readings": fin(lambda k: k[0] ** 2, 20, 0),
    "noisy readings": fin(lambda k: k[0] ** 2, 200, 0.01),
    "five sensors": fin(lambda k: k[0] ** 2, 5, 0.01),
}
SENSITIVE = {
    "dip": DIP,
    "viscous shock": boundary_value(
        lambda u, x: u * d(u, x, 0) - 0.02 * d(u, x, 0, 0), lambda x: -(25 * x - 12.5).tanh()
    ),
    "steep wall": wall(lambda x: 5.5 + 4.5 * (1000 * x - 500).tanh()),
}
ILL_POSED = {
    "a missing end": poisson(1, ((0, 0),)),
    "two missing sides": in_plane(*LAPLACE, (0, 0), (1, 1)),
    "a contradiction": with_terms(
        poisson(1), lambda u: {"middle": (lambda x: u(x) - 0.9, [(0.5, 0.5)])}
    ),
}
BADLY_STATED = {
    "relu": poisson(1, activation=nn.ReLU),
    "batch norm": poisson(1, activation=lambda: nn.Sequential(nn.BatchNorm1d(16), nn.Tanh())),
    "two materials": wall(lambda x: torch.where(x < 0.5, 1.0, 10.0).to(x)),
    "unix time": initial_value(
        lambda u, _: -u / 200, lambda t: ((1.7e9 - t) / 200).exp(), 1.7e9, 1.7e9 + 600
    ),
}
MARCHED = {
    "long spring": spring(8),
    "heat": HEAT,
    "from rest": initial_value(
        lambda u, t: (t > 2).to(u) - u, lambda t: (1 - (2 - t).exp()).clamp(min=0), 0, 5
    ),
    "a brief dose": initial_value(
        lambda u, t: 600 * ((t > 30) & (t < 30 + 1 / 60)) - u / 10, dose, 0, 48
    ),
    "late logistic": logistic(1e-8, 30),
    "dip": DIP,
}
