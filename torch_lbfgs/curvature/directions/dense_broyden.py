"""The Broyden family on a dense inverse Hessian, with or without self-scaling."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from torch_lbfgs.curvature.model import DirectionModel
from torch_lbfgs.linalg.space import Space
from torch_lbfgs.objective.point import Pair, Point
from torch_lbfgs.storage.stateful import keys

# From b = s'inv(H)s / s'y, h = y'H y / s'y and the dimension, a rule gives phi and tau.
Update = Callable[[float, float, int], tuple[float, float]]


def bfgs(b: float, h: float, n: int) -> tuple[float, float]:
    return 1.0, 1.0


def dfp(b: float, h: float, n: int) -> tuple[float, float]:
    return 0.0, 1.0


def self_scaled_bfgs(b: float, h: float, n: int) -> tuple[float, float]:
    return 1.0, min(1.0, 1 / b)


def self_scaled_broyden(b: float, h: float, n: int) -> tuple[float, float]:
    a = b * h - 1
    if n == 1 or a < 1e-8:  # H y is parallel to s, and the whole family is one update
        return self_scaled_bfgs(b, h, n)
    # 1 - sqrt(a / (1 + a)), written so that it does not cancel for large a.
    r = min(1.0, h / ((1 + a) * (1 + math.sqrt(a / (1 + a)))))
    theta = max((r - 1) / a, min(1 / r, (1 - b) / b))
    sigma = max(1 + a * theta, r)  # equal to the first but for rounding
    p, q = sigma ** (1 / (1 - n)), min(1.0, 1 / b)
    tau = min(q * p, sigma) if theta <= 0 else q * min(p, 1 / theta)
    return (1 - theta) / sigma, tau


UPDATES: dict[str, Update] = {
    "self-scaled-broyden": self_scaled_broyden,
    "self-scaled-bfgs": self_scaled_bfgs,
    "bfgs": bfgs,
    "dfp": dfp,
}


class DenseInverse(DirectionModel):
    """H <- (H - H y y'H / y'H y + phi y'H y v v') / tau + s s' / s'y,  v = s / s'y - H y / y'H y.

    H starts as (s'y / y'y) I at the first pair. Self-scaling only ever enlarges it, so that a full
    step would usually overshoot. On a quadratic the best step is b, and a running average of b,
    the ``step_length``, saves that wasted trial.
    """

    saved = keys("H", "started", stride="step_length")
    started: bool
    step_length: float

    def __init__(self, space: Space, rule: Update) -> None:
        self.space, self.rule = space, rule
        self.H = space.zeros(space.n)
        self.reset()
        self._direction = space.zeros()
        # DFP corrects a matrix that is too small very slowly, unless the searches are close.
        self.c2 = 0.1 if rule is dfp else 0.9

    @property
    def knows_length(self) -> bool:
        return self.started

    def direction(self, point: Point) -> Tensor:
        return torch.mul(self.inverse_product(point.g), -self.step_length, out=self._direction)

    def inverse_product(self, vector: Tensor) -> Tensor:
        if not self.started:
            return self.space.metric.weigh_(vector.clone())
        return self.space.dots(self.H, vector).to(vector)

    def update(self, pair: Pair) -> None:
        space, s, y, sy = self.space, pair.s, pair.y, pair.sy
        if not pair.is_convex(space):
            return
        rule = self.rule if pair.predicted or self.rule is dfp else bfgs
        if not self.started:
            space.metric.weigh_(self.H.zero_().diagonal().fill_(sy / pair.yy))
            self.started = True
        Hy = self.inverse_product(y)
        (yHy,) = space.measure([(y, Hy)])
        if not 0 < yHy < math.inf:  # rounding has cost H its definiteness
            self.reset()
            return
        b = self.step_length * pair.predicted / sy
        phi, tau = rule(b, yHy / sy, space.n)
        if b and rule in (self_scaled_bfgs, self_scaled_broyden):
            self.step_length = min(1.0, self.step_length**0.8 * b**0.2)
        # As a signed sum of squares, the change is symmetric to the last bit.
        v = (s * (yHy / sy) - Hy) * math.sqrt(abs(phi) / (yHy * tau))
        terms = torch.stack([s / math.sqrt(sy), Hy / math.sqrt(yHy * tau), v])
        signs = terms.new_tensor([[1], [-1], [math.copysign(1, phi)]])
        if tau != 1:  # as addmm's beta, MPS would compile for each value
            self.H.div_(tau)
        self.H.addmm_(terms.T, terms * signs)

    def reset(self) -> None:
        self.started, self.step_length = False, 1.0
