"""Run the device tests, time LBFGS beside torch's, and print tables for a bug report.

It needs only torch, NumPy, SciPy, pytest, pytest-xdist and Hypothesis, and a checkout that need not
be installed. It exits with 1 if any test fails, or if anything crashes.
"""

import multiprocessing
import os
import platform
import subprocess
import sys
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import torch
from torch import Tensor, nn

import torch_lbfgs
from benchmarks.harness import peaks, report
from torch_lbfgs.storage.memory import is_out_of_memory

ROOT = Path(__file__).parents[1]
_MOST_WORKERS = 8  # each holds a context on the device
_MOST_SECONDS = 900  # for the tests, so that one which hangs cannot hang the report
_LAYERS = 8  # of the large network
Problem = tuple[nn.Module, Callable[[], Tensor]]


def perceptron(widths: list[int], device: str) -> nn.Module:
    layers = [nn.Linear(a, b, device=device) for a, b in zip(widths, widths[1:], strict=False)]  # noqa: RUF007
    return nn.Sequential(*(part for layer in layers for part in (nn.Tanh(), layer)))[1:]


def regression(widths: list[int], rows: int, device: str) -> Problem:
    net, x = perceptron(widths, device), torch.randn(rows, widths[0], device=device)
    return net, lambda: (net(x) - (3 * x[:, : widths[-1]]).sin()).square().mean()


def burgers(device: str) -> Problem:
    net, p = perceptron([2, 64, 64, 64, 64, 1], device), 2 * torch.rand(2048, 2, device=device) - 1
    start = p[:256].index_fill(1, torch.tensor(1, device=device), -1)

    def loss() -> Tensor:
        u_x, u_t = torch_lbfgs.derivatives(u := net(p.requires_grad_()), p)
        equation = u_t + u * u_x - 0.01 * torch_lbfgs.derivatives(u_x, p)[0]
        return equation.square().mean() + (net(start) + (3 * start[:, :1]).sin()).square().mean()

    return net, loss


def build(name: str, device: str, parameters: float) -> Problem:
    torch.manual_seed(0)
    if name == "small network":
        return regression([2, 20, 20, 20, 1], 256, device)
    if name == "physics-informed":
        return burgers(device)
    return regression([round((parameters / _LAYERS) ** 0.5)] * (_LAYERS + 1), 64, device)


def measure(
    name: str, device: str, parameters: float, is_ours: bool, history: int | None
) -> list[float] | None:
    """The parameters, then milliseconds an iteration in all and outside the closure, MB and loss.

    The first ``step`` warms up, and those after it are timed. None says that it does not fit.
    """
    (net, loss), inside = build(name, device, parameters), 0.0
    params, place = list(net.parameters()), torch.device(device)

    def closure() -> Tensor:
        nonlocal inside
        report.synchronize(place)
        began = time.perf_counter()
        net.zero_grad()
        (value := loss()).backward()
        report.synchronize(place)
        inside += time.perf_counter() - began
        return value

    closure()
    before, iterations = peaks.peak_bytes(device), 10 if name == "large network" else 100
    options = {"history_size": history} if history else {}
    make = torch_lbfgs.LBFGS if is_ours else torch.optim.LBFGS
    optimizer = make(params, 1, iterations, 1000, 0, 0, line_search_fn="strong_wolfe", **options)  # type: ignore[arg-type]
    try:
        optimizer.step(closure)
        done, inside, began = optimizer.state[params[0]]["n_iter"], 0.0, time.perf_counter()
        optimizer.step(closure)
    except (MemoryError, RuntimeError) as error:
        if is_out_of_memory(error):
            return None
        raise
    report.synchronize(place)
    seconds, done = time.perf_counter() - began, optimizer.state[params[0]]["n_iter"] - done
    times = [1e3 * seconds / done, 1e3 * (seconds - inside) / done]
    extra = (peaks.peak_bytes(device) - before) / 1e6
    return [sum(map(Tensor.numel, params)), *times, extra, loss().item()]


def print_timings(device: str, parameters: float) -> None:
    print("\nEach cell has ours first, and torch.optim.LBFGS with its line search second.")
    columns = ["ms an iteration", "outside the closure", "peak MB beyond the closure's", "loss"]
    report.print_header("float32", "parameters", "history", *columns, "torch's time / ours")
    spawn = multiprocessing.get_context("spawn")
    for name in ("small network", "physics-informed", "large network"):
        for history in (None, 10):
            runs = []
            for is_ours in (True, False):
                with ProcessPoolExecutor(1, spawn) as pool:  # a process's peak never falls
                    run = pool.submit(measure, name, device, parameters, is_ours, history)
                    runs.append(run.result())
            ours, theirs = (run or [torch.nan] * 5 for run in runs)
            cells = [f"{a:.4g}, {b:.4g}" for a, b in zip(ours[1:], theirs[1:], strict=True)]
            ratio = f"{theirs[1] / ours[1]:.2f}" if all(runs) else "one does not fit"
            count = f"{(runs[0] or theirs)[0]:,.0f}"
            report.print_row(name, count, history or "default", *cells, ratio)


def run_tests(device: str) -> bool:
    command = [sys.executable, "-m", "pytest", "-m", "device", f"--device={device}", "tests"]
    command += ["-q", "--tb=short", "-ra", f"-n{min(os.cpu_count() or 1, _MOST_WORKERS)}"]
    environment = {**os.environ, "OMP_NUM_THREADS": "1", "PYTHONUNBUFFERED": "1"}
    code = subprocess.run(command, cwd=ROOT, env=environment, timeout=_MOST_SECONDS).returncode
    return code == 0


def main() -> None:
    parser = report.parser(__doc__)
    found = "cuda" if torch.cuda.is_available() else "mps" if torch.mps.is_available() else None
    parser.set_defaults(device=found)
    words = "of the large network: 1e8, or 1e7 on a CPU"
    parser.add_argument("--parameters", type=float, help=words)
    args, began = parser.parse_args(), time.perf_counter()
    if args.device is None:
        parser.error("torch finds no GPU. Install a build for yours, or pass --device cpu.")
    report.print_machine(args.device)
    versions = torch_lbfgs.__version__, platform.python_version(), torch.version.cuda
    print("torch_lbfgs {}, Python {}, CUDA {}".format(*versions), platform.system(), flush=True)
    have_passed = run_tests(args.device)
    print_timings(args.device, args.parameters or (1e7 if args.device == "cpu" else 1e8))
    verdict = "All tests passed" if have_passed else "THE TESTS FAILED"
    print(f"\n{verdict}. The report took {time.perf_counter() - began:.0f} seconds.")
    sys.exit(not have_passed)


if __name__ == "__main__":
    main()
