"""Users' tensors of any kind, and lists of them handled in a few operations."""

from collections.abc import Collection, Hashable, Iterator, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

_PLAIN = (Tensor, torch.nn.Parameter)


def has_float64(device: torch.device) -> bool:
    try:
        torch.empty(0, dtype=torch.float64, device=device)
    except TypeError:  # MPS
        return False
    return True


def is_sharded(tensor: Tensor) -> bool:
    return hasattr(tensor, "device_mesh")  # a DTensor, without the cost of importing it


def real_view(tensor: Tensor) -> Tensor:
    """Return the real numbers that a parameter or a gradient holds on this rank."""
    if type(tensor) not in _PLAIN and is_sharded(tensor):
        tensor = tensor.detach().to_local()  # type: ignore[attr-defined]
    return torch.view_as_real(tensor.resolve_conj()) if tensor.is_complex() else tensor


def which_are_nonzero(tensors: Sequence[Tensor]) -> list[bool]:
    """Whether each has an entry that is not zero, for one wait on the device."""
    return as_flags(magnitudes(tensors))


def are_finite(tensors: Sequence[Tensor]) -> bool:
    """For one wait on the device."""
    return not tensors or not any(as_flags(torch._foreach_mul(list(magnitudes(tensors)), 0)))


def magnitudes(tensors: Sequence[Tensor]) -> Sequence[Tensor]:
    """For each tensor, a number that is zero only if all of its entries are."""
    return torch._foreach_norm([real_view(tensor) for tensor in tensors], 1) if tensors else []


def as_floats(scalars: Sequence[Tensor]) -> list[float]:
    """For one wait on the device."""
    waiting = [each for each in scalars if not each.is_cpu]
    waiting = [each.to(waiting[0].device) for each in waiting]
    fetched = iter(torch.stack(waiting).tolist() if waiting else ())
    return [float(each.item() if each.is_cpu else next(fetched)) for each in scalars]


def as_flags(scalars: Sequence[Tensor]) -> list[bool]:
    return list(map(bool, as_floats(scalars)))


def grad_with_graph(
    outputs: Any, inputs: Any, seeds: Any = None, **options: Any
) -> tuple[Tensor, ...]:
    """``torch.autograd.grad`` with ``create_graph``, in this thread.

    A device's own thread would number the new nodes apart from ours. Backward adds up gradients in
    the order of those numbers, so its rounding would depend on all that had run before.
    """
    with torch.autograd.set_multithreading_enabled(False):
        return torch.autograd.grad(outputs, inputs, seeds, create_graph=True, **options)


def copy_each(targets: Sequence[Tensor], sources: Sequence[Tensor]) -> None:
    """One batched copy for each dtype: some CUDA builds write all targets as the first one's."""
    for dtype in dict.fromkeys(target.dtype for target in targets):
        chosen = [at for at, target in enumerate(targets) if target.dtype == dtype]
        torch._foreach_copy_([targets[at] for at in chosen], [sources[at] for at in chosen])


def on_host_as(given: Any, dtype: torch.dtype | None = None) -> Tensor:
    """A new CPU tensor of numbers that the user gave. torch refuses a reversed NumPy view."""
    if isinstance(given, Tensor):
        return given.detach().cpu().to(dtype, copy=True)
    given = given.copy() if isinstance(given, np.ndarray) else given
    return torch.tensor(given, dtype=dtype, device="cpu")


def place_of(param: Tensor) -> Hashable:
    """Equal for two parameters just when they are the same numbers in memory."""
    if type(param) not in _PLAIN or param.layout != torch.strided or not param.data_ptr():
        return id(param)
    return param.data_ptr(), param.shape, param.stride(), param.dtype


def leaves(outputs: Sequence[Tensor], known: set[int]) -> list[Tensor]:
    """The tensors that ``backward`` would give a gradient, but for those whose ids are known."""
    found = (getattr(node, "variable", None) for node in graph_nodes(outputs))
    return [leaf for leaf in found if leaf is not None and id(leaf) not in known]


def graph_nodes(outputs: Sequence[Tensor]) -> Iterator[Any]:
    """Each node of their autograd graph, once. The nodes outlast ``backward``."""
    return nodes_from([output.grad_fn for output in outputs])


def nodes_from(roots: Sequence[Any], stop: Collection[Any] = ()) -> Iterator[Any]:
    """These nodes and all that they lead to, but for what lies beyond those in ``stop``."""
    stack = [node for node in dict.fromkeys(roots) if node is not None]
    seen = {*stack, *stop}
    while stack:
        yield (node := stack.pop())
        for parent, _ in node.next_functions:
            if parent is not None and parent not in seen:
                seen.add(parent)
                stack.append(parent)
