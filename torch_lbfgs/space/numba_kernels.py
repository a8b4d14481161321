"""Blocked CPU versions of the products in ``kernels``. Needs the ``fast`` extra.

A block of the vector stays in the first-level cache while the rows stream past it, four at a
time. Sums are split by block and not by thread, so results do not depend on the thread count.
"""

import threading
from collections.abc import Callable
from typing import Any

import numba
import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

BLOCK = 4096

# Reordering sums lets them vectorise. Full fastmath would also assume that there is no NaN.
_compile = numba.njit(parallel=True, cache=True, fastmath={"reassoc", "contract"})
# Numba's fallback thread pool aborts the process if two threads enter it at once.
_lock = threading.Lock()


def dots(rows: Tensor, vector: Tensor) -> Tensor:
    by_block = np.empty((-(-len(vector) // BLOCK), len(rows)))
    _launch(_dots, rows.numpy(), vector.numpy(), by_block)
    return torch.from_numpy(by_block.sum(axis=0))


def combine(
    scale: float, vector: Tensor, coefficients: Tensor, rows: Tensor, out: Tensor
) -> Tensor:
    _launch(_combine, scale, vector.numpy(), coefficients.numpy(), rows.numpy(), out.numpy())
    return out


def _launch(kernel: Callable[..., None], *arguments: Any) -> None:
    threads = torch.get_num_threads()
    with _lock:
        numba.set_num_threads(min(threads, numba.config.NUMBA_NUM_THREADS))  # type: ignore[attr-defined]
        kernel(*arguments)
    if torch.get_num_threads() != threads:  # starting Numba's pool can resize torch's
        torch.set_num_threads(threads)


@_compile
def _dots(rows: NDArray, vector: NDArray, by_block: NDArray) -> None:
    last = len(rows) - 1
    for block in numba.prange(len(by_block)):  # type: ignore[attr-defined]
        lo, hi = block * BLOCK, (block + 1) * BLOCK
        v = vector[lo:hi]
        for i in range(0, len(rows), 4):
            # Past the end, repeat the last row: it is in the cache by then.
            j, k, m = min(i + 1, last), min(i + 2, last), min(i + 3, last)
            a, b, c, d = rows[i, lo:hi], rows[j, lo:hi], rows[k, lo:hi], rows[m, lo:hi]
            av = bv = cv = dv = rows.dtype.type(0)
            for at in range(len(v)):
                av += a[at] * v[at]
                bv += b[at] * v[at]
                cv += c[at] * v[at]
                dv += d[at] * v[at]
            by_block[block, i], by_block[block, j] = av, bv
            by_block[block, k], by_block[block, m] = cv, dv


@_compile
def _combine(scale: float, vector: NDArray, weights: NDArray, rows: NDArray, out: NDArray) -> None:
    last = len(rows) - 1
    padded = np.zeros(len(rows) + 3, rows.dtype)
    padded[: len(rows)] = weights
    factor = rows.dtype.type(scale)
    for block in numba.prange((len(vector) + BLOCK - 1) // BLOCK):  # type: ignore[attr-defined]
        lo, hi = block * BLOCK, (block + 1) * BLOCK
        source, target = vector[lo:hi], out[lo:hi]
        # Summing apart from ``out``, which may be ``vector``, lets these loops vectorise.
        total = np.empty(len(source), rows.dtype)
        for at in range(len(total)):
            total[at] = factor * source[at]
        for i in range(0, len(rows), 4):
            j, k, m = min(i + 1, last), min(i + 2, last), min(i + 3, last)
            a, b, c, d = rows[i, lo:hi], rows[j, lo:hi], rows[k, lo:hi], rows[m, lo:hi]
            wa, wb, wc, wd = padded[i], padded[i + 1], padded[i + 2], padded[i + 3]
            for at in range(len(total)):
                total[at] += wa * a[at] + wb * b[at] + wc * c[at] + wd * d[at]
        for at in range(len(total)):
            target[at] = total[at]
