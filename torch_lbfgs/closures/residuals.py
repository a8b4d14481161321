"""A closure that returns residuals in place of their mean square."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torch_lbfgs.closures.eager import eagerly
from torch_lbfgs.closures.returns import Returns
from torch_lbfgs.closures.source import Weighted
from torch_lbfgs.linalg.tensors import real_view

EXAMPLE = (
    "Its closure returns the residuals, a tensor or a list of them, without squaring them or "
    "calling backward, as in optimizer.step(lambda: model(inputs) - targets)."
)


class Residuals(Returns):
    """The loss is the sum of each tensor's mean square.

    Attributes:
        tensors: The real residuals from the last call, with their graph.
        weights: For each, the number w for which the loss is the sum of |w r|^2 / 2.
    """

    needs_graph = True
    no_backward = f"GaussNewton's closure called backward. {EXAMPLE}"

    def __init__(self) -> None:
        self.release()

    def release(self) -> None:
        self.tensors: list[Tensor] = []
        self.weights: list[float] = []

    def loss(self, function: Callable[..., Any]) -> Tensor:
        self.release()
        with eagerly():
            given = _read(function())
        self.tensors = [real_view(r) for r in given.tensors]
        self.weights = [(2 * weight / r.numel()) ** 0.5 for r, weight in zip(*given, strict=True)]
        return given.loss()

    def flat(self) -> Tensor:
        """The weighted residuals as one vector."""
        parts = zip(self.tensors, self.weights, strict=True)
        return torch.cat([r.detach().reshape(-1) * weight for r, weight in parts])


def _read(returned: Any) -> Weighted:
    if isinstance(returned, Weighted):
        return returned
    given = list(returned) if isinstance(returned, list | tuple) else [returned]
    if wrong := [each for each in given if not isinstance(each, Tensor)]:
        raise TypeError(f"GaussNewton was given a {type(wrong[0]).__name__}. {EXAMPLE}")
    if isinstance(returned, Tensor) and not returned.ndim:
        raise ValueError(f"GaussNewton was given one number, which must be a loss. {EXAMPLE}")
    if not (given := [each for each in given if each.numel()]):
        raise ValueError(f"GaussNewton was given no residuals. {EXAMPLE}")
    return Weighted(given, [1.0] * len(given))
