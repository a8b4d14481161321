"""Refusing, before anything is allocated, a model that the device could never hold."""

import os

import torch

from torch_lbfgs.linalg.space import Space


def check_history(space: Space, history: int) -> None:
    m = int(history)
    numbers = (2 * m + 5) * space.n + 2 * m * m
    _require(space, numbers, f"A history of {m}", "Choose a smaller history.")


def check_dense(space: Space) -> None:
    fix = "Use LBFGS, whose memory is linear in their number."
    _require(space, space.n**2, "A dense matrix", fix)


def check_least_squares(space: Space, residuals: int, dense_columns: int) -> None:
    """Three square matrices in float64, and the columns of the Jacobian that are kept whole."""
    side = min(residuals, space.n)
    numbers = (3 * side**2 + residuals * dense_columns) * 8 // space.dtype.itemsize
    fix = "Use LBFGS, whose memory is linear in their number, or fewer residuals."
    _require(space, numbers, f"Gauss-Newton on {residuals} residuals", fix)


def fits(space: Space, numbers: int) -> bool:
    return numbers * space.dtype.itemsize <= _capacity(space.device)


def _require(space: Space, numbers: int, what: str, fix: str) -> None:
    if not fits(space, numbers):
        needed, capacity = numbers * space.dtype.itemsize, _capacity(space.device)
        raise MemoryError(
            f"{what} for {space.n} parameters needs {needed} bytes ({needed / 1e9:,.1f} GB), "
            f"but {space.device} has {capacity / 1e9:,.1f} GB in all. {fix}"
        )


def _capacity(device: torch.device) -> float:
    if device.type == "cuda":
        return torch.cuda.get_device_properties(device).total_memory
    if hasattr(os, "sysconf"):
        return os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    return float("inf")
