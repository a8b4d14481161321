"""Blocked CPU versions of the products in ``kernels``. Needs the ``fast`` extra.

A block of the vector stays in the cache while the rows stream past it, four at a time. Sums
are split by block and not by thread, so results do not depend on the thread count.
"""

import multiprocessing
import os
import threading
from collections.abc import Callable
from typing import Any

import numba
import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torch_lbfgs.linalg.kernels import Kernels

# So many entries of the vector stay in the first-level cache.
BLOCK = 8192

# Reordering sums lets them vectorise. Full fastmath would also assume that there is no NaN.
_MATH = {"reassoc", "contract"}
_parallel = numba.njit(parallel=True, cache=True, fastmath=_MATH)
_serial = numba.njit(cache=True, fastmath=_MATH)
_blocks: Any = numba.prange
# Numba's fallback thread pool aborts the process if two threads enter it at once.
_lock = threading.Lock()
# Its OpenMP pool aborts a forked child that uses it.
_pool_owner = os.getpid()


def _is_usable() -> bool:
    return os.getpid() == _pool_owner


class CompiledKernels(Kernels):
    def dots(self, rows: Tensor, vector: Tensor) -> Tensor:
        if not _is_usable():
            return super().dots(rows, vector)
        return _launch(_dots, rows, vector.numpy())

    def combine(
        self, scale: float, vector: Tensor, weights: Tensor, rows: Tensor, out: Tensor
    ) -> None:
        if _is_usable():
            _launch(_combine, rows, *_arrays(scale, vector, weights, out), False)
        else:
            super().combine(scale, vector, weights, rows, out)

    def combine_then_dots(
        self, vector: Tensor, weights: Tensor, rows: Tensor, out: Tensor
    ) -> Tensor:
        if not _is_usable():
            return super().combine_then_dots(vector, weights, rows, out)
        # Each block of the rows is still in the cache for its second use.
        return _launch(_combine, rows, *_arrays(1.0, vector, weights, out), True)


def _arrays(scale: float, vector: Tensor, weights: Tensor, out: Tensor) -> tuple[Any, ...]:
    padded = np.zeros(len(weights) + 3, out.numpy().dtype)
    padded[:-3] = weights.numpy()
    return padded.dtype.type(scale), vector.numpy(), padded, out.numpy()


def _launch(kernel: Callable[..., None], rows: Tensor, *arguments: Any) -> Tensor:
    by_block = np.zeros((-(-rows.shape[1] // BLOCK), len(rows)))
    threads, start_method = (
        torch.get_num_threads(),
        multiprocessing.get_start_method(allow_none=True),
    )
    with _lock:
        numba.set_num_threads(min(threads, vars(numba.config)["NUMBA_NUM_THREADS"]))
        kernel(rows.numpy(), *arguments, by_block)
    if start_method is None:  # starting Numba's pool fixes it, which is the script's right
        multiprocessing.set_start_method(None, force=True)
    if torch.get_num_threads() != threads:  # starting Numba's pool can resize torch's
        torch.set_num_threads(threads)
    return torch.from_numpy(by_block.sum(axis=0))


@_serial
def _four_rows(rows: NDArray, first: int, lo: int) -> tuple[NDArray, NDArray, NDArray, NDArray]:
    # Past the end, repeat the last row: it is in the cache by then.
    last, hi = len(rows) - 1, lo + BLOCK
    return (
        rows[first, lo:hi],
        rows[min(first + 1, last), lo:hi],
        rows[min(first + 2, last), lo:hi],
        rows[min(first + 3, last), lo:hi],
    )


@_serial
def _block_dots(rows: NDArray, lo: int, v: NDArray, out: NDArray) -> None:
    for first in range(0, len(rows), 4):
        a, b, c, d = _four_rows(rows, first, lo)
        av = bv = cv = dv = rows.dtype.type(0)
        for at in range(len(v)):
            av += a[at] * v[at]
            bv += b[at] * v[at]
            cv += c[at] * v[at]
            dv += d[at] * v[at]
        for offset in range(min(4, len(rows) - first)):
            out[first + offset] = (av, bv, cv, dv)[offset]


@_serial
def _block_add(rows: NDArray, lo: int, weights: NDArray, v: NDArray) -> None:
    for first in range(0, len(rows), 4):
        a, b, c, d = _four_rows(rows, first, lo)
        wa, wb, wc, wd = weights[first : first + 4]
        for at in range(len(v)):
            v[at] += wa * a[at] + wb * b[at] + wc * c[at] + wd * d[at]


@_parallel
def _dots(rows: NDArray, vector: NDArray, by_block: NDArray) -> None:
    for block in _blocks(len(by_block)):
        lo = block * BLOCK
        _block_dots(rows, lo, vector[lo : lo + BLOCK], by_block[block])


@_parallel
def _combine(
    rows: NDArray,
    scale: float,
    vector: NDArray,
    weights: NDArray,
    out: NDArray,
    then_dots: bool,
    by_block: NDArray,
) -> None:
    in_place = vector.ctypes.data == out.ctypes.data
    for block in _blocks(len(by_block)):
        lo = block * BLOCK
        source, target = vector[lo : lo + BLOCK], out[lo : lo + BLOCK]
        if in_place:  # a loop over two names for one array would not vectorise
            for at in range(len(target)):
                target[at] *= scale
        else:
            for at in range(len(target)):
                target[at] = scale * source[at]
        _block_add(rows, lo, weights, target)
        if then_dots:
            _block_dots(rows, lo, target, by_block[block])
