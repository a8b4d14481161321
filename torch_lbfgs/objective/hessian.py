"""Products with the true Hessian at the accepted point."""

import math

import torch
from torch import Tensor

from torch_lbfgs.linalg.tensors import grad_with_graph, real_view
from torch_lbfgs.objective.objective import Objective


class HessianProducts:
    """By autograd where the closure leaves its graph alive, and else by finite differences.

    Valid until the parameters next change.
    """

    def __init__(self, objective: Objective) -> None:
        self.objective, self.space = objective, objective.space
        closure = objective.closure
        # A rejected step has overwritten the parameters that the graph refers to.
        if closure.keep_graph and not objective.is_at_point and objective.calls_left > 1:
            objective.reevaluate()
        elif not objective.is_at_point:
            closure.graph = None
        self._gradients = self._differentiable_gradients()

    def __call__(self, vector: Tensor) -> Tensor | None:
        """Return the product, or None if the budget has no call to spare for it."""
        product = self._by_autograd(vector) if self._gradients else None
        if product is None:
            product = self._by_differences(vector)
        self.objective.closure.products += product is not None
        return product

    def _differentiable_gradients(self) -> dict[int, Tensor]:
        closure = self.objective.closure
        if closure.graph is None:
            return {}
        try:
            with torch.enable_grad():
                params = self.objective.parameters.params
                gradients = grad_with_graph(closure.graph, params, allow_unused=True)
                return {
                    index: real_view(gradient)
                    for index, gradient in enumerate(gradients)
                    if gradient is not None and gradient.requires_grad
                }
        except RuntimeError:  # the closure's own backward has freed the graph
            closure.keep_graph = False
            return {}

    def _by_autograd(self, vector: Tensor) -> Tensor | None:
        objective, views = self.objective, self.space.views(self.space.metric.times_units(vector))
        try:
            parts = torch.autograd.grad(
                list(self._gradients.values()),
                objective.parameters.params,
                [views[index].to(gradient.dtype) for index, gradient in self._gradients.items()],
                retain_graph=True,
                materialize_grads=True,
            )
        except RuntimeError:  # an operation has no second derivative
            self._gradients, objective.closure.keep_graph = {}, False
            return None
        product = torch.cat([real_view(part.to_dense()).reshape(-1) for part in parts]).to(vector)
        product = self.space.metric.times_units(product)
        return objective.add_decay_(
            product.mul_(objective.sign * self.space.metric.loss_scale), vector
        )

    def _by_differences(self, vector: Tensor) -> Tensor | None:
        objective = self.objective
        if objective.calls_left < 2:  # the step itself needs one
            return None
        size, extent = self.space.measure(max_norms=[vector, objective.point.x])
        # Half of the digits go to truncation error, and half to rounding.
        step = math.sqrt(objective.parameters.eps) * (1 + extent) / size if size else math.inf
        if not step < self.space.huge:
            return None
        objective.propose(vector, step)
        return (objective.trial.g - objective.point.g).div_(step)
