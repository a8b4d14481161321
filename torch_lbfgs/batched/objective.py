"""The user's parameters and closure, seen as a row for each problem."""

import inspect
import math
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from torch_lbfgs.batched.problems import put_rows_
from torch_lbfgs.closures.closure import Closure
from torch_lbfgs.closures.returns import Returns
from torch_lbfgs.linalg.tensors import copy_each
from torch_lbfgs.objective.decay import WeightDecay
from torch_lbfgs.objective.parameters import Parameters


class Losses(Returns):
    """A closure that returns a loss for each problem, or for each of the indices that it takes.

    Attributes:
        indices: The problems that the next call is for. None is all.
        values: The losses from the last call, of the whole batch.
    """

    values: Tensor

    def __init__(self, size: int, device: torch.device) -> None:
        self.size, self._device = size, device
        self.indices: Tensor | None = None
        self._takes_indices: bool | None = None

    def loss(self, function: Callable[..., Any]) -> Tensor:
        if self._takes_indices is None:
            self._takes_indices = _takes_indices(function)
        indices = self.indices if self._takes_indices else None
        if self._takes_indices and indices is None:
            indices = torch.arange(self.size, device=self._device)
        losses = function() if indices is None else function(indices)
        shapes = [(self.size,), *([] if indices is None else [(len(indices),)])]
        if not isinstance(losses, Tensor) or losses.shape not in shapes:
            given = f"shape {tuple(losses.shape)}" if torch.is_tensor(losses) else repr(losses)
            raise ValueError(
                f"BatchedLBFGS needs one loss for each problem, a tensor of shape {shapes[-1]}, "
                f"but the closure returned {given}. Reduce over every dimension but the first."
            )
        if not losses.is_floating_point():
            raise ValueError(f"The losses must be real floating point, but are {losses.dtype}.")
        values = losses.detach().to(self._device, copy=True)
        if indices is not None and len(values) < self.size:
            values = put_rows_(values.new_zeros(self.size), indices, values)
        self.values = values
        return losses.sum()


def _takes_indices(function: Callable[..., Any]) -> bool:
    """Whether its first argument is required, or defaults to None. Other defaults bind values."""
    try:
        first = next(iter(inspect.signature(function).parameters.values()), None)
    except (TypeError, ValueError):
        return False
    if first is None or first.kind not in (first.POSITIONAL_ONLY, first.POSITIONAL_OR_KEYWORD):
        return False
    return first.default is None or first.default is first.empty


class BatchObjective:
    """Evaluates ``sign * loss + sum(decay * x^2) / 2`` for each row of x."""

    closure: Closure
    losses: Losses

    def __init__(self, parameters: Parameters, size: int) -> None:
        self.parameters, self.space = parameters, parameters.space
        self.size = size
        self.sign, self.decay = 1.0, WeightDecay(self.space)
        self._widths = [size // self.size for size in self.space.sizes]
        self.used: list[bool] = []

    def as_rows(self, tensors: Sequence[Tensor]) -> Tensor:
        """Join tensors in the parameters' shapes."""
        return torch.cat([each.reshape(self.size, -1) for each in tensors], 1).to(self.space.dtype)

    def by_variable(self, values: Sequence[float]) -> Tensor:
        """One row that has each parameter's value in each of its places."""
        parts = zip(values, self._widths, strict=True)
        return torch.cat([self.space.matrix(1, width).fill_(value) for value, width in parts], 1)

    def start(self, closure: Closure, losses: Losses) -> tuple[Tensor, Tensor, Tensor]:
        """Return x, the loss and g from the call that has just been made."""
        self.closure, self.losses = closure, losses
        self._rates = self.by_variable(self.decay.rates) if self.decay else None
        self.eps = max(self.parameters.coarsest_eps, torch.finfo(losses.values.dtype).eps)
        return self._read()

    def evaluate(self, x: Tensor, indices: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Return x as the parameters have rounded it, the loss and g."""
        self.write(x)
        self.losses.indices = indices
        if self.closure.attempt() is None:
            return x, torch.full_like(x[:, :1], math.nan), torch.full_like(x, math.nan)
        return self._read()

    def write(self, x: Tensor, g: Tensor | None = None) -> None:
        copy_each(self.parameters.params, self._split(x))
        if g is not None:
            self.closure.gradients.release()
            own = g if self._rates is None else g - self._rates * x
            self.parameters.write_grads(self._split(own * self.sign), self.used)

    def _read(self) -> tuple[Tensor, Tensor, Tensor]:
        grads = self.closure.gradient_lookup()(params := self.parameters.params)
        self.used = [grad is not None for grad in grads]
        dense = [
            torch.zeros_like(p) if g is None else g.to_dense()
            for p, g in zip(params, grads, strict=True)
        ]
        x, g = self.as_rows(params), self.as_rows(dense).mul_(self.sign)
        loss = self.losses.values.to(x.dtype)[:, None] * self.sign
        if self._rates is not None:
            pull = self._rates * x
            loss, g = loss + (pull * x).sum(1, keepdim=True) / 2, g + pull
        return x, loss, g

    def _split(self, rows: Tensor) -> list[Tensor]:
        parts = rows.split_with_sizes(self._widths, 1)
        return [part.reshape(shape) for part, shape in zip(parts, self.space.shapes, strict=True)]
