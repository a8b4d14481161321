"""Train each workload with LBFGS and its peers. Draw loss against calls and against time."""

import json
import math
import statistics
from collections.abc import Iterable
from dataclasses import asdict
from pathlib import Path

from matplotlib.figure import Figure

from benchmarks.harness import report, runners
from benchmarks.harness.recording import Run, record_task, sooner
from benchmarks.problems.workloads import WORKLOADS
from torch_lbfgs import BFGS, LBFGS

OURS, STOCK, ADAM, SOAP = "LBFGS", "torch.optim.LBFGS", "Adam", "SOAP"
PEERS = {
    "SciPy": runners.scipy_lbfgs(100),
    "pytorch-minimize": runners.pytorch_minimize(100),
    **{f"{ADAM} {lr:g}": runners.adam(lr) for lr in (1e-3, 1e-2, 1e-1)},
    **{f"{SOAP} {lr:g}": runners.soap(lr) for lr in (3e-3, 1e-2, 3e-2, 1e-1)},
}
RUNNERS = {
    OURS: runners.ours(LBFGS),
    STOCK: runners.stock(),
    "LBFGS scalar": runners.ours(LBFGS, scaling="scalar"),
    "BFGS": runners.ours(BFGS),
    **PEERS,
}


Results = dict[str, dict[str, list[Run]]]  # by workload, then by optimizer, then by seed


def record(runner: runners.Runner, workload: str, seed: int, device: str) -> Run:
    build, budget = WORKLOADS[workload]
    return record_task(runner, build(seed, device), budget)


def with_best_rates(runs: dict[str, list[Run]]) -> dict[str, list[Run]]:
    best_first = sorted(runs, key=lambda name: runs[name][0].losses[-1])
    worse = [
        name for kind in (ADAM, SOAP) for name in [n for n in best_first if n.startswith(kind)][1:]
    ]
    return {name: each for name, each in runs.items() if name not in worse}


def median(values: Iterable[float], digits: int) -> str:
    return f"{statistics.median(values):.{digits}g}"


def print_tables(results: Results) -> None:
    report.print_header(
        "workload",
        "optimizer",
        "seeds",
        "loss",
        "error or accuracy",
        "seconds",
        "sooner than torch",
    )
    for workload, runs in results.items():
        for name, each in with_best_rates(runs).items():
            ratios = [sooner(a, b) for a, b in zip(each, runs.get(STOCK, []), strict=False)]
            ratio = statistics.median(ratios) if ratios else math.nan
            report.print_row(
                workload,
                name,
                len(each),
                median((run.losses[-1] for run in each), 6),
                median((run.score for run in each), 3),
                median((run.times[-1] for run in each), 3),
                "" if name == STOCK or not ratios else f"{ratio:.2f}x" if ratio else "never",
            )


def draw(results: Results, path: Path) -> None:
    figure = Figure(figsize=(11, 3.1 * len(results)), layout="constrained")
    colours = {
        name: f"C{index}"
        for index, name in enumerate([OURS, STOCK, "SciPy", "pytorch-minimize", ADAM, SOAP])
    }
    for (workload, runs), axes in zip(
        results.items(), figure.subplots(len(results), 2, squeeze=False), strict=True
    ):
        shown = {name: each[0] for name, each in with_best_rates(runs).items()}
        for name, run in shown.items():
            colour = colours.get(name.split()[0] if name in PEERS else name, "0.5")
            axes[0].semilogy(run.losses, color=colour, label=name)
            axes[1].semilogy(run.times, run.losses, color=colour)
        axes[0].set(title=f"{workload}, seed 0", xlabel="closure calls", ylabel="loss")
        axes[1].set(title=f"{workload}, seed 0", xlabel="seconds")
        axes[0].legend(fontsize=8)
    figure.savefig(path, dpi=90)


def main() -> None:
    parser = report.parser(__doc__)
    parser.add_argument("--workloads", nargs="+", choices=WORKLOADS, default=list(WORKLOADS))
    parser.add_argument("--optimizers", nargs="+", choices=RUNNERS, default=[OURS, STOCK, *PEERS])
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--peer-seeds", type=int, default=1, help="for SciPy, Adam and the like")
    parser.add_argument("--out", type=Path, default=Path("out/training"), help="a folder")
    parser.add_argument("--resume", action="store_true", help="keep the runs already in --out")
    args = parser.parse_args()
    report.print_machine(args.device)
    args.out.mkdir(parents=True, exist_ok=True)
    results: Results = {workload: {} for workload in args.workloads}
    for workload, runs in results.items():
        for seed in range(args.seeds):  # outermost, so that the optimizers take turns
            for name in args.optimizers:
                if name in PEERS and seed >= args.peer_seeds:
                    continue
                path = args.out / f"{workload} {name} {seed}.json".replace(" ", "_")
                if not (args.resume and path.exists()):
                    path.write_text(
                        json.dumps(asdict(record(RUNNERS[name], workload, seed, args.device)))
                    )
                runs.setdefault(name, []).append(Run(**json.loads(path.read_text())))
    print_tables(results)
    draw(results, args.out / "loss.png")
    print(f"\nSaved {args.out / 'loss.png'}")


if __name__ == "__main__":
    main()
