"""Equations as people write them, with soft conditions and no weights.

Time runs from 0 to 1 unless stated. Where there is no closed form, the reference comes from the
Cole-Hopf integral or from a Fourier method.

burgers       u_t + u u_x = (0.01 / pi) u_xx on [-1, 1], with ends at 0, from -sin(pi x)
allen-cahn    u_t = 1e-4 u_xx + 5 u - 5 u^3 on [-1, 1], periodic in u and u_x, from x^2 cos(pi x)
two-wave      u_tt = 4 u_xx on [0, 1], with modes 1 and 5
convection    u_t + 40 u_x = 0 on [0, 2 pi], periodic, from sin x
kdv           u_t + u u_x + 0.0025 u_xxx = 0 on [-1, 1], periodic up to u_xx, from cos(pi x)
helmholtz     u_xx + u_yy + u = f on [-1, 1]^2, with the solution sin(pi x) sin(4 pi y)
loud-heat     1000 (u_t - 0.02 u_xx) = 0 on [0, 1], with ends at 0, from sin(pi x) + sin(4 pi x)
klein-gordon  u_tt - u_xx - u_yy + u^2 = f on [-1, 1]^2 up to t = 4, with the solution
              (x + y) cos 2t + x y sin 2t
kovasznay     Steady Navier-Stokes flow at a Reynolds number of 40, for u, v and the pressure
noisy-plume   u_t + c u_x = k u_xx, with c, k and the start unknown, from 200 noisy readings
fisher        u_t = u_xx + 6 u (1 - u) on [-4, 6], with the solution (1 + exp(x - 5 t))^-2
liouville     u_xx + u_yy + exp(u) = 0 on [0, 2]^2, with the solution log(8 / (1 + x^2 + y^2)^2)
soil          T_t = 5e-7 T_xx in metres, seconds and kelvin, under a daily swing of 10 K

Only the benchmarks of fixed losses have logistic growth, u_t = 5 u (1 - u) from a Gaussian. That,
two-wave and convection are from Rathore, Lei, Frangella, Lu and Udell, arXiv 2402.01868.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cache
from typing import Any

import torch
from torch import Tensor

from benchmarks.problems.spectral import solve_periodic
from examples.burgers import burgers, exact_solution
from torch_lbfgs import derivatives

PI = math.pi
Function = Callable[[Tensor], Tensor]
Terms = dict[str, Any]
Box = Sequence[tuple[float, float]]


@dataclass
class Equation:
    """A problem for ``collocation``.

    Attributes:
        terms: Builds them, from the network and the trained coefficients.
        reference: Gives points, and the true solution there.
        coefficients: The first guesses, in an inverse problem.
        ranges: For a ``Field``. Without them, the network gets raw inputs.
        baseline: The error is relative to the solution's departure from this.
    """

    terms: Callable[..., Terms]
    reference: Callable[[], tuple[Tensor, Tensor]]
    inputs: int = 2
    outputs: int = 1
    coefficients: list[float] = field(default_factory=list)
    ranges: tuple[Box, Box] | None = None
    baseline: float = 0.0


def misfit(net: Function, exact: Function) -> Function:
    return lambda p: net(p) - exact(p.detach())


def periodic(net: Function, length: float, orders: int) -> Callable[[Tensor], list[Tensor]]:
    """The jumps from the left end to the right, in u and its first derivatives by x."""

    def jumps(p: Tensor) -> list[Tensor]:
        right = torch.cat([p[:, :1] + length, p[:, 1:]], 1)
        found = [net(right) - net(p)]
        for _ in range(orders):
            found.append(derivatives(found[-1], p)[0])
        return found

    return jumps


def sides(function: Function, box: Box, axes: str) -> Terms:
    """A term for each end of each of the first axes."""
    return {
        f"{name}={end:.3g}": (function, [*box[:axis], (end, end), *box[axis + 1 :]])
        for axis, name in enumerate(axes)
        for end in box[axis]
    }


def on_grid(exact: Function, box: Box) -> Callable[[], tuple[Tensor, Tensor]]:
    side = 161 if len(box) == 2 else 31
    grid = torch.cartesian_prod(*(torch.linspace(*ends, side, dtype=torch.float64) for ends in box))
    return lambda: (grid, exact(grid))


@cache
def burgers_reference() -> tuple[Tensor, Tensor]:
    x, t, u = exact_solution()
    return torch.stack([x.flatten(), t.flatten()], 1), u.flatten()


def allen_cahn_start(x: Tensor) -> Tensor:
    return x**2 * torch.cos(PI * x)


def allen_cahn(net: Function) -> Terms:
    def equation(p: Tensor) -> Tensor:
        u = net(p)
        u_x, u_t = derivatives(u, p)
        return u_t - 1e-4 * derivatives(u_x, p)[0] - 5 * u + 5 * u**3

    return {
        "equation": (equation, [(-1, 1), (0, 1)]),
        "initial": (misfit(net, lambda p: allen_cahn_start(p[:, :1])), [(-1, 1), (0, 0)]),
        "periodic": (periodic(net, 2, 1), [(-1, -1), (0, 1)]),
    }


@cache
def allen_cahn_reference(modes: int = 8192, steps: int = 2) -> tuple[Tensor, Tensor]:
    """The start has a kink at the ends, which takes this many modes to reach 1e-7."""
    return solve_periodic(
        allen_cahn_start,
        lambda k: 5 - 1e-4 * k**2,
        lambda u, k: torch.fft.rfft(-5 * u**3),
        modes,
        steps,
    )


def two_wave_solution(p: Tensor) -> Tensor:
    x, t = (PI * p).split(1, 1)
    return x.sin() * (2 * t).cos() + (5 * x).sin() * (10 * t).cos() / 2


def two_wave(net: Function) -> Terms:
    def equation(p: Tensor) -> Tensor:
        u_x, u_t = derivatives(net(p), p)
        return derivatives(u_t, p)[1] - 4 * derivatives(u_x, p)[0]

    def initial(p: Tensor) -> list[Tensor]:
        u = net(p)
        return [u - two_wave_solution(p.detach()), derivatives(u, p)[1]]

    return {
        "equation": (equation, [(0, 1), (0, 1)]),
        "initial": (initial, [(0, 1), (0, 0)]),
        **sides(net, [(0, 1), (0, 1)], "x"),
    }


def convection_solution(p: Tensor) -> Tensor:
    return torch.sin(p[:, :1] - 40 * p[:, 1:])


def convection(net: Function) -> Terms:
    def equation(p: Tensor) -> Tensor:
        u_x, u_t = derivatives(net(p), p)
        return u_t + 40 * u_x

    return {
        "equation": (equation, [(0, 2 * PI), (0, 1)]),
        "initial": (misfit(net, convection_solution), [(0, 2 * PI), (0, 0)]),
        "periodic": (periodic(net, 2 * PI, 0), [(0, 0), (0, 1)]),
    }


def growth_solution(p: Tensor) -> Tensor:
    start = torch.exp(-((p[:, :1] - PI) ** 2) / (2 * (PI / 4) ** 2))
    return start / (start + (1 - start) * torch.exp(-5 * p[:, 1:]))


def logistic_growth(net: Function) -> Terms:
    def equation(p: Tensor) -> Tensor:
        u = net(p)
        return derivatives(u, p)[1] - 5 * u * (1 - u)

    return {
        "equation": (equation, [(0, 2 * PI), (0, 1)]),
        "initial": (misfit(net, growth_solution), [(0, 2 * PI), (0, 0)]),
        "periodic": (periodic(net, 2 * PI, 0), [(0, 0), (0, 1)]),
    }


def kdv(net: Function) -> Terms:
    def equation(p: Tensor) -> Tensor:
        u = net(p)
        u_x, u_t = derivatives(u, p)
        return u_t + u * u_x + 0.0025 * derivatives(derivatives(u_x, p)[0], p)[0]

    return {
        "equation": (equation, [(-1, 1), (0, 1)]),
        "initial": (misfit(net, lambda p: torch.cos(PI * p[:, :1])), [(-1, 1), (0, 0)]),
        "periodic": (periodic(net, 2, 2), [(-1, -1), (0, 1)]),
    }


@cache
def kdv_reference(modes: int = 512, steps: int = 25) -> tuple[Tensor, Tensor]:
    return solve_periodic(
        lambda x: torch.cos(PI * x),
        lambda k: 0.0025j * k**3,
        lambda u, k: -0.5j * k * torch.fft.rfft(u**2),
        modes,
        steps,
    )


def helmholtz_solution(p: Tensor) -> Tensor:
    return torch.sin(PI * p[:, :1]) * torch.sin(4 * PI * p[:, 1:])


def helmholtz(net: Function) -> Terms:
    def equation(p: Tensor) -> Tensor:
        u = net(p)
        u_x, u_y = derivatives(u, p)
        source = (1 - 17 * PI**2) * helmholtz_solution(p.detach())
        return derivatives(u_x, p)[0] + derivatives(u_y, p)[1] + u - source

    return {"equation": (equation, [(-1, 1)] * 2), **sides(net, [(-1, 1)] * 2, "xy")}


def heat_solution(p: Tensor) -> Tensor:
    x, t = p.split(1, 1)
    slow, fast = (torch.sin(k * x) * torch.exp(-0.02 * k**2 * t) for k in (PI, 4 * PI))
    return slow + fast


def loud_heat(net: Function) -> Terms:
    def equation(p: Tensor) -> Tensor:
        u_x, u_t = derivatives(net(p), p)
        return 1000 * (u_t - 0.02 * derivatives(u_x, p)[0])

    return {
        "equation": (equation, [(0, 1), (0, 1)]),
        "initial": (misfit(net, heat_solution), [(0, 1), (0, 0)]),
        **sides(net, [(0, 1), (0, 1)], "x"),
    }


SLAB = [(-1.0, 1.0), (-1.0, 1.0), (0.0, 4.0)]


def klein_gordon_solution(p: Tensor) -> Tensor:
    x, y, t = p.split(1, 1)
    return (x + y) * torch.cos(2 * t) + x * y * torch.sin(2 * t)


def klein_gordon(net: Function) -> Terms:
    def equation(p: Tensor) -> Tensor:
        u, exact = net(p), klein_gordon_solution(p.detach())
        u_xx, u_yy, u_tt = (
            derivatives(each, p)[axis] for axis, each in enumerate(derivatives(u, p))
        )
        return u_tt - u_xx - u_yy + u**2 - (exact**2 - 4 * exact)

    def initial(p: Tensor) -> list[Tensor]:
        difference = net(p) - klein_gordon_solution(p)
        return [difference, derivatives(difference, p)[2]]

    return {
        "equation": (equation, SLAB),
        "initial": (initial, [*SLAB[:2], (0, 0)]),
        **sides(misfit(net, klein_gordon_solution), SLAB, "xy"),
    }


WAKE, REYNOLDS = [(-0.5, 1.0), (-0.5, 1.5)], 40


def kovasznay_solution(p: Tensor) -> Tensor:
    rate = REYNOLDS / 2 - math.hypot(REYNOLDS / 2, 2 * PI)
    decay, phase = torch.exp(rate * p[:, :1]), 2 * PI * p[:, 1:]
    velocity = [1 - decay * phase.cos(), rate / (2 * PI) * decay * phase.sin()]
    return torch.cat([*velocity, (1 - decay**2) / 2], 1)


def kovasznay(net: Function) -> Terms:
    def navier_stokes(p: Tensor) -> list[Tensor]:
        u, v, pressure = net(p).split(1, 1)
        slopes, momentum = [derivatives(u, p), derivatives(v, p)], []
        for (w_x, w_y), push in zip(slopes, derivatives(pressure, p), strict=True):
            friction = (derivatives(w_x, p)[0] + derivatives(w_y, p)[1]) / REYNOLDS
            momentum.append(u * w_x + v * w_y + push - friction)
        return [*momentum, slopes[0][0] + slopes[1][1]]

    error = misfit(net, kovasznay_solution)
    return {
        "equation": (navier_stokes, WAKE),
        **sides(lambda p: error(p)[:, :2], WAKE, "xy"),
        "pressure": (lambda p: error(p)[:, 2], [(1, 1), WAKE[1]]),
    }


def plume_solution(p: Tensor) -> Tensor:
    """A Gaussian that drifts at a speed of 1, and spreads with a diffusivity of 0.02."""
    x, t = p.split(1, 1)
    variance = 0.01 + 0.04 * t
    return (0.01 / variance).sqrt() * torch.exp(-((x + 0.5 - t) ** 2) / (2 * variance))


def noisy_plume(net: Function, coefficients: Tensor) -> Terms:
    """The speed, the diffusivity and the start are unknown. 200 readings have a noise of 0.01."""
    places = (torch.rand(200, 2) * torch.tensor([3, 1]) - torch.tensor([1.5, 0])).to(coefficients)
    readings = plume_solution(places) + 0.01 * torch.randn(200, 1).to(coefficients)

    def equation(p: Tensor) -> Tensor:
        u_x, u_t = derivatives(net(p), p)
        speed, log_diffusivity = coefficients
        return u_t + speed * u_x - log_diffusivity.exp() * derivatives(u_x, p)[0]

    return {
        "equation": (equation, [(-1.5, 1.5), (0, 1)]),
        "readings": lambda: net(places) - readings,
        **sides(misfit(net, plume_solution), [(-1.5, 1.5), (0, 1)], "x"),
    }


def fisher_solution(p: Tensor) -> Tensor:
    return (1 + torch.exp(p[:, :1] - 5 * p[:, 1:])) ** -2


def fisher(net: Function) -> Terms:
    def equation(p: Tensor) -> Tensor:
        u = net(p)
        u_x, u_t = derivatives(u, p)
        return u_t - derivatives(u_x, p)[0] - 6 * u * (1 - u)

    error = misfit(net, fisher_solution)
    return {
        "equation": (equation, [(-4, 6), (0, 1)]),
        "initial": (error, [(-4, 6), (0, 0)]),
        **sides(error, [(-4, 6), (0, 1)], "x"),
    }


def liouville_solution(p: Tensor) -> Tensor:
    return torch.log(8 / (1 + p.square().sum(1, keepdim=True)) ** 2)


def liouville(net: Function) -> Terms:
    def equation(p: Tensor) -> Tensor:
        u = net(p)
        u_x, u_y = derivatives(u, p)
        return derivatives(u_x, p)[0] + derivatives(u_y, p)[1] + u.exp()

    error = misfit(net, liouville_solution)
    return {"equation": (equation, [(0, 2)] * 2), **sides(error, [(0, 2)] * 2, "xy")}


DAY, DIFFUSIVITY, MEAN = 86_400.0, 5e-7, 285.0  # in s, m^2/s and K
GROUND = [(0.0, 0.5), (0.0, 2 * DAY)]


def soil_solution(p: Tensor) -> Tensor:
    """The daily swing of 10 K fades and lags with depth."""
    depth, phase = p[:, :1] * math.sqrt(PI / DAY / DIFFUSIVITY), 2 * PI / DAY * p[:, 1:]
    return MEAN + 10 * torch.exp(-depth) * torch.sin(phase - depth)


def soil(net: Function) -> Terms:
    def equation(p: Tensor) -> Tensor:
        T_x, T_t = derivatives(net(p), p)
        return T_t - DIFFUSIVITY * derivatives(T_x, p)[0]

    error = misfit(net, soil_solution)
    return {
        "equation": (equation, GROUND),
        "initial": (error, [GROUND[0], (0, 0)]),
        **sides(error, GROUND, "x"),
    }


_UNIT = [(0.0, 1.0)] * 2
# The rules and constants of ``collocation`` were chosen on these.
TUNED_ON = {
    "burgers": Equation(burgers, burgers_reference),
    "allen-cahn": Equation(allen_cahn, allen_cahn_reference),
    "two-wave": Equation(two_wave, on_grid(two_wave_solution, _UNIT)),
    "convection": Equation(convection, on_grid(convection_solution, [(0, 2 * PI), (0, 1)])),
    "kdv": Equation(kdv, kdv_reference),
    "helmholtz": Equation(helmholtz, on_grid(helmholtz_solution, [(-1, 1)] * 2)),
    "loud-heat": Equation(loud_heat, on_grid(heat_solution, _UNIT)),
}
HELD_OUT = {
    "klein-gordon": Equation(klein_gordon, on_grid(klein_gordon_solution, SLAB), inputs=3),
    "kovasznay": Equation(kovasznay, on_grid(kovasznay_solution, WAKE), outputs=3),
    "noisy-plume": Equation(
        noisy_plume, on_grid(plume_solution, [(-1.5, 1.5), (0, 1)]), coefficients=[0.0, -2.0]
    ),
    "fisher": Equation(fisher, on_grid(fisher_solution, [(-4, 6), (0, 1)])),
    "liouville": Equation(liouville, on_grid(liouville_solution, [(0, 2)] * 2)),
    "soil": Equation(
        soil, on_grid(soil_solution, GROUND), ranges=(GROUND, [(275, 295)]), baseline=MEAN
    ),
}
EQUATIONS = TUNED_ON | HELD_OUT
LOGISTIC_GROWTH = Equation(logistic_growth, on_grid(growth_solution, [(0, 2 * PI), (0, 1)]))
