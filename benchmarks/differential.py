"""Run random scripts on torch.optim.LBFGS and on LBFGS, and list those that get worse.

A script is a model, a loss, a dtype, torch's options, full or mini-batches and a number of steps,
all drawn from a seed. Only the class differs between its two runs.
"""

import math
import random
import warnings
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional

from benchmarks import report
from torch_lbfgs import LBFGS

ROWS, FEATURES = 192, 6
MODELS: dict[str, Callable[[int], list[nn.Module]]] = {
    "linear": lambda out: [nn.Linear(FEATURES, out)],
    "lazy": lambda out: [nn.LazyLinear(out)],
    "tanh": lambda out: [nn.Linear(FEATURES, 12), nn.Tanh(), nn.Linear(12, out)],
    "relu": lambda out: [nn.Linear(FEATURES, 12), nn.ReLU(), nn.Linear(12, out)],
    "deep": lambda out: [
        *(nn.Linear(FEATURES, 8), nn.GELU(), nn.Linear(8, 8), nn.LayerNorm(8), nn.SiLU()),
        nn.Linear(8, out),
    ],
    "batch norm": lambda out: [
        *(nn.Linear(FEATURES, 8), nn.BatchNorm1d(8), nn.Softplus(), nn.Linear(8, out))
    ],
    "spectral norm": lambda out: [
        nn.utils.parametrizations.spectral_norm(nn.Linear(FEATURES, 8)),
        *(nn.Tanh(), nn.Linear(8, out)),
    ],
}
LOSSES: dict[str, Callable[[Tensor, Tensor], Tensor]] = {
    "squared": functional.mse_loss,
    "summed": lambda guess, target: (guess - target).square().sum(),
    "huber": functional.smooth_l1_loss,
    "absolute": functional.l1_loss,
    "cross-entropy": lambda guess, target: functional.cross_entropy(guess, target.argmax(1)),
}
# Each is left out half of the time.
OPTIONS: dict[str, list[Any]] = {
    "lr": [1, 0.8, 0.5, 0.1, 0.01],
    "max_iter": [1, 4, 10, 50],
    "max_eval": [3, 10, 25, 62.5, math.inf],
    "tolerance_grad": [-1, 0, 1e-9, 1e-5],
    "tolerance_change": [-1, 0, 1e-12, 1e-7],
    "history_size": [3, 10, 50, 100_000],
    "line_search_fn": [None, "strong_wolfe", "strong_wolfe"],
}


@dataclass(frozen=True)
class Script:
    seed: int
    model: str
    loss: str
    dtype: torch.dtype
    spread: float  # the features' scales span twice this many decades
    penalty: float
    batch: int
    steps: int
    set_to_none: bool
    options: dict[str, Any]


@dataclass(frozen=True)
class Outcome:
    start: float
    end: float  # like ``start``, on all the data
    calls: int


def draw(seed: int) -> Script:
    choose = (chance := random.Random(seed)).choice
    return Script(
        seed,
        choose(list(MODELS)),
        choose(list(LOSSES)),
        choose([torch.float32, torch.float64]),
        choose([0, 0, 1, 2]),
        choose([0, 1e-3]),
        choose([ROWS, ROWS, 64, 32]),
        choose([1, 3, 10, 25]),
        choose([True, False]),
        {name: choose(values) for name, values in OPTIONS.items() if chance.random() < 0.5},
    )


def run(script: Script, optimizer_class: type[torch.optim.LBFGS]) -> Outcome:
    torch.manual_seed(script.seed)
    plain = torch.randn(ROWS, FEATURES, dtype=script.dtype)
    mixed = plain @ torch.randn(FEATURES, 3, dtype=script.dtype) / 2
    targets = mixed + mixed.sin() + 0.3 * torch.randn_like(mixed)
    inputs = plain * torch.logspace(-script.spread, script.spread, FEATURES, dtype=script.dtype)
    model = nn.Sequential(*MODELS[script.model](3)).to(script.dtype)
    optimizer = optimizer_class(model.parameters(), **script.options)
    rows, calls = torch.arange(ROWS), 0

    def loss(rows: Tensor) -> Tensor:
        fit = LOSSES[script.loss](model(inputs[rows]), targets[rows])
        return fit + script.penalty * sum(param.square().sum() for param in model.parameters())

    def closure() -> Tensor:
        nonlocal calls
        calls += 1
        optimizer.zero_grad(script.set_to_none)
        (value := loss(rows)).backward()
        return value

    start = loss(rows).item()
    for _ in range(script.steps):
        if script.batch < ROWS:
            rows = torch.randperm(ROWS)[: script.batch]
        optimizer.step(closure)
    return Outcome(start, loss(torch.arange(ROWS)).item(), calls)


def compare(script: Script) -> tuple[str, Outcome | None, Outcome | None]:
    """Return a verdict, torch's outcome and ours. An exception in ours is not caught."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            theirs = run(script, torch.optim.LBFGS)
        except (ArithmeticError, IndexError, RuntimeError, TypeError):
            return "torch fails", None, None
        if not math.isfinite(theirs.end):
            return "torch fails", theirs, None
        ours = run(script, LBFGS)

    def clearly_above(high: Outcome, low: Outcome) -> bool:
        return not high.end <= 1.5 * low.end + 0.02 * low.start

    if clearly_above(ours, theirs):
        return "higher", theirs, ours
    if ours.calls > 3 * theirs.calls + 100 and ours.end > 0.99 * theirs.end:
        return "wasteful", theirs, ours
    return "lower" if clearly_above(theirs, ours) else "level", theirs, ours


def main() -> None:
    parser = report.parser(__doc__)
    parser.add_argument("--seeds", type=int, nargs=2, default=[0, 2000], metavar=("FROM", "TO"))
    args = parser.parse_args()
    torch.set_default_device(args.device)
    report.print_machine(args.device)
    counts: Counter[tuple[bool, str]] = Counter()
    for seed in range(*args.seeds):
        verdict, theirs, ours = compare(script := draw(seed))
        counts[script.batch == ROWS, verdict] += 1
        if verdict in ("higher", "wasteful"):
            print(f"{verdict}: {script}\n  torch {theirs}\n  ours  {ours}", flush=True)
    verdicts = ["torch fails", "lower", "level", "higher", "wasteful"]
    report.print_table(
        ["batches", *verdicts],
        [
            [name, *(counts[full, verdict] for verdict in verdicts)]
            for name, full in [("full", True), ("mini", False)]
        ],
    )


if __name__ == "__main__":
    main()
