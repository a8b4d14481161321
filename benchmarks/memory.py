"""Peak memory of a run, in vectors of length n, and how it and the time grow with n and m."""

import multiprocessing
import resource
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from benchmarks import overhead, report, runners
from torch_lbfgs import LBFGS

CASES = [(5 * 10**6, 10), (10**7, 5), (10**7, 10), (10**7, 20), (2 * 10**7, 10)]


def peak_bytes(device: str = "cpu") -> int:
    if device.startswith("cuda"):
        return torch.cuda.max_memory_allocated(device)
    if (
        status := Path("/proc/self/status")
    ).exists():  # getrusage would count the parent's peak too
        return 1024 * int(status.read_text().split("VmHWM:")[1].split()[0])
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (
        1 if sys.platform == "darwin" else 1024
    )


def in_new_process(function: Callable[..., Any], *arguments: Any) -> Any:
    """A process's peak never falls, so each measurement needs its own."""
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        return pool.apply(function, arguments)


def load_kernels(device: str) -> None:
    """Run once at a length that loads the compiled kernels, so that their code is not counted."""
    warm = torch.ones(300_000, device=device, requires_grad=True)
    LBFGS([warm], history=1).step(lambda: warm.cosh().sum())


def measure(n: int, m: int, scaling: str, calls: int, device: str) -> list[str]:
    """The peak over that of the closure alone, when the history fills and at the end."""
    runner = (
        runners.stock(m) if scaling == "torch" else runners.ours(LBFGS, history=m, scaling=scaling)
    )
    load_kernels(device)
    x, curvatures = overhead.quadratic(n, device)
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


if __name__ == "__main__":
    main()
