"""Run random scripts on torch.optim.LBFGS and on LBFGS, and list those that get worse.

A script is a problem, a dtype, torch's options and a number of steps, all drawn from a seed. Only
the class differs between its two runs. The "scripts" are everyday fits, and one on mini-batches is
judged on held-out rows. The "models" are built at random, and most are trained for long enough to
end. Every network is also judged by what the user keeps of it. How far its running statistics lag
at the end is largely chance, so harm is also counted the other way round, and once they have
settled.
"""

import math
import random
import warnings
from collections import Counter
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from benchmarks.harness import report
from benchmarks.problems.script_problems import KINDS, Kept, random_model
from torch_lbfgs import LBFGS, Status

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
WORSE = ("raises", "harmed", "warns", "higher", "wasteful")
MODEL = "random model"
HARMS = ("torch harmed", "harmed when settled", "torch harmed when settled")
SETTLING_CALLS = 60  # after which BatchNorm's usual momentum has left 0.2% of its lag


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
    kept: Kept | None
    settled: Kept | None
    has_ended: bool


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


def draw_model(seed: int) -> Script:
    chance = random.Random(f"model {seed}")
    if chance.random() < 0.25:
        return replace(draw(seed), kind=MODEL)
    steps, max_iter = chance.choice([(1, 300), (3, 100), (15, 20)])
    dtype = chance.choice([*[torch.float32] * 4, torch.float64])
    options = {"max_iter": max_iter, "line_search_fn": "strong_wolfe"}
    return Script(seed, MODEL, dtype, steps, True, options)


def run(script: Script, optimizer_class: type[torch.optim.LBFGS]) -> Outcome:
    torch.manual_seed(script.seed)
    build = random_model if script.kind == MODEL else KINDS[script.kind]
    problem = build(random.Random(f"problem {script.seed}").choice, script.dtype)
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
    kept = problem.keep() if problem.keep else None  # before the score's call alters the buffers
    result = getattr(optimizer, "result", None)
    has_ended = result is not None and result.status not in (Status.MAX_ITER, Status.MAX_EVAL)
    end = problem.score()
    for _ in range(SETTLING_CALLS if kept and kept.buffer else 0):
        loss()
    settled = problem.keep() if problem.keep else None
    return Outcome(problem.name, start, end, calls, said, kept, settled, has_ended)


def judge_kept(ours: Kept, theirs: Kept) -> str | None:
    """Twice the held-out loss or 100 times the weights is harm, unless a better fit explains it.

    The fit is judged in eval mode, so that spoilt buffers are never excused. Huge weights can buy a
    few parts in 10,000 from a normalisation's epsilon, so they must gain more than that.
    """
    is_wrong = not ours.held_out <= 2 * theirs.held_out
    is_inflated = not ours.weight <= 100 * theirs.weight
    if not (is_wrong or is_inflated):
        return None
    gain = 1e-3 if is_inflated else 1e-5
    return "overfits" if ours.training < (1 - gain) * theirs.training else "harmed"


def compare(script: Script) -> tuple[str, Outcome | None, Outcome | Exception | None]:
    """Return a verdict, torch's outcome and ours."""
    errors = (ArithmeticError, IndexError, NameError, RuntimeError, TypeError, ValueError)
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

    if ours.kept and theirs.kept and (verdict := judge_kept(ours.kept, theirs.kept)):
        return verdict, theirs, ours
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
    parser.add_argument("--scripts", type=int, nargs=2, default=[0, 700], metavar=("FROM", "TO"))
    parser.add_argument("--models", type=int, nargs=2, default=[0, 1000], metavar=("FROM", "TO"))
    args = parser.parse_args()
    torch.set_default_device(args.device)
    report.print_machine(args.device)
    counts: Counter[tuple[str, str]] = Counter()
    for script in [*map(draw, range(*args.scripts)), *map(draw_model, range(*args.models))]:
        verdict, theirs, ours = compare(script)
        counts[script.kind, verdict] += 1
        if isinstance(ours, Outcome) and ours.has_ended and script.dtype == torch.float32:
            counts[script.kind, "ended in float32"] += 1
        if isinstance(ours, Outcome) and theirs and ours.kept:
            pairs = (theirs.kept, ours.kept), (ours.settled, theirs.settled)
            for harm, (one, other) in zip(HARMS, [*pairs, pairs[1][::-1]], strict=True):
                counts[script.kind, harm] += bool(
                    one and other and judge_kept(one, other) == "harmed"
                )
        if verdict in (*WORSE, "overfits"):
            print(f"{verdict}: {script}\n  torch {theirs}\n  ours  {ours}", flush=True)
    columns = ["torch fails", "lower", "level", "overfits", *WORSE, *HARMS, "ended in float32"]
    report.print_table(
        ["kind", *columns],
        [[kind, *(counts[kind, column] for column in columns)] for kind in [*KINDS, MODEL]],
    )


if __name__ == "__main__":
    main()
