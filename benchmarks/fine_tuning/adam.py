"""The held-out log-loss of ``validate`` with ``subsample=True``, beside a sweep of Adam.

Adam tries five rates for 20 epochs each, and keeps the epoch that validates best. The five lie
around the best of a longer ladder, whose search is not timed. With a temperature, Adam keeps the
epoch that validates best with one, and ours keeps the same weights as without.
"""

import argparse
import json
import math
import statistics
import time
from functools import partial
from pathlib import Path
from typing import Any

import torch
from torch.nn.functional import cross_entropy

from benchmarks.harness import report
from benchmarks.harness.peaks import warm_up
from benchmarks.harness.runners import climb
from benchmarks.problems.pretrained import TUNINGS, with_adam
from benchmarks.problems.task import Tuning
from torch_lbfgs import LBFGS, full_batch

RATES, EPOCHS = [1e-5, 3e-5, 1e-4, 3e-4, 1e-3, 3e-3, 1e-2, 3e-2, 1e-1, 3e-1, 1.0], 20
COLUMNS = "log-loss over Adam's", "worst seed", "with a temperature", "time over Adam's"


@torch.no_grad()
def temperature(task: Tuning) -> tuple[float, float]:
    """The validation loss with the best factor on the logits, and that factor."""
    logits, labels = task.predict(task.validation)
    # Smoothing keeps a small set that is classified perfectly from asking for a huge factor.
    loss = partial(cross_entropy, target=labels, label_smoothing=1 / (len(labels) + 2))
    factors = torch.logspace(-1, 1, 81).tolist()
    return min((float(loss(k * logits).nan_to_num(math.inf)), k) for k in factors)


@torch.no_grad()
def held_out(task: Tuning, factor: float = 1) -> float:
    logits, labels = task.predict(task.held_out)
    return float(cross_entropy(factor * logits, labels))


def by_adam(task: Tuning, lr: float) -> list[Any]:
    """The best epoch's two losses, plain and with a temperature, and the seconds."""
    best: list[Any] = [(math.inf, 1.0, [p.detach().clone() for p in task.params])] * 2
    seconds, start = 0.0, time.process_time()
    for _ in with_adam(task, EPOCHS, lr):
        plain = task.log_loss(task.validation), 1.0
        seconds += time.process_time() - start
        for at, found in enumerate([plain, temperature(task)]):
            if found[0] < best[at][0]:
                best[at] = *found, [param.detach().clone() for param in task.params]
        start = time.process_time()
    losses = []
    for score, factor, weights in best:
        for param, value in zip(task.params, weights, strict=True):
            param.data = value
        losses.append([score, held_out(task, factor)])
    return [*losses, seconds]


def by_ours(task: Tuning) -> list[Any]:
    start = time.process_time()
    closure = full_batch(task.model, task.loss, task.chunks, subsample=True)
    result = LBFGS(task.params).minimize(closure, validate=lambda: task.log_loss(task.validation))
    seconds = time.process_time() - start
    return [held_out(task), held_out(task, temperature(task)[1]), seconds, result.n_eval]


def measure(args: Any, workload: str, seed: int, lr: float | None) -> list[Any]:
    path = args.out / f"{workload}_{seed}_{lr}"
    if not (args.resume and path.exists()) and path not in args.written:
        task = TUNINGS[workload](seed, args.device)
        path.write_text(json.dumps(by_adam(task, lr) if lr else by_ours(task)))
        args.written.add(path)
    return json.loads(path.read_text())


def compare(args: Any, workload: str) -> list[float]:
    run = partial(measure, args, workload)
    middle = 2 + climb(len(RATES) - 4, lambda at: run(0, RATES[at + 2])[0][0])
    rows = []
    for seed in range(args.seeds):
        plain, tempered, times = zip(
            *(run(seed, RATES[middle + k]) for k in range(-2, 3)), strict=True
        )
        rows.append([min(plain)[1], min(tempered)[1], sum(times), *run(seed, None)])
    adam, adam_t, adam_s, ours, ours_t, ours_s, passes = map(
        statistics.geometric_mean, zip(*rows, strict=True)
    )
    ratios = [ours / adam, max(row[3] / row[0] for row in rows), ours_t / adam_t, ours_s / adam_s]
    cells = f"{adam:.3f} in {adam_s:.0f} s", f"{ours:.3f} in {ours_s:.1f} s", f"{passes:.0f}"
    report.print_row(workload, RATES[middle], *cells, *(f"{each:.2f}" for each in ratios))
    return ratios


def main() -> None:
    parser = report.parser(__doc__)
    parser.add_argument("--workloads", nargs="+", choices=TUNINGS, default=list(TUNINGS))
    parser.add_argument("--seeds", type=int, default=5)
    parser.add_argument("--out", type=Path, default=Path("out/fine_tuning"), help="a folder")
    parser.add_argument("--resume", action="store_true", help="keep the runs already in --out")
    args = parser.parse_args(namespace=argparse.Namespace(written=set()))
    report.print_machine(args.device)
    args.out.mkdir(parents=True, exist_ok=True)
    warm_up(args.device)
    report.print_header("workload", "middle rate", "Adam", "validate", "passes", *COLUMNS)
    columns = zip(*(compare(args, workload) for workload in args.workloads), strict=True)
    means = (f"{statistics.geometric_mean(each):.2f}" for each in columns)
    report.print_row("geometric mean", *[""] * 4, *means)
