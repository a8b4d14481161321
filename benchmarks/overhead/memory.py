"""Peak memory of a run, in vectors of length n, and how it and the time grow with n and m."""

import time

from torch import Tensor

from benchmarks.harness import report, runners
from benchmarks.harness.peaks import in_new_process, peak_bytes, warm_up
from benchmarks.overhead.vector import quadratic
from torch_lbfgs import LBFGS

CASES = [(5 * 10**6, 10), (10**7, 5), (10**7, 10), (10**7, 20), (2 * 10**7, 10)]


def measure(n: int, m: int, scaling: str, calls: int, device: str) -> list[str]:
    """The peak over that of the closure alone, when the history fills and at the end."""
    runner = (
        runners.stock(m) if scaling == "torch" else runners.ours(LBFGS, history=m, scaling=scaling)
    )
    warm_up(device)
    x, curvatures = quadratic(n, device)
    if scaling == "kronecker":
        x, curvatures = x.detach().view(2000, -1).requires_grad_(), curvatures.view(2000, -1)
    peaks, times = [], []

    def closure() -> Tensor:
        x.grad = None
        x.grad = curvatures * x.detach()
        peaks.append(peak_bytes(device))
        times.append(time.perf_counter())
        return x.grad.view(-1).dot(x.detach().view(-1)) / 2

    closure()
    runner([x], closure, calls)
    full, end = ((peak - peaks[0]) / (4 * n) for peak in (peaks[m + 12], peak_bytes(device)))
    seconds = (times[-1] - times[m + 12]) / (len(times) - m - 13)
    return [f"{full:.1f}", f"{end:.1f}", f"{1e3 * seconds:.0f}"]


def main() -> None:
    parser = report.parser(__doc__)
    parser.add_argument("--calls", type=int, default=40)
    parser.add_argument("--long", type=int, default=300, help="calls in the one long run")
    args = parser.parse_args()
    report.print_machine(args.device)
    report.print_header(
        "n", "m", "H0", "calls", "2m + 8", "peak when full", "at the end", "ms a call"
    )
    runs = [(n, m, "scalar", args.calls) for n, m in CASES] + [(*CASES[0], "scalar", args.long)]
    runs += [(10**7, 10, scaling, args.calls) for scaling in ("auto", "kronecker", "torch")]
    for n, m, scaling, calls in runs:
        cells = in_new_process(measure, n, m, scaling, calls, args.device)
        report.print_row(f"{n:,}", m, scaling, calls, 2 * m + 8, *cells)
