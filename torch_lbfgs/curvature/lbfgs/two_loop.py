"""L-BFGS: the two-loop recursion, as four matrix-vector products."""

from collections.abc import Callable

import torch
from torch import Tensor

from torch_lbfgs.curvature.lbfgs.history import CompactForm, History
from torch_lbfgs.curvature.lbfgs.scaling import Scaling
from torch_lbfgs.curvature.lbfgs.typical import FEW, is_wide, typical_scales
from torch_lbfgs.curvature.model import DirectionModel
from torch_lbfgs.linalg.kernels import combine
from torch_lbfgs.linalg.space import Space
from torch_lbfgs.objective.point import Pair, Point
from torch_lbfgs.storage.stateful import keys


class TwoLoop(DirectionModel):
    """H is the matrix H0 after BFGS updates with the last m pairs.

    The textbook recursion (Nocedal, 1980) multiplies by H in two loops over the pairs:

        q = g
        for i from newest to oldest:   a_i = s_i'q / s_i'y_i;   q -= a_i y_i
        r = H0 q
        for i from oldest to newest:   b_i = a_i - y_i'r / s_i'y_i;   r += b_i s_i

    Write q out in the first loop and it reads R a = S g: back substitution, with R the upper
    triangle of S Y'. The second is forward substitution with R'. So

        a = inv(R) S g,    r = H0 (g - Y'a),    b = inv(R') (diag(R) a - Y r),    H g = r + S'b,

    which reads each stored vector twice and takes the same few operations for any m.
    """

    saved = keys("history", "scaling")

    def __init__(
        self, space: Space, size: int, scaling: Scaling, with_products: bool = False
    ) -> None:
        self.space, self.scaling = space, scaling
        self.history = History(space, size, with_products)
        self._direction = space.zeros()

    @property
    def knows_length(self) -> bool:
        return self.history.count > 0 or self.scaling.knows_length

    def first_scales(self, point: Point) -> Tensor | None:
        is_fit = self.scaling.is_learned and self.space.n == self.space.dimension <= FEW
        if not (is_fit and is_wide(point.x)):
            return None
        scales = typical_scales(point.x, point.g)
        return scales if scales.min() < 1 else None

    def note_drift(self) -> None:
        self.scaling.note_drift()

    def set_damped(self, damped: bool) -> None:
        self.scaling.damped = damped

    def direction(self, point: Point) -> Tensor:
        Sg = self.history.S_times.of_gradient(point) if self.history.count else None
        return self._descend(point.g, Sg, self._direction)

    def inverse_product(self, vector: Tensor) -> Tensor:
        Sv = self.history.S_times.of(vector) if self.history.count else None
        return self._descend(vector, Sv, torch.empty_like(vector)).neg_()

    def make_room(self, pair: Pair) -> None:
        if self.history.head == self.history.S.shape[0] and pair.is_convex(self.space):
            self.history.grow_or_wrap()

    def update(self, pair: Pair) -> None:
        if pair.is_convex(self.space):
            self.history.push(pair)
            self.scaling.update(pair)

    def reset(self) -> None:
        self.history.clear()
        self.scaling.reset()

    def _descend(self, g: Tensor, Sg: Tensor | None, out: Tensor) -> Tensor:
        """Set ``out = -H g``, given S g if there is a history."""
        scaling = self.scaling
        if Sg is None:
            return scaling.apply_(out.copy_(g)).mul_(-scaling.gamma)
        pairs = self.history.active()
        return two_loop(self.space, pairs, scaling.gamma, scaling.apply_, g, Sg, out)


def two_loop(
    space: Space,
    pairs: CompactForm,
    gamma: float,
    apply_P: Callable[[Tensor], Tensor],
    g: Tensor,
    Sg: Tensor,
    out: Tensor,
) -> Tensor:
    """Set ``out = -H g``, with H0 = gamma P. ``apply_P`` works in place."""
    S, Y, R_inverse, sy = pairs
    minus_a = R_inverse.mv(Sg).neg_()
    # ``out`` becomes r / gamma: gamma is applied in the last product, which saves a pass.
    Yr = space.dots(Y, apply_P(combine(1.0, g, minus_a, Y, out)))
    minus_b = R_inverse.t().mv(minus_a.mul_(sy).add_(Yr, alpha=gamma))
    return combine(-gamma, out, minus_b, S, out)
