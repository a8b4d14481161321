"""A preconditioner from the gradients of samples, for steps that are too noisy to give pairs."""

import torch
from torch import Tensor

from torch_lbfgs.curvature.learned import layout
from torch_lbfgs.linalg.space import Space

# What v keeps at each step. A chunk's gradient is noisy, so it averages over about a hundred.
_DECAY = 0.99
# This share of the mean of v is added to each entry, since a few gradients understate most.
_FLOOR = 0.1
# Steps between refreshes of the bases. Every gradient is learned from, unlike the pairs of the
# learned H0, since skipping some raises the held-out loss.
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
        self._variances, self._factors, self._scratches = (
            [space.matrix(*stack.shape) for stack in self.stacks] for _ in range(3)
        )
        self._touched, self._full_trust = space.zeros().bool(), space.scalar().fill_(1)

    def learn_(self, g: Tensor) -> Tensor:
        """Add a gradient to v, and return g'P g. The gradient is overwritten."""
        space, count = self.space, self.count
        self._touched.logical_or_(space.metric.weigh_(g, 0.5).bool())
        for stack, v, squares in zip(self.stacks, self._variances, self._scratches, strict=True):
            if count and (count.bit_count() == 1 or count % (_PERIOD * stack.slowness) == 0):
                stack.refresh(v, self._full_trust)
            coordinates = stack.analyse(g, 1.0, squares, _DECAY)
            v.mul_(_DECAY).add_(torch.mul(coordinates, coordinates, out=squares))
        self.count += 1
        terms = (1 - _DECAY**self.count) / (1 - _DECAY)  # v holds a sum of so many
        floor = self._sum(self._variances).mul_(_FLOOR / space.dimension)
        for v, factor, squares in zip(self._variances, self._factors, self._scratches, strict=True):
            squares.mul_(torch.add(v, floor, out=factor).div_(terms).add_(space.tiny).rsqrt_())
        return self._sum(self._scratches)

    def apply_(self, vector: Tensor) -> Tensor:
        """Multiply by P, in place. Entries that never had a gradient do not move."""
        self.space.metric.weigh_(vector, 0.5)
        for stack, factor, scratch in zip(self.stacks, self._factors, self._scratches, strict=True):
            stack.synthesise(stack.analyse(vector, 1.0, scratch).mul_(factor), vector)
        return self.space.metric.weigh_(vector.mul_(self._touched), 0.5)

    def _sum(self, parts: list[Tensor]) -> Tensor:
        return self.space.total(torch.stack([part.sum() for part in parts]).sum())
