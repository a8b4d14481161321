"""A preconditioner from the gradients of samples, for steps that are too noisy to give pairs."""

import math

import torch
from torch import Tensor

from torch_lbfgs.curvature.learned import layout
from torch_lbfgs.curvature.learned.stacks import by_stack
from torch_lbfgs.linalg.space import Space

# What v keeps at each step. A chunk's gradient is noisy, so it averages over about a hundred.
_DECAY = 0.99
# This share of the mean of v is added to each entry, since a few gradients understate most.
_FLOOR = 0.1
# Steps between refreshes of the bases. Every gradient is learned from, unlike the pairs of the
# learned H0, since skipping some raises the held-out loss. So do smaller bases, on LoRA.
_PERIOD = 10


class Whitening:
    """P = 1 / sqrt(v + floor), with v the mean square of the recent gradients.

    If ``factored``, v is taken in the eigenvectors of each weight matrix's Kronecker factors, as
    in SOAP (Vyas and others, arXiv 2409.11321). Otherwise it is taken by entry, as in Adam.
    """

    def __init__(self, space: Space, factored: bool) -> None:
        self.space, self.count = space, 0
        self.stacks = (
            layout.kronecker_stacks(space, spare_images=True)
            if factored
            else layout.diagonal_stacks(space)
        )
        length = sum(math.prod(stack.shape) for stack in self.stacks)
        flat = self._variance, self._factor, self._squares = [
            space.matrix(length) for _ in range(3)
        ]
        self._variances, self._factors, self._scratches = (
            by_stack(self.stacks, vector) for vector in flat
        )
        self._touched: Tensor | None = space.zeros().bool()  # None once all entries are
        self._full_trust = space.scalar().fill_(1)

    def learn_(self, g: Tensor) -> Tensor:
        """Add a gradient to v, and return g'P g. The gradient is overwritten."""
        space, count, v = self.space, self.count, self._variance
        self._note_touched(space.metric.weigh_(g, 0.5))
        for stack, own, squares in zip(self.stacks, self._variances, self._scratches, strict=True):
            if count and (count.bit_count() == 1 or count % (_PERIOD * stack.slowness) == 0):
                stack.refresh(own, self._full_trust)
            coordinates = stack.analyse(g, 1.0, squares, _DECAY)
            torch.mul(coordinates, coordinates, out=squares)
        torch.add(self._squares, v, alpha=_DECAY, out=v)
        self.count += 1
        terms = (1 - _DECAY**self.count) / (1 - _DECAY)  # v holds a sum of so many
        floor = space.total(v.sum()).mul_(_FLOOR / space.dimension / terms).add_(space.tiny)
        torch.add(floor, v, alpha=1 / terms, out=self._factor).rsqrt_()
        return space.dot(self._squares, self._factor)

    def apply(self, vector: Tensor, scale: float, out: Tensor) -> Tensor:
        """Set ``out = scale * P vector``. Entries that never had a gradient do not move."""
        vector = self.space.metric.weighed(vector, 0.5)
        for stack, factor, scratch in zip(self.stacks, self._factors, self._scratches, strict=True):
            stack.synthesise(stack.analyse(vector, scale, scratch).mul_(factor), out)
        if self._touched is not None:
            out.mul_(self._touched)
        return self.space.metric.weigh_(out, 0.5)

    def _note_touched(self, g: Tensor) -> None:
        if self._touched is not None:
            self._touched.logical_or_(g.bool())
            # Asking waits for the device, so ask ever more rarely.
            if self.count.bit_count() == 1 and self._touched.all():
                self._touched = None
