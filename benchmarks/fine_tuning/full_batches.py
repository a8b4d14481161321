"""``validate`` on full batches: a linear probe over ten penalties, and polishing after Adam."""

import copy
import statistics
import time
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import torch
from sklearn.linear_model import LogisticRegressionCV
from sklearn.model_selection import PredefinedSplit
from torch import Tensor, nn
from torch.nn.functional import cross_entropy

from benchmarks.harness import report
from benchmarks.problems.pretrained import cached_features
from examples import fine_tune
from examples.burgers import network
from torch_lbfgs import LBFGS, full_batch

PENALTIES = np.logspace(0, -4.5, 10)
ADAM_STEPS, CALLS = 2000, 2000


def probe_by_ours(
    x: Tensor, y: Tensor, count: int, stops_early: bool
) -> Callable[[Tensor], Tensor]:
    head = nn.Linear(x.shape[1], 10)
    optimizer = LBFGS(head.parameters())
    for penalty in PENALTIES:
        optimizer.param_groups[0]["weight_decay"] = penalty
        result = optimizer.minimize(
            lambda: cross_entropy(head(x[:count]), y[:count]),
            validate=lambda: cross_entropy(head(x[count:]), y[count:]),
        )
        if stops_early and not result.best_iter:
            break
    return lambda rows: head(rows).softmax(1).detach()


def probe_by_sklearn(x: Tensor, y: Tensor, count: int, folds: int | None) -> Callable[..., Tensor]:
    """With no ``folds``, it gets our one split, and like us does not fit all the rows again."""
    split = PredefinedSplit([-1] * count + [0] * (len(y) - count))
    model = LogisticRegressionCV(
        Cs=1 / (count * PENALTIES), cv=folds or split, scoring="neg_log_loss", refit=bool(folds)
    )
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return model.fit(x.numpy(), y.numpy()).predict_proba


def print_probes(count: int) -> None:
    report.print_header("method", "held-out log-loss", "seconds", "ours over this")
    front, _ = fine_tune.pretrained(10, "head")
    x, y = cached_features("resnet", front, "fashion-mnist", 7000, 64)
    own, seconds = slice(count * 5 // 4), []
    fits: dict[str, Callable[..., Any]] = {
        "validate": partial(probe_by_ours, stops_early=True),
        "the same, through all ten": partial(probe_by_ours, stops_early=False),
        "LogisticRegressionCV, on our split": partial(probe_by_sklearn, folds=None),
        "the same, with five folds": partial(probe_by_sklearn, folds=5),
    }
    probe_by_ours(x[:50], y[:50], 40, True)  # the first call pays for torch's set-up
    for name, fit in fits.items():
        torch.manual_seed(0)
        start = time.process_time()
        predict = fit(x[own], y[own], count)
        seconds.append(time.process_time() - start)
        chances = torch.as_tensor(predict(x[5000:]))
        cells = f"{seconds[-1]:.2f}", f"{seconds[0] / seconds[-1]:.2f}"
        report.print_row(name, f"{nn.functional.nll_loss(chances.log(), y[5000:]):.3f}", *cells)


def surrogate(f: Callable[[Tensor], Tensor], x: Tensor) -> Tensor:
    return f(x)


def potential(f: Callable[[Tensor], Tensor], x: Tensor) -> Tensor:
    """The forces."""
    with torch.enable_grad():
        x = x.detach().requires_grad_()
        return -torch.autograd.grad(f(x).sum(), x, create_graph=True)[0]


def truth(x: Tensor) -> Tensor:
    a, b, c = x.split(1, 1)
    return (2 * a + b).sin() * (-c.square()).exp() + a * b * c + (3 * b).cos() / 2


def polish(output: Callable[..., Tensor], noise: float, seed: int) -> list[float]:
    """The relative errors after more Adam, after LBFGS alone, and after two kinds of validate."""
    net = network([3, 32, 32, 1], seed)
    x = torch.rand(2640, 3, dtype=torch.float64) * 2 - 1
    exact = output(truth, x).detach()
    y = exact + noise * exact.std() * torch.randn_like(exact)

    def loss(rows: slice) -> Tensor:
        return (output(net, x[rows]) - y[rows]).square().mean()

    def error() -> float:
        return float((output(net, x[640:]).detach() - exact[640:]).norm() / exact[640:].norm())

    def adam(lr: float) -> None:
        optimizer = torch.optim.Adam(net.parameters(), lr)
        schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, ADAM_STEPS)
        for _ in range(ADAM_STEPS):
            optimizer.zero_grad()
            loss(slice(512)).backward()
            optimizer.step()
            schedule.step()

    def ours(validates: bool, subsample: bool = False) -> None:
        chunks = [slice(at, at + 32) for at in range(0, 512, 32)]
        sampled = full_batch(net, loss, chunks, size=lambda _: 32, subsample=True)
        LBFGS(net.parameters()).minimize(
            sampled if subsample else lambda: loss(slice(512)),
            max_eval=CALLS // (8 if subsample else 1),
            validate=(lambda: loss(slice(512, 640))) if validates else None,
        )

    adam(1e-2)
    start, errors = copy.deepcopy(net.state_dict()), []
    for more in (
        lambda: adam(3e-3),
        lambda: ours(False),
        lambda: ours(True),
        lambda: ours(True, True),
    ):
        net.load_state_dict(start)
        more()
        errors.append(error())
    return errors


def print_polishing(seeds: int) -> None:
    names = "more Adam", "LBFGS alone", "validate", "and subsample=True", "worst over Adam's"
    report.print_header("model", "noise", *names)
    for output in (surrogate, potential):
        for noise in (0, 0.05, 0.2):
            rows = [polish(output, noise, seed) for seed in range(seeds)]
            means = (f"{statistics.geometric_mean(each):.2g}" for each in zip(*rows, strict=True))
            worst = max(row[2] / row[0] for row in rows)
            report.print_row(output.__name__, noise, *means, f"{worst:.2f}")


def main() -> None:
    parser = report.parser(__doc__)
    parser.add_argument("part", choices=["probe", "polish"])
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--examples", type=int, default=1000, help="for the probe; up to 4000")
    args = parser.parse_args()
    report.print_machine("cpu")
    print_probes(args.examples) if args.part == "probe" else print_polishing(args.seeds)
