"""The loss as a function of a flat vector: propose a point, then commit it or go back."""

import itertools
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

from torch_lbfgs.closures.closure import Closure
from torch_lbfgs.closures.source import EXAMPLE
from torch_lbfgs.objective.box import Box
from torch_lbfgs.objective.decay import WeightDecay
from torch_lbfgs.objective.loss_scale import rescaling
from torch_lbfgs.objective.parameters import Parameters
from torch_lbfgs.objective.point import Pair, Point
from torch_lbfgs.storage.stateful import copy_entry, damaged, entry_like

_serials = itertools.count(1)
# Accepted points are the lucky low ones, so the noise is taken as many times its usual scatter.
_ALLOWANCE = 30
# With samples, the most passes over the data between two chances for a callback.
MOST_UNSEEN = 2
NO_GRADIENT = (
    "The closure left no gradient on any of the optimizer's parameters. Its loss is detached, was "
    f"computed outside it, or belongs to another model. {EXAMPLE}"
)


def relative_noise(eps: float) -> float:
    """Sums lose a few units in the last place. Half precision can spare only about one."""
    return min(10 * eps, 0.01)


class Stopped(Exception):
    """A callback has asked to stop. The accepted point stands."""


class Objective:
    """Minimises ``loss_scale * (sign * loss + sum(decay * x^2) / 2)``.

    ``point`` is the last accepted point and ``trial`` the last proposed one. They trade
    buffers, so that an iteration allocates no vector.

    Attributes:
        is_at_point: Whether the closure's last call was at ``point``, and its graph still holds.
        before_work: If set, is told of the passes that the next call will take. It may raise.
    """

    closure: Closure
    max_eval: float

    def __init__(self, parameters: Parameters) -> None:
        self.parameters, self.space = parameters, parameters.space
        self.point, self.trial = Point(self.space), Point(self.space)
        self.box: Box | None = None
        self.sign = 1.0
        self.decay = WeightDecay(self.space)
        self.set_eps(parameters.eps)
        self.extent = 0.0  # the largest magnitude in x at this step's start, or in any move since
        self.scatter = 0.0  # the share of the loss that rounding moves, if it has been measured
        self.first_slope = 0.0  # the gradient's largest entry when the whole run began
        self.before_work: Callable[[float], None] | None = None
        self.is_at_point, self._displaced = True, False

    def set_eps(self, eps: float) -> None:
        self.eps, self.relative_noise = eps, relative_noise(eps)

    @property
    def calls_left(self) -> float:
        return self.max_eval - self.closure.cost

    @property
    def resolution(self) -> float:
        """The rounding of a plain sum. Cancellation, as in a close fit, makes it far coarser."""
        return self.relative_noise * abs(self.point.loss)

    @property
    def noise(self) -> float:
        """A change in loss that a search cannot trust, so that it must go by slopes."""
        return max(self.relative_noise, _ALLOWANCE * self.scatter) * abs(self.point.loss)

    @property
    def clear_change(self) -> float:
        """A change in loss that is far above rounding, and so counts as evidence of a fault."""
        return max(100 * self.resolution, self.noise)

    def measure_extent(self) -> float:
        """Bring ``extent`` up to the largest magnitude in x, which many moves may have raised."""
        self.extent = max(self.extent, *self.space.measure(max_norms=[self.point.x]))
        return self.extent

    def user_loss(self, point: Point) -> float:
        return self.sign * point.loss / self.space.metric.loss_scale

    def start(self, closure: Closure, loss: Tensor, max_eval: float) -> None:
        """Take the parameters as they stand, where ``closure`` has just returned ``loss``."""
        self.closure, self.max_eval = closure, max_eval
        self.set_eps(max(self.parameters.eps, torch.finfo(loss.dtype).eps))
        self.is_at_point, self._displaced = True, False
        self.space.on_any_rank = closure.context.ranks.any if closure.context.ranks else None
        if len(self.space.shapes) > 1 or len(self.space.shapes[0]) > 1:  # no layer is one vector
            self.space.lags = closure.keeps_statistics()
            self.space.is_network |= self.space.lags
        point = self.point
        self.parameters.read(point.x_views)
        if self.box:  # the parameters are inside, but a master copy's extra digits may not be
            self.box.project_(point.x)
        self._read_gradient(point)
        g = self._free_gradient(point)
        point.gg, point.grad_norm, self.extent, largest = self._read_loss(
            point, loss, [(g, self.space.metric.weighed(g))], [g, point.x, point.g]
        )
        if not (math.isfinite(point.loss) and math.isfinite(largest)):
            what = "gradient" if math.isfinite(point.loss) else "loss"
            raise ValueError(
                f"The {what} is not finite (NaN or infinite) at the parameters as they stand, "
                "and they are left so. Check the data, the initial parameters, and any log, sqrt "
                "or division in the loss. torch.autograd.detect_anomaly() traces a NaN."
            )
        if not any(point.used):
            raise RuntimeError(NO_GRADIENT)

    def rescale(self, fresh: bool) -> bool:
        """Change the scale of the loss if it nears the dtype's limits. Say if it did."""
        point = self.point
        if (factor := rescaling(self.space, point.grad_norm, fresh)) == 1:
            return False
        self.space.metric.loss_scale *= factor
        point.loss *= factor
        point.g.mul_(factor)
        self._measure(point)
        return True

    def set_scales(self, scales: Tensor | None) -> None:
        if scales is not None:
            self.space.metric.scales = scales
            self._measure(self.point)

    def propose(self, direction: Tensor, step: float, recovers: bool = True) -> tuple[float, float]:
        """Evaluate x + step * direction. Return the change in loss, and the slope there.

        Within bounds, the line is projected onto the box. A gradient that is not finite shows as
        a slope that is not. So does one of the closure's ``recover`` errors, if it ``recovers``.
        """
        trial, (loss, direction) = self.trial, self.visit(direction, step, recovers)
        if loss is None:
            trial.loss = math.inf
            trial.g.fill_(math.nan)
            return math.inf, math.nan
        self._read_gradient(trial)
        (slope,) = self._read_loss(trial, loss, [(trial.g, direction)])
        return trial.loss - self.point.loss, slope

    def visit(
        self, direction: Tensor, step: float, recovers: bool = True
    ) -> tuple[Tensor | None, Tensor]:
        """Only call the closure there. Return its unread loss, and the path's direction."""
        self.announce(1.0)
        torch.add(self.point.x, direction, alpha=step, out=self.trial.x)
        if self.box:
            direction = self.box.project_path_(self.trial.x, direction)
        self.note_displaced()
        self.parameters.write(self.trial.x_views)
        return self.closure.attempt(recovers), direction

    def commit(self, step: float, slope: float, size: float) -> Pair:
        """Accept the last proposal, made along a direction of that ``slope`` and ``size``."""
        start, end = self.point, self.trial
        self.extent = max(self.extent, step * size)
        self._accept_trial()
        s = torch.sub(end.x, start.x, out=start.x)
        y = torch.sub(end.g, start.g, out=start.g)
        dots = [(s, y), (y, self.space.metric.weighed(y))]
        if self.box:
            dots.append((moved_y := y.where(s.bool(), 0), self.space.metric.weighed(moved_y)))
        sy, yy, *moved = self._measure(end, *dots)
        pair = Pair(s, y, sy, yy, step, -step * slope, step * size, start, end)
        pair.moved_yy = moved[0] if moved else None
        return pair

    def reevaluate(self, recovers: bool = True) -> float:
        """Call the closure at ``point`` again, and return the change in its loss."""
        return self.propose(self.point.g, 0.0, recovers)[0]

    def adopt(self) -> None:
        """Let the loss and the gradient from ``reevaluate`` replace those of ``point``."""
        self._accept_trial()
        self._measure(self.point)

    def reject(self, slope: float, size: float) -> Pair:
        """Return the pair for the last proposal, a full step, without accepting it."""
        s, y = self.trial.x.sub_(self.point.x), self.trial.g.sub_(self.point.g)
        sy, yy = self.space.measure([(s, y), (y, self.space.metric.weighed(y))])
        return Pair(s, y, sy, yy, 1.0, -slope, size)

    def announce(self, passes: float) -> None:
        if self.before_work:
            self.before_work(passes)

    def was_moved(self) -> bool:
        """Whether someone else has changed the parameters since ``point`` was accepted."""
        self.trial.x.copy_(self.point.x)
        self.parameters.read(self.trial.x_views)
        return bool(self.space.measure(max_norms=[self.trial.x.sub_(self.point.x)])[0])

    def note_displaced(self) -> None:
        """The parameters, or their gradients, are about to leave ``point``."""
        self.is_at_point, self._displaced = False, True

    def add_decay_(self, product: Tensor, vector: Tensor) -> Tensor:
        """Add the weight decay's part of a Hessian product."""
        self.decay.add_(product, vector, self.space.metric.loss_scale)
        return product

    def restore(self) -> None:
        """Put the last accepted point and its gradient back into the model."""
        if not self._displaced:
            return
        self.closure.gradients.release()
        point, scratch = self.point, self.trial
        self.parameters.write(point.x_views)
        torch.div(point.g, self.space.metric.loss_scale, out=scratch.g)
        self.decay.add_(scratch.g, point.x, -1.0, point.used)
        scratch.g.mul_(self.sign)
        self.parameters.write_grads(scratch.g_views, point.used)
        self._displaced = False

    def state(self) -> dict[str, Any]:
        master = self.point.x if self.parameters.has_master else self.point.x.new_empty(0)
        scales, units = self.space.metric.scales, self.space.metric.units
        return {
            **({} if units is None else {"units": units}),
            "unit": self.space.metric.loss_scale,
            "scatter": self.scatter,
            "master": master,
            "rescaled": scales is not None,
            "scales": self.point.x.new_ones(self.space.n) if scales is None else scales,
        }

    def load(self, state: Mapping[str, Any]) -> None:
        space, x = self.space, self.point.x
        space.metric.loss_scale, self.scatter = (
            entry_like(1.0, state, "unit"),
            state.get("scatter", 0.0),
        )
        if not (0 < space.metric.loss_scale < math.inf and 0 <= self.scatter <= 1):
            raise damaged(
                f"its loss has the scale {space.metric.loss_scale} and scatter {self.scatter}"
            )
        scales = copy_entry(space.zeros(), entry_like(x, state, "scales"), "scales")
        space.metric.scales = scales if entry_like(False, state, "rescaled") else None
        if "units" in state:
            space.metric.units = copy_entry(space.zeros(), entry_like(x, state, "units"), "units")
        if (master := entry_like(x, state, "master")).shape != (0,):
            copy_entry(x, master, "master")

    def _accept_trial(self) -> None:
        # The closure may have moved the parameters, and s must be the move that happened.
        self.parameters.read(self.trial.x_views)
        self.point, self.trial = self.trial, self.point
        self.is_at_point, self._displaced = True, False

    def _measure(self, point: Point, *dots: tuple[Tensor, Tensor]) -> list[float]:
        """Fill in the gradient's norms, and return other inner products from the same transfer."""
        g = self._free_gradient(point)
        *values, point.gg, point.grad_norm = self.space.measure(
            [*dots, (g, self.space.metric.weighed(g))], [g]
        )
        return values

    def _free_gradient(self, point: Point) -> Tensor:
        point.free_g = point.g
        if self.box:
            self.box.restrict(point)
        return point.free_g

    def _read_gradient(self, point: Point) -> None:
        point.serial = next(_serials)
        point.used = self.parameters.read_grads(point.g_views, self.closure.gradient_lookup())
        if self.sign < 0:
            point.g.neg_()
        self.decay.add_(point.g, point.x, 1.0, point.used)
        if self.space.metric.loss_scale != 1:
            point.g.mul_(self.space.metric.loss_scale)

    def _read_loss(
        self,
        point: Point,
        loss: Tensor,
        dots: Sequence[tuple[Tensor, Tensor]],
        max_norms: Sequence[Tensor] = (),
    ) -> list[float]:
        """Fill in the loss, and return what ``Space.measure`` finds in the same transfer."""
        if not self.decay:
            value, *rest = self.space.measure(dots, max_norms, loss)
            point.loss = self.space.metric.loss_scale * self.sign * value
            return rest
        factor, pulled = self.decay.times(point.x, point.used)
        value, square, *rest = self.space.measure([(pulled, point.x), *dots], max_norms, loss)
        point.loss = self.space.metric.loss_scale * (self.sign * value + factor * square / 2)
        return rest
