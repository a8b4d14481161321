"""Coefficients and fields to be found from noisy readings, each with an exact model for SciPy."""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from scipy.integrate import solve_bvp, solve_ivp
from scipy.optimize import least_squares
from torch import Tensor, nn

from benchmarks.problems.practical import F64, Box, field, laplacian, uniform
from torch_lbfgs import Field, derivatives

Exact = Callable[[Any], Tensor]


class Inverse(NamedTuple):
    """The model has the Field ``u``, and the coefficients ``k``.

    Attributes:
        exact: The readings that some coefficients would give with no noise.
    """

    model: Any
    terms: dict[str, Any]
    noise: float
    exact: Exact
    sensors: Tensor
    readings: Tensor
    truth: Sequence[float]

    def by_scipy(self, is_noise_known: bool) -> tuple[Tensor, Tensor]:
        """Least squares on the exact model, from the truth: the values and the standard errors."""
        truth = np.array(self.truth)

        def misfit(ratios: np.ndarray) -> np.ndarray:
            return ((self.exact(ratios * truth) - self.readings) / self.noise).flatten().numpy()

        fit = least_squares(misfit, np.ones_like(truth), "3-point", xtol=1e-12, ftol=1e-12)
        variance = 1 if is_noise_known else 2 * fit.cost / (len(fit.fun) - len(truth))
        errors = np.sqrt(variance * np.linalg.inv(fit.jac.T @ fit.jac).diagonal())
        return torch.tensor(fit.x * truth), torch.tensor(errors * abs(truth))


def inverse(
    u: Field,
    truth: Sequence[float],
    terms: Callable[[Tensor], dict[str, Any]],
    sensors: Tensor,
    exact: Exact,
    noise: float,
) -> Inverse:
    """Each guess is three times too high or too low, by chance."""
    model = nn.Module()
    model.u, off = u, 3.0 ** (2 * torch.randint(2, (len(truth),)) - 1)
    model.k = k = nn.Parameter(torch.tensor(truth, dtype=F64) * off)
    readings = (clean := exact(truth)) + noise * torch.randn_like(clean)
    every = terms(k) | {"readings": lambda: u(sensors) - readings}
    return Inverse(model, every, noise, exact, sensors, readings, truth)


def thermocouples(seed: int, count: int | None = None) -> Inverse:
    """The diffusivity of a cooling steel bar, from three thermocouples or from scattered ones."""
    torch.manual_seed(seed)
    length, end = 0.1, 200.0
    T = field(box := [(0, length), (0, end)], [(300, 350)])

    def exact(p: Tensor, diffusivity: float) -> Tensor:
        x, t = math.pi / length * p[:, :1], diffusivity * (math.pi / length) ** 2 * p[:, 1:]
        return 300 + 50 * x.sin() * (-t).exp() + 15 * (2 * x).sin() * (-4 * t).exp()

    def terms(k: Tensor) -> dict[str, Any]:
        def heat(p: Tensor) -> Tensor:
            T_x, T_t = derivatives(T(p), p)
            return T_t - k[0] * derivatives(T_x, p)[0]

        return {
            "heat": (heat, box),
            "start": (lambda p: T(p) - exact(p, 0), [(0, length), (0, 0)]),
            "left": (lambda p: T(p) - 300, [(0, 0), (0, end)]),
            "right": (lambda p: T(p) - 300, [(length, length), (0, end)]),
        }

    places, times = (
        torch.arange(1, 4).double() * length / 4,
        torch.arange(1, 16).double() * end / 15,
    )
    sensors = uniform(count, box) if count else torch.cartesian_prod(places, times)
    return inverse(T, [1.2e-5], terms, sensors, lambda k: exact(sensors, k[0]), 1.0)


def plume(seed: int) -> Inverse:
    """The speed and the diffusivity of a Gaussian that drifts and spreads, from 200 readings."""
    torch.manual_seed(seed)
    box = [(-1.5, 1.5), (0, 1)]
    u, sensors = field(box, [(0, 1)]), uniform(200, box)

    def exact(p: Tensor, k: Any) -> Tensor:
        x, t = p.split(1, 1)
        variance = 0.01 + 2 * k[1] * t
        return (0.01 / variance).sqrt() * (-((x + 0.5 - k[0] * t) ** 2) / (2 * variance)).exp()

    def terms(k: Tensor) -> dict[str, Any]:
        def equation(p: Tensor) -> Tensor:
            u_x, u_t = derivatives(u(p), p)
            return u_t + k[0] * u_x - k[1] * derivatives(u_x, p)[0]

        faces = [box[0], (0, 0)], [(-1.5, -1.5), box[1]], [(1.5, 1.5), box[1]]
        given = {str(face): (lambda p: u(p) - exact(p, [1, 0.02]), face) for face in faces}
        return {"equation": (equation, box), **given}

    return inverse(u, [1.0, 0.02], terms, sensors, lambda k: exact(sensors, k), 0.01)


def predators(seed: int) -> Inverse:
    """Lotka and Volterra's four rates, from counts of both species over two cycles."""
    torch.manual_seed(seed)
    u, times = field([(0, 7)], [(0, 7), (0, 5)]), torch.linspace(0.2, 7, 35, dtype=F64)

    def rates(counts: Any, k: Any) -> list[Any]:
        x, y = counts
        return [k[0] * x - k[1] * x * y, k[2] * x * y - k[3] * y]

    def exact(k: Any) -> Tensor:
        options = {"t_eval": times.numpy(), "rtol": 1e-11, "atol": 1e-11}
        found = solve_ivp(lambda _, z: rates(z, k), (0, 7), [1, 1], "DOP853", **options)
        return torch.tensor(found.y.T)

    def terms(k: Tensor) -> dict[str, Any]:
        def equation(t: Tensor) -> Tensor:
            return derivatives(z := u(t), t)[0] - torch.cat(rates(z.split(1, 1), k), 1)

        return {"rates": (equation, [(0, 7)]), "start": (lambda t: u(t) - 1, [(0, 0)])}

    return inverse(u, [1.5, 1.0, 1.0, 3.0], terms, times[:, None], exact, 0.1)


def fin(seed: int, count: int = 5, width: int = 32) -> Inverse:
    """The heat transfer coefficient of an aluminium pin, in SI units, from a few sensors."""
    torch.manual_seed(seed)
    length, per_h = 0.05, 2 / (200 * 1e-3)
    T = field([(0, length)], [(300, 370)], width)
    sensors = torch.linspace(length / count, length, count, dtype=F64)[:, None]

    def exact(k: Any) -> Tensor:
        m = math.sqrt(per_h * k[0])
        return 300 + 70 * (m * (length - sensors)).cosh() / math.cosh(m * length)

    def terms(k: Tensor) -> dict[str, Any]:
        return {
            "fin": (lambda x: laplacian(v := T(x), x) - per_h * k[0] * (v - 300), [(0, length)]),
            "base": (lambda x: T(x) - 370, [(0, 0)]),
            "tip": (lambda x: derivatives(T(x), x)[0], [(length, length)]),
        }

    return inverse(T, [120.0], terms, sensors, exact, 0.5)


def membrane(seed: int) -> Inverse:
    """A diffusivity of 2e-10 square metres a second, in a membrane of 0.1 mm that empties."""
    torch.manual_seed(seed)
    depth, end = 1e-4, 10.0
    box: Box = [(0, depth), (0, end)]
    c, sensors = field(box, [(0, 4e-3)]), uniform(60, box)

    def exact(p: Tensor, k: float) -> Tensor:
        wave = math.pi / depth
        return 4e-3 * (wave * p[:, :1]).sin() * (-k * wave**2 * p[:, 1:]).exp()

    def terms(k: Tensor) -> dict[str, Any]:
        def diffusion(p: Tensor) -> Tensor:
            c_x, c_t = derivatives(c(p), p)
            return c_t - k[0] * derivatives(c_x, p)[0]

        faces = [box[0], (0, 0)], [(0, 0), box[1]], [(depth, depth), box[1]]
        given = {str(face): (lambda p: c(p) - exact(p, 0), face) for face in faces}
        return {"diffusion": (diffusion, box), **given}

    return inverse(c, [2e-10], terms, sensors, lambda k: exact(sensors, k[0]), 1e-4)


def rate(x: Tensor) -> Tensor:
    return 0.1 + (-0.5 * ((x - 0.5) / 0.15) ** 2).exp()


def rate_field(
    seed: int, true_rate: Callable[[Tensor], Tensor] = rate, width: int = 32
) -> tuple[Any, dict[str, Any]]:
    """The model and the terms for k(x) in 0.01 u'' - k u = sin(2 pi x). The noise is 0.02."""
    torch.manual_seed(seed)
    u, k = field([(0, 1)], [(-1.5, 1.5)], width), field([(0, 1)], [(0, 1)], width)

    def slopes(x: np.ndarray, y: np.ndarray) -> np.ndarray:
        source = true_rate(torch.tensor(x)).numpy() * y[0] + np.sin(2 * np.pi * x)
        return np.stack([y[1], 100 * source])

    def ends(a: np.ndarray, b: np.ndarray) -> np.ndarray:
        return np.array([a[0], b[0]])

    found = solve_bvp(slopes, ends, np.linspace(0, 1, 400), np.zeros((2, 400)), tol=1e-6)
    sensors = (torch.arange(40, dtype=F64)[:, None] + 0.5) / 40
    readings = torch.tensor(found.sol(sensors.numpy())[0]) + 0.02 * torch.randn_like(sensors)

    def equation(x: Tensor) -> Tensor:
        return 0.01 * laplacian(v := u(x), x) - k(x) * v - (2 * math.pi * x).sin()

    terms = {
        "equation": (equation, [(0, 1)]),
        "left": (u, [(0, 0)]),
        "right": (u, [(1, 1)]),
        "readings": lambda: u(sensors) - readings,
    }
    return nn.ModuleDict({"u": u, "k": k}), terms


INVERSE: dict[str, Callable[[int], Inverse]] = {
    "thermocouples": thermocouples,
    "plume": plume,
    "predators": predators,
    "membrane": membrane,
    "fin": fin,
    "100000-readings": lambda seed: thermocouples(seed, 100_000),
}
