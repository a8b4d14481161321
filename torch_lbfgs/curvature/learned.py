"""An initial matrix H0 learned from the pairs."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from torch_lbfgs.curvature.layout import (
    diagonal_blocks,
    has_weight_matrices,
    is_one_large_image,
    kronecker_blocks,
)
from torch_lbfgs.curvature.scaling import Scalar, Scaling
from torch_lbfgs.space.point import Pair
from torch_lbfgs.space.stateful import keys
from torch_lbfgs.space.vectors import Space

# The floor, as a multiple of the mean variance. It starts so high that H0 is nearly scalar.
_FIRST_FLOOR, _LOWEST_FLOOR, _HIGHEST_FLOOR = 3.0, 1e-10, 100.0
# Trust in the fine detail grows from none to full as the floor falls between these.
_DOUBTED, _TRUSTED = 1e-2, 3e-4
# No direction is taken to be flatter than this multiple of the curvature along the last step.
_FLATTEST = 3.0
# v remembers the last quarter of the run, within these numbers of pairs: the curvature changes
# quickly at first, and later a longer sum has less noise.
_SHORTEST_MEMORY, _LONGEST_MEMORY = 20, 150
# How much of its last value gamma keeps. A steadier H0 keeps the steps closer to conjugate.
_INERTIA = 0.8
# Past this length, passes over the vector cost enough that P is rebuilt only now and then.
_LARGE, _LARGE_STRIDE = 200_000, 5


def automatic(space: Space) -> Scaling:
    """The default. Pixels are alike and their closures cheap, so a lone image gets the scalar."""
    return Scalar(space) if is_one_large_image(space) else Learned(space, "auto")


class Learned(Scaling):
    """H0 = gamma / (v + floor), as a diagonal in the blocks' bases.

    For conjugate steps on a quadratic, the sum of u u' with u = y / sqrt(s'y) is the Hessian.
    So the u of all pairs, long after the history has dropped them, estimate it. Each block
    learns the eigenvectors of its Kronecker factors, and v is a decaying sum of u^2 in that
    basis. gamma is a running average of the value that makes y'H0 y = s'y.

    The floor says how far v is believed. Each new pair tests v before it joins the sum, and the
    floor takes one step toward a better score. Where v predicts well the floor sinks; where v is
    noise it rises, and H0 tends to the scalar. See ``_adapt_floor`` for the score.

    All of this stays on the device.

    Args:
        kind: "diagonal", "kronecker", or "auto", which leaves large images diagonal.
    """

    saved = keys(
        "blocks", "variance", "inverse", "touched", "log_floor", "level", "scalar", "count"
    )
    is_uniform = False
    is_learned = True
    gamma = 1.0  # folded into ``inverse``

    def __init__(self, space: Space, kind: str) -> None:
        super().__init__(space)
        factored, spare_images = kind != "diagonal", kind == "auto"
        blocks = kronecker_blocks(space, spare_images) if factored else diagonal_blocks(space)
        self.blocks = blocks
        self._has_matrices = factored and has_weight_matrices(space, spare_images)
        self._mixes = any(block.learns for block in blocks)
        self._sizes = [math.prod(block.shape) for block in blocks]
        self.variance, self.inverse, self._squares = (
            space.matrix(sum(self._sizes)) for _ in range(3)
        )
        self._variances, self._inverses = map(self._by_block, (self.variance, self.inverse))
        self.touched = space.matrix(space.n if self._mixes else 0).bool()
        self.log_floor, self.level = space.matrix(), space.matrix()
        self._length = space.matrix().fill_(len(self.variance))
        self._stride = _LARGE_STRIDE if space.dimension > _LARGE else 1
        self.reset()

    def reset(self) -> None:
        self.count, self.scalar = 0, 1.0
        self.variance.zero_()
        self.inverse.fill_(1)
        self.touched.zero_()
        self.level.zero_()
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
        if self.space.scales is not None:  # P is a matrix in the rescaled variables
            roots = self.space.scales.sqrt()
            pair = replace(pair, s=pair.s / roots, y=pair.y * roots)
        self.count += 1
        rebuild = self.count % self._stride == 0 or self.count < self._stride
        if rebuild:
            self._refresh_bases()
        self._square(pair.y, pair.sy, self._squares, observe=True)
        if rebuild and self.count > 2:
            self._adapt_floor(pair)
        torch.add(self._squares, self.variance, alpha=self._decay, out=self.variance)
        if rebuild:
            self._rebuild(pair)
        self._set_gamma(pair)
        if self._mixes:
            self.touched.logical_or_(pair.y.bool())
            self.scalar = pair.sy / pair.yy

    @property
    def _decay(self) -> float:
        memory = min(max(self.count / 4, _SHORTEST_MEMORY), _LONGEST_MEMORY)
        return 1 - 1 / min(memory, max(self.space.dimension, 10))  # n pairs already span the space

    def _square(self, vector: Tensor, sy: float, out: Tensor, observe: bool = False) -> Tensor:
        """Set ``out`` to the squares of vector / sqrt(s'y) in the bases."""
        if not self._mixes:
            return torch.mul(vector, sy**-0.5, out=out).square_()
        for block, squares in zip(self.blocks, self._by_block(out), strict=True):
            matrix = block.gather(vector) * sy**-0.5
            torch.square(block.analyse(matrix), out=squares)
            if observe:
                block.observe(matrix, self._decay)
        return out

    def _refresh_bases(self) -> None:
        for index, (block, variance) in enumerate(zip(self.blocks, self._variances, strict=True)):
            # Blocks take turns, so that no iteration pays for all.
            turn = (self.count // self._stride + index) % max(block.period // self._stride, 1)
            if block.learns and turn == 0 and self.count >= block.period:
                block.refresh(variance, self._trust())

    def _adapt_floor(self, pair: Pair) -> None:
        """Step down the derivative of a score by log(floor), with P = 1 / (v + floor).

        For weight matrices the score is log(u'P u) - mean(log P): the likelihood of u as a
        Gaussian sample. It is bold, which suits networks. For plain vectors, which promise no
        structure, it is log(y'P y s'inv(P) s), which is least when P y is parallel to s.
        """
        space, floor = self.space, self._floor()
        total = torch.add(self.variance, floor, out=self.inverse)
        # Each derivative is a difference of two averages of the floor's share in v + floor.
        if self._has_matrices:
            rate, share = 1.5, total.reciprocal_().mul_(floor)
            top, bottom = share.sum(), self._length
        else:
            moves = self._square(pair.s, pair.sy, torch.empty_like(total))
            top, bottom = floor * moves.sum(), moves.dot(total)
            rate, share = 5.0, total.reciprocal_().mul_(floor)
        norm = self._squares.dot(share)
        top, bottom, seen, norm = space.totals(
            top, bottom, self._squares.dot(share.square_()), norm
        )
        slope = (seen / norm - top / bottom).nan_to_num_(0, 0, 0)
        self.log_floor.add_(slope, alpha=rate * self._stride**0.5)
        self.log_floor.clamp_(math.log(_LOWEST_FLOOR), math.log(_HIGHEST_FLOOR))

    def _rebuild(self, pair: Pair) -> None:
        inverse = torch.add(self.variance, self._floor(), out=self.inverse)
        if self._mixes:
            trust = self._trust()
            for block, variance in zip(self.blocks, self._inverses, strict=True):
                block.pool(variance, trust)
        # Directions that have converged show no y, and would pass for flat. The step itself
        # lies along the flat ones, so its curvature s'y / s's is a second floor.
        uPu, ss = self.space.totals(self._squares.dot(inverse.reciprocal_()), pair.s.dot(pair.s))
        inverse.reciprocal_().add_((_FLATTEST * pair.sy / ss / uPu).nan_to_num_(0, 0)).reciprocal_()

    def _set_gamma(self, pair: Pair) -> None:
        space = self.space
        if space.groups_differ:
            self._square(space.weigh_groups_(pair.y.clone(), 0.5), pair.sy, self._squares)
        # The average is of log(v'H0), which a change of the floor or of the bases disturbs little.
        present, uPu = space.totals(
            self.variance.dot(self.inverse), self._squares.dot(self.inverse)
        )
        wanted = (present / uPu).log_()
        self.level.lerp_(wanted, 1 - _INERTIA if self.count > 4 and self._has_matrices else 1.0)
        # Overshoots come in runs, and each costs a closure call.
        self.level.add_(math.log(min(pair.shortened, 1)) / 2)
        self.inverse.mul_(self.level.exp() / present)

    def _floor(self) -> Tensor:
        total, length = self.space.totals(self.variance.sum(), self._length)
        return self.log_floor.exp() * total / length

    def _trust(self) -> Tensor:
        return ((self.log_floor - math.log(_DOUBTED)) / math.log(_TRUSTED / _DOUBTED)).clamp_(0, 1)

    def _by_block(self, vector: Tensor) -> list[Tensor]:
        parts = vector.split_with_sizes(self._sizes)
        return [part.view(block.shape) for part, block in zip(parts, self.blocks, strict=True)]
