"""A loss that is a sum of small element functions."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from torch_lbfgs.closures.returns import Returns

EXAMPLE = (
    "Its closure takes the (E, k) tensor of gathered variables and returns E values, without "
    "calling backward, as in optimizer.step(lambda z: (z[:, 0] - z[:, 1]) ** 2)."
)


class Elements(Returns):
    """Sums the user's element values, and keeps each element's own gradient.

    Attributes:
        variables, gradients: Both (E, k), from the last call.
    """

    variables: Tensor
    gradients: Tensor

    def __init__(self, elements: Tensor) -> None:
        self._elements = elements

    def bind(self, params: Sequence[Tensor], trained: Sequence[Tensor]) -> None:
        """Begin a step. The ``trained`` parameters may enter only through the elements."""
        self.params, self._elements = params, self._elements.to(params[0].device)
        self._trained = [param for param in trained if param.requires_grad]

    def release(self) -> None:
        self.variables = self.gradients = torch.empty(0)

    def loss(self, function: Callable[..., Any]) -> Tensor:
        for param in self._trained:
            param.grad = None
        gathered = torch.cat([param.reshape(-1) for param in self.params])[self._elements]
        variables = gathered.detach().requires_grad_()
        loss = self._checked_values(function, variables).sum()
        if loss.requires_grad:
            loss.backward(inputs=[variables, *self._trained])
        if any(param.grad is not None for param in self._trained):
            raise ValueError(
                "The closure uses a trained parameter directly, where Partitioned cannot see its "
                "curvature. Add its index to each row of elements, and read it from the argument."
            )
        if variables.grad is None:
            raise ValueError(f"The closure's values do not depend on its argument. {EXAMPLE}")
        self.variables, self.gradients = variables.detach(), variables.grad
        if gathered.requires_grad:
            gathered.backward(self.gradients)
        return loss.detach()

    def _checked_values(self, function: Callable[..., Any], variables: Tensor) -> Tensor:
        try:
            values = function(variables)
        except TypeError as error:
            if error.__traceback__ and error.__traceback__.tb_next:  # raised inside the closure
                raise
            raise TypeError(f"Partitioned could not call the closure. {EXAMPLE}") from error
        if not isinstance(values, Tensor) or values.shape != (len(variables),):
            given = f"shape {tuple(values.shape)}" if isinstance(values, Tensor) else repr(values)
            raise ValueError(
                f"Partitioned needs one value an element, shape ({len(variables)},), but the "
                f"closure returned {given}. {EXAMPLE}"
            )
        if variables.grad is not None:
            raise ValueError(f"Partitioned's closure called backward. {EXAMPLE}")
        return values
