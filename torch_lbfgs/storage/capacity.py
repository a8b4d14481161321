"""Refusing, before anything is allocated, a model that there is no memory for."""

from torch_lbfgs.linalg.space import Space
from torch_lbfgs.storage.memory import limits

# Beside its model, a solver holds about so many vectors.
_VECTORS, _BATCHED_VECTORS = 13, 27
_NEGLIGIBLE = 2**24  # bytes that are not worth asking the system about
_LINEAR = "Use LBFGS, whose memory is linear in their number"


def check_history(space: Space, history: int) -> None:
    m = int(history)
    size = (2 * m + _VECTORS) * space.n * space.dtype.itemsize + 2 * m * m * 8
    _require(space, size, f"A history of {m}", "Choose a smaller history.")


def check_growth(space: Space, rows: int) -> None:
    """The other vectors are already counted as in use."""
    _require(space, 2 * rows * space.n * space.dtype.itemsize, f"Room for {rows} more pairs", "")


def check_batch(space: Space, history: int) -> None:
    """The unfinished problems are copied out, with their pairs."""
    size = (4 * int(history) + _BATCHED_VECTORS) * space.n * space.dtype.itemsize
    fix = "Choose a smaller history, or solve the problems in several batches."
    _require(space, size, f"A history of {int(history)}", fix)


def check_dense(space: Space) -> None:
    _require(space, space.n**2 * space.dtype.itemsize, "A dense matrix", f"{_LINEAR}.")


def check_least_squares(space: Space, residuals: int, dense_columns: int, chunk: int = 0) -> None:
    """In float64: three square matrices, three chunks of J, and its columns that are kept whole."""
    side, chunk = min(residuals, space.n), min(chunk, residuals * space.n)
    size = 8 * (3 * side**2 + 3 * chunk + residuals * dense_columns)
    what = f"Gauss-Newton on {residuals} residuals"
    fix = "If they are more than you meant, look for an (n, 1) tensor that meets an (n,) one."
    _require(space, size, what, f"{_LINEAR}, or fewer residuals. {fix}")


def could_ever_hold(space: Space, numbers: int) -> bool:
    """Whatever is in use now, so that the answer is the same throughout a job."""
    size = numbers * space.dtype.itemsize
    return size <= _NEGLIGIBLE or all(size <= limit.total for limit in limits(space.device))


def _require(space: Space, size: int, what: str, fix: str) -> None:
    if size <= _NEGLIGIBLE:
        return
    limit = min(limits(space.device), key=lambda each: each.free)
    if size > limit.free:
        raise MemoryError(
            f"{what} for {space.n} parameters needs {size} bytes ({size / 1e9:,.1f} GB), but "
            f"{limit.name} leaves {limit.free / 1e9:,.1f} GB of {limit.total / 1e9:,.1f}. {fix}"
        )
