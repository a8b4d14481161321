"""The trust region: one radius rule for every quadratic model."""

import math

from torch_lbfgs.curvature.model import QuadraticModel
from torch_lbfgs.linalg.steihaug import steihaug
from torch_lbfgs.objective.objective import Objective
from torch_lbfgs.objective.point import Pair
from torch_lbfgs.search.base import Failure, Search
from torch_lbfgs.search.gain import ACCEPTABLE, GOOD, gain_ratio
from torch_lbfgs.search.initial_step import RETREAT
from torch_lbfgs.search.line import MAX_TRIALS, downhill
from torch_lbfgs.search.long_moves import longest_if_flat, longest_repaid
from torch_lbfgs.search.wolfe import Trial
from torch_lbfgs.storage.stateful import keys

_POOR = 0.1  # a gain ratio below this shrinks the region
# A trial worse than this is too far away to say anything about the curvature here.
# Learning from those costs SR1 calls, and loses it one of the classic problems.
_MISLEADING = -10.0


class TrustRegionSearch(Search):
    """Minimises the model within a ball, whose radius follows how well the model predicts.

    The first step is a line search down the gradient. It gives the model and the
    radius their scales, so neither needs a starting value.
    """

    saved = keys("radius", line="initial_step")
    model: QuadraticModel

    def reset(self) -> None:
        super().reset()
        self.radius = 0.0

    def begin(self, changed: bool, on_batches: bool) -> None:
        super().begin(changed, on_batches)
        self._trying = 0.0  # the length of the trial whose call has yet to return

    def retreat(self) -> None:
        super().retreat()
        self.radius = RETREAT * self._trying or self.radius

    def advance(self, objective: Objective) -> Pair | Failure:
        model, space, point = self.model, objective.space, objective.point
        if not (model.is_ready and self.radius):
            return self._first_step(objective)
        trials: list[Trial] = []
        slope = 0.0
        while objective.calls_left and len(trials) < MAX_TRIALS:
            model.prepare(point)
            p, fall, length = steihaug(
                space,
                point.g,
                model.product,
                model.precondition,
                model.tolerance(point),
                self.radius,
            )
            slope, size = space.measure([(point.g, p)], [p])
            if not (fall > 0 and slope < 0 and 0 < size < objective.parameters.largest / 4):
                break
            if longest_if_flat(objective, slope, size) < 1:
                break
            if held_back := (share := longest_repaid(objective, p, slope, size, 1.0)) < 1:
                fall = share * (share * (slope + fall) - slope)  # along the model's parabola
                p, slope, size, length = share * p, share * slope, share * size, share * length
            self._trying = length
            change, end_slope = objective.propose(p, 1.0)
            self._trying = 0.0
            trials.append(Trial(length, change, end_slope / length))
            if (ratio := gain_ratio(trials, slope, fall, objective.noise)) is None:
                break
            self._resize(ratio, length)
            if ratio > ACCEPTABLE:
                pair = objective.commit(1.0, slope, size)
                pair.slope, self.initial_step.promise = end_slope, pair.promise
                pair.predicted, pair.held_back = 2 * (pair.promise - fall), held_back
                return pair
            if ratio > _MISLEADING:
                model.learn_from_rejected(objective.reject(slope, size))
        return Failure(slope, trials)

    def _first_step(self, objective: Objective) -> Pair | Failure:
        self.model.prepare(objective.point)
        outcome = downhill(objective, self.initial_step)
        if isinstance(outcome, Pair):
            (ss,) = objective.space.measure([(outcome.s, outcome.s)])
            self.radius = 2 * math.sqrt(ss)
        return outcome

    def _resize(self, ratio: float, length: float) -> None:
        if ratio < _POOR:
            self.radius = length * (0.5 if ratio > _MISLEADING else 0.1)
        elif ratio > GOOD:
            self.radius = max(self.radius, 2 * length)
