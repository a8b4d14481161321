"""The held-out log-loss after a few passes over the data, beside tuned mini-batch Adam.

Each budget is a run of its own. Adam's rate is chosen afresh for each, by the held-out log-loss.

text-lora is examples/lora.py, with 160 sentences in chunks of 16. small-convnet moves a network of
three layers from Fashion-MNIST to 960 of scikit-learn's digits. mlp-large is in many_examples.py,
here with chunks of 256. The rest are in problems/pretrained.py, with chunks of 32.
"""

import copy
import json
import math
import statistics
import time
from collections.abc import Callable
from functools import cache, partial
from pathlib import Path
from typing import Any

import torch
from matplotlib.figure import Figure
from torch import nn

from benchmarks import many_examples
from benchmarks.harness import report
from benchmarks.harness.peaks import load_kernels
from benchmarks.harness.runners import climb
from benchmarks.problems.pretrained import FEW_EXAMPLES, anchored
from benchmarks.problems.task import Task
from examples import fine_tune
from torch_lbfgs import LBFGS, full_batch

RATES = [3e-5, 1e-4, 3e-4, 1e-3, 3e-3, 1e-2, 3e-2, 1e-1, 3e-1]
ADAM, SAMPLED, PLAIN = "Adam", "subsample=True", "subsample=False"
Table = dict[tuple[str, int, str], float]  # by workload, passes and method


def text_lora(seed: int, device: str) -> Task:
    from examples import lora

    problem = lora.Problem(device=device, seed=seed)
    return _from_chunks(problem.trained, problem, lambda: problem.held_out()[1])


def many(name: str, seed: int, device: str) -> Task:
    problem = many_examples.Problem(name, device, seed, chunk=256)
    return _from_chunks(list(problem.model.parameters()), problem, problem.log_loss)


def _from_chunks(params: list[Any], problem: Any, log_loss: Callable[[], float]) -> Task:
    whole = full_batch(problem.model, problem.loss, problem.chunks)
    return Task(params, whole, log_loss, log_loss, chunks=problem.chunks, chunk_loss=problem.loss)


@cache
def _trained_on_clothes() -> nn.Sequential:
    pixels, labels, _ = fine_tune.fashion_mnist(6400)
    torch.manual_seed(0)
    first, second = nn.Conv2d(1, 16, 3), nn.Conv2d(16, 32, 3, stride=2)
    model = nn.Sequential(first, nn.ReLU(), second, nn.ReLU(), nn.Flatten(), nn.Linear(128, 10))
    with_adam(anchored(model, nn.functional.adaptive_avg_pool2d(pixels, 8), labels, 6400), 3, 1e-2)
    return model


def small_convnet(seed: int, device: str) -> Task:
    model = copy.deepcopy(_trained_on_clothes())
    pixels, labels, _ = fine_tune.digits()
    rows = fine_tune.shuffled(len(labels))
    torch.manual_seed(seed)
    model[-1] = nn.Linear(128, 10)
    return anchored(model.to(device), pixels[rows].to(device), labels[rows].to(device), 960)


WORKLOADS: dict[str, Callable[[int, str], Task]] = {
    "text-lora": text_lora,
    "vit-lora": FEW_EXAMPLES["vit-lora"],
    "resnet-lora": FEW_EXAMPLES["resnet-lora"],
    "small-convnet": small_convnet,
    "mlp-large": partial(many, "mlp-large"),
    "resnet-middle": FEW_EXAMPLES["resnet-middle"],
    "vit-block": FEW_EXAMPLES["vit-block"],
}
SLOW = {"text-lora", "resnet-lora", "vit-block"}  # a pass takes seconds, so they get one seed


def with_adam(task: Task, passes: int, lr: float) -> None:
    """One step for each chunk, in a new order on each pass, with cosine decay."""
    assert task.chunk_loss
    optimizer = torch.optim.Adam(task.params, lr)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, passes * len(task.chunks))
    for _ in range(passes):
        for index in torch.randperm(len(task.chunks)).tolist():
            optimizer.zero_grad()
            task.chunk_loss(task.chunks[index]).backward()
            optimizer.step()
            schedule.step()


def with_ours(task: Task, passes: int, subsample: bool) -> None:
    assert task.chunk_loss
    model = nn.ParameterList(task.params)
    closure = full_batch(model, task.chunk_loss, task.chunks, subsample=subsample)
    LBFGS(task.params).minimize(closure, max_eval=passes)


def measure(args: Any, workload: str, passes: int, method: str | float, seed: int) -> list[float]:
    """Return the held-out log-loss and the seconds. A number stands for Adam at that rate."""
    path = args.out / f"{workload}_{passes}_{method}_{seed}"
    if not (args.resume and path.exists()):
        task = WORKLOADS[workload](seed, args.device)
        start = time.process_time()
        if isinstance(method, str):
            with_ours(task, passes, method == SAMPLED)
        else:
            with_adam(task, passes, method)
        seconds, log_loss = time.process_time() - start, task.log_loss()
        path.write_text(json.dumps([log_loss if math.isfinite(log_loss) else math.inf, seconds]))
    return json.loads(path.read_text())


def compare(args: Any, workload: str, passes: int, table: Table) -> None:
    run = cache(partial(measure, args, workload, passes))
    rate = args.rates[climb(len(args.rates), lambda at: run(args.rates[at], 0)[0])]
    cells, times, seeds = [], {}, range(1 if workload in SLOW else args.seeds)
    for name in args.methods:
        runs = [run(rate if name == ADAM else name, seed) for seed in seeds]
        log_loss, seconds = map(statistics.geometric_mean, zip(*runs, strict=True))
        table[workload, passes, name], times[name] = log_loss, seconds
        cells.append(f"{log_loss:.3f} ({seconds:.1f} s)")
    ratio = table.get((workload, passes, SAMPLED), math.nan) / table[workload, passes, ADAM]
    pace = times.get(SAMPLED, math.nan) / times[ADAM]
    report.print_row(workload, passes, f"{rate:g}", *cells, f"{ratio:.2f}", f"{pace:.2f}")


def draw(args: Any, table: Table, path: Path) -> None:
    figure = Figure(figsize=(11, 5), layout="constrained")
    for index, workload in enumerate(args.workloads):
        axes = figure.add_subplot(2, math.ceil(len(args.workloads) / 2), index + 1)
        for name in args.methods:
            axes.plot(
                args.passes, [table[workload, n, name] for n in args.passes], "o-", label=name
            )
        axes.set(title=workload, xticks=args.passes, ylim=0)
    figure.supxlabel("passes over the data")
    figure.supylabel("held-out log-loss")
    figure.legend(*axes.get_legend_handles_labels(), loc="outside upper center", ncols=3)
    figure.savefig(path, dpi=90)


def main() -> None:
    parser = report.parser(__doc__)
    parser.add_argument("--workloads", nargs="+", choices=WORKLOADS, default=list(WORKLOADS))
    parser.add_argument("--passes", nargs="+", type=int, default=[4, 10, 25])
    parser.add_argument("--ours", nargs="*", choices=[SAMPLED, PLAIN], default=[SAMPLED, PLAIN])
    parser.add_argument("--rates", nargs="+", type=float, default=RATES, help="Adam's, in order")
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--out", type=Path, default=Path("out/few_passes"), help="a folder")
    parser.add_argument("--resume", action="store_true", help="keep the runs already in --out")
    args = parser.parse_args()
    args.methods = [ADAM, *args.ours]
    report.print_machine(args.device)
    args.out.mkdir(parents=True, exist_ok=True)
    load_kernels(args.device)
    table: Table = {}
    ratio_names = "log-loss over Adam's", "time over Adam's"
    report.print_header("workload", "passes", "Adam's rate", *args.methods, *ratio_names)
    for workload in args.workloads:
        for passes in args.passes:
            compare(args, workload, passes, table)
    ratios = [value / table[w, n, ADAM] for (w, n, name), value in table.items() if name == SAMPLED]
    if ratios:
        mean = statistics.geometric_mean(ratios)
        print(f"\nOver Adam: a geometric mean of {mean:.2f}, and at worst {max(ratios):.2f}.")
    draw(args, table, args.out / "few_passes.png")


if __name__ == "__main__":
    main()
