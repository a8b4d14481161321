"""L-BFGS within bounds."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from torch_lbfgs.curvature.lbfgs.history import CompactForm
from torch_lbfgs.curvature.lbfgs.scaling import Scaling
from torch_lbfgs.curvature.lbfgs.two_loop import TwoLoop, two_loop
from torch_lbfgs.objective.objective import Objective
from torch_lbfgs.objective.point import Pair, Point
from torch_lbfgs.storage.stateful import keys

# Aim a little past a bound, so that the projection lands on it whatever the rounding.
OVERSHOOT = 1.001
# A box more than this many times the size of the parameters says nothing of their scale.
_LOOSE = 10
# Columns of the history are copied out about one vector's worth at a time, but no fewer than this.
_CHUNK = 4096


class BoundedTwoLoop(TwoLoop):
    """A two-metric projection: L-BFGS on the free variables, searched along a projected path.

    A variable is held if the step -H0 g would take it to a bound. That is a Cauchy point with no
    breakpoints to sort, and held variables go straight to their bounds. The others follow L-BFGS
    with g, H0 and all pairs cut down to them. The search bends the path at the bounds, so any
    number of bounds can be reached in one step.

    Reference: D. P. Bertsekas, "Projected Newton methods for optimization problems with simple
    constraints", SIAM Journal on Control and Optimization 20 (1982).
    """

    saved = keys(**TwoLoop.saved, SY="history.SY", rest="rest")

    def __init__(self, objective: Objective, size: int, scaling: Scaling) -> None:
        space = objective.space
        super().__init__(space, size, scaling, with_products=True)
        self.objective = objective
        self.rest = space.zeros()  # for how many pairs each variable has not moved
        self._scratch = space.zeros()
        self._spans_box = False

    @property
    def knows_length(self) -> bool:
        return super().knows_length or self._spans_box

    def direction(self, point: Point) -> Tensor:
        if not self.history.count:
            return self._first_direction(point)
        space, gamma, d, g = self.space, self.scaling.gamma, self._direction, self._scratch
        reach = self.scaling.apply_(d.copy_(point.free_g)).abs_().mul_(gamma)
        held = torch.abs(point.to_bound, out=g) <= reach
        g.copy_(point.g).masked_fill_(held, 0)

        def apply_free_P(vector: Tensor) -> Tensor:
            vector.masked_fill_(held, 0)
            if self.scaling.is_uniform:
                return vector
            return self.scaling.apply_(vector).masked_fill_(held, 0)

        pairs = self._free_pairs(held)
        two_loop(space, pairs, gamma, apply_free_P, g, space.dots(pairs.S, g), d)
        return torch.where(held, torch.mul(point.to_bound, OVERSHOOT, out=g), d, out=d)

    def update(self, pair: Pair) -> None:
        if not pair.is_convex(self.space):
            return
        self.history.push(pair)
        still = pair.s.logical_not()
        self.rest.add_(1).masked_fill_(~still, 0)
        # H0 acts on the free variables, so it must not be fitted to the y of the held ones.
        y = self._scratch.copy_(pair.y).masked_fill_(still, 0)
        yy = pair.moved_yy or self.space.measure([(y, self.space.metric.weighed(y))])[0]
        if (moved := replace(pair, y=y, yy=yy)).is_convex(self.space):
            self.scaling.update(moved)

    def _free_pairs(self, held: Tensor) -> CompactForm:
        """Return the pairs with the R that they would have without their held entries."""
        history, count = self.history, self.history.count
        S, Y, _, whole_sy = history.active()
        # Only variables that moved lately have any s to take out, and they are soon few.
        (lately,) = (held & (self.rest < count)).nonzero(as_tuple=True)
        taken = S.new_zeros(count, count)
        for part in lately.split(max(self.space.n // (2 * count), _CHUNK)):
            taken.addmm_(S.index_select(1, part), Y.index_select(1, part).T)
        R = history.SY[:count, :count] - self.space.total(self.space.to_small(taken))
        sy = R.diagonal()
        # Leave out pairs whose curvature went with those entries.
        kept = sy > math.sqrt(self.space.eps) * whole_sy
        both, oldest = kept[:, None] & kept, history.head % count
        identity = torch.eye(count, dtype=R.dtype, device=R.device)
        by_age = R.where(both, identity).roll((-oldest, -oldest), (0, 1))
        inverse = torch.linalg.solve_triangular(by_age, identity, upper=True)
        return CompactForm(S, Y, inverse.roll((oldest, oldest), (0, 1)) * both, sy)

    def _first_direction(self, point: Point) -> Tensor:
        """Go downhill. With no pair yet, the width of the box is the best guess at a length."""
        d = self._descend(point.free_g, None, self._direction)
        to_bound = point.to_bound.where(point.free_g.bool(), 0)
        width, extent, size = self.space.measure(max_norms=[to_bound, point.x, d])
        tight = width <= _LOOSE * max(extent, 1) and not self.scaling.knows_length
        self._spans_box = False
        if tight and size:
            d.div_(size)
            along, dd = self.space.measure([(to_bound, d), (d, d)])
            self._spans_box = 0 < along < math.inf
            # Twice the best fit of d to the distances, so that most variables reach a bound.
            d.mul_(2 * along / dd if self._spans_box else 1.0)
        return d
