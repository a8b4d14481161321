"""Compare all methods on the classic problems, each beside SciPy's counterpart."""

import statistics
import time
from typing import Any

from benchmarks.harness import report, runners
from benchmarks.harness.counting import Count, Goal, count_calls
from benchmarks.problems import classic
from torch_lbfgs import BFGS, LBFGS, LSR1, ConjugateGradient, LBroyden, NewtonCG, TrustRegion

BUDGET = 2000
BASELINE = "SciPy L-BFGS-B"

METHODS: dict[str, runners.Runner] = {
    BASELINE: runners.scipy_lbfgs(),
    "LBFGS": runners.ours(LBFGS),
    "LBFGS scalar": runners.ours(LBFGS, scaling="scalar"),
    "LBFGS shanno": runners.ours(LBFGS, memoryless="shanno"),
    "LBroyden eta=0.8": runners.ours(LBroyden, eta=0.8),
    "LBroyden eta=1.2": runners.ours(LBroyden, eta=1.2),
    "LBroyden hoshino": runners.ours(LBroyden, eta="hoshino"),
    "SciPy BFGS": runners.scipy_method("BFGS", gtol=0),
    "BFGS self-scaled-broyden": runners.ours(BFGS),
    "BFGS self-scaled-bfgs": runners.ours(BFGS, update="self-scaled-bfgs"),
    "BFGS bfgs": runners.ours(BFGS, update="bfgs"),
    "BFGS dfp": runners.ours(BFGS, update="dfp"),
    "SciPy trust-constr SR1": runners.scipy_sr1(),
    "TrustRegion sr1": runners.ours(TrustRegion),
    "TrustRegion psb": runners.ours(TrustRegion, update="psb"),
    "LSR1": runners.ours(LSR1),
    "SciPy CG": runners.scipy_method("CG", gtol=0),
    "ConjugateGradient hestenes-stiefel": runners.ours(ConjugateGradient),
    "ConjugateGradient polak-ribiere": runners.ours(ConjugateGradient, beta="polak-ribiere"),
    "ConjugateGradient fletcher-reeves": runners.ours(ConjugateGradient, beta="fletcher-reeves"),
    "ConjugateGradient history=8": runners.ours(ConjugateGradient, history=8),
    # Here every Hessian product is a finite difference, and so counts as a call.
    "SciPy Newton-CG": runners.scipy_method("Newton-CG", xtol=1e-30),
    "NewtonCG": runners.ours(NewtonCG),
    "NewtonCG history=10": runners.ours(NewtonCG, history=10),
    "NewtonCG trust_region": runners.ours(NewtonCG, trust_region=True),
}


def flat_enough(tolerance: float) -> Goal:
    return lambda x, g: bool(g.abs().max() < tolerance)


def ratio_to(baseline: list[Count], counts: list[Count]) -> float:
    """The geometric mean of the ratio of calls, over the problems that both solve."""
    both = [(a, b) for a, b in zip(counts, baseline, strict=True) if a.solved and b.solved]
    return statistics.geometric_mean(a.calls / b.calls for a, b in both)


def classic_row(runner: runners.Runner, args: Any) -> tuple[list[Count], float]:
    start, goal = time.perf_counter(), flat_enough(args.tolerance)
    counts = [count_calls(runner, p, goal, BUDGET, args.device) for p in classic.PROBLEMS.values()]
    return counts, time.perf_counter() - start


def poisson_cells(runner: runners.Runner, device: str) -> list[str]:
    from benchmarks.training import record

    run = record(runner, "poisson", 0, device)
    return [f"{run.score:.1e}", f"{run.times[-1]:.0f}"]


def main() -> None:
    parser = report.parser(__doc__)
    parser.add_argument("--only", default="", help="run the methods whose names contain this")
    parser.add_argument("--tolerance", type=float, default=1e-6, help="on the gradient's entries")
    parser.add_argument("--poisson", action="store_true", help="also train poisson, seed 0")
    args = parser.parse_args()
    report.print_machine(args.device)
    extra = ["poisson error", "seconds"] if args.poisson else []
    report.print_header(
        "method", "iterations", "calls", "failures", "seconds", "calls / SciPy's", *extra
    )
    baseline: list[Count] = []
    failures = {}
    for name, runner in METHODS.items():
        if name != BASELINE and args.only not in name:
            continue
        counts, seconds = classic_row(runner, args)
        baseline = baseline or counts
        failures[name] = [p for p, c in zip(classic.PROBLEMS, counts, strict=True) if not c.solved]
        report.print_row(
            name,
            sum(count.iterations for count in counts),
            sum(count.calls for count in counts),
            len(failures[name]),
            f"{seconds:.1f}",
            f"{ratio_to(baseline, counts):.2f}",
            *(poisson_cells(runner, args.device) if args.poisson else []),
        )
    report.print_table(["method", "not solved"], [(k, ", ".join(v)) for k, v in failures.items()])
