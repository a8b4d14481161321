"""What a chunk's terms come to, in plain numbers that outlive its graph and can go to any rank."""

import math
from typing import NamedTuple

from torch_lbfgs.chunks.terms import COUNTS, MIXED, Term


class Seen(NamedTuple):
    """A term, or all those that a loop over the examples has added up.

    Attributes:
        places: Among the chunk's terms.
        divisors: For each, its identity, its kind, its value, and that before any clamp.
    """

    places: list[int]
    term: Term
    origin: float
    divisors: list[tuple[int, str, float, float]]

    @classmethod
    def of(cls, place: int, term: Term) -> "Seen":
        divisors: list[tuple[int, str, float, float]] = []
        flaw = term.flaw
        for each in term.divisors:
            value = raw = abs(float(each.read()))
            if parts := [part for part in each.terms if part.is_data]:
                raw = abs(sum(float(part.value()) for part in parts))
                if any(part.flaw for part in parts) or (raw and abs(value / raw - 1) > 1e-4):
                    flaw = MIXED
                for count in cls.of(0, parts[0]).values(*COUNTS):  # a mean over as many cancels
                    others = [other for other in divisors if other[1:3] != ("mean", count)]
                    flaw = flaw if len(others) < len(divisors) and len(parts) == 1 else MIXED
                    divisors, value, raw = others, value * count, raw * count
            divisors.append((id(each), each.kind, value, raw))
        origin = float(term.origin[0]) if term.origin else 0.0
        term = term._replace(origin=None, scales=(), divisors=(), flaw=flaw)
        return cls([place], term, origin, divisors)

    def values(self, *kinds: str) -> list[float]:
        return [value for _, kind, value, _ in self.divisors if kind in kinds]

    @property
    def is_empty(self) -> bool:
        """Whether it is a mean over nothing, even as 0 / max(0, 1), or was multiplied by 0."""
        is_guarded = self.term.is_data and not self.origin and self.values("number") == [1]
        return is_guarded or any(raw in (0, math.inf) for *_, raw in self.divisors)


class Note(NamedTuple):
    """What one chunk has shown. ``Watch`` describes the last four.

    Attributes:
        is_list: Whether the chunk is a list of examples.
    """

    examples: float
    seen: list[Seen]
    is_list: bool = False
    lengths: frozenset[float] = frozenset()
    read: frozenset[float] = frozenset()
    counts: frozenset[float] = frozenset()
    selects: bool = False

    def at(self, site: int) -> list[Seen]:
        return [each for each in self.seen if each.term.site == site]

    @property
    def is_void(self) -> bool:
        """Whether the chunk has nothing to add to the loss, as when every label is ignored."""
        data = [each for each in self.seen if each.term.is_data]
        return not self.seen or (bool(data) and all(each.is_empty for each in data))
