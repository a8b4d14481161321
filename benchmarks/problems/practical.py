"""Problems that people bring, each with a reference that uses no network.

Every network is the README's: two tanh layers of 32, in float64, in a ``Field``.
"""

import math
from collections.abc import Callable, Sequence
from functools import cache
from typing import Any, NamedTuple

import numpy as np
import torch
from scipy import sparse, special
from scipy.sparse.linalg import spsolve
from torch import Tensor, nn

from torch_lbfgs import Field, derivatives

F64 = torch.float64
Box = Sequence[tuple[float, float]]
Function = Callable[[Tensor], Tensor]
Sampler = Callable[[int], Tensor]


class Known(NamedTuple):
    """A model, its terms, and its true values at some points, which vary about a ``baseline``."""

    model: nn.Module
    terms: dict
    points: Tensor
    truth: Tensor
    baseline: float = 0.0

    def error(self) -> float:
        """The relative L2 error."""
        miss, truth = self._miss_and_truth()
        return float(miss.norm() / (truth - self.baseline).norm())

    def worst_error(self) -> float:
        """By the measure of ``solve``."""
        miss, truth = self._miss_and_truth()
        return float((miss.square().mean(0).sqrt() / truth.std(0)).max())

    @torch.no_grad()
    def _miss_and_truth(self) -> tuple[Tensor, Tensor]:
        found = self.model(self.points.to(next(self.model.parameters()))).cpu()
        return found - self.truth.view_as(found), self.truth.view_as(found)


class Parts(nn.Module):
    """Networks that are trained together. Calling it gives ``judged(points)``."""

    def __init__(self, judged: Function, **parts: nn.Module) -> None:
        super().__init__()
        self.judged = lambda p: judged(p)
        for name, part in parts.items():
            setattr(self, name, part)

    def forward(self, p: Tensor) -> Tensor:
        return self.judged(p)


def field(domain: Box, outputs: Box, width: int = 32) -> Field:
    layers = nn.Linear(len(domain), width), nn.Tanh(), nn.Linear(width, width), nn.Tanh()
    return Field(nn.Sequential(*layers, nn.Linear(width, len(outputs))), domain, outputs).double()


def gradient(u: Tensor, p: Tensor) -> Tensor:
    return torch.cat(derivatives(u, p), 1)


def laplacian(u: Tensor, p: Tensor) -> Any:
    return sum(derivatives(d, p)[i] for i, d in enumerate(derivatives(u, p)))


def uniform(n: int, box: Box, generator: torch.Generator | None = None) -> Tensor:
    low, high = torch.tensor(box, dtype=F64).T
    return low + (high - low) * torch.rand(n, len(box), dtype=F64, generator=generator)


def within(box: Box, keep: Function) -> Sampler:
    """A sampler of the part of a box where ``keep`` holds, which must be over a tenth of it."""
    return lambda n: (p := uniform(12 * n + 200, box))[keep(p)][:n]


def sphere(radius: float, dimensions: int) -> Sampler:
    return lambda n: radius * nn.functional.normalize(torch.randn(n, dimensions, dtype=F64))


def probes(box: Box, n: int = 20_000) -> Tensor:
    return uniform(n, box, torch.Generator().manual_seed(12345))


def plate_with_hole(seed: int) -> Known:
    """Kirsch's steel plate under 100 MPa, in SI units: a quarter, with symmetry and tractions."""
    torch.manual_seed(seed)
    a, side, E, nu, load = 0.01, 0.04, 200e9, 0.3, 100e6
    box, mu, kappa = [(0, side)] * 2, E / (2 + 2 * nu), (3 - nu) / (1 + nu)
    u = field(box, [(0, 3e-5), (-1e-5, 0)])

    def exact(p: Tensor) -> Tensor:
        r, t = p.norm(dim=1, keepdim=True) / a, torch.atan2(p[:, 1:], p[:, :1])
        third = 2 / r - 2 / r**3
        x = (r + 2 / r) * (kappa + 1) * t.cos() + third * (3 * t).cos()
        y = (r * (kappa - 3) + 2 / r * (1 - kappa)) * t.sin() + third * (3 * t).sin()
        return load * a / (8 * mu) * torch.cat([x, y], 1)

    def stress(f: Function, p: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        (ux, vx), (uy, vy) = (d.split(1, 1) for d in derivatives(f(p), p))
        stiff = E / (1 - nu**2)
        return stiff * (ux + nu * vy), stiff * (vy + nu * ux), mu * (uy + vx)

    def balance(p: Tensor) -> list[Tensor]:
        xx, yy, xy = (derivatives(s, p) for s in stress(u, p))
        return [xx[0] + xy[1], xy[0] + yy[1]]

    def traction(f: Function, p: Tensor, nx: Any, ny: Any) -> list[Tensor]:
        xx, yy, xy = stress(f, p)
        return [xx * nx + xy * ny, xy * nx + yy * ny]

    def pulled(*n: int) -> Callable[[Tensor], list[Tensor]]:
        return lambda p: [
            s - t.detach() for s, t in zip(traction(u, p, *n), traction(exact, p, *n), strict=True)
        ]

    def solid(p: Tensor) -> Tensor:
        return p.norm(dim=1) > a

    terms = {
        "balance": (balance, within(box, solid)),
        "hole": (lambda p: traction(u, p, *(p / a).split(1, 1)), lambda n: sphere(a, 2)(n).abs()),
        "left": (lambda p: [u(p)[:, :1], stress(u, p)[2]], [(0, 0), (a, side)]),
        "bottom": (lambda p: [u(p)[:, 1:], stress(u, p)[2]], [(a, side), (0, 0)]),
        "right": (pulled(1, 0), [(side, side), (0, side)]),
        "top": (pulled(0, 1), [(0, side), (side, side)]),
    }
    p = (p := probes(box))[solid(p)]
    return Known(u, terms, p, exact(p))


@cache
def _l_shape_reference(cells: int = 64) -> tuple[Tensor, Tensor]:
    """Five-point differences on two grids, extrapolated with the corner's order of 4/3."""

    def solve(n: int) -> tuple[Any, Any, Any]:
        x = np.linspace(-1, 1, 2 * n + 1)[1:-1]
        X, Y = np.meshgrid(x, x, indexing="ij")
        inside = ~((X > -1e-9) & (Y > -1e-9))
        D = sparse.diags([-1.0, 2.0, -1.0], [-1, 0, 1], shape=(len(x),) * 2) * n**2
        A = sparse.kronsum(D, D).tocsr()[inside.ravel()][:, inside.ravel()]
        u = np.zeros_like(X)
        u[inside] = spsolve(A.tocsc(), np.ones(inside.sum()))
        return np.stack([X, Y], -1), inside, u

    (points, inside, coarse), fine = solve(cells), solve(2 * cells)[2][1::2, 1::2]
    u = fine + (fine - coarse) / (2 ** (4 / 3) - 1)
    return torch.from_numpy(points[inside]), torch.from_numpy(u[inside])[:, None]


def l_shape(seed: int) -> Known:
    """-laplacian(u) = 1 on an L with u = 0 on its edge. The gradient is infinite at the corner."""
    torch.manual_seed(seed)
    box = [(-1, 1)] * 2
    u = field(box, [(0, 0.15)])
    corners = torch.tensor([[0, 0], [1, 0], [1, -1], [-1, -1], [-1, 1], [0, 1], [0, 0]], dtype=F64)

    def edge(n: int) -> Tensor:
        side = corners.diff(dim=0).norm(dim=1).multinomial(n, True)
        return torch.lerp(corners[side], corners[side + 1], torch.rand(n, 1, dtype=F64))

    terms = {
        "Poisson": (lambda p: laplacian(u(p), p) + 1, within(box, lambda p: p.amin(1) < 0)),
        "edge": (u, edge),
    }
    return Known(u, terms, *_l_shape_reference())


def inclusion_3d(seed: int) -> Known:
    """A ball that conducts 20 times better than the cube around it, in a uniform gradient."""
    torch.manual_seed(seed)
    a, ratio, box = 0.5, 20.0, [(-1, 1)] * 3
    inner, outer = field([(-a, a)] * 3, [(-0.1, 0.1)]), field(box, [(-1, 1)])

    def exact(p: Tensor) -> Tensor:
        r = p.norm(dim=1, keepdim=True).clamp(min=a)
        return p[:, :1] * (1 - (ratio - 1) / (ratio + 2) * (a / r) ** 3)

    def joint(p: Tensor) -> list[Tensor]:
        i, o = inner(p), outer(p)
        return [i - o, ((ratio * gradient(i, p) - gradient(o, p)) * p / a).sum(1, keepdim=True)]

    def walls(n: int) -> Tensor:
        sign = torch.randint(2, (n, 1)).double() * 2 - 1
        return uniform(n, box).scatter(1, torch.randint(3, (n, 1)), sign)

    def is_in(p: Tensor) -> Tensor:
        return p.norm(dim=1) < a

    terms = {
        "ball": (lambda p: laplacian(inner(p), p), within([(-a, a)] * 3, is_in)),
        "matrix": (lambda p: laplacian(outer(p), p), within(box, lambda p: ~is_in(p))),
        "joint": (joint, sphere(a, 3)),
        "walls": (lambda p: outer(p) - exact(p), walls),
    }
    model = Parts(lambda p: inner(p).where(is_in(p)[:, None], outer(p)), inner=inner, outer=outer)
    return Known(model, terms, p := probes(box), exact(p))


def boundary_layer(seed: int, eps: float = 1e-3) -> Known:
    """-eps u'' + u' = 1 with u = 0 at both ends: a layer of width eps at x = 1."""
    torch.manual_seed(seed)
    u = field([(0, 1)], [(0, 1)])

    def equation(x: Tensor) -> Tensor:
        (slope,) = derivatives(u(x), x)
        return slope - eps * derivatives(slope, x)[0] - 1

    terms = {"equation": (equation, [(0, 1)]), "inlet": (u, [(0, 0)]), "outlet": (u, [(1, 1)])}
    x = torch.linspace(0, 1, 20_001, dtype=F64)[:, None]
    truth = x - (((x - 1) / eps).exp() - math.exp(-1 / eps)) / (1 - math.exp(-1 / eps))
    return Known(u, terms, x, truth)


def scattering(seed: int, k: float = 20.0) -> Known:
    """A sound-hard cylinder of radius 0.25 in a plane wave, out to radius 1: six wavelengths.

    The outputs are the real and imaginary parts of the scattered wave. The outer edge has an
    impedance condition, and the reference is the Bessel series for that same condition.
    """
    torch.manual_seed(seed)
    a, box = 0.25, [(-1, 1)] * 2
    u = field(box, [(-1, 1)] * 2)

    def radial(w: Tensor, p: Tensor) -> Any:
        return sum(
            d * x
            for d, x in zip(
                derivatives(w, p), (p / p.norm(dim=1)[:, None]).split(1, 1), strict=True
            )
        )

    def hard(p: Tensor) -> Tensor:
        return radial(u(p) + torch.cat([(k * p[:, :1]).cos(), (k * p[:, :1]).sin()], 1), p)

    def absorbing(p: Tensor) -> Tensor:
        return radial(w := u(p), p) - k * torch.cat([-w[:, 1:], w[:, :1]], 1)

    def in_air(p: Tensor) -> Tensor:
        return (p.norm(dim=1) > a) & (p.norm(dim=1) < 1)

    terms = {
        "Helmholtz": (lambda p: laplacian(w := u(p), p) + k**2 * w, within(box, in_air)),
        "cylinder": (hard, sphere(a, 2)),
        "far": (absorbing, sphere(1, 2)),
    }
    p = (p := probes(box, 4000))[in_air(p)]
    r, t, wave = p.norm(dim=1).numpy(), torch.atan2(p[:, 1], p[:, 0]).numpy(), 0
    for m in range(int(k * a) + 16):
        far = [
            d(m, k) - 1j * f(m, k)
            for f, d in [(special.jv, special.jvp), (special.yv, special.yvp)]
        ]
        near = [special.jvp(m, k * a), special.yvp(m, k * a)]
        A, B = np.linalg.solve([near, far], [-(2 - (m == 0)) * 1j**m * near[0], 0])
        wave = wave + (A * special.jv(m, k * r) + B * special.yv(m, k * r)) * np.cos(m * t)
    return Known(u, terms, p, torch.view_as_real(torch.from_numpy(wave)))


PRACTICAL = {
    each.__name__: each
    for each in (plate_with_hole, boundary_layer, inclusion_3d, l_shape, scattering)
}
