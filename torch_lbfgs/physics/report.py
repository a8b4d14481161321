"""How each term does on its own points and on fresh ones."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

from torch_lbfgs.physics.terms import Reading, Term

# The points grow from a ratio of sqrt(2), so a healthy run hovers about that.
_CLEARLY_WORSE = 2
# Below the first distance the benchmark's errors are under 3%, and above the second over 20%.
SOLVED, FAR = 1e-5, 1e-2
_SATURATED = "The network has saturated, so small residuals prove nothing. Scale it with Field."


@dataclass(frozen=True)
class Row:
    """One tensor of residuals.

    Attributes:
        weight: What its mean square is multiplied by in the loss.
        points: How many points its term has, or how many rows of fixed data.
        rms: Its root mean square on them, in the user's units.
        fresh_rms: The same on new points. It is None for fixed data, and infinite if any is NaN.
        at_max_points: Whether its term may have no more points.
        distance: ``fresh_rms``, or else ``rms``, over the change in it that a unit move of the
            weights makes. It has no units, and is roughly how far they are from cancelling it.
        noisy: Whether it is fixed data, and what is left of it looks like noise.
    """

    weight: float
    points: int
    rms: float
    fresh_rms: float | None
    at_max_points: bool
    distance: float
    noisy: bool

    @property
    def overfitted(self) -> bool:
        """Whether it counts in the loss, and is clearly worse on fresh points than on its own."""
        worse = self.fresh_rms is not None and self.fresh_rms > _CLEARLY_WORSE * self.rms
        return worse and self.weight > 0

    @property
    def solved(self) -> bool:
        """Whether its distance is below 1e-5, or only noise is left."""
        return self.distance < SOLVED or self.noisy


class Report(dict[str, Row]):
    """A row for each term by its name, or for each tensor of a list by name[0], name[1] and on.

    Attributes:
        is_saturated: Whether a layer is, so that residuals can vanish for the wrong reason.
        unbounded: Why the error cannot be bounded, if that has been found at these weights.
    """

    is_saturated = False
    unbounded = ""

    def add(
        self, term: Term, own: Reading, fresh: Reading | None, reach: list[float], noisy: list[bool]
    ) -> None:
        """``reach`` has the root of each tensor's sensitivity."""
        on_fresh = fresh.rms() if fresh else None
        for at, (name, rms) in enumerate(zip(_names(term), own.rms(), strict=True)):
            fresh_rms = on_fresh[at] if on_fresh else None
            size = rms if fresh_rms is None else fresh_rms
            distance = size / reach[at] if reach[at] > 0 else math.inf if size else 0.0
            weight, is_full = term.weights_for(term.tensors)[at], bool(fresh) and not term.room
            count = len(own.residuals[at])
            self[name] = Row(weight, count, rms, fresh_rms, is_full, distance, noisy[at])

    @property
    def distance(self) -> float:
        """The largest of those that count in the loss, and can fall."""
        counted = (row.distance for row in self.values() if row.weight and not row.noisy)
        return math.inf if self.is_saturated else max(counted, default=0.0)

    def __repr__(self) -> str:
        width = max(map(len, [*self, "term"]))
        lines = [f"{'term':{width}}    weight  points       rms  fresh rms  distance"]
        for name, row in self.items():
            fresh = "-" if row.fresh_rms is None else f"{row.fresh_rms:.2e}"
            cells = f"{row.weight:8.2e}  {row.points:6}  {row.rms:8.2e}  {fresh:>9}"
            lines.append(f"{name:{width}}  {cells}  {row.distance:8.1e}  {_advice(row)}")
        lines += [_SATURATED] * self.is_saturated
        return "\n".join(
            lines + [f"The error is unknown: {self.unbounded}."] * bool(self.unbounded)
        )


def summary(terms: Sequence[Term], readings: Sequence[Reading]) -> str:
    """The root mean squares on one line, for the progress bar."""
    pairs = zip(terms, readings, strict=True)
    sizes = (each for term, own in pairs for each in zip(_names(term), own.rms(), strict=True))
    return "fresh rms: " + ", ".join(f"{name} {size:.1e}" for name, size in sizes)


def _names(term: Term) -> list[str]:
    count = term.tensors
    return [term.name] if count == 1 else [f"{term.name}[{at}]" for at in range(count)]


def _advice(row: Row) -> str:
    if not row.weight:
        return "left out of the loss"
    if row.fresh_rms == math.inf:
        return "NaN or infinite at some fresh points"
    if row.solved:
        return "only noise is left" if row.distance >= SOLVED else "solved"
    verdict = "not yet solved" if row.distance < FAR else "far from solved"
    if row.overfitted:
        return f"{verdict}, " + (
            "overfitted: raise max_points" if row.at_max_points else "will gain points"
        )
    return verdict
