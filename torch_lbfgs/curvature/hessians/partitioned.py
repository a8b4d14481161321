"""One small quasi-Newton matrix for each element of a partially separable loss."""

import math

import torch
from torch import Tensor

from torch_lbfgs.closures.elements import Elements
from torch_lbfgs.curvature.hessians.secant import first_curvature
from torch_lbfgs.curvature.model import QuadraticModel
from torch_lbfgs.objective.objective import Objective
from torch_lbfgs.objective.point import Pair, Point
from torch_lbfgs.storage.stateful import keys

# No variable is taken to be flatter than this fraction of the mean curvature, or one that no term
# bends would stretch the trust region without limit.
_FLATTEST = 1e-6


class Elementwise(QuadraticModel):
    """B = sum of U_e' B_e U_e, where U_e picks the variables of element e. It is never assembled.

    Every B_e learns from its own s_e and y_e at each step, so k steps can fill in all of B.
    The sum of their diagonals preconditions the solve, and so shapes the trust region.

    Args:
        places: (E, k) indices into the flat vector. The index n stands for a frozen variable.
    """

    saved = keys("B", "started")

    def __init__(self, objective: Objective, elements: Elements, places: Tensor, rule: str) -> None:
        self.objective, self.space, self.rule = objective, objective.space, rule
        self._elements = elements
        self.places = places.to(self.space.device)
        self.B = self.space.matrix(*places.shape, places.shape[1])
        self.started = False
        self._start: tuple[int, Tensor, Tensor] | None = None
        self._jacobi = self.space.zeros()

    @property
    def is_ready(self) -> bool:
        return self.started

    def tolerance(self, point: Point) -> float:
        return 1e-3  # the matrices are no more exact than this, and the solve is most of the work

    def prepare(self, point: Point) -> None:
        if self._start is None or self._start[0] != point.serial:
            self._start = (point.serial, *self._last_call())
        diagonal = self._assemble(self.B.diagonal(dim1=1, dim2=2).abs())
        self.objective.add_decay_(diagonal, torch.ones_like(diagonal))
        logs = diagonal.clamp_(min=_FLATTEST * diagonal.mean()).log_()
        # With a geometric mean of 1, the radius keeps the units of the parameters.
        self._jacobi = (logs.mean() - logs).exp_().nan_to_num_(1, 1)

    def precondition(self, vector: Tensor) -> Tensor:
        return self.space.metric.weigh_(vector * self._jacobi)

    def product(self, vector: Tensor) -> Tensor:
        padded = torch.nn.functional.pad(vector, (0, 1))
        gathered = padded.index_select(0, self.places.view(-1)).view_as(self.places)
        return self.objective.add_decay_(self._assemble(_apply(self.B, gathered)), vector)

    def update(self, pair: Pair) -> None:
        assert self._start is not None
        variables, gradients = self._last_call()
        s, y = variables - self._start[1], gradients - self._start[2]
        y.masked_fill_(self.places == self.space.n, 0)
        if not self.started and not self._begin(pair):
            return
        Bs = _apply(self.B, s)
        r = y - Bs
        rs = _dot(r, s)
        by_bfgs = torch.zeros_like(rs, dtype=torch.bool)
        if self.rule != "sr1":
            sy, sBs = _dot(s, y), _dot(s, Bs)
            # BFGS needs an element that is convex along s, in truth and in its model.
            by_bfgs = self._is_safe(y, s) & self._is_safe(Bs, s) & (sy > 0) & (sBs > 0)
            if self.rule == "auto":
                # SR1 learns faster. But it can lose definiteness when it lowers the curvature,
                # and overshoots when its r r' / r's is larger than BFGS's y y' / s'y.
                by_bfgs &= _dot(r, r) / _dot(y, y) > rs / sy
            self._add_outer(y, sy, by_bfgs)
            self._add_outer(Bs, -sBs, by_bfgs)
        if self.rule != "bfgs":
            self._add_outer(r, rs, self._is_safe(r, s) & ~by_bfgs)

    def reset(self) -> None:
        self.started = False

    def _begin(self, pair: Pair) -> bool:
        """Share the curvature of the first step evenly among the elements."""
        if curvature := first_curvature(self.space, pair):
            sharing = max(self.places.numel() / self.space.n, 1)
            self.B.zero_().diagonal(dim1=1, dim2=2).fill_(curvature / sharing)
            self.started = True
        return self.started

    def _assemble(self, parts: Tensor) -> Tensor:
        """Add each element's k numbers into their places in a flat vector."""
        padded = self.space.matrix(self.space.n + 1)
        return padded.scatter_add_(0, self.places.view(-1), parts.reshape(-1))[:-1]

    def _last_call(self) -> tuple[Tensor, Tensor]:
        elements, dtype = self._elements, self.space.dtype
        factor = self.objective.sign * self.space.metric.loss_scale
        return elements.variables.to(dtype), elements.gradients.to(dtype) * factor

    def _is_safe(self, v: Tensor, s: Tensor) -> Tensor:
        """The skipping safeguard, for each element."""
        return _dot(v, s).abs() > math.sqrt(self.space.eps) * _dot(v, v).sqrt() * _dot(s, s).sqrt()

    def _add_outer(self, v: Tensor, divisor: Tensor, chosen: Tensor) -> None:
        scaled = (v / divisor[:, None]).nan_to_num_(0, 0, 0).mul_(chosen[:, None])
        self.B.addcmul_(scaled[:, :, None], v[:, None, :])


def _dot(left: Tensor, right: Tensor) -> Tensor:
    return (left * right).sum(1)


def _apply(matrices: Tensor, vectors: Tensor) -> Tensor:
    # A column at a time: for tiny matrices, several times faster than bmm on a CPU.
    out = torch.zeros_like(vectors)
    for column, entries in zip(matrices.unbind(1), vectors.split(1, 1), strict=True):
        out.addcmul_(column, entries)
    return out
