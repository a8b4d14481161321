"""How far each search first looks, and what ``lr`` means.

``lr`` is the share of a step that is tried first. If it is below 1, a search lengthens its trials
only gradually. On mini-batches it does not search at all, unless asked to: as in torch, ``lr``
is then all that keeps each batch from being overfitted.
"""

import math
from dataclasses import dataclass

from torch_lbfgs.objective.objective import Objective
from torch_lbfgs.objective.point import Pair
from torch_lbfgs.storage.stateful import Stateful, keys

# With an lr below 1, each trial is at most so many times as long as the last good one.
_CAUTIOUS_GROWTH = 3.0
# After the closure raises, the next trial moves this fraction as far, so as not to raise again.
RETREAT = 0.25
# The very first trial changes no variable by more than this share of the largest, so that a
# good guess is not thrown away.
FIRST_SHARE = 0.1


@dataclass(frozen=True)
class SearchOptions:
    """The user's choices.

    Attributes:
        fixed_steps: Whether a trial is never lengthened.
        fixed_on_batches: The same, on mini-batches with an lr below 1.
    """

    lr: float = 1.0
    fixed_steps: bool = False
    fixed_on_batches: bool = False
    c1: float = 1e-4
    c2: float | None = None


class InitialStep(Stateful):
    """Chooses first trials, from the options and from the searches before.

    Attributes:
        promise: The fall in loss that the slope promised for the last accepted step.
        unfinished: The same for the next trial of a search that was cut short, or 0.
        reach: After an exception, the largest move of any one variable.
        trying: That of the trial whose call has yet to return, or 0.
    """

    saved = keys("unfinished", "reach", gain="promise")
    saved_in_run = keys(last_size="_last_size", lengthens="_lengthens")

    def __init__(self, options: SearchOptions | None = None) -> None:
        self.options = options or SearchOptions()
        self.begin(on_batches=False)
        self.reset()

    def reset(self) -> None:
        self.promise, self.unfinished, self.reach = 0.0, 0.0, math.inf

    def begin(self, on_batches: bool) -> None:
        """Start a ``step``. ``on_batches`` says that the objective changes between steps."""
        self.damps = on_batches and self.options.fixed_on_batches and self.options.lr < 1
        self._lengthens = not (on_batches or self.options.fixed_steps)
        self._last_size = self.trying = 0.0

    def retreat(self) -> None:
        if self.trying:
            self.reach = RETREAT * self.trying

    @property
    def is_fixed(self) -> bool:
        return self.options.fixed_steps or self.damps

    @property
    def growth(self) -> float:
        return _CAUTIOUS_GROWTH if self.options.lr < 1 else math.inf

    def first_trial(
        self, objective: Objective, slope: float, size: float, knows_length: bool
    ) -> float:
        """Return a step along a direction with this slope, whose largest entry is ``size``."""
        lr = self.options.lr
        if self.unfinished:
            return self.unfinished / -slope
        if knows_length:
            grown = _CAUTIOUS_GROWTH * self._last_size / size if self._lengthens else 0.0
            return max(lr, min(grown, 1.0))
        if self.promise:  # expect the same fall in loss as last time
            return self.promise / -slope
        # A long first trial could jump out of the basin of a good start. Polyak's step would cancel
        # the whole loss, and is half of all that a sum of squares can need.
        extent, root = objective.extent or 1.0, math.sqrt(objective.parameters.eps)
        unit_length = max(1.0, root * extent) * math.sqrt(objective.point.gg) / -slope
        polyak = max(abs(objective.point.loss) / -slope or math.inf, root * extent / size)
        share = 1 / root if self.is_fixed else FIRST_SHARE  # only a search can lengthen it again
        return lr * min(unit_length, polyak, share * extent / size)

    def note_step(self, pair: Pair) -> None:
        self.promise, self.unfinished, self._last_size = pair.promise, 0.0, pair.size
        self.reach *= 2
