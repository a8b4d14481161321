"""One run's use of a closure's samples, and what they have cost."""

from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager

import torch

from torch_lbfgs.closures.randomness import FrozenDraw
from torch_lbfgs.closures.samples import Pass, Samples
from torch_lbfgs.distributed.ranks import Ranks, together


class Sampler:
    """Chooses samples on all ranks at once. Its sizes are the same on all, so they stay in step.

    Attributes:
        count: How many chunks the last full pass had, on the rank with the fewest.
        whole, largest: The size of that pass, and of its largest chunk.
        weight, examples: The size of the last call, and how many examples that was.
        calls, spent: The number of calls on the present sample, and their size.
        draw: Random numbers for the present chunk alone, since steps would overfit to one draw.
    """

    def __init__(self, samples: Samples, ranks: Ranks | None, device: torch.device) -> None:
        self.samples, self._ranks, self._device = samples, ranks, device
        self.count = self.calls = 0
        self.whole = self.largest = self.weight = self.examples = self.spent = self._earlier = 0.0
        self.draw: FrozenDraw | None = None

    @property
    def passes(self) -> float:
        """What all samples so far have cost."""
        return self._earlier + (self.spent and self.spent / self.whole)

    def note(self, made: Pass) -> None:
        """A call has ended on every rank."""
        self.weight, self.examples = made.weight, made.examples
        if self.samples.are_partial:
            self.spent += made.weight
        else:
            self.count, self.whole, self.largest, _ = made

    def chosen(self, parts: int, turn: int) -> AbstractContextManager[None]:
        parts = min(parts, self.count)
        return self._charged(together(self._ranks, lambda: self.samples.chosen(parts, turn)))

    def one_by_one(self, seed: int) -> AbstractContextManager[None]:
        return self._charged(self.samples.one_by_one(seed))

    def move_on(self) -> None:
        together(self._ranks, self.samples.move_on)
        self.draw = FrozenDraw(self._device)

    @contextmanager
    def _charged(self, choice: AbstractContextManager[None]) -> Iterator[None]:
        try:
            with choice:
                yield
        finally:
            self._earlier, self.spent, self.calls, self.draw = self.passes, 0.0, 0, None
