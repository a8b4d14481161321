"""Short cycles of steps on single chunks, each from weights that are pulled back toward the start.

A cycle learns the signal and some noise. A pull loses a share of both, and the next cycle restores
only the signal. That is like the "shrink and perturb" of Ash and Adams, arXiv 1910.08475. The
validation score chooses how far to pull, and whether the mean of two answers is better than either.
"""

import math
from collections.abc import Mapping
from contextlib import suppress
from typing import Any

from torch_lbfgs.objective.objective import Objective, Stopped
from torch_lbfgs.search.subsampled import SubsampledSearch
from torch_lbfgs.solver.validation import Candidate, Validation
from torch_lbfgs.storage.stateful import copy_entry, entry_like

_PASSES, _STEPS = 3, 30  # the least of each in a cycle, which must regain more than a pull loses
_LR = 2.5  # the pulls undo the noise of longer steps
_MOST = 0.12  # of a network's norm, in one step
_PULL, _MOST_PULLS = 0.85, 8  # the share of the way from the origin that one pull keeps
_RESTART = 0.8  # that which the next cycle keeps, of the best point on that line
_GAIN = 0.005  # of the score, for which a cycle is worth another
_SLIGHT = 0.05  # of the score. A layer is new if that is only slightly worse without it
_CLOSE = 0.5  # a fit is too close to be noise if one pull adds this share to its score
_OVERFITTED = 1.3  # times further than the score, by which the loss has fallen


class Restarts:
    """Runs the cycles, and offers what they find to the validation."""

    def __init__(
        self,
        objective: Objective,
        search: SubsampledSearch,
        validation: Validation,
        saved: Mapping[str, Any],
    ) -> None:
        self._objective, self._search, self._validation = objective, search, validation
        self._origin, self._cycles, self._is_close = objective.point.x.clone(), 0, False
        self._first_score = entry_like(0.0, saved, "first") if saved else validation.first_score
        if saved:
            copy_entry(self._origin, entry_like(self._origin, saved, "origin"), "origin")
            self._cycles = entry_like(0, saved, "cycles")

    def state(self) -> dict[str, Any]:
        return {"origin": self._origin, "cycles": self._cycles}

    def cycle(self, n_iter: int) -> Candidate | None:
        """Return where the next one starts, or None if this one has not paid."""
        validation, before = self._validation, self._validation.best
        end = self._run(n_iter)
        if not self._cycles:
            self._forget_new_layer(end)
        self._cycles += 1
        validation.offer(found := self._pulled(end))
        if self._cycles > 1:
            validation.offer(validation.trial(found.x.lerp(before.x, 0.5), n_iter))
        score = validation.best.score
        if not score + _GAIN * min(abs(score), self._first_score - score) < before.score:
            return None
        return found._replace(x=self._origin.lerp(found.x, _RESTART))

    def has_overfitted(self, first_loss: float) -> bool:
        """At the best point. If not, only the noise of single chunks has stopped the cycles."""
        loss, score = self._objective.user_loss(self._objective.point), self._validation.best.score
        # A score that is negative or has hardly fallen may hold a constant, and has no ratio.
        has_ratio = 0 < score < (1 - _SLIGHT) * self._first_score
        is_ahead = 0 < _OVERFITTED * loss * self._first_score < first_loss * score
        return has_ratio and is_ahead and not self._is_close

    def _run(self, n_iter: int) -> Candidate:
        cycle, left = self._search.new_cycle(self._objective), self._objective.calls_left
        usual = max(_PASSES, math.ceil(_STEPS / cycle.inner.sampler.count))
        with suppress(Stopped):  # what it has found so far is worth keeping
            cycle.run(left if left < 2 * usual else usual, 1, _LR, self._cycles + 1, _MOST)
        self._validation.offer(end := self._validation.trial(cycle.inner.point.x, n_iter))
        return end

    def _pulled(self, end: Candidate) -> Candidate:
        found = end
        for _ in range(_MOST_PULLS):
            new = self._validation.trial(self._origin.lerp(found.x, _PULL), end.n_iter)
            self._is_close = new.score - end.score > _CLOSE * abs(end.score) and found is end
            if not new.score < found.score:
                break
            found = new
        return found

    def _forget_new_layer(self, end: Candidate) -> None:
        """If the last matrix held only random numbers, those are noise too, so pull it toward 0."""
        space, box, origin = self._objective.space, self._objective.box, self._origin.clone()
        parts = zip(space.whole_shapes, space.views(origin), space.views(end.x), strict=True)
        for _, own, moved in [each for each in parts if len(each[0]) > 1][-1:]:
            own.masked_fill_(own != moved, 0)
            if box:
                box.project_(origin)
            self._validation.offer(without := self._validation.trial(origin, end.n_iter))
            change = without.score - self._first_score
            if change and change < _SLIGHT * abs(self._first_score):
                self._origin = origin
