"""How each term does on its own points and on fresh ones."""

import math
from dataclasses import dataclass

from torch_lbfgs.physics.terms import Reading, Term

# The points grow from a ratio of sqrt(2), so a healthy run hovers about that.
_CLEARLY_WORSE = 2


@dataclass(frozen=True)
class Row:
    """One tensor of residuals.

    Attributes:
        weight: What its mean square is multiplied by in the loss.
        points: How many points its term has, or how many rows of fixed data.
        rms: Its root mean square on them, in the user's units.
        fresh_rms: The same on new points. It is None for fixed data, and infinite if any is NaN.
        at_max_points: Whether its term may have no more points.
    """

    weight: float
    points: int
    rms: float
    fresh_rms: float | None
    at_max_points: bool

    @property
    def overfitted(self) -> bool:
        """Whether it counts in the loss, and is clearly worse on fresh points than on its own."""
        worse = self.fresh_rms is not None and self.fresh_rms > _CLEARLY_WORSE * self.rms
        return worse and self.weight > 0


class Report(dict[str, Row]):
    """A row for each term by its name, or for each tensor of a list by name[0], name[1] and on."""

    def add(self, term: Term, own: Reading, fresh: Reading | None) -> None:
        count = len(own.residuals)
        on_fresh = fresh.rms() if fresh else [None] * count
        columns = term.weights_for(count), own.residuals, own.rms(), on_fresh
        for index, (weight, r, rms, fresh_rms) in enumerate(zip(*columns, strict=True)):
            name = term.name if count == 1 else f"{term.name}[{index}]"
            is_full = fresh is not None and not term.room
            self[name] = Row(weight, len(r), rms, fresh_rms, is_full)

    def summary(self) -> str:
        """The root mean squares that can be trusted, on one line."""
        sizes = {k: r.rms if r.fresh_rms is None else r.fresh_rms for k, r in self.items()}
        return "fresh rms: " + ", ".join(f"{name} {size:.1e}" for name, size in sizes.items())

    def __repr__(self) -> str:
        width = max(map(len, [*self, "term"]))
        lines = [f"{'term':{width}}    weight  points       rms  fresh rms"]
        for name, row in self.items():
            fresh = "-" if row.fresh_rms is None else f"{row.fresh_rms:.2e}"
            cells = f"{row.weight:8.2e}  {row.points:6}  {row.rms:8.2e}  {fresh:>9}"
            lines.append(f"{name:{width}}  {cells}  {_advice(row)}".rstrip())
        return "\n".join(lines)


def _advice(row: Row) -> str:
    if row.weight and row.fresh_rms == math.inf:
        return "NaN or infinite at some fresh points"
    if row.overfitted:
        return "overfitted: raise max_points" if row.at_max_points else "will gain points"
    return "" if row.weight else "left out of the loss"
