"""Levenberg and Marquardt's search: raise the damping until the step lowers the loss.

The damping follows H. B. Nielsen, "Damping parameter in Marquardt's method" (1999). The step bends
with the valley by M. K. Transtrum and J. P. Sethna's geodesic acceleration (arXiv 1201.5885),
and is then corrected with the same factorisation: a closure call costs far less than a new one.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torch_lbfgs.curvature.gauss_newton.model import NormalEquations
from torch_lbfgs.objective.objective import Objective
from torch_lbfgs.objective.point import Pair
from torch_lbfgs.search.base import Failure, Search
from torch_lbfgs.search.gain import ACCEPTABLE, GOOD, gain_ratio
from torch_lbfgs.search.initial_step import RETREAT
from torch_lbfgs.search.line import MAX_TRIALS
from torch_lbfgs.search.wolfe import Trial
from torch_lbfgs.storage.stateful import keys

_FIRST_DAMPING = 1e-3  # as a multiple of the matrix's largest diagonal entry
_DIFFERENCE = 0.1  # the part of the step over which the residuals' second derivative is measured
# If the acceleration is longer than this part of the step, the valley bends too much for it.
_MOST_BEND = 0.75
# The most that a step gets, while its gain ratio is not good. They do nothing for a curve fit, but
# on a network they give a lower error in the same time.
_CORRECTIONS = 6
_SLOW = (
    "GaussNewton takes a backward pass for each row or column of the Jacobian for the parameters "
    "of shape {}, which is right but slower. Its fast way needs them to act by entry or in matrix "
    "products, and each point to reach only its own residuals: no convolution, and no mean over "
    "points."
)


class _Tried(NamedTuple):
    """A step's promised fall in loss, slope and size, and the change and the slope that it met."""

    fall: float
    slope: float
    size: float
    change: float
    end_slope: float


class LevenbergMarquardt(Search):
    """Tries damped Gauss-Newton steps, all from one Jacobian, until one is good."""

    saved = keys("damping", line="initial_step")
    model: NormalEquations

    def reset(self) -> None:
        super().reset()
        self.damping = 0.0

    def begin(self, changed: bool, on_batches: bool) -> None:
        super().begin(changed, on_batches)
        self._trying = 0.0  # the damping of the trial whose calls have yet to return

    def retreat(self) -> None:
        self.damping = self._trying / RETREAT**2 or self.damping

    def advance(self, objective: Objective) -> Pair | Failure:
        if not objective.is_at_point:  # moving the parameters has spoilt that call's graph
            if objective.calls_left < 2:
                return Failure(0.0, [])
            objective.reevaluate()
        try:
            self.model.linearise(self.damping)
            if slow := self.model.jacobian.slow:
                self.notice = _SLOW.format(", ".join(map(str, dict.fromkeys(slow))))
            return self._search(objective)
        finally:
            self.model.release()

    def _search(self, objective: Objective) -> Pair | Failure:
        model, growth, slope = self.model, 2.0, 0.0
        trials: list[Trial] = []
        first = _FIRST_DAMPING * model.largest / self.initial_step.options.lr
        before = self.damping = max(self.damping or first, model.least_damping)
        for _ in range(MAX_TRIALS):
            if not (objective.calls_left and 0 < self.damping < math.inf):
                break
            self._trying = self.damping
            tried = _try_step(objective, model, self.damping)
            self._trying = 0.0
            if tried:
                fall, slope, size, change, end_slope = tried
                if not (fall > 0 and size):
                    break
                trials.append(Trial(size, change, end_slope / size))
                if (ratio := gain_ratio(trials, slope, fall, objective.noise)) is None:
                    break
                if ratio > ACCEPTABLE:
                    self.damping *= max(1 / 3, 1 - (2 * min(ratio, 1) - 1) ** 3)
                    pair = objective.commit(1.0, slope, size)
                    pair.slope, self.initial_step.promise = end_slope, pair.promise
                    return pair
            self.damping, growth = self.damping * growth, 2 * growth
        if objective.calls_left:  # no damping helped, so none of those is worth keeping
            self.damping = before
        return Failure(slope, trials)


def _damped_step(objective: Objective, model: NormalEquations, damping: float) -> Tensor:
    """A variable that would pass a bound stops on it, and the step is found again for the rest."""
    if not (box := objective.box) or (held := model.at_bound) is None:
        model.factorise(damping)
        return model.solve(model.r, with_decay=True)
    small, point = objective.space.to_small, objective.point
    down, up = small(box.lower) - small(point.x), small(box.upper) - small(point.x)
    fixed = torch.zeros_like(down)
    while True:
        model.factorise(damping, held)
        step = fixed + model.solve(model.r + model.jacobian.times(fixed), with_decay=True)
        crossing = ~held & ((step < down) | (step > up))
        if not crossing.any():
            return step
        # A little past the bound, so that the projection lands on it whatever the rounding.
        fixed = (step.clamp(down, up) * (1 + 4 * objective.eps)).where(crossing, fixed)
        held = held | crossing


def _try_step(objective: Objective, model: NormalEquations, damping: float) -> _Tried | None:
    """Propose the damped step, kept on the curve along which the residuals change linearly.

    Return None if the model does not reach that far.
    """
    space, point = objective.space, objective.point
    velocity = _damped_step(objective, model, damping)
    Jv, step = model.jacobian.times(velocity), velocity.to(point.x)
    slope, size, extent, curvature = model.read(
        point.g.dot(step), step.abs().max(), point.x.abs().max(), model.curvature(velocity, Jv)
    )
    fall = -slope - space.metric.loss_scale * curvature / 2
    if not size < objective.parameters.largest / 4 or (objective.box and size and fall <= 0):
        return None

    def straying(fraction: float) -> Tensor:
        """The move that cancels the last call's departure from the linear prediction."""
        r = model.residuals()  # their number can change, as when a mask follows the parameters
        return model.solve(r - model.r - fraction * Jv if r.shape == Jv.shape else 0 * Jv)

    # Over a very short step, that departure is only rounding.
    curved = size > 10 * math.sqrt(objective.eps) * extent and fall > objective.noise
    if curved and objective.calls_left > 1:
        if objective.visit(step, _DIFFERENCE)[0] is None:
            return None
        bend = straying(_DIFFERENCE) / _DIFFERENCE**2  # half of the acceleration
        step = (velocity + bend).to(step)
        slope, size, share = model.read(
            point.g.dot(step), step.abs().max(), model.length(bend) / model.length(velocity)
        )
        if not 2 * share <= _MOST_BEND:
            return None
    first, (change, end_slope) = step, objective.propose(step, 1.0)
    for _ in range(_CORRECTIONS if curved else 0):
        if objective.calls_left < 2 or not -math.inf < -change < GOOD * fall:
            break
        corrected = step + straying(1.0).to(step)
        if not (found := objective.propose(corrected, 1.0))[0] < change:
            if change <= objective.noise:  # only the last proposal can be committed
                change, end_slope = objective.propose(step, 1.0)
            break
        step, (change, end_slope) = corrected, found
    if step is not first:
        slope, size = space.measure([(point.g, step)], [step])
    return _Tried(fall, slope, size, change, end_slope)
