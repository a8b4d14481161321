"""Initial-value problems over long times. Time is the last coordinate."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from math import inf, pi
from typing import Any

import numpy as np
import torch
from scipy.fft import dstn, idstn
from scipy.integrate import solve_ivp
from torch import Tensor, cos, nn, sin

from benchmarks.problems.practical import probes
from benchmarks.problems.task import relative_error
from examples.burgers import network
from torch_lbfgs import Field, derivatives

Box = Sequence[tuple[float, float]]


@dataclass
class Evolving:
    """A field, its terms, and the true solution at some points."""

    field: Field
    terms: dict[str, Any]
    points: Tensor
    truth: Tensor

    @torch.no_grad()
    def error(self, until: float = inf) -> float:
        kept = self.points[:, -1] <= until
        found = self.field(self.points[kept].to(next(self.field.parameters())))
        return relative_error(found.cpu().double(), self.truth[kept])


class OnCircle(nn.Module):
    """Makes a network periodic in its first input."""

    def __init__(self, harmonics: int) -> None:
        super().__init__()
        self.harmonics = harmonics

    def forward(self, q: Tensor) -> Tensor:
        angles = q[:, :1] * q.new_tensor([pi * (k + 1) for k in range(self.harmonics)])
        return torch.cat([cos(angles), sin(angles), q[:, 1:]], 1)


class OnPlate(nn.Module):
    """A network with the plate's symmetry: an odd function of sin(4 pi x), and 0 on the edges."""

    def __init__(self, seed: int) -> None:
        super().__init__()
        self.net = network([4, 32, 32, 32, 1], seed)

    def forward(self, q: Tensor) -> Tensor:
        x, y, t = q.split(1, 1)
        inside = (2 * sin(2 * pi * x)).tanh() * (4 * cos(pi * y / 2)).tanh()
        return inside * self.net(torch.cat([cos(4 * pi * x), 2 * y, cos(pi * y), t], 1))


def field(box: Box, seed: int, outputs: int = 1, harmonics: int = 0) -> Field:
    net = network([len(box) + max(2 * harmonics - 1, 0), 32, 32, 32, outputs], seed)
    return Field(net.insert(0, OnCircle(harmonics)) if harmonics else net, box)


def ode(
    rates: Callable[..., Sequence[Any]], start: list[float], end: float
) -> Callable[[int], Evolving]:
    """y' = rates(*y)."""

    def build(seed: int) -> Evolving:
        y, times = field([(0, end)], seed, len(start)), np.linspace(0, end, 1001)

        def equation(t: Tensor) -> list[Tensor]:
            now = y(t).unbind(1)
            return [
                derivatives(each, t)[0] - rate for each, rate in zip(now, rates(*now), strict=True)
            ]

        def on_numbers(_: float, values: np.ndarray) -> list[float]:
            return [float(rate) for rate in rates(*torch.tensor(values))]

        truth = solve_ivp(on_numbers, (0, end), start, "DOP853", times, rtol=1e-12, atol=1e-14).y
        terms = {
            "equation": (equation, [(0, end)]),
            "initial": (lambda t: list((y(t) - t.new_tensor(start)).unbind(1)), [(0, 0)]),
        }
        return Evolving(y, terms, torch.tensor(times[:, None]), torch.tensor(truth.T))

    return build


def grid(box: Box, places: int, times: int = 101) -> Tensor:
    x = torch.linspace(*box[0], places + 1, dtype=torch.float64)[:-1]
    return torch.cartesian_prod(x, torch.linspace(*box[1], times, dtype=torch.float64))


def evolve(v: np.ndarray, linear: np.ndarray, rest: Callable, end: float, steps: int) -> np.ndarray:
    """v' = linear v + rest(v, t), at 101 times that are so many steps apart.

    The method is Runge-Kutta's of fourth order, with an integrating factor for the stiff part.
    """
    h = end / 100 / steps
    half, frames = np.exp(linear * h / 2), [v]
    for times in h * np.arange(100 * steps).reshape(100, steps):
        for t in times:
            a = h * rest(v, t)
            b = h * rest(half * (v + a / 2), t + h / 2)
            c = h * rest(half * v + b / 2, t + h / 2)
            d = h * rest(half * (half * v + c), t + h)
            v = half**2 * (v + a / 6) + half * (b + c) / 3 + d / 6
        frames.append(v)
    return np.stack(frames)


def by_fourier(
    box: Box, start: Tensor, linear: Callable, nonlinear: Callable, steps: int
) -> Tensor:
    k = 2 * pi * np.fft.fftfreq(len(start), (box[0][1] - box[0][0]) / len(start))

    def rest(v: np.ndarray, _: float) -> np.ndarray:
        return nonlinear(np.fft.ifft(v).real, k)

    frames = evolve(np.fft.fft(start.numpy()), linear(k), rest, box[1][1], steps)
    return torch.tensor(np.fft.ifft(frames).real.T.reshape(-1, 1))


def periodic(
    box: Box,
    start: Callable,
    residual: Callable,
    order: int,
    truth: Callable,
    places: int = 128,
    harmonics: int = 1,
    is_scattered: bool = False,
) -> Callable[[int], Evolving]:
    """``residual`` takes u_t, u and its derivatives by x. ``truth`` takes the columns x and t."""

    def build(seed: int) -> Evolving:
        u, points = (
            field(box, seed, harmonics=harmonics),
            probes(box) if is_scattered else grid(box, places),
        )

        def equation(p: Tensor) -> Tensor:
            u_x, u_t = derivatives(value := u(p), p)
            by_x = [value, u_x]
            while len(by_x) <= order:
                by_x.append(derivatives(by_x[-1], p)[0])
            return residual(u_t, *by_x)

        terms = {
            "equation": (equation, box),
            "initial": (lambda p: u(p) - start(p[:, :1].detach()), [box[0], (0, 0)]),
        }
        return Evolving(u, terms, points, truth(*points.split(1, 1)))

    return build


def kuramoto(
    box: Box, start: Callable, a: float, b: float, c: float, places: int, harmonics: int = 1
) -> Callable:
    """u_t + a u u_x + b u_xx + c u_xxxx = 0."""

    def truth(x: Tensor, t: Tensor) -> Tensor:
        def advection(u: np.ndarray, k: np.ndarray) -> np.ndarray:
            return -0.5j * a * k * np.fft.fft(u * u)

        return by_fourier(box, start(x[t == 0]), lambda k: b * k**2 - c * k**4, advection, 200)

    def residual(u_t: Tensor, u: Tensor, *by_x: Tensor) -> Tensor:
        return u_t + a * u * by_x[0] + b * by_x[1] + c * by_x[3]

    return periodic(box, start, residual, 4, truth, places, harmonics)


def bump(x: Tensor) -> Tensor:
    return (-8 * (x - pi) ** 2 / pi**2).exp()


def two_modes(x: Tensor, t: Tensor) -> Tensor:
    return sin(x) * (-t).exp() + cos(3 * x) * (-9 * t).exp()


def kinked(x: Tensor) -> Tensor:
    return x * x * cos(pi * x)


def allen_cahn_truth(x: Tensor, t: Tensor) -> Tensor:
    """On 16 times as many points, since the kink at the ends converges slowly."""
    fine = torch.linspace(-1, 1, 16 * len(x[t == 0]) + 1, dtype=torch.float64)[:-1]
    u = by_fourier(
        _UNIT, kinked(fine), lambda k: -1e-4 * k * k, lambda u, k: np.fft.fft(5 * u - 5 * u**3), 5
    )
    return u.view(-1, 16, 101)[:, 0].reshape(-1, 1)


def string(seed: int) -> Evolving:
    """Second order in time, with fixed ends, over ten periods."""
    box = [(0.0, 1.0), (0.0, 10.0)]
    u, points = field(box, seed), grid(box, 64, 401)

    def truth(p: Tensor) -> Tensor:
        x, t = p.detach().split(1, 1)
        return sin(pi * x) * cos(2 * pi * t) + 0.3 * sin(2 * pi * x) * cos(4 * pi * t)

    def equation(p: Tensor) -> Tensor:
        u_x, u_t = derivatives(u(p), p)
        return derivatives(u_t, p)[1] - 4 * derivatives(u_x, p)[0]

    terms = {
        "equation": (equation, box),
        "left": (u, [(0, 0), box[1]]),
        "right": (u, [(1, 1), box[1]]),
        "shape": (lambda p: u(p) - truth(p), [box[0], (0, 0)]),
        "at rest": (lambda p: derivatives(u(p), p)[1], [box[0], (0, 0)]),
    }
    return Evolving(u, terms, points, truth(points))


def plate_start(x: Tensor, y: Tensor) -> Tensor:
    return sin(4 * pi * x) * sin(3 * pi * y)


def plate_heating(u: Tensor, x: Tensor, y: Tensor, t: Tensor) -> Tensor:
    return 5 * sin(u * u) * (1 + 2 * sin(pi * t / 4)) * sin(4 * pi * x) * sin(2 * pi * y)


def plate_truth(cells: int = 256, steps: int = 100, end: float = 100) -> Tensor:
    """A series of sines, by x, y and t on the inner points of a grid. The default is good to 1e-5.

    The solution is odd about every multiple of 1/4 in x, so only the first quarter is solved.
    """
    k = torch.arange(1, cells, dtype=torch.float64)
    x, y = torch.meshgrid(k[: cells // 4 - 1] / cells, k / cells, indexing="ij")
    decay = 1e-3 * pi**2 * ((4 * k[: len(x), None]) ** 2 + k**2).numpy()

    def rest(v: np.ndarray, t: float) -> np.ndarray:
        return dstn(plate_heating(torch.tensor(idstn(v, 1)), x, y, x.new_tensor(t)).numpy(), 1)

    frames = evolve(dstn(plate_start(x, y).numpy(), 1), -decay, rest, end, steps)
    quarter = torch.tensor(idstn(frames, 1, axes=(1, 2))).permute(1, 2, 0)
    zero = torch.zeros_like(quarter[:1])
    return torch.cat([zero, quarter, zero, -quarter.flip(0)] * 2)[1:]


def heated_plate(seed: int) -> Evolving:
    """PINNacle's Heat2D_LongTime."""
    box = [(0.0, 1.0), (0.0, 1.0), (0.0, 100.0)]
    u = Field(OnPlate(seed), box)

    def equation(p: Tensor) -> Tensor:
        u_x, u_y, u_t = derivatives(value := u(p), p)
        spreading = 1e-3 * (derivatives(u_x, p)[0] + derivatives(u_y, p)[1])
        return u_t - spreading - plate_heating(value, *p.detach().split(1, 1))

    def initial(p: Tensor) -> Tensor:
        return u(p) - plate_start(*p.detach().split(1, 1)[:2])

    terms = {"equation": (equation, box), "initial": (initial, [*box[:2], (0, 0)])}
    places, times = torch.arange(1, 64).double() / 64, torch.arange(101).double()
    points = torch.cartesian_prod(places, places, times)
    return Evolving(u, terms, points, plate_truth()[3::4, 3::4].reshape(-1, 1))


def chaos(end: float, harmonics: int) -> Callable[[int], Evolving]:
    rates = 100 / 16, 100 / 16**2, 100 / 16**4
    return kuramoto([_RING, (0, end)], lambda x: cos(x) * (1 + sin(x)), *rates, 256, harmonics)


_RING, _UNIT = (0.0, 2 * pi), [(-1.0, 1.0), (0.0, 1.0)]
ODES = {
    "predators": ode(lambda x, y: (1.5 * x - x * y, x * y - 3 * y), [1.0, 1.0], 10),
    "pendulum": ode(lambda a, w: (w, -9.81 * sin(a)), [2.5, 0.0], 10),
    "van-der-pol": ode(lambda x, v: (v, 2 * (1 - x * x) * v - x), [2.0, 0.0], 20),
    "lorenz": ode(
        lambda x, y, z: (10 * (y - x), x * (28 - z) - y, x * y - 8 / 3 * z), [-8.0, 7.0, 27.0], 3
    ),
    "epidemic": ode(
        lambda s, i, r: (-0.4 * s * i, 0.4 * s * i - 0.1 * i, 0.1 * i), [0.999, 0.001, 0.0], 160
    ),
    "spring": ode(lambda x, v: (v, -25 * x - 0.2 * v), [1.0, 0.0], 15),
}
PDES = {
    "fast-convection": periodic(
        [_RING, (0, 1)], sin, lambda u_t, u, u_x: u_t + 100 * u_x, 1, lambda x, t: sin(x - 100 * t)
    ),
    "heat": periodic(
        [_RING, (0, 5)],
        lambda x: two_modes(x, 0 * x),
        lambda u_t, *by_x: u_t - by_x[2],
        2,
        two_modes,
    ),
    "string": string,
    "allen-cahn": periodic(
        _UNIT,
        kinked,
        lambda u_t, u, _, u_xx: u_t - 1e-4 * u_xx - 5 * u + 5 * u**3,
        2,
        allen_cahn_truth,
        512,
    ),
    "reaction": periodic(
        [_RING, (0, 1)],
        bump,
        lambda u_t, u, _: u_t - 15 * u * (1 - u),
        1,
        lambda x, t: bump(x) / (bump(x) + (1 - bump(x)) * (-15 * t).exp()),
        is_scattered=True,  # a grid has a line on the start's kink, which then counts far too much
    ),
    "kuramoto": kuramoto(_UNIT, lambda x: -sin(pi * x), 5, 0.5, 0.005, 128),
    "chaos": chaos(0.4, 1),
}
# These take up to an hour each, in ``marching_long``.
LONG = {"chaos-whole": chaos(1.0, 8), "heated-plate": heated_plate}
EVOLVING: dict[str, Callable[[int], Evolving]] = ODES | PDES | LONG
