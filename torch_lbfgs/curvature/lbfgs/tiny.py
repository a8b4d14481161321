"""L-BFGS on a few variables, where calling torch costs far more than the arithmetic."""

import numpy as np
from torch import Tensor

from torch_lbfgs.curvature.lbfgs.history import CompactForm
from torch_lbfgs.curvature.lbfgs.scaling import Scaling
from torch_lbfgs.curvature.lbfgs.two_loop import TwoLoop
from torch_lbfgs.linalg.space import Space
from torch_lbfgs.objective.point import Pair, Point


class TinyTwoLoop(TwoLoop):
    """The formulas of ``TwoLoop`` and ``History``, on NumPy views of the same host memory."""

    def __init__(self, space: Space, size: int, scaling: Scaling) -> None:
        super().__init__(space, size, scaling)
        self._arrays = [getattr(self.history, name).numpy() for name in CompactForm._fields]

    def direction(self, point: Point) -> Tensor:
        if not self.history.count:
            return super().direction(point)
        (S, Y, R_inverse, sy), g, r = self._active(), point.g.numpy(), self._direction.numpy()
        with np.errstate(all="ignore"):  # as in torch, an overflow shows in the result
            a = R_inverse @ (S @ g)
            r[:] = g - a @ Y
            if not self.scaling.is_uniform:
                self.scaling.apply_(self._direction)
            gamma = self.scaling.gamma
            r[:] = -gamma * r - (sy * a - gamma * (Y @ r)) @ R_inverse @ S
        return self._direction

    def update(self, pair: Pair) -> None:
        if not pair.is_convex(self.space):
            return
        row = self.history.next_row()
        S, Y, R_inverse, sy = self._active()
        S[row], Y[row], sy[row] = pair.s.numpy(), pair.y.numpy(), pair.sy
        R_inverse[row] = R_inverse[:, row] = 0
        with np.errstate(all="ignore"):
            R_inverse[:, row] = R_inverse @ (S @ Y[row]) / -pair.sy
        R_inverse[row, row] = 1 / pair.sy
        self.scaling.update(pair)

    def _active(self) -> tuple[np.ndarray, ...]:
        (S, Y, R_inverse, sy), m = self._arrays, self.history.count
        return S[:m], Y[:m], R_inverse[:m, :m], sy[:m]
