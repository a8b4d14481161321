"""Checking the indices by which users describe the structure of a Hessian."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from torch_lbfgs.linalg.tensors import on_host_as, place_of


def flat_length(params: Sequence[Tensor], name: str) -> int:
    if any(param.is_complex() for param in params):
        raise ValueError(f"{name} cannot index complex parameters. Use torch.view_as_real.")
    return sum(param.numel() for param in params)


def as_elements(elements: Any) -> Tensor:
    """Return a copy of the elements as an (E, k) tensor of int64."""
    wanted = "elements must be an (E, k) tensor of integer indices, one row for each element"
    try:
        indices = elements if isinstance(elements, Tensor) else on_host_as(elements)
    except (TypeError, ValueError, RuntimeError) as error:
        raise ValueError(
            f"{wanted}, but is a {type(elements).__name__} that is not one."
        ) from error
    is_integer = not (
        indices.is_floating_point() or indices.is_complex() or indices.dtype == torch.bool
    )
    if indices.ndim != 2 or not indices.numel() or not is_integer:
        raise ValueError(f"{wanted}, but has shape {tuple(indices.shape)} and {indices.dtype}.")
    return indices.long().clone(memory_format=torch.contiguous_format)


def check_range(elements: Tensor, n: int) -> None:
    outside = ((elements < 0) | (elements >= n)).any(1)
    if outside.any():
        row = int(outside.nonzero()[0])
        raise ValueError(
            f"elements[{row}] is {elements[row].tolist()}, but the parameters have {n} entries, "
            f"so each index must be from 0 to {n - 1}."
        )


def as_pattern(pattern: Any, n: int) -> Tensor:
    """Return the (2, nonzeros) indices of a matrix, made symmetric and given its diagonal."""
    if tuple(getattr(pattern, "shape", ())) != (n, n):
        given = f"has shape {tuple(pattern.shape)}" if hasattr(pattern, "shape") else "has no shape"
        raise ValueError(
            f"pattern must be a dense or sparse ({n}, {n}) matrix that is nonzero wherever the "
            f"Hessian may be, but it {given}. torch.sparse_coo_tensor makes one from indices."
        )
    if hasattr(pattern, "tocoo"):  # SciPy's sparse matrices
        rows, columns = (on_host_as(each).long() for each in pattern.nonzero())
    else:
        sparse = on_host_as(pattern).to_sparse_coo().coalesce()
        rows, columns = sparse.indices()[:, sparse.values() != 0].cpu()
    keys = torch.cat(
        [rows * n + columns, columns * n + rows, torch.arange(n, device="cpu") * (n + 1)]
    ).unique()
    return torch.stack([keys // n, keys % n])


def among_moving(indices: Tensor, params: Sequence[Tensor], moving: Sequence[Tensor]) -> Tensor:
    """Turn indices into all parameters into indices into the n that move, or n if frozen."""
    sizes = [param.numel() for param in moving]
    # By place and not by identity, so that tied parameters share their entries.
    own = dict(
        zip(map(place_of, moving), torch.arange(sum(sizes), device="cpu").split(sizes), strict=True)
    )
    places = [
        own.get(place_of(p), torch.full((p.numel(),), sum(sizes), device="cpu")) for p in params
    ]
    return torch.cat(places)[indices.cpu()]
