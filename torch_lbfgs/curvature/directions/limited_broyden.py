"""Any member of the Broyden family in limited memory, by Lukšan and Vlček's recursion."""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from torch_lbfgs.curvature.lbfgs.ring import Ring, RowProducts
from torch_lbfgs.curvature.model import DirectionModel
from torch_lbfgs.linalg.kernels import combine
from torch_lbfgs.linalg.space import Space
from torch_lbfgs.objective.point import Pair, Point
from torch_lbfgs.storage.stateful import keys


def hoshino(a: float, b: float) -> float:
    """Hoshino's self-dual choice of eta, from a = y'H y and b = s'y."""
    return b / (a + b)


class LimitedBroyden(DirectionModel):
    """H = gamma I + U'M U, where the rows of U are those of S and then of gamma Y.

    Each pair's update adds a combination of s and H y, and both are combinations of the rows of
    U. So the updates can all be done on the small matrix M, given the products s_i'y_j and
    y_i'y_j for i no newer than j. M is rebuilt for each new gamma in O(m^3).
    """

    saved = keys("ring", "SY", "YY", "M", "gamma")

    def __init__(self, space: Space, size: int, eta: Callable[[float, float], float]) -> None:
        self.space, self.eta = space, eta
        self.ring = Ring(space, size)
        self.SY, self.YY = space.small_zeros(size, size), space.small_zeros(size, size)
        self.M = space.small_zeros(2, size, 2, size)
        self.gamma = 1.0
        self._S_times = RowProducts(self.ring, "S")
        self._Y_times = RowProducts(self.ring, "Y", weighted=True)
        self._direction = space.zeros()

    @property
    def knows_length(self) -> bool:
        return self.ring.count > 0

    def direction(self, point: Point) -> Tensor:
        if not self.ring.count:
            return self.space.metric.weigh_(torch.neg(point.g, out=self._direction))
        Sg, Yg = self._S_times.of_gradient(point), self._Y_times.of_gradient(point)
        return self._descend(point.g, Sg, Yg, self._direction)

    def inverse_product(self, vector: Tensor) -> Tensor:
        if not self.ring.count:
            return self.space.metric.weigh_(vector.clone())
        Sv, Yv = self._S_times.of(vector), self._Y_times.of(vector)
        return self._descend(vector, Sv, Yv, torch.empty_like(vector)).neg_()

    def update(self, pair: Pair) -> None:
        if not pair.is_convex(self.space):
            return
        row, count = self.ring.store(pair), self.ring.count
        self.SY[:count, row] = self._S_times.of_new_y(pair)
        self.YY[:count, row] = self._Y_times.of_new_y(pair)
        self.SY[row, row].fill_(pair.sy)
        self.YY[row, row].fill_(pair.yy)
        self.gamma = pair.sy / pair.yy
        self.M.copy_(torch.from_numpy(self._recurse()).view_as(self.M))

    def reset(self) -> None:
        self.ring.clear()
        self._S_times.forget()
        self._Y_times.forget()

    def _recurse(self) -> np.ndarray:
        size = self.ring.size
        Uy = torch.cat([self.SY, self.gamma * self.YY]).cpu().numpy()
        M = np.zeros((2 * size, 2 * size))
        # Newer pairs have no entries in M yet, so their stale products do not count.
        with np.errstate(all="ignore"):  # a matrix that is not finite only fails one search
            for j in self.ring.oldest_first():
                s = np.eye(1, 2 * size, j)[0]
                Hy = M @ Uy[:, j]
                Hy[size + j] = 1
                a, b = Hy @ Uy[:, j], Uy[j, j]
                v = s * (a / b) - Hy
                M += (
                    np.outer(s, s / b)
                    - np.outer(Hy, Hy / a)
                    + np.outer(v, v * (self.eta(a, b) / a))
                )
        return M

    def _descend(self, g: Tensor, Sg: Tensor, Yg: Tensor, out: Tensor) -> Tensor:
        """Set ``out = -H g``."""
        space, ring, used = self.space, self.ring, slice(self.ring.count)
        on_S, on_Y = torch.tensordot(self.M[:, used, :, used], torch.stack([Sg, self.gamma * Yg]))
        space.metric.weigh_(combine(1.0, g, on_Y, ring.filled(ring.Y), out))
        return combine(-self.gamma, out, -on_S, ring.filled(ring.S), out)
