"""How far ``march`` gets in an hour on two published problems, window by window."""

import time

from benchmarks.harness import report
from benchmarks.problems.evolving import EVOLVING
from torch_lbfgs import march
from torch_lbfgs.physics.marching.result import MarchResult


def main() -> None:
    parser = report.parser(__doc__)
    parser.add_argument("problem", choices=EVOLVING, help="chaos-whole or heated-plate, mainly")
    parser.add_argument("--tolerance", type=float)
    parser.add_argument("--minutes", type=float, default=60, help="the last window runs over")
    parser.add_argument("--seed", type=int, default=0)
    args = parser.parse_args()
    report.print_machine(args.device)
    (problem := EVOLVING[args.problem](args.seed)).field.to(args.device)
    start = time.process_time()

    def show(result: MarchResult) -> bool:
        minutes = (time.process_time() - start) / 60
        errors = problem.error(until=result.time), result.error, result.tolerance
        report.print_row(
            result.windows, f"{minutes:.1f}", f"{result.time:.4g}", *(f"{e:.1e}" for e in errors)
        )
        return minutes >= args.minutes

    report.print_header("windows", "minutes", "time", "error so far", "estimate", "most added")
    print(march(problem.field, problem.terms, tolerance=args.tolerance, callback=show))


if __name__ == "__main__":
    main()
