"""Sums of small terms: Partitioned and the sparse secant update beside the other methods."""

import time
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import torch
from torch import Tensor

from benchmarks.harness import report
from examples import minimal_surface
from torch_lbfgs import LBFGS, LSR1, NewtonCG, Partitioned, TrustRegion


@dataclass
class Energy:
    fixed: Tensor
    start: Tensor
    elements: Tensor  # indices into fixed, then start
    terms: Callable[[Tensor], Tensor]


def springs(n: int, device: str, bed: float = 0.0) -> Energy:
    """A loaded chain of stiffening springs between two walls, perhaps on an elastic bed."""
    torch.manual_seed(0)
    stiffness = (1 + 9 * torch.rand(n + 1, dtype=torch.float64)).to(device)
    order = torch.cat([torch.tensor([0]), torch.arange(2, n + 2), torch.tensor([1])])
    return Energy(
        stiffness.new_tensor([0, 3]),
        stiffness.new_zeros(n),
        order.unfold(0, 2, 1).to(device),
        lambda z: stiffness * (z[:, 1] - z[:, 0]).cosh() + z[:, 0] / n + bed * (z[:, 0] - 1) ** 2,
    )


def surface(side: int, device: str) -> Energy:
    rim, inside, triangles, _ = minimal_surface.mesh(side)
    terms = partial(minimal_surface.areas, side=side)
    return Energy(rim.to(device), inside.to(device), triangles.to(device), terms)


def optimizers(energy: Energy) -> dict[str, Callable[..., Any]]:
    k, n = energy.elements.shape[1], len(energy.fixed) + len(energy.start)
    couples = energy.elements[:, torch.cartesian_prod(torch.arange(k), torch.arange(k))].view(-1, 2)
    pattern = torch.sparse_coo_tensor(
        couples.T.cpu(), torch.ones(len(couples)), (n, n), check_invariants=True
    )
    return {
        "Partitioned": partial(Partitioned, elements=energy.elements),
        "Partitioned sr1": partial(Partitioned, elements=energy.elements, update="sr1"),
        "Partitioned bfgs": partial(Partitioned, elements=energy.elements, update="bfgs"),
        "TrustRegion psb, pattern": partial(TrustRegion, update="psb", pattern=pattern),
        "LBFGS scalar": partial(LBFGS, history=10, scaling="scalar"),
        "LBFGS": partial(LBFGS, history=10),
        "LSR1": LSR1,
        "NewtonCG": NewtonCG,
    }


def solve(make: Callable[..., Any], energy: Energy, **limits: Any) -> tuple[Any, float]:
    x = energy.start.clone().requires_grad_()
    optimizer, start = make([energy.fixed, x]), time.perf_counter()

    def total() -> Tensor:
        return energy.terms(torch.cat([energy.fixed, x])[energy.elements]).sum()

    result = optimizer.minimize(
        energy.terms if isinstance(optimizer, Partitioned) else total, **limits
    )
    return result, time.perf_counter() - start


def main() -> None:
    parser = report.parser(__doc__)
    parser.add_argument(
        "--sizes", type=int, nargs="*", default=[10**4, 10**5, 10**6], help="elements"
    )
    args = parser.parse_args()
    report.print_machine(args.device)
    report.print_header("problem", "method", "calls", "Hessian products", "seconds")
    for name, energy in [
        ("springs", springs(1000, args.device)),
        ("surface", surface(64, args.device)),
    ]:
        for method, make in optimizers(energy).items():
            result, seconds = solve(make, energy, tolerance_grad=1e-7, max_eval=10_000)
            calls = result.n_eval if result.converged else f"fails at {result.n_eval}"
            report.print_row(name, method, calls, result.n_hvp or "", f"{seconds:.1f}")
    report.print_header("springs", "ms an iteration, over the first 10", "microseconds an element")
    for size in args.sizes:
        energy = springs(size, args.device, bed=0.1)  # which keeps the conditioning the same
        result, seconds = solve(partial(Partitioned, elements=energy.elements), energy, max_iter=10)
        each = seconds / result.n_iter
        report.print_row(f"{size:,}", f"{1e3 * each:.0f}", f"{1e6 * each / size:.2f}")


if __name__ == "__main__":
    main()
