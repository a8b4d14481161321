"""Columns of the Jacobian for any differentiable code."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import NamedTuple

import torch
from torch import Tensor

from torch_lbfgs.closures.residuals import Residuals
from torch_lbfgs.linalg.tensors import grad_with_graph
from torch_lbfgs.storage.memory import is_out_of_memory

_BATCH = 32  # backward passes that are vectorised at once


class Dense(NamedTuple):
    """Rows of J for one parameter, as they stand."""

    matrix: Tensor

    def rows(self, chosen: slice) -> Tensor:
        return self.matrix[chosen]

    def columns(self, chosen: Tensor) -> Tensor:
        return self[0][:, chosen]

    def transposed_times(self, vector: Tensor) -> Tensor:
        return vector @ self.matrix

    def times(self, vector: Tensor) -> Tensor:
        return self.matrix @ vector

    def norm(self) -> Tensor:
        return self.matrix.norm()


@contextmanager
def if_supported() -> Iterator[None]:
    """Leave a block whose operations cannot be vectorised, differentiated again or read."""
    try:
        yield
    except (RuntimeError, AttributeError) as error:
        if is_out_of_memory(error):
            raise


def by_rows(residuals: Tensor, params: Sequence[Tensor]) -> list[Dense]:
    """One backward pass for each residual. This is autograd's own answer."""
    return [Dense(each) for each in _derivatives(residuals, params)]


def by_columns(residuals: Tensor, params: Sequence[Tensor]) -> list[Dense]:
    """One pass for each variable: J'u is linear in u, and its derivative by u is J'.

    This needs operations that can be differentiated twice. Others raise, or give wrong zeros.
    """
    u = torch.zeros_like(residuals, requires_grad=True)
    with torch.enable_grad():
        products = grad_with_graph(residuals, params, u)
    return [Dense(_derivatives(product, [u])[0].T) for product in products]


def second_order_diagonal(residuals: Residuals, params: Sequence[Tensor]) -> Tensor:
    """The diagonal of the part of the Hessian that J'J lacks: the derivative of J'r with r fixed.

    It is 0 wherever the residuals cannot be differentiated twice.
    """
    found = [param.new_zeros(param.numel()) for param in params]
    parts = zip(residuals.tensors, residuals.weights, strict=True)
    with torch.enable_grad(), if_supported():
        total = torch.stack([(r * (weight**2 * r.detach())).sum() for r, weight in parts]).sum()
        products = grad_with_graph(total, params, allow_unused=True)
        for at, (param, product) in enumerate(zip(params, products, strict=True)):
            with if_supported():  # as when they are linear in this parameter
                found[at] = (
                    found[at] if product is None else _derivatives(product, [param])[0].diag()
                )
    return torch.cat(found)


def _derivatives(output: Tensor, inputs: Sequence[Tensor]) -> list[Tensor]:
    """For each input, the matrix with a row for each entry of the output."""
    count = output.numel()
    matrices = [each.new_empty(count, each.numel()) for each in inputs]
    places = torch.arange(count, device=output.device)
    for chosen in places.split(_BATCH):
        seeds = (chosen[:, None] == places).to(output.dtype).view(-1, *output.shape)
        try:
            parts = torch.autograd.grad(
                output, inputs, seeds, retain_graph=True, is_grads_batched=True
            )
        except RuntimeError:  # an operation cannot be vectorised
            rows = [torch.autograd.grad(output, inputs, seed, retain_graph=True) for seed in seeds]
            parts = tuple(
                torch.stack([row.to_dense() for row in each]) for each in zip(*rows, strict=True)
            )
        for matrix, part in zip(matrices, parts, strict=True):
            matrix[chosen] = part.reshape(len(chosen), -1)
    return matrices
