"""Dense Hessian models that need not be positive definite: SR1 and PSB."""

import math
from abc import abstractmethod

import torch
from torch import Tensor

from torch_lbfgs.curvature.model import QuadraticModel
from torch_lbfgs.linalg.space import Space
from torch_lbfgs.objective.point import Pair
from torch_lbfgs.storage.stateful import keys


def sr1_is_safe(space: Space, rs: float, rr: float, ss: float) -> bool:
    """The skipping safeguard: r = y - B s must not be orthogonal to s, to half the digits."""
    return math.sqrt(space.eps) * math.sqrt(rr) * math.sqrt(ss) < abs(rs) < math.inf


def first_curvature(space: Space, pair: Pair) -> float:
    """|y| / |s|: a scale for the first B that needs no positive s'y. 0 if there is none."""
    (ss,) = space.measure([(pair.s, space.metric.weigh_(pair.s.clone(), -1))])
    curvature = math.sqrt(pair.yy / ss) if ss else 0.0
    return curvature if space.tiny < curvature < space.huge else 0.0


class SecantModel(QuadraticModel):
    """A B that starts as a multiple of the identity, and is corrected so that B s = y."""

    started = False

    @property
    def is_ready(self) -> bool:
        return self.started

    def update(self, pair: Pair) -> None:
        if not self.started:
            if not (curvature := first_curvature(self.space, pair)):
                return
            self._start(self.space.metric.weigh_(torch.full_like(pair.s, curvature), -1))
            self.started = True
        self._correct(pair.s, pair.y - self.product(pair.s))

    def reset(self) -> None:
        self.started = False

    @abstractmethod
    def product(self, vector: Tensor) -> Tensor: ...

    @abstractmethod
    def _start(self, diagonal: Tensor) -> None:
        """Set B to this diagonal."""

    @abstractmethod
    def _correct(self, s: Tensor, r: Tensor) -> None:
        """Add a symmetric matrix that takes s to r = y - B s."""


class DenseModel(SecantModel):
    saved = keys("B", "started")

    def __init__(self, space: Space) -> None:
        self.space, self.B = space, space.zeros(space.n)

    def product(self, vector: Tensor) -> Tensor:
        return self.space.dots(self.B, vector).to(vector)

    def _start(self, diagonal: Tensor) -> None:
        self.B.zero_().diagonal().copy_(diagonal)


class DenseSR1(DenseModel):
    """B <- B + r r' / r's."""

    def _correct(self, s: Tensor, r: Tensor) -> None:
        rs, rr, ss = self.space.measure([(r, s), (r, r), (s, s)])
        if sr1_is_safe(self.space, rs, rr, ss):
            r = r / math.sqrt(abs(rs))
            self.B.addmm_(r[:, None], r[None], alpha=math.copysign(1, rs))


class DensePSB(DenseModel):
    """B <- B + (r s' + s r') / s's - r's s s' / (s's)^2: the least change in Frobenius norm."""

    def _correct(self, s: Tensor, r: Tensor) -> None:
        rs, ss = self.space.measure([(r, s), (s, s)])
        if ss > self.space.tiny and math.isfinite(rs):
            w = (r - s * (rs / (2 * ss))) / ss
            self.B.addmm_(torch.stack([w, s], 1), torch.stack([s, w]))
