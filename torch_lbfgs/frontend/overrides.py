"""Subclasses that override the private methods of ``torch.optim.LBFGS``."""

import inspect
from collections.abc import Callable

import torch
from torch import Tensor

from torch_lbfgs.linalg.tensors import real_view

# torch's step moves the parameters through these, and ours has no place to call them.
_NOT_CALLED = ("_add_grad", "_set_param", "_clone_param", "_directional_evaluate")


def gradient_editor(optimizer: torch.optim.LBFGS) -> Callable[[], dict[Tensor, Tensor]] | None:
    """Return what obeys an override of ``_gather_flat_grad``, if there is one. Refuse others."""
    for name in _NOT_CALLED:
        if _overrides(optimizer, name):
            raise TypeError(
                f"{type(optimizer).__name__} overrides {name}, which torch_lbfgs never calls. To "
                "limit the parameters, pass bounds=. To hold some still, zero their gradient in "
                "the closure or in _gather_flat_grad. Or keep torch.optim.LBFGS as the base class."
            )
    if not _overrides(optimizer, "_gather_flat_grad"):
        return None

    def edited() -> dict[Tensor, Tensor]:
        flat = optimizer._gather_flat_grad()
        if optimizer.param_groups[0]["maximize"] and _torch_negates():
            flat = -flat
        shapes = [real_view(param).shape for param in optimizer._params]
        parts = flat.split([shape.numel() for shape in shapes])
        return {
            p: part.view(s) for p, part, s in zip(optimizer._params, parts, shapes, strict=True)
        }

    return edited


def _overrides(optimizer: torch.optim.LBFGS, name: str) -> bool:
    method = getattr(optimizer, name)
    return getattr(method, "__func__", None) is not getattr(torch.optim.LBFGS, name)


def _torch_negates() -> bool:
    """Whether this torch has ``maximize``, in which case its flat gradient carries the sign."""
    return "maximize" in inspect.signature(torch.optim.LBFGS.__init__).parameters
