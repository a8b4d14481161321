"""A model's inverse Hessian, as an operator for users."""

from collections.abc import Callable
from contextlib import nullcontext
from functools import partial

import torch
from torch import Tensor

from torch_lbfgs.closures.closure import is_autocast_on
from torch_lbfgs.curvature.model import DirectionModel
from torch_lbfgs.frontend.quasi_newton import QuasiNewton
from torch_lbfgs.linalg.space import Space


class InverseHessian:
    """Multiplies by H, as ``H @ v`` or ``H(v)``, where v is a flat vector or a matrix of columns.

    A flat vector joins the trained parameters, each reshaped to one dimension, in order.
    """

    def __init__(self, product: Callable[[Tensor], Tensor], space: Space) -> None:
        self._product, self._space = product, space
        self.shape = (space.n, space.n)

    def __call__(self, vector: Tensor) -> Tensor:
        space = self._space
        if vector.ndim not in (1, 2) or len(vector) != space.n:
            raise ValueError(
                f"The inverse Hessian multiplies a flat vector of length {space.n}, or a matrix "
                f"with that many rows, but was given shape {tuple(vector.shape)}."
            )
        if vector.ndim == 2:
            return torch.stack([self(column) for column in vector.T], dim=1)
        vector = vector.detach().to(space.device, space.dtype).contiguous()
        kind = space.device.type
        exact = torch.autocast(kind, enabled=False) if is_autocast_on(kind) else nullcontext()
        with torch.no_grad(), exact:
            return space.metric.times_units(self._product(space.metric.times_units(vector)))

    __matmul__ = __call__


class WithInverseHessian(QuasiNewton):
    """An optimizer whose model is a positive definite H."""

    def inverse_hessian(self) -> InverseHessian:
        """Return the present estimate of the inverse Hessian. Later steps do not change it."""
        plan, solver = self._current()
        copy = self._new_solver(plan, solver.state())
        plan.configure(copy, self.param_groups, self._options())
        assert isinstance(copy.model, DirectionModel)
        return InverseHessian(partial(_in_user_units, copy.model), copy.objective.space)


def _in_user_units(model: DirectionModel, vector: Tensor) -> Tensor:
    return model.inverse_product(vector).mul_(model.space.metric.loss_scale)
