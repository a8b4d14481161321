"""Run random scripts on torch.optim.LBFGS and on LBFGS, and list those that get worse.

A script is a problem, a dtype, torch's options and a number of steps, all drawn from a seed. Only
the class differs between its two runs. One on mini-batches is judged on held-out rows.
"""

import math
import random
import warnings
from collections import Counter
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from benchmarks.harness import report
from benchmarks.problems.script_problems import KINDS
from torch_lbfgs import LBFGS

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
WORSE = ("raises", "warns", "higher", "wasteful")


@dataclass(frozen=True)
class Script:
    seed: int
    kind: str
    dtype: torch.dtype
    steps: int
    set_to_none: bool
    options: dict[str, Any]


@dataclass(frozen=True)
class Outcome:
    problem: str
    start: float
    end: float
    calls: int
    warnings: list[str]


def draw(seed: int) -> Script:
    choose = (chance := random.Random(seed)).choice
    return Script(
        seed,
        list(KINDS)[seed % len(KINDS)],
        choose([torch.float32, torch.float64]),
        choose([1, 3, 10, 25]),
        choose([True, False]),
        {name: choose(values) for name, values in OPTIONS.items() if chance.random() < 0.5},
    )


def run(script: Script, optimizer_class: type[torch.optim.LBFGS]) -> Outcome:
    torch.manual_seed(script.seed)
    problem = KINDS[script.kind](random.Random(f"problem {script.seed}").choice, script.dtype)
    optimizer, calls = optimizer_class(problem.params, **script.options), 0

    def closure() -> Tensor:
        nonlocal calls
        calls += 1
        optimizer.zero_grad(script.set_to_none)
        (value := loss()).backward()
        return value

    start = problem.score()
    with warnings.catch_warnings(record=True) as seen:
        warnings.simplefilter("always", RuntimeWarning)
        for _ in range(script.steps):
            loss = problem.next_loss()
            optimizer.step(closure)
    said = [str(each.message)[:40] for each in seen if each.category is RuntimeWarning]
    return Outcome(problem.name, start, problem.score(), calls, said)


def compare(script: Script) -> tuple[str, Outcome | None, Outcome | Exception | None]:
    """Return a verdict, torch's outcome and ours."""
    errors = (ArithmeticError, IndexError, RuntimeError, TypeError, ValueError)
    try:
        theirs = run(script, torch.optim.LBFGS)
    except errors:
        return "torch fails", None, None
    if not math.isfinite(theirs.end):
        return "torch fails", theirs, None
    try:
        ours = run(script, LBFGS)
    except errors as error:
        return "raises", theirs, error

    def clearly_above(high: Outcome, low: Outcome) -> bool:
        return not high.end <= low.end + 0.5 * abs(low.end) + 0.02 * abs(low.start)

    # torch cannot move on one call a step either, and only we say so.
    if [text for text in ours.warnings if "max_eval allows" not in text]:
        return "warns", theirs, ours
    if clearly_above(ours, theirs):
        return "higher", theirs, ours
    if ours.calls > 2 * theirs.calls + 50 and ours.end > theirs.end - 0.01 * abs(theirs.end) - 1e-9:
        return "wasteful", theirs, ours
    return "lower" if clearly_above(theirs, ours) else "level", theirs, ours


def main() -> None:
    parser = report.parser(__doc__)
    parser.add_argument("--seeds", type=int, nargs=2, default=[0, 700], metavar=("FROM", "TO"))
    args = parser.parse_args()
    torch.set_default_device(args.device)
    report.print_machine(args.device)
    counts: Counter[tuple[str, str]] = Counter()
    for seed in range(*args.seeds):
        verdict, theirs, ours = compare(script := draw(seed))
        counts[script.kind, verdict] += 1
        if verdict in WORSE:
            print(f"{verdict}: {script}\n  torch {theirs}\n  ours  {ours}", flush=True)
    verdicts = ["torch fails", "lower", "level", *WORSE]
    report.print_table(
        ["kind", *verdicts],
        [[kind, *(counts[kind, verdict] for verdict in verdicts)] for kind in KINDS],
    )


if __name__ == "__main__":
    main()
