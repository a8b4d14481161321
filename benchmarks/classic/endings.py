"""What ending costs on easy fits beside torch.optim.LBFGS, and how far float32 networks get."""

import itertools
import statistics
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.nn import functional

from benchmarks.harness import report
from benchmarks.problems import attempts
from benchmarks.problems.equations import EQUATIONS
from torch_lbfgs import LBFGS

Loss = Callable[[], Tensor]
Fit = tuple[list[Tensor], Loss]
SEEDS, CALLS = 3, 5000
CLASSES = (torch.optim.LBFGS, LBFGS)


class Run(NamedTuple):
    calls: int
    loss: float
    converged: bool


def regression(link: str, dtype: torch.dtype) -> Fit:
    x, w = torch.randn(500, 20, dtype=dtype), torch.zeros(20, dtype=dtype, requires_grad=True)
    z = x[:, :3].sum(1)
    labels, counts, values = z.sigmoid().bernoulli(), torch.poisson((z / 3).exp()), torch.normal(z)
    losses: dict[str, Loss] = {
        "logistic": lambda: functional.binary_cross_entropy_with_logits(x @ w, labels),
        "counts": lambda: functional.poisson_nll_loss(x @ w, counts),
        "linear": lambda: functional.mse_loss(x @ w, values),
        "summed": lambda: (x @ w - values).square().sum(),
        "exact": lambda: functional.mse_loss(x @ w, z),
    }
    return [w], losses[link]


def softmax(dtype: torch.dtype) -> Fit:
    x, head = torch.randn(500, 20, dtype=dtype), nn.Linear(20, 5, dtype=dtype)
    y = torch.normal(x[:, :5]).argmax(1)
    return list(head.parameters()), lambda: functional.cross_entropy(head(x), y)


def curve(dtype: torch.dtype) -> Fit:
    t, p = torch.linspace(0, 4, 60, dtype=dtype), torch.tensor([1, 1, 0], dtype=dtype)
    y = torch.normal(2.5 * torch.exp(-1.3 * t) + 0.5, 0.05)
    return [p.requires_grad_()], lambda: functional.mse_loss(p[0] * torch.exp(-p[1] * t) + p[2], y)


def separable(widths: list[int], dtype: torch.dtype) -> Fit:
    x = torch.randn(60, widths[0], dtype=dtype)
    layers = [nn.Linear(*pair, dtype=dtype) for pair in itertools.pairwise(widths)]
    net = nn.Sequential(*[part for layer in layers for part in (nn.Tanh(), layer)][1:])
    y = x[:, : widths[-1]].argmax(1)
    return list(net.parameters()), lambda: functional.cross_entropy(net(x), y)


FITS: dict[str, Callable[[torch.dtype], Fit]] = {
    **{k: partial(regression, k) for k in ("logistic", "counts", "linear", "summed", "exact")},
    "softmax": softmax,
    "curve": curve,
    "separable probe": partial(separable, [100, 5]),
    "separable network": partial(separable, [100, 16, 5]),
    "separable binary": partial(separable, [5, 2]),
}


def fit(optimizer_class: type[torch.optim.LBFGS], name: str, dtype: torch.dtype, seed: int) -> Run:
    """One long step, with each class's default tolerances."""
    torch.manual_seed(seed)
    params, loss = FITS[name](dtype)
    optimizer, calls = optimizer_class(params, max_iter=1000, line_search_fn="strong_wolfe"), 0

    def closure() -> Tensor:
        nonlocal calls
        calls += 1
        optimizer.zero_grad()
        (value := loss()).backward()
        return value

    optimizer.step(closure)
    result = getattr(optimizer, "result", None)
    return Run(calls, loss().item(), bool(result and result.converged))


def offset_fit(seed: int) -> tuple[nn.Module, Loss]:
    """Cancellation makes this loss far noisier than a few epsilons of itself."""
    torch.manual_seed(seed)
    net = nn.Sequential(nn.Linear(1, 16), nn.Tanh(), nn.Linear(16, 16), nn.Tanh(), nn.Linear(16, 1))
    x = torch.linspace(-1, 1, 300)[:, None]
    return net, lambda: functional.mse_loss(net(x) + 300, (9 * x).sin() + 300)


def in_float32(name: str, seed: int, device: str) -> list[object]:
    if name == "offset fit":
        net, loss = offset_fit(seed)
    else:
        problem = attempts.attempt(EQUATIONS[name], seed, device, dtype=torch.float32)
        net, loss = problem.net, attempts.plain_task(problem, 2048).closure
    result = LBFGS(net.parameters()).minimize(loss, max_eval=CALLS)
    error = "" if name == "offset fit" else f"{problem.error():.1e}"
    return [f"{result.loss:.1e}", error, result.n_eval, result.status.name, result.converged]


def main() -> None:
    parser = report.parser(__doc__)
    parser.add_argument("--networks", nargs="*", default=["convection", "kovasznay", "offset fit"])
    args = parser.parse_args()
    report.print_machine(args.device)
    dtypes = torch.float32, torch.float64
    report.print_header(
        "fit", *(f"{who}, {d}".replace("torch.", "") for d in dtypes for who in ("torch", "LBFGS"))
    )
    for name in FITS:
        runs = ([fit(c, name, d, s) for s in range(SEEDS)] for d in dtypes for c in CLASSES)
        report.print_row(name, *(round(statistics.mean(r.calls for r in each)) for each in runs))
    report.print_header("network", "seed", "loss", "error", "calls", "status", "converged")
    for name, seed in itertools.product(args.networks, range(SEEDS)):
        report.print_row(name, seed, *in_float32(name, seed, args.device))
