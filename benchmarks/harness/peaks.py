"""Measuring a process's peak memory."""

import multiprocessing
import resource
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

import torch

from torch_lbfgs import LBFGS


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


def warm_up(device: str) -> None:
    """Run once, so that what torch loads on first use is not counted."""
    warm = torch.ones(300_000, device=device, requires_grad=True)
    LBFGS([warm], history=1).step(lambda: warm.cosh().sum())
