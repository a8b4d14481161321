"""Command lines and tables that the benchmarks share."""

import argparse
import importlib
import pkgutil
import platform
import sys
from collections.abc import Iterable, Sequence
from pathlib import Path

import torch


def parser(description: str | None) -> argparse.ArgumentParser:
    result = argparse.ArgumentParser(description=description)
    result.add_argument("--device", default="cpu", help="where torch's optimizers run")
    return result


def run_part(name: str) -> None:
    """Run the module of a package that the first argument names, with the other arguments."""
    package = importlib.import_module(name)
    parts = [each.name for each in pkgutil.iter_modules(package.__path__) if each.name[0] != "_"]
    chooser = argparse.ArgumentParser(name, description=package.__doc__)
    chooser.add_argument("part", choices=parts, help="each has a --help of its own")
    part = chooser.parse_args(sys.argv[1:2]).part
    sys.argv[:2] = [f"{name} {part}"]
    importlib.import_module(f"{name}.{part}").main()


def print_machine(device: str) -> None:
    name = platform.processor() or platform.machine()
    if device.startswith("cuda"):
        name = torch.cuda.get_device_name(device)
    elif (info := Path("/proc/cpuinfo")).exists():
        models = [line for line in info.read_text().splitlines() if line.startswith("model name")]
        name = models[0].split(": ")[1] if models else name
    print(f"{name}, {device}, {torch.get_num_threads()} threads, torch {torch.__version__}")


def print_header(*cells: object) -> None:
    print()
    print_row(*cells)
    print("|" + "---|" * len(cells))


def print_row(*cells: object) -> None:
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def print_table(header: Sequence[object], rows: Iterable[Sequence[object]]) -> None:
    print_header(*header)
    for row in rows:
        print_row(*row)


def synchronize(device: torch.device) -> None:
    if device.type != "cpu":
        torch.accelerator.synchronize(device)
