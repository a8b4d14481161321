"""scimba's natural gradients and self-scaled Broyden, on three of the equations of ``solve``.

Each setting gets the same seconds and three layers of 20, and is credited with its lowest true
error at any time. This needs the ``scimba`` extra, which sets torch's default dtype on import.
"""

import math
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import torch
from torch import Tensor, func

from benchmarks.harness import report, solving
from benchmarks.problems import attempts
from benchmarks.problems.equations import EQUATIONS, helmholtz_solution, liouville_solution
from benchmarks.problems.task import relative_error
from examples.burgers import VISCOSITY

HIDDEN = 20, 20, 20
# Each has its operator on u, u_x, u_y, u_xx and u_yy, its source, and its values on the edge.
PROBLEMS: dict[str, tuple[Callable[..., Tensor], ...]] = {
    "helmholtz": (
        lambda u, x, y, xx, yy: xx + yy + u,
        lambda p: (1 - 17 * math.pi**2) * helmholtz_solution(p),
        helmholtz_solution,
    ),
    "liouville": (
        lambda u, x, y, xx, yy: xx + yy + u.exp(),
        lambda p: 0 * p[:, :1],
        liouville_solution,
    ),
    "burgers": (
        lambda u, x, t, xx, tt: t + u * x - VISCOSITY * xx,
        lambda p: 0 * p[:, :1],
        lambda p: -(math.pi * p[:, :1]).sin(),
    ),
}


def as_pde(name: str, space: Any) -> Any:
    from scimba_torch.physical_models.elliptic_pde.abstract_elliptic_pde import (
        StrongFormEllipticPDE,
    )

    operator, source, edge = PROBLEMS[name]

    def holds(normal: Tensor) -> Tensor:
        """Burgers' equation has no condition at its last time."""
        return (normal[..., 1:] < (0.5 if name == "burgers" else 2)).to(normal.dtype)

    class Problem(StrongFormEllipticPDE):
        def rhs(self, w: Any, x: Any, mu: Any) -> Tensor:
            return source(x.x.detach())

        def operator(self, w: Any, x: Any, mu: Any) -> Tensor:
            u_x, u_y = self.grad(u := w.get_components(), x)
            return operator(u, u_x, u_y, next(self.grad(u_x, x)), list(self.grad(u_y, x))[1])

        def bc_rhs(self, w: Any, x: Any, n: Any, mu: Any) -> Tensor:
            return holds(n.x) * edge(x.x.detach())

        def bc_operator(self, w: Any, x: Any, n: Any, mu: Any) -> Tensor:
            return holds(n.x) * w.get_components()

        def functional_operator(self, u: Any, x: Tensor, *rest: Any) -> Tensor:
            slopes, bends = func.jacrev(u)(x, *rest), func.jacrev(func.jacrev(u))(x, *rest)
            return operator(u(x, *rest), *slopes[0], *bends[0].diagonal())

        def functional_operator_bc(self, u: Any, x: Tensor, n: Tensor, *rest: Any) -> Tensor:
            return holds(n) * u(x, *rest)

    return Problem(space, linear=name == "helmholtz", residual_size=1, bc_residual_size=1)


def by_natural_gradient(name: str, points: int, **options: Any) -> Iterator[Callable[[], float]]:
    """Yield after every few steps what gives the error."""
    from scimba_torch.approximation_space.nn_space import NNxSpace
    from scimba_torch.domain.meshless_domain.domain_2d import Square2D
    from scimba_torch.integration.monte_carlo import DomainSampler, TensorizedSampler
    from scimba_torch.integration.monte_carlo_parameters import UniformParametricSampler
    from scimba_torch.neural_nets.coordinates_based_nets.mlp import GenericMLP
    from scimba_torch.numerical_solvers.elliptic_pde.pinns import NaturalGradientPinnsElliptic

    domain = Square2D(EQUATIONS[name].terms(torch.sin)["equation"][1], is_main_domain=True)
    sampler = TensorizedSampler([DomainSampler(domain), UniformParametricSampler([])])
    space = NNxSpace(1, 0, GenericMLP, domain, sampler, layer_sizes=list(HIDDEN))
    solver = NaturalGradientPinnsElliptic(as_pde(name, space), "weak", **options)
    grid, exact = EQUATIONS[name].reference()
    counts = {"n_collocation": points, "n_bc_collocation": points // 2}
    for is_first in [True] + [False] * 10**5:
        solver.solve_nnstep(is_first, epochs=5, silent=True, **counts)
        yield lambda: relative_error(space.network(grid).detach().view_as(exact), exact)


def by_broyden(name: str, points: int) -> Iterator[Callable[[], float]]:
    from scimba_torch.optimizers.ssbroyden import SSBroyden

    problem = attempts.attempt(EQUATIONS[name], 0, "cpu", HIDDEN)
    optimizer = SSBroyden(problem.params, tolerance_grad=1e-30, method="ssbroyden")
    closure = attempts.plain_task(problem, points).closure
    while True:
        for _ in range(50):
            optimizer.step(closure)
        yield problem.error


ADAPTIVE: dict[str, Any] = {"adaptive_matrix_regularization": True}
SETTINGS = {
    "energy": partial(by_natural_gradient, points=1000),
    "adaptive": partial(by_natural_gradient, points=1000, **ADAPTIVE),
    "adaptive, 3000 points": partial(by_natural_gradient, points=3000, **ADAPTIVE),
    "energy, less damped": partial(by_natural_gradient, points=1000, matrix_regularization=1e-8),
    "ANaGRAM": partial(by_natural_gradient, points=1000, ng_algo="ANaGRAM", svd_threshold=5e-2),
    "SSBroyden": partial(by_broyden, points=2048),
}


def lowest_error(steps: Iterator[Callable[[], float]], seconds: float) -> float:
    errors, spent = [], solving.stopwatch(seconds)
    for error in steps:
        errors.append(error())
        if spent() >= 1:
            break
    return min(errors)


def main() -> None:
    parser = report.parser(__doc__)
    parser.add_argument("--seconds", type=float, default=15)
    args = parser.parse_args()
    report.print_machine("cpu")
    report.print_header("problem", *SETTINGS)
    for name in PROBLEMS:
        torch.manual_seed(0)
        errors = [lowest_error(setting(name), args.seconds) for setting in SETTINGS.values()]
        report.print_row(name, *(f"{each:.1e}" for each in errors))


if __name__ == "__main__":
    main()
