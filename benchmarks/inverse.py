"""Coefficients and fields from noisy readings: ``solve`` beside SciPy on the exact model.

Distances are in SciPy's standard errors, from SciPy's answer, and the worst coefficient counts.
"""

import os
import time
from contextlib import redirect_stdout
from statistics import median
from typing import Any

import torch

from benchmarks.harness import report
from benchmarks.problems.inverse import INVERSE, Inverse, fin, rate, rate_field, thermocouples
from torch_lbfgs import LBFGS, SolveResult, collocation, solve


def timed(model: Any, terms: dict[str, Any], **options: Any) -> tuple[SolveResult, float]:
    start = time.process_time()
    return solve(model, terms, **options), time.process_time() - start


def distance(problem: Inverse, found: torch.Tensor) -> float:
    values, errors = problem.by_scipy(is_noise_known=False)
    return float(((found.detach() - values) / errors).abs().max())


def print_coefficients(names: list[str], seeds: int) -> None:
    columns = "distance", "standard error over SciPy's", "seconds", "converged", "SciPy's seconds"
    report.print_header("problem", *columns, "LBFGS's distance")
    for name in names:
        rows = []
        for problem in map(INVERSE[name], range(seeds)):
            result, seconds = timed(problem.model, problem.terms)
            start, errors = time.process_time(), problem.by_scipy(is_noise_known=False)[1]
            peer, ratios = (
                time.process_time() - start,
                result.standard_error(problem.model.k) / errors,
            )
            own = distance(problem, problem.model.k), *map(float, ratios.aminmax())
            rows.append((*own, seconds, result.converged, peer))
        far, low, high, times, converged, peers = zip(*rows, strict=True)
        problem = INVERSE[name](0)
        closure = collocation(problem.model, problem.terms)
        LBFGS(problem.model.parameters()).minimize(
            closure, max_eval=10**7 // (10**4 + len(problem.readings))
        )
        report.print_row(
            *(name, f"{max(far):.3f}", f"{min(low):.3f} to {max(high):.3f}", f"{max(times):.0f}"),
            *(f"{sum(converged)} of {seeds}", f"{median(peers):.3f}"),
            f"{distance(problem, problem.model.k):.2f}",
        )


def print_coverage(seeds: int) -> None:
    report.print_header("noise", "the 95% interval holds the truth", "SciPy's does", "converged")
    for is_known in (True, False):
        rows = []
        for seed in range(seeds):
            problem = fin(seed, count=40, width=8)
            noise = {"readings": problem.noise} if is_known else None
            result, k = solve(problem.model, problem.terms, noise=noise), problem.model.k
            pairs = (k, result.standard_error(k)), problem.by_scipy(is_known)
            holds = (
                bool((value - problem.truth[0]).abs() < 1.96 * error) for value, error in pairs
            )
            rows.append((*holds, result.converged))
        shares = (f"{sum(each) / seeds:.1%}" for each in zip(*rows, strict=True))
        report.print_row("given" if is_known else "estimated", *shares)


def print_field(seeds: int) -> None:
    report.print_header("seed", "error", "within 3 standard errors", "seconds", "converged")
    x = torch.linspace(0, 1, 400, dtype=torch.float64)[:, None]
    for seed in range(seeds):
        model, terms = rate_field(seed)
        result, seconds = timed(model, terms)
        miss = (k := model.k(x)).detach() - rate(x)
        share = (miss.abs() < 3 * result.standard_error(k)).double().mean()
        error = miss.norm() / rate(x).norm()
        report.print_row(seed, f"{error:.3f}", f"{share:.0%}", f"{seconds:.0f}", result.converged)


def by_deepxde(problem: Inverse, weight: float) -> float:
    """Its own recipe of Adam and then L-BFGS, on the thermocouples with all scaled to about 1."""
    os.environ["DDE_BACKEND"] = "pytorch"
    import deepxde as dde

    dde.config.set_default_float("float64")
    dde.config.set_random_seed(0)
    dde.optimizers.set_LBFGS_options(maxiter=3000)
    spans = torch.tensor(problem.model.u.domain)[:, 1].numpy()
    unit = spans[0] ** 2 / spans[1]
    k, clock = dde.Variable(problem.model.k.item() / unit), dde.geometry.TimeDomain(0, 1)
    domain = dde.geometry.GeometryXTime(dde.geometry.Interval(0, 1), clock)

    def heat(p: Any, T: Any) -> Any:
        return dde.grad.jacobian(T, p, j=1) - k * dde.grad.hessian(T, p, i=0, j=0)

    def start(p: Any) -> Any:
        x = torch.pi * torch.tensor(p[:, :1])
        return (x.sin() + 0.3 * (2 * x).sin()).numpy()

    conditions = [
        dde.icbc.DirichletBC(domain, lambda p: 0, lambda p, on_boundary: on_boundary),
        dde.icbc.IC(domain, start, lambda p, at_start: at_start),
        dde.icbc.PointSetBC(problem.sensors.numpy() / spans, (problem.readings.numpy() - 300) / 50),
    ]
    data = dde.data.TimePDE(domain, heat, conditions, 512, 128, 128)
    model = dde.Model(data, dde.nn.FNN([2, 32, 32, 1], "tanh", "Glorot normal"))
    options = {"loss_weights": [1, 1, 1, weight], "external_trainable_variables": k, "verbose": 0}
    model.compile("adam", lr=1e-3, **options)
    model.train(iterations=5000, verbose=0)
    model.compile("L-BFGS", **options)
    model.train(verbose=0)
    return float(k.item() * unit)


def print_deepxde() -> None:
    report.print_header("the readings' weight in DeepXDE", "distance", "seconds")
    for weight in (1, 0.1, 0.01):
        problem, start = thermocouples(0), time.process_time()
        with redirect_stdout(None):
            found = torch.tensor(by_deepxde(problem, weight))
        seconds = time.process_time() - start
        report.print_row(weight, f"{distance(problem, found):.2f}", f"{seconds:.0f}")


def main() -> None:
    parser = report.parser(__doc__)
    parser.add_argument("group", choices=["coefficients", "coverage", "field", "deepxde"])
    parser.add_argument("--problems", nargs="+", choices=INVERSE, default=list(INVERSE))
    parser.add_argument("--seeds", type=int, default=5)
    args = parser.parse_args()
    report.print_machine("cpu")
    if args.group == "coefficients":
        print_coefficients(args.problems, args.seeds)
    elif args.group == "deepxde":
        print_deepxde()
    else:
        (print_coverage if args.group == "coverage" else print_field)(args.seeds)


if __name__ == "__main__":
    main()
