"""SR1 in limited memory, on the compact representation of Byrd, Nocedal and Schnabel."""

import torch
from torch import Tensor

from torch_lbfgs.curvature.hessians.secant import first_curvature, sr1_is_safe
from torch_lbfgs.curvature.lbfgs.ring import Ring
from torch_lbfgs.curvature.model import QuadraticModel
from torch_lbfgs.linalg.kernels import combine
from torch_lbfgs.linalg.space import Space
from torch_lbfgs.objective.point import Pair
from torch_lbfgs.storage.stateful import keys

# With delta exactly y'y / s'y, the update with that pair alone would make B singular.
_MARGIN = 1.5


class LimitedSR1(QuadraticModel):
    """B = delta I + P' inv(N) P,  with P = Y - delta S and N = A - delta S S'.

    A[i, j] is s'y with the s of the newer and the y of the older of pairs i and j.
    """

    saved = keys("ring", "A", "SS", "N_inverse", "delta")

    def __init__(self, space: Space, size: int) -> None:
        self.space, self.ring = space, Ring(space, size)
        self.A, self.SS, self.N_inverse = (space.small_zeros(size, size) for _ in range(3))
        self.delta = 0.0

    @property
    def is_ready(self) -> bool:
        return self.delta > 0

    def product(self, vector: Tensor) -> Tensor:
        space, ring, count = self.space, self.ring, self.ring.count
        out = space.metric.weigh_(vector.clone(), -1)  # B0 is delta over the groups' weights
        if not count:
            return out.mul_(self.delta)
        S, Y = ring.filled(ring.S), ring.filled(ring.Y)
        Pv = space.dots(Y, vector).sub_(space.dots(S, out), alpha=self.delta)
        weights = self.N_inverse[:count, :count].mv(Pv)
        space.metric.weigh_(combine(1.0, vector, -weights, S, out), -1)
        return combine(self.delta, out, weights, Y, out)

    def update(self, pair: Pair) -> None:
        space, ring, s = self.space, self.ring, pair.s
        if not (curvature := first_curvature(space, pair)):
            return
        if self.is_ready:
            r = pair.y - self.product(s)
            if not sr1_is_safe(space, *space.measure([(r, s), (r, r), (s, s)])):
                return
        row, count = ring.store(pair), ring.count
        self.A[row, :count] = self.A[:count, row] = space.dots(ring.filled(ring.Y), s)
        weighed = space.metric.weigh_(s.clone(), -1)
        self.SS[row, :count] = self.SS[:count, row] = space.dots(ring.filled(ring.S), weighed)
        if pair.is_convex(space):
            self.delta = _MARGIN * pair.yy / pair.sy
        self.delta = self.delta or curvature
        self._invert()

    def reset(self) -> None:
        self.ring.clear()
        self.delta = 0.0

    def _invert(self) -> None:
        # A new delta, or the loss of the oldest pair, can make N singular although each pair
        # passed the safeguard. The pseudo-inverse then skips the combination that is to blame.
        used = slice(self.ring.count)
        lengths = self.SS[used, used].diagonal().sqrt()
        scale = torch.outer(lengths, lengths)
        N = ((self.A - self.delta * self.SS)[used, used] / scale).nan_to_num_(0, 0, 0)
        cutoff = 100 * self.space.eps
        self.N_inverse[used, used] = torch.linalg.pinv(N, rtol=cutoff, hermitian=True) / scale
