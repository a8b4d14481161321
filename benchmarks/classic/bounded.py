"""Problems with bounds, beside SciPy's L-BFGS-B."""

import math
import time
from collections.abc import Callable
from dataclasses import replace

import scipy.optimize
import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d, pad, softplus

from benchmarks.classic import published
from benchmarks.classic.methods import BUDGET, ratio_to
from benchmarks.harness import report, runners
from benchmarks.harness.counting import Goal, count_calls
from benchmarks.problems import classic
from benchmarks.problems.classic import Problem
from torch_lbfgs import LBFGS


def boxed(problem: Problem, lower: float | Tensor, upper: float | Tensor) -> Problem:
    start = torch.tensor(problem.start, dtype=torch.float64)
    low, high = (torch.as_tensor(side).to(start).expand_as(start) for side in (lower, upper))
    return replace(problem, start=start.clamp(low, high).tolist(), bounds=(low, high))


def from_zero(
    loss: Callable[[Tensor], Tensor], n: int, lower: float | Tensor, upper: float | Tensor
) -> Problem:
    return boxed(Problem(loss, [0.0] * n), lower, upper)


def membrane(x: Tensor, force: float) -> Tensor:
    side = math.isqrt(len(x))
    u = pad(x.view(side, side), (1, 1, 1, 1))
    return (u.diff(dim=0).square().sum() + u.diff(dim=1).square().sum()) / 2 - force * x.mean()


def problems(device: str, seed: int) -> dict[str, Problem]:
    torch.manual_seed(seed)

    def normal(*shape: int) -> Tensor:
        return torch.randn(shape, dtype=torch.float64).to(device)

    def quadratic(n: int, condition: float) -> Problem:
        basis, b = torch.linalg.qr(normal(n, n))[0], normal(n)
        A = basis * condition ** torch.linspace(0, 1, n).to(b) @ basis.T
        return from_zero(lambda x: x @ A @ x / 2 - condition**0.5 * b @ x, n, -1, 1)

    def least_squares(A: Tensor, upper: float = math.inf) -> Problem:
        b = A @ normal(A.shape[1]).relu() + normal(len(A))
        return from_zero(lambda x: (A @ x - b).square().mean(), A.shape[1], 0, upper)

    def blur(x: Tensor) -> Tensor:
        return avg_pool2d(x.view(1, 32, 32), 5, 1, 2)

    t = torch.arange(1, 41, dtype=torch.float64) / 41
    edge = torch.minimum(t, 1 - t)
    distance = torch.minimum(edge[:, None], edge).flatten()
    bumps = torch.outer((9.2 * t).sin(), (9.3 * t).sin()).flatten()
    photo = blur((normal(1024) > 0).double()) + 0.01 * normal(1, 32, 32)
    features, target = normal(400, 60), normal(20, 15).abs()
    signs = (features @ normal(60)).sign()
    mgh, cute = classic.PROBLEMS, published.CUTE
    chain = Problem(
        lambda x: classic.rosenbrock(x.unfold(0, 2, 1).flatten()).square().sum(), [3.0] * 26
    )
    return {
        "torsion": from_zero(lambda x: membrane(x, 5), 1600, -distance, distance),
        "obstacle": from_zero(lambda x: membrane(x, 1), 1600, bumps**3, bumps**2 + 0.02),
        "quadratic, condition 1e2": quadratic(200, 1e2),
        "quadratic, condition 1e4": quadratic(200, 1e4),
        "NNLS, tall": least_squares(normal(300, 100)),
        "NNLS, square": least_squares(normal(150, 150), 1),
        "NNLS, positive": least_squares(normal(200, 80).abs()),
        "NNLS, badly scaled": least_squares(normal(200, 60) * normal(60).exp()),
        "deblurring": from_zero(
            lambda x: (blur(x) - photo).square().sum() + 1e-3 * x @ x, 1024, 0, 1
        ),
        "classifier": from_zero(lambda x: softplus(-signs * (features @ x)).mean(), 60, -0.5, 0.5),
        "factorisation": boxed(
            Problem(
                lambda x: (x[:60].view(20, 3) @ x[60:].view(3, 15) - target).square().sum(),
                normal(105).abs().tolist(),
            ),
            0,
            math.inf,
        ),
        "Rosenbrock": boxed(mgh["Rosenbrock"], -2, 0.5),
        "chained Rosenbrock": boxed(chain, torch.tensor([1.1, -100] * 13), 100),
        "Wood": boxed(mgh["Wood"], -10, 0.9),
        "Powell singular": boxed(mgh["extended Powell 100"], 0.1, 100),
        "Biggs": boxed(mgh["Biggs"], 0, 4),
        "Osborne 1": boxed(mgh["Osborne 1"], -1.2, 1.8),
        "Watson 9": boxed(mgh["Watson 9"], -1, 1),
        "Chebyquad": boxed(mgh["Chebyquad 8"], 0.1, 0.9),
        "penalty I": boxed(mgh["penalty I 100"], 0.05 + normal(100).cpu() / 20, 100),
        "Broyden tridiagonal": boxed(mgh["Broyden tridiagonal 100"], -0.65, 0),
        "TRIDIA": boxed(cute["TRIDIA"][0], 0.01, 2),
    }


def stationary(lower: Tensor, upper: Tensor) -> Goal:
    """SciPy's own measure of the projected gradient."""
    return lambda x, g: bool(((x - g).clamp(lower, upper) - x).abs().max() < 1e-6)


def contenders(lower: Tensor, upper: Tensor) -> dict[str, runners.Runner]:
    box = scipy.optimize.Bounds(lower.cpu().numpy(), upper.cpu().numpy())
    return {
        "SciPy": runners.scipy_lbfgs(bounds=box),
        "LBFGS": runners.ours(LBFGS, history=10, bounds=(lower, upper)),
        'LBFGS, "scalar"': runners.ours(LBFGS, history=10, bounds=(lower, upper), scaling="scalar"),
    }


def compare_calls(device: str, seed: int) -> None:
    rows = {}
    for name, problem in problems(device, seed).items():
        assert problem.bounds is not None
        sides = [side.to(device) for side in problem.bounds]
        rows[name] = {
            who: count_calls(runner, problem, stationary(*sides), BUDGET, device)
            for who, runner in contenders(*sides).items()
        }
    columns = {who: [row[who] for row in rows.values()] for who in rows["torsion"]}
    report.print_table(["problem", *columns], [(name, *row.values()) for name, row in rows.items()])
    ratios = [f"{ratio_to(columns['SciPy'], counts):.2f}" for counts in columns.values()]
    report.print_row("geometric mean of the ratio", *ratios)


def compare_time(n: int, device: str) -> None:
    """Smooth a noisy signal, keeping it above 0."""
    torch.manual_seed(0)
    wave = torch.arange(n, dtype=torch.float64).div(50).sin()
    signal = (wave - 0.4 + torch.randn_like(wave)).to(device)
    lower, upper = signal.new_zeros(()), signal.new_full((), math.inf)
    goal = stationary(lower, upper)
    report.print_header(f"n = {n:,}", "calls", "seconds", "bounds active")

    def timed(runner: runners.Runner) -> list[object]:
        x, calls = torch.ones_like(signal).requires_grad_(), 0
        start = time.perf_counter()

        def closure() -> Tensor:
            nonlocal calls, start
            calls += 1
            loss = (x - signal).square().sum() / 2 + 10 * x.diff().square().sum()
            (x.grad,) = torch.autograd.grad(loss, x)
            judging = time.perf_counter()
            done = goal(x.detach(), x.grad / 100)
            start += time.perf_counter() - judging  # the referee's time is nobody's
            if done:
                raise runners.Finished
            return loss.detach()

        runners.run_until_finished(runner, [x], closure, BUDGET)
        seconds = time.perf_counter() - start
        return [calls, f"{seconds:.1f}", f"{(x == 0).double().mean():.0%}"]

    for who, runner in contenders(lower, upper).items():
        report.print_row(who, *timed(runner))


def main() -> None:
    parser = report.parser(__doc__)
    parser.add_argument(
        "--n", type=int, default=10**6, help="size of the timed problem; 0 skips it"
    )
    parser.add_argument("--seed", type=int, default=0)
    args = parser.parse_args()
    report.print_machine(args.device)
    compare_calls(args.device, args.seed)
    if args.n:
        compare_time(args.n, args.device)
