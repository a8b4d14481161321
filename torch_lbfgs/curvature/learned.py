"""An initial matrix H0 learned from the pairs."""

import math

import torch
from torch import Tensor

from torch_lbfgs.curvature.blocks import Block
from torch_lbfgs.curvature.scaling import Scaling
from torch_lbfgs.space.point import Pair
from torch_lbfgs.space.vectors import Space

# The floor, as a multiple of the mean variance. It starts so high that H0 is nearly scalar.
_FIRST_FLOOR, _LOWEST_FLOOR, _HIGHEST_FLOOR = 3.0, 1e-10, 100.0
# Trust in the fine detail grows from none to full as the floor falls between these.
_DOUBTED, _TRUSTED = 1e-2, 3e-4
# No direction is taken to be flatter than this multiple of the curvature along the last step.
_FLATTEST = 3.0
# Past this length, passes over the vector cost enough that P is rebuilt only now and then.
_LARGE, _LARGE_STRIDE = 200_000, 5


class Learned(Scaling):
    """H0 = gamma / (v + floor), as a diagonal in the blocks' bases.

    For conjugate steps on a quadratic, the sum of u u' with u = y / sqrt(s'y) is the Hessian.
    So the u of all pairs, long after the history has dropped them, estimate it. Each block
    learns the eigenvectors of its Kronecker factors, and v is a decaying sum of u^2 in that
    basis. gamma makes y'H0 y = s'y, as for the scalar.

    The floor says how far v is believed. Each new u is first treated as a Gaussian sample with
    variances v + floor, and the floor takes one step up the likelihood. Where v predicts well
    it sinks; where v is noise it rises, and H0 tends to the scalar.

    All of this stays on the device, and it needs no transfer to the host.
    """

    saved = ("blocks", "variance", "inverse", "touched", "log_floor", "scalar", "count")
    is_uniform = False
    gamma = 1.0  # folded into ``inverse``

    def __init__(self, space: Space, blocks: list[Block]) -> None:
        super().__init__(space)
        self.blocks = blocks
        self._mixes = any(block.learns for block in blocks)
        self._sizes = [math.prod(block.shape) for block in blocks]
        self.variance, self.inverse, self._squares = (
            space.matrix(sum(self._sizes)) for _ in range(3)
        )
        self._variances, self._inverses, self._block_squares = map(
            self._by_block, (self.variance, self.inverse, self._squares)
        )
        self.touched = space.matrix(space.n if self._mixes else 0).bool()
        self.log_floor = space.matrix()
        # About 50 pairs are remembered, or fewer if fewer span the space.
        self._decay = 1 - 1 / min(max(space.n, 10), 50)
        self._stride = _LARGE_STRIDE if space.n > _LARGE else 1
        self.reset()

    def reset(self) -> None:
        self.count, self.scalar = 0, 1.0
        self.variance.zero_()
        self.inverse.fill_(1)
        self.touched.zero_()
        self.log_floor.fill_(math.log(_FIRST_FLOOR))
        for block in self.blocks:
            block.left.reset()
            block.right.reset()

    def apply_(self, vector: Tensor) -> Tensor:
        if not self._mixes:
            return self.space.weigh_(vector.mul_(self.inverse))
        # Entries whose gradient never changed stay out of the mixing, so that masked or pinned
        # values do not move.
        mixed = self.space.weigh_(vector, 0.5).where(self.touched, 0)
        for block, inverse in zip(self.blocks, self._inverses, strict=True):
            coordinates = block.analyse(block.gather(mixed)).mul_(inverse)
            block.scatter(block.synthesise(coordinates), mixed)
        torch.where(self.touched, mixed, vector.mul_(self.scalar), out=vector)
        return self.space.weigh_(vector, 0.5)

    def update(self, pair: Pair) -> None:
        self.count += 1
        rebuild = self.count % self._stride == 0 or self.count < self._stride
        if rebuild:
            self._refresh_bases()
        self._measure(pair.y, pair.sy, learn=True)
        if rebuild and self.count > 2:
            self._adapt_floor()
        torch.add(self._squares, self.variance, alpha=self._decay, out=self.variance)
        if rebuild:
            self._rebuild(pair)
        if self.space.weighted:
            self._measure(self.space.weigh_(pair.y.clone(), 0.5), pair.sy, learn=False)
        self.inverse.div_(self.space.dot(self._squares, self.inverse))
        if self._mixes:
            self.touched.logical_or_(pair.y.bool())
            self.scalar = pair.sy / pair.yy

    def _measure(self, y: Tensor, sy: float, learn: bool) -> None:
        """Set ``_squares`` to u^2 in the bases."""
        u = torch.mul(y, sy**-0.5, out=None if self._mixes else self._squares)
        if not self._mixes:
            u.square_()
            return
        for block, squares in zip(self.blocks, self._block_squares, strict=True):
            matrix = block.gather(u)
            torch.square(block.analyse(matrix), out=squares)
            if learn:
                block.observe(matrix, self._decay)

    def _refresh_bases(self) -> None:
        for index, (block, variance) in enumerate(zip(self.blocks, self._variances, strict=True)):
            # Blocks take turns, so that no iteration pays for all.
            turn = (self.count // self._stride + index) % max(block.period // self._stride, 1)
            if block.learns and turn == 0 and self.count >= block.period:
                block.refresh(variance, self._trust())

    def _adapt_floor(self) -> None:
        """Step along the derivative of the log likelihood by log(floor)."""
        floor = self._floor()
        share = torch.add(self.variance, floor, out=self.inverse).reciprocal_().mul_(floor)
        # The floor's share of each variance: as the sample weighs it, and as the model expects.
        expected = self.space.mean(share)
        norm = self.space.dot(self._squares, share)
        seen = self.space.dot(self._squares, share.square_()) / norm
        self.log_floor.add_((seen - expected).nan_to_num_(), alpha=self._stride**0.5)
        self.log_floor.clamp_(math.log(_LOWEST_FLOOR), math.log(_HIGHEST_FLOOR))

    def _rebuild(self, pair: Pair) -> None:
        inverse = torch.add(self.variance, self._floor(), out=self.inverse)
        if self._mixes:
            trust = self._trust()
            for block, variance in zip(self.blocks, self._inverses, strict=True):
                block.pool(variance, trust)
        # Directions that have converged show no y, and would pass for flat. The step itself
        # lies along the flat ones, so its curvature s'y / s's is a second floor.
        gamma = 1 / self.space.dot(self._squares, inverse.reciprocal_())
        curvature = pair.sy / self.space.dot(pair.s, pair.s)
        inverse.reciprocal_().add_((_FLATTEST * gamma * curvature).nan_to_num_(0, 0)).reciprocal_()

    def _floor(self) -> Tensor:
        return self.log_floor.exp() * self.space.mean(self.variance)

    def _trust(self) -> Tensor:
        return ((self.log_floor - math.log(_DOUBTED)) / math.log(_TRUSTED / _DOUBTED)).clamp_(0, 1)

    def _by_block(self, vector: Tensor) -> list[Tensor]:
        parts = vector.split_with_sizes(self._sizes)
        return [part.view(block.shape) for part, block in zip(parts, self.blocks, strict=True)]
