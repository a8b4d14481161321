"""The Jacobian of any tensors by a sample of the weights."""

from collections.abc import Iterator, Mapping, Sequence
from itertools import accumulate

import torch
from torch import Tensor

from torch_lbfgs.closures.randomness import Stream
from torch_lbfgs.closures.residuals import Residuals
from torch_lbfgs.closures.source import Weighted
from torch_lbfgs.curvature.gauss_newton.jacobian import Jacobian
from torch_lbfgs.linalg.tensors import real_view
from torch_lbfgs.objective.parameters import Parameters

_ROWS = 2048  # of J at a time


class Subspace:
    """The weights that may change: all of each small tensor, and as many of each large one."""

    def __init__(
        self,
        trained: Sequence[Tensor],
        units: Mapping[Tensor, Tensor],
        columns: int,
        stream: Stream,
        whole: Sequence[Tensor] = (),
    ) -> None:
        """All of the ``whole`` tensors may change too, beyond so many ``columns``."""
        trained, sampled = [*trained, *whole], len(trained)
        self._trained, parameters = trained, Parameters(trained, trained)
        parameters.set_units(units)
        self.space, left = parameters.space, columns
        self._chosen: dict[int, Tensor] = {}
        by_size = sorted(enumerate(self.space.sizes[:sampled]), key=lambda each: each[1])
        for done, (index, size) in enumerate(by_size):
            chosen = torch.randperm(size, generator=stream.generator, device="cpu")
            chosen = chosen[: left // (len(by_size) - done)].sort().values
            self._chosen[index], left = chosen.to(self.space.device), left - len(chosen)
        for index, tensor in enumerate(whole, sampled):
            self._chosen[index] = torch.arange(tensor.numel(), device=self.space.device)
        self.size = sum(map(len, self._chosen.values()))
        starts = [0, *accumulate(self.space.sizes)]
        places = torch.cat([starts[index] + own for index, own in self._chosen.items()])
        self._places = places.to(self.space.small_zeros().device)

    def bands(self, weighted: Weighted) -> Iterator[tuple[slice, Tensor]]:
        """Yield some rows at a time of the chosen columns of the Jacobian, weighted, in float64."""
        jacobian = self._jacobian(weighted)
        for start in range(0, jacobian.count, _ROWS):
            yield slice(start, start + _ROWS), jacobian.columns(self._chosen, start, start + _ROWS)

    def flat(self, weighted: Weighted) -> Tensor:
        """The weighted values as one vector."""
        (residuals := Residuals()).loss(lambda: weighted)
        return self.space.to_small(residuals.flat())

    def spread(self, move: Tensor) -> tuple[Tensor, ...]:
        """A move of the chosen weights as one of each tensor, flat and in the user's units."""
        vector = move.new_zeros(self.space.n).index_copy_(0, self._places, move)
        vector = self.space.metric.times_units(vector).to(self.space.dtype)
        return vector.to(self.space.device).split(self.space.sizes)

    def chosen(self, tensors: Sequence[Tensor]) -> Tensor:
        """The chosen entries of tensors that are shaped like the trained ones."""
        return self.space.to_small(torch.cat([each.flatten() for each in tensors]))[self._places]

    def gradient(self, loss: Tensor) -> Tensor:
        """By the chosen weights, in their units."""
        parts = torch.autograd.grad(loss, self._trained, retain_graph=True, materialize_grads=True)
        whole = self.space.to_small(torch.cat([each.flatten() for each in parts]))
        return self.space.metric.times_units(whole)[self._places]

    def changes(self, tensors: Sequence[Tensor], move: Tensor) -> list[Tensor]:
        """J times a move of the chosen weights, shaped like each tensor."""
        whole = move.new_zeros(self.space.n).index_copy_(0, self._places, move)
        product = self._jacobian(unweighted(tensors)).times(whole)
        found = [torch.empty_like(each, memory_format=torch.contiguous_format) for each in tensors]
        views = list(map(real_view, found))
        for view, part in zip(views, product.split(list(map(Tensor.numel, views))), strict=True):
            view.copy_(part.view_as(view).to(view.dtype))
        return found

    def _jacobian(self, weighted: Weighted) -> Jacobian:
        (residuals := Residuals()).loss(lambda: weighted)
        with torch.no_grad():
            return Jacobian(self.space, residuals, self._trained)


def unweighted(tensors: Sequence[Tensor]) -> Weighted:
    """With the weights under which ``Subspace`` leaves each row as it is."""
    return Weighted(list(tensors), [each.numel() / 2 for each in tensors])
