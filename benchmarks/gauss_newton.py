"""GaussNewton beside LBFGS in equal time, and its iteration beside other libraries'."""

import math
import statistics
import time
from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor, nn
from torch.func import functional_call, grad, vmap

from benchmarks.harness import report
from benchmarks.problems import evolving, workloads
from benchmarks.problems.attempts import on_fixed_points
from benchmarks.problems.equations import EQUATIONS, LOGISTIC_GROWTH
from benchmarks.problems.task import Task
from examples.burgers import network
from torch_lbfgs import LBFGS, GaussNewton, collocation

_on_square = partial(workloads.on_unit_square, width=24, points=2048)
PROBLEMS: dict[str, Callable[[int, str], Task]] = {
    "poisson": partial(_on_square, workloads.laplacian, workloads.waves(1, 2)),
    "absorption": partial(workloads.absorption, width=24, points=2048),
    "membrane": partial(workloads.membrane, width=24, points=2048),
    # No constant in GaussNewton was chosen on the rest.
    "logistic-growth": partial(on_fixed_points, LOGISTIC_GROWTH, width=24),
    "two-wave": partial(on_fixed_points, EQUATIONS["two-wave"], width=24),
    "convection": partial(on_fixed_points, EQUATIONS["convection"]),
}


def error_after(seconds: float, task: Task, gauss_newton: bool) -> float:
    assert task.residuals is not None
    task.closure()  # the first call pays for torch's set-up
    end = time.perf_counter() + seconds
    optimizer = (GaussNewton if gauss_newton else LBFGS)(task.params)
    closure = task.residuals if gauss_newton else task.closure
    optimizer.minimize(closure, callback=lambda _: time.perf_counter() > end)
    return task.score()


class Laplacian(nn.Module):
    """A network's Laplacian, rewritten with torch.func as the other libraries need it."""

    def __init__(self, net: nn.Module) -> None:
        super().__init__()
        self.net = net

    def forward(self, points: Tensor) -> Tensor:
        def second(point: Tensor, axis: int) -> Tensor:
            return grad(lambda p: grad(lambda q: self.net(q)[0])(p)[axis])(point)[axis]

        return vmap(lambda point: second(point, 0) + second(point, 1))(points)[:, None]


def time_iterations(device: str) -> None:
    import torch_levenberg_marquardt as peer

    points = torch.rand(2048, 2, dtype=torch.float64, device=device)
    x, y = (each.clone().requires_grad_() for each in points.T)
    source = (math.pi * points).sin().prod(1, keepdim=True)
    net, *others = (network([2, 24, 24, 24, 1], 0).to(device) for _ in range(3))
    ours, model = GaussNewton(net.parameters()), Laplacian(others[0])
    theirs = peer.training.LevenbergMarquardtModule(Laplacian(others[1]), solve_method="cholesky")

    def residuals() -> Tensor:
        return workloads.laplacian(net(torch.stack([x, y], 1)), x, y) - source

    def with_torch_func() -> None:
        params = {name: param.detach() for name, param in model.named_parameters()}
        row = grad(lambda own, point: functional_call(model, own, point[None])[0, 0])
        J = torch.cat(
            [each.flatten(1) for each in vmap(row, (None, 0))(params, points).values()], 1
        )
        matrix = J.T @ J
        matrix.diagonal().add_(1.0)
        torch.cholesky_solve(J.T @ (model(points).detach() - source), torch.linalg.cholesky(matrix))

    report.print_header("an iteration: 2048 points, 1297 parameters", "seconds")
    for name, iterate in {
        "GaussNewton": lambda: ours.minimize(residuals, max_iter=1),
        "torch-levenberg-marquardt": lambda: theirs.training_step(points, source),
        "torch.func Jacobian and one Cholesky solve": with_torch_func,
    }.items():
        times = []
        for _ in range(7):
            start = time.perf_counter()
            iterate()
            report.synchronize(points.device)
            times.append(time.perf_counter() - start)
        report.print_row(name, f"{statistics.median(times):.2f}")


def time_in_calls(device: str) -> None:
    """What an iteration costs on the vibrating string, where its matrix is the residuals'."""
    problem, ratios = evolving.string(0), []
    closure = collocation(field := problem.field.to(device), problem.terms)
    LBFGS(field.parameters()).minimize(closure, max_eval=100)
    optimizer = GaussNewton(field.parameters())
    for _ in range(5):
        start = time.perf_counter()
        _ = [closure().item() for _ in range(40)]
        middle = time.perf_counter()
        iterations = optimizer.minimize(closure, max_iter=4).n_iter
        ratios.append((time.perf_counter() - middle) / iterations / ((middle - start) / 40))
    report.print_header("an iteration: 2241 parameters", "closure calls")
    report.print_row("the string, from 1024 residuals", f"{statistics.median(ratios):.0f}")


def main() -> None:
    parser = report.parser(__doc__)
    parser.add_argument("--problems", nargs="*", choices=PROBLEMS, default=list(PROBLEMS))
    parser.add_argument("--seconds", type=float, default=60)
    args = parser.parse_args()
    report.print_machine(args.device)
    report.print_header("problem", "parameters", "LBFGS's error", "GaussNewton's", "times lower")
    for name in args.problems:
        tasks = [PROBLEMS[name](0, args.device) for _ in range(2)]
        first, second = map(partial(error_after, args.seconds), tasks, (False, True))
        size = sum(param.numel() for param in tasks[0].params)
        report.print_row(name, size, f"{first:.1e}", f"{second:.1e}", f"{first / second:.3g}")
    time_iterations(args.device)
    time_in_calls(args.device)


if __name__ == "__main__":
    main()
