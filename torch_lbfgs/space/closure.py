"""Calling the user's closure, and explaining its mistakes."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager
from typing import Any

import numpy as np
import torch
from torch import Tensor

EXAMPLE = """A closure computes the loss anew and returns it:

    def closure():
        loss = loss_fn(model(inputs), targets)
        loss.backward()
        return loss

    optimizer.step(closure)"""

_NUMBERS = (int, float, np.number, np.ndarray)
_STALE = (
    "The closure uses a loss or a tensor that was computed outside it, so it cannot follow the "
    f"parameters as they move. {EXAMPLE}"
)


class SkippedBatch(Exception):
    """Lightning's ``training_step`` returned None, which asks for no update."""


class Closure:
    """The user's function, for the length of one ``step`` or ``minimize``.

    Attributes:
        calls: How often it has been called.
        products: How many Hessian-vector products were taken of it.
        graph: With ``keep_graph``, the last loss if it has an autograd graph.
        first_loss: The loss that its first call returned, unchanged.
    """

    def __init__(
        self, function: Callable[[], Any], params: Sequence[Tensor], keep_graph: bool = False
    ) -> None:
        if not callable(function):
            given = "none" if function is None else f"a {type(function).__name__}"
            raise TypeError(f"This optimizer needs a closure, and was given {given}. {EXAMPLE}")
        self.function, self.params = function, params
        self.keep_graph = keep_graph
        self.graph: Tensor | None = None
        self.calls = self.products = 0
        self.first_loss: Any = None
        self._last_graph: object = None
        self._device = params[0].device.type
        self._autocast = torch.amp.is_autocast_available(
            self._device
        ) and torch.is_autocast_enabled(self._device)

    def __call__(self) -> Tensor:
        """Return the loss as a detached scalar, leaving its gradient in each ``.grad``."""
        for param in self.params:
            param.grad = None
        self.calls += 1
        self.graph = None
        try:
            with self.modes(user=True):
                return self._evaluate()
        except RuntimeError as error:
            if "backward through the graph a second time" in str(error):
                raise RuntimeError(_STALE) from error
            raise

    def agree(self, decide: Callable[[], bool]) -> bool:
        """Whether ``decide`` says yes on any rank."""
        return decide()

    def modes(self, user: bool) -> AbstractContextManager[Any]:
        """Turn autograd, and autocast if the caller had it on, on for user code or off for ours."""
        return self._autocast_modes(user) if self._autocast else torch.set_grad_enabled(user)

    @contextmanager
    def _autocast_modes(self, on: bool) -> Iterator[None]:
        torch.clear_autocast_cache()  # cached casts of the weights would outlive our updates
        dtype = torch.get_autocast_dtype(self._device)
        with torch.set_grad_enabled(on), torch.autocast(self._device, dtype, on):
            yield

    def _evaluate(self) -> Tensor:
        returned = self.function()
        if isinstance(returned, tuple) and returned:
            returned = returned[0]
        if returned is None and _is_lightning(self.function):
            raise SkippedBatch
        loss = _as_scalar(returned)
        if self.calls == 1:
            self.first_loss = returned
        if loss.grad_fn is not None and loss.grad_fn is self._last_graph:
            raise RuntimeError(_STALE)
        self._last_graph = loss.grad_fn
        if loss.requires_grad and not self._has_grads():
            loss.backward(retain_graph=self.keep_graph)
        if self.keep_graph and loss.requires_grad:
            self.graph = loss
        return loss.detach().reshape(()) if loss.ndim else loss.detach()

    def _has_grads(self) -> bool:
        return any(param.grad is not None for param in self.params)


def _as_scalar(loss: Any) -> Tensor:
    if isinstance(loss, _NUMBERS):
        loss = torch.tensor(np.asarray(loss))
    if not isinstance(loss, Tensor):
        given = "None" if loss is None else f"a {type(loss).__name__}"
        raise TypeError(f"The closure returned {given}, and must return the loss. {EXAMPLE}")
    if loss.numel() != 1:
        raise ValueError(
            f"The closure returned a tensor of shape {tuple(loss.shape)}, but the loss must be a "
            "scalar. Reduce it with .mean() or .sum()."
        )
    if loss.is_complex():
        raise ValueError("The closure returned a complex loss. Return its .abs() or its .real.")
    return loss if loss.is_floating_point() else loss.double()


def _is_lightning(function: Callable[[], Any]) -> bool:
    # From anyone else, None is a forgotten return.
    module = getattr(getattr(function, "func", function), "__module__", None) or ""
    return module.split(".")[0] in ("lightning", "pytorch_lightning")
