"""Whether what is called solved is solved, and whether the estimated error is the true one.

Each problem is run in both dtypes, and stopped both early and late: ``collocation`` and ``solve``
by their budgets, and ``march`` by its tolerance. A run is called solved if it has converged, or if
every term of its report is solved and nothing is said against that.
"""

import math
import warnings
from collections import Counter
from itertools import product
from typing import NamedTuple

import torch
from torch import nn

from benchmarks.harness import report
from benchmarks.problems import verdicts
from benchmarks.problems.verdicts import Case
from torch_lbfgs import LBFGS, Field, collocation, march, solve

KINDS = {
    "well-posed": verdicts.WELL_POSED,
    "sensitive": verdicts.SENSITIVE,
    "ill-posed": verdicts.ILL_POSED,
    "badly stated": verdicts.BADLY_STATED,
    "marched": verdicts.MARCHED,
}
CALLS, TOLERANCES = (150, 800), (1e-3, None)
SOLVE_CALLS = 100, 1000
COLUMNS = [
    *("runs", "refused", "called solved", "solved, and over 10 times its estimate"),
    *(
        "finite estimates",
        "within 3 times",
        "over 10 times",
        "under a third",
        "under 10% off, and infinite",
    ),
]


class Outcome(NamedTuple):
    error: float
    estimate: float
    is_solved: bool


def build(case: Case, seed: int, dtype: torch.dtype) -> tuple[Field, torch.Tensor, dict]:
    torch.manual_seed(seed)
    first, second = nn.Linear(len(case.box), 16), nn.Linear(16, 16)
    net = nn.Sequential(first, case.activation(), second, case.activation(), nn.Linear(16, 1))
    u, k = Field(net, case.box).to(dtype), torch.full((2,), 2, dtype=dtype, requires_grad=True)
    return u, k, case.terms(u, k)


def true_error(
    case: Case, u: Field, dtype: torch.dtype, end: float = math.inf, is_centred: bool = False
) -> float:
    """Relative to the solution's size, or as for ``solve``, to how far it varies."""
    low, high = torch.tensor(case.box, dtype=torch.float64).T
    shares = torch.quasirandom.SobolEngine(len(low), True, 0).draw(8192, dtype=torch.float64)
    points = torch.lerp(low, torch.cat([high[:-1], high[-1:].clamp(max=end)]), shares).to(dtype)
    exact = case.exact(points.double())
    return float(
        (u.eval()(points).detach() - exact).norm() / (exact - is_centred * exact.mean()).norm()
    )


def run(
    case: Case, is_marched: bool, seed: int, dtype: torch.dtype, is_late: bool
) -> Outcome | None:
    """None says that it was refused."""
    u, k, terms = build(case, seed, dtype)
    try:
        if is_marched:
            marched = march(u, terms, tolerance=TOLERANCES[is_late], max_eval=6000)
            return Outcome(
                true_error(case, u, dtype, marched.time), marched.error, marched.converged
            )
        closure = collocation(u, terms, points=128)
        optimizer = LBFGS([*u.parameters(), *[k] * case.has_unknowns])
        converged = optimizer.minimize(closure, max_eval=CALLS[is_late]).converged
    except ValueError:
        return None
    estimate, rows = closure.estimate_error(), closure.report()
    is_solved = all(row.solved for row in rows.values()) and not rows.unbounded
    return Outcome(true_error(case, u, dtype), estimate, converged or is_solved)


def run_solve(
    case: Case, is_marched: bool, seed: int, dtype: torch.dtype, is_late: bool
) -> Outcome | None:
    """Early, it is asked for only two digits, so that a wrong answer could pass."""
    u, k, _ = build(case, seed, dtype)
    model = nn.ModuleList([u, nn.ParameterList([k := nn.Parameter(k)][: case.has_unknowns])])
    tolerance = None if is_late else 1e-2
    try:
        result = solve(model, case.terms(u, k), tolerance=tolerance, max_eval=SOLVE_CALLS[is_late])
    except ValueError:
        return None
    return Outcome(true_error(case, u, dtype, is_centred=True), result.error, result.converged)


def marks(outcome: Outcome | None) -> list[bool]:
    """One for each of the columns."""
    if outcome is None:
        return [True, True, *[False] * 7]
    error, estimate, is_solved = outcome
    is_finite = estimate < math.inf
    return [
        *(True, False, is_solved, is_solved and not (is_finite and error <= 10 * estimate)),
        *(is_finite, error / 3 <= estimate <= 3 * error, 10 * error < estimate < math.inf),
        estimate < error / 3,
        error < 0.1 and not is_finite,
    ]


def main() -> None:
    parser = report.parser(__doc__)
    parser.add_argument("--seeds", nargs="+", type=int, default=[11, 12])
    parser.add_argument("--kinds", nargs="+", choices=KINDS, default=list(KINDS))
    parser.add_argument("--solve", action="store_true", help="give every problem to solve")
    args = parser.parse_args()
    warnings.simplefilter("ignore", RuntimeWarning)
    report.print_machine("cpu")
    report.print_header("problem", "seed", "dtype", "late", "error", "estimate", "called solved")
    counts: Counter[tuple[str, str]] = Counter()
    for kind in args.kinds:
        settings = product(KINDS[kind], args.seeds, (torch.float32, torch.float64), (False, True))
        for name, *setting in settings:
            outcome = (run_solve if args.solve else run)(
                KINDS[kind][name], kind == "marched", *setting
            )
            cells = [*(f"{x:.2g}" for x in outcome[:2]), outcome[2]] if outcome else ["refused"]
            report.print_row(name, *setting, *cells)
            counts.update(
                (kind, c) for c, mark in zip(COLUMNS, marks(outcome), strict=True) if mark
            )
    rows = [[kind, *(counts[kind, column] for column in COLUMNS)] for kind in args.kinds]
    report.print_table(["kind", *COLUMNS], rows)


if __name__ == "__main__":
    main()
