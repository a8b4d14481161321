"""Which vectors of a run are learned from. Learning costs as much as several products with H0.

The first vectors change H0 most, and later ones say much the same as their neighbours. So the
interval between the *samples* grows. It depends on the count alone, so that runs repeat exactly.
"""

from typing import NamedTuple


class Schedule(NamedTuple):
    """The interval starts at 1, and doubles after each of these counts."""

    doublings: tuple[int, ...]

    def interval(self, count: int) -> int:
        return 2 ** sum(count > each for each in self.doublings)

    def is_due(self, count: int) -> bool:
        return count % self.interval(count) == 0

    def samples(self, count: int) -> int:
        """How many of the vectors numbered 1 to ``count`` are due."""
        count -= count % self.interval(count)
        return count - sum(max(count - at, 0) // 2**k for k, at in enumerate(self.doublings, 1))


# With one vector in eight, the bases grow stale, and the hardest equations need more calls.
ALWAYS, THINNING = Schedule(()), Schedule((8, 32))
# Where a sample costs as much as a closure call, the interval grows at once.
SPARING = Schedule((2, 4))
