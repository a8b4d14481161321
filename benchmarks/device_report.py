"""Run the device tests and a short timing beside torch, and print a table for a bug report."""

import platform
import subprocess
import sys
from importlib.metadata import version

import torch

from benchmarks import network_overhead
from benchmarks.harness import report

TESTS = [
    "tests/robustness/test_every_optimizer.py",
    "tests/methods/test_learned.py",
    "tests/methods/test_bounds.py",
    "tests/methods/test_batched.py",
    "tests/methods/test_gauss_newton.py",
]


def main() -> None:
    parser = report.parser(__doc__)
    found = "cuda" if torch.cuda.is_available() else "mps" if torch.mps.is_available() else None
    parser.set_defaults(device=found)
    device = parser.parse_args().device
    if device is None:
        parser.error("torch finds no GPU. Install a build for yours, or pass --device cpu.")
    report.print_machine(device)
    print(
        f"torch_lbfgs {version('torch-lbfgs')}, Python {platform.python_version()}, "
        f"{platform.system()}, CUDA {torch.version.cuda}, "
        f"float32 products at {torch.get_float32_matmul_precision()!r} precision"
    )
    report.print_header("tests", "outcome")
    failures = []
    for path in TESTS:
        command = [sys.executable, "-m", "pytest", "-q", "--tb=no", f"--device={device}", path]
        command += ["-m", "not stand_in"]
        done = subprocess.run(command, capture_output=True, text=True)
        lines = (done.stdout.strip() or done.stderr.strip()).splitlines()
        report.print_row(path, lines[-1])
        failures += [line for line in lines if line.startswith(("FAILED", "ERROR"))]
    network_overhead.print_table(list(network_overhead.WIDTHS)[::2], device, rounds=1)
    print("", *failures[:20], sep="\n")
    sys.exit(bool(failures))


if __name__ == "__main__":
    main()
