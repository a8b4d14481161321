"""The two products over the history, where nearly all of a large iteration's time goes."""

from functools import cache
from types import ModuleType

import torch
from torch import Tensor

# Below this length torch's own product is about as quick, and not worth a compilation.
COMPILED_FROM = 250_000


def dots(rows: Tensor, vector: Tensor) -> Tensor:
    """Return ``rows @ vector``."""
    compiled = _compiled_for(vector)
    return compiled.dots(rows, vector) if compiled else rows.mv(vector)


def combine(
    scale: float, vector: Tensor, coefficients: Tensor, rows: Tensor, out: Tensor
) -> Tensor:
    """Set ``out = scale * vector + coefficients @ rows``."""
    if compiled := _compiled_for(vector):
        return compiled.combine(scale, vector, coefficients, rows, out)
    return torch.addmv(vector, rows.T, coefficients, beta=scale, out=out)


def _compiled_for(vector: Tensor) -> ModuleType | None:
    return _load_compiled() if vector.is_cpu and vector.numel() >= COMPILED_FROM else None


@cache
def _load_compiled() -> ModuleType | None:
    try:
        from torch_lbfgs.space import numba_kernels
    except (ImportError, RuntimeError):  # no Numba, or nowhere to keep its compiled code
        return None
    return numba_kernels
