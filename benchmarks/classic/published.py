"""Closure calls beside the counts printed in Nocedal's paper (1980) and in Niu's slides."""

from collections.abc import Sequence
from functools import partial

import torch
from torch import Tensor

from benchmarks.harness import report, runners
from benchmarks.harness.counting import Count, count_calls, gradient_below
from benchmarks.problems import classic
from benchmarks.problems.classic import Problem, count, squares
from torch_lbfgs import BFGS, LBFGS, ConjugateGradient

BUDGET = 3000
# The closure decides when to stop, so every code is given a tolerance tighter than its goal.
ours = partial(runners.ours, tolerance_grad=1e-12)
# Each problem, and the norm below which its gradient must fall.
NOCEDAL = {
    "helix": (classic.PROBLEMS["helical valley"], 1e-8),
    "Biggs": (classic.PROBLEMS["Biggs"], 1e-8),
    "Powell": (classic.PROBLEMS["Powell singular"], 1e-6),
    "Wood": (classic.PROBLEMS["Wood"], 1e-8),
    **{
        f"Powell {n}": (squares(classic.powell_singular, [3, -1, 0, 1] * (n // 4)), 1e-8)
        for n in (8, 16, 20)
    },
    **{f"trig {n}": (squares(classic.trigonometric, [1 / n] * n), 1e-8) for n in (10, 15, 20)},
}
NOCEDAL_LBFGS = {
    3: [47, 95, 122, 74, 116, 94, 97, 364, 310, 425],
    4: [55, 77, 69, 67, 103, 92, 84, 271, 271, 413],
    8: [44, 68, 83, 56, 83, 76, 92, 204, 209, 307],
}
# The paper gives no trigonometric counts for these.
NOCEDAL_OTHERS = {
    "Shanno": (
        [49, 82, 150, 112, 150, 121, 129],
        {"ours": ours(LBFGS, memoryless="shanno")},
    ),
    "CG": (
        [75, 235, 165, 292, 168, 170, 211],
        {
            "ours": ours(ConjugateGradient),
            "ours, memoryless": ours(LBFGS, memoryless="hestenes-stiefel"),
            "SciPy": runners.scipy_method("CG", gtol=0),
        },
    ),
    **{
        f"SCG, m = {m}": (printed, {"ours": ours(ConjugateGradient, history=m)})
        for m, printed in [
            (2, [59, 60, 82, 146, 115, 113, 106]),
            (4, [53, 49, 76, 181, 93, 99, 105]),
            (8, [51, 46, 68, 155, 79, 92, 98]),
        ]
    },
    "BFGS": (
        [32, 50, 59, 45, 70, 66, 47],
        {
            "ours": ours(BFGS),
            'ours, "bfgs"': ours(BFGS, update="bfgs"),
            "SciPy": runners.scipy_method("BFGS", gtol=0),
        },
    ),
}


def dixmaanl(x: Tensor) -> Tensor:
    third, weight = len(x) // 3, (count(x) / len(x)) ** 2
    couplings = (
        (x[:-1] ** 2 * (x[1:] + x[1:] ** 2) ** 2).sum()
        + (x[: 2 * third] ** 2 * x[third:] ** 4).sum()
        + (weight[:third] * x[:third] * x[2 * third :]).sum()
    )
    return 1 + (weight * x**2).sum() + 0.26 * couplings


def eigenals(x: Tensor) -> Tensor:
    values, basis = x[:10], x[10:].view(10, 10)
    spectrum = basis.T @ (values[:, None] * basis) - count(values).diag()
    overlap = basis.T @ basis - torch.ones_like(values).diag()
    return torch.cat([spectrum.triu(), overlap.triu()])


def tridia(x: Tensor) -> Tensor:
    return (x[0] - 1) ** 2 + (count(x)[1:] * (2 * x[1:] - x[:-1]) ** 2).sum()


CUTE = {
    "DIXMAANL": (Problem(dixmaanl, [2] * 1500), 1e-5),
    "EIGENALS": (squares(eigenals, [1] * 10 + torch.eye(10).flatten().tolist()), 1e-5),
    "FREUROTH": (squares(classic.freudenstein_roth, [0.5, -2] + [0] * 998), 1e-5),
    "TRIDIA": (Problem(tridia, [1] * 1000), 1e-5),
}
# 1000 stands for the slides' ">999".
CUTE_LBFGS = {
    3: [146, 821, 1000, 876],
    5: [134, 569, 1000, 611],
    17: [120, 363, 69, 531],
    29: [125, 168, 38, 462],
}


def lbfgs_runners(m: int) -> dict[str, runners.Runner]:
    return {
        "ours": ours(LBFGS, history=m),
        'ours, "scalar"': ours(LBFGS, history=m, scaling="scalar"),
        "SciPy": runners.scipy_lbfgs(m),
        "torch": runners.stock(m),
    }


def compare(
    method: str,
    printed: Sequence[int],
    contenders: dict[str, runners.Runner],
    problems: dict[str, tuple[Problem, float]],
    device: str,
) -> None:
    blanks = [""] * (len(problems) - len(printed))
    report.print_row(method, "printed", *printed, *blanks, sum(printed))
    for name, runner in contenders.items():
        counts: list[Count] = [
            count_calls(runner, problem, gradient_below(tolerance), BUDGET, device)
            for problem, tolerance in list(problems.values())[: len(printed)]
        ]
        total = sum(each.calls for each in counts) if all(each.solved for each in counts) else "-"
        report.print_row("", name, *counts, *blanks, total)


def main() -> None:
    device = report.parser(__doc__).parse_args().device
    report.print_machine(device)
    report.print_header("method", "code", *NOCEDAL, "total")
    for m, printed in NOCEDAL_LBFGS.items():
        compare(f"m = {m}", printed, lbfgs_runners(m), NOCEDAL, device)
    for method, (printed, contenders) in NOCEDAL_OTHERS.items():
        compare(method, printed, contenders, NOCEDAL, device)
    report.print_header("method", "code", *CUTE, "total")
    for m, printed in CUTE_LBFGS.items():
        compare(f"m = {m}", printed, lbfgs_runners(m), CUTE, device)
