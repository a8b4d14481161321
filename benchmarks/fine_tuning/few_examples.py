"""Fine-tune parts of pretrained networks on few examples, beside torch.optim.LBFGS."""

from benchmarks.harness import report, runners
from benchmarks.harness.peaks import in_new_process, peak_bytes, warm_up
from benchmarks.harness.recording import Run, record_task, sooner
from benchmarks.problems.pretrained import FEW_EXAMPLES
from torch_lbfgs import LBFGS

EARLY, CALLS = 60, 160
RUNNERS = {
    "torch": runners.stock(),
    "default": runners.ours(LBFGS),
    "torch, 10": runners.stock(10),
    "history=10": runners.ours(LBFGS, history=10),
    "scalar": runners.ours(LBFGS, scaling="scalar"),
}
PEERS = {"default": "torch", "history=10": "torch, 10", "scalar": "torch"}


def measure(workload: str, name: str, device: str) -> tuple[Run, float]:
    warm_up(device)
    task = FEW_EXAMPLES[workload](0, device)
    run = record_task(RUNNERS[name], task.as_one_batch(), CALLS)
    return run, peak_bytes(device)


def main() -> None:
    parser = report.parser(__doc__)
    parser.add_argument("--workloads", nargs="+", choices=FEW_EXAMPLES, default=list(FEW_EXAMPLES))
    parser.add_argument("--optimizers", nargs="+", choices=PEERS, default=list(PEERS)[:2])
    args = parser.parse_args()
    report.print_machine(args.device)
    columns = [
        f"loss, {EARLY} calls",
        f"{CALLS} calls",
        "seconds",
        "sooner",
        "log-loss",
    ]
    report.print_header("workload", "optimizer", *columns, "peak GB")
    for workload in args.workloads:
        FEW_EXAMPLES[workload](0, args.device)  # caches the features, outside what is measured
        runs: dict[str, Run] = {}
        for name in dict.fromkeys(each for own in args.optimizers for each in (PEERS[own], own)):
            run, peak = in_new_process(measure, workload, name, args.device)
            runs[name] = run
            ratio = sooner(run, runs[PEERS.get(name, name)])
            report.print_row(
                workload,
                name,
                *(f"{loss:.4g}" for loss in (run.losses[:EARLY][-1], run.losses[-1])),
                f"{run.times[-1]:.0f}",
                "" if name not in PEERS else f"{ratio:.2f}x" if ratio else "never",
                f"{run.score:.3f}",
                f"{peak / 1e9:.2f}",
            )
