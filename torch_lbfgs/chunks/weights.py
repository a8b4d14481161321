"""How much each term of each chunk counts in the loss on all the data.

A term S / D, with S a sum over the chunk, comes to sum(S) / sum(D) if D is a sum over the chunk
too, and to sum(S) / D if it is a constant. So what matters is the term's *degree*: the power of the
amount of data by which it grows. A mean or a penalty has 0, and a sum has 1. Comparing the chunks
of one pass shows it.
"""

import math
from collections.abc import Iterable, Sequence
from itertools import takewhile
from typing import NamedTuple, NoReturn

from torch_lbfgs.chunks.notes import Note, Seen
from torch_lbfgs.chunks.terms import COUNTS, NUMBERS

Column = list[tuple[Note, Seen]]  # one term, in every chunk where it is not empty


def refuse(why: str) -> NoReturn:
    raise ValueError(
        f"full_batch cannot tell what loss_fn would give on all the data at once, since {why}. Let "
        "loss_fn return a mean, and pass size=, a function of the chunk that gives what that mean "
        "divides by. For several means, let both return tuples."
    )


class Law(NamedTuple):
    """A term counts for D ** power / total, or with no total, as its chunk does.

    Attributes:
        pools: Whether D includes the count of an earlier mean over the first dimension.
    """

    power: int
    total: float
    pools: bool = False

    def share(self, seen: Seen, at: int = 2) -> float:
        pooled = seen.term.pooled[1] if self.pools and seen.term.pooled else 1
        divisor = pooled * math.prod(float(each[at]) for each in seen.divisors)
        return divisor**self.power / self.total


class Weights:
    """What one pass over all the chunks has shown of the loss.

    Attributes:
        examples: In the chunks that are not void.
        is_plain: Whether it is a mean over the examples, however the data is cut.
    """

    def __init__(self, notes: Sequence[Note]) -> None:
        self._chunks, self._laws = len(notes), dict[tuple[bool, int], Law]()
        notes = [note for note in notes if not note.is_void]
        self.examples, self.is_plain = sum(note.examples for note in notes), False
        sites = {seen.term.site: seen.term for note in notes for seen in note.seen}
        # Data that has come by way of Python or NumPy shows only in that it varies.
        is_lost = not any(term.is_data for term in sites.values())
        self._data = {
            site
            for site, term in sites.items()
            if term.is_data
            or (
                term.shape is not None
                and (is_lost or all(seen.values(*COUNTS) for n in notes for seen in n.at(site)))
                and not _is_steady(sum(abs(seen.origin) for seen in n.at(site)) for n in notes)
            )
        }
        self._loops = {site: n for site in sites if (n := self._in_loop(site, notes)) is not None}
        if self._chunks == 1 or not notes:
            return
        rows = [(note, self._rows(note)) for note in notes]
        columns: dict[tuple[bool, int], Column] = {}
        for note, own in rows:
            for key, seen in own.items():
                columns.setdefault(key, []).extend([] if seen.is_empty else [(note, seen)])
        self._laws = {key: self._law(column, key[0]) for key, column in columns.items() if column}
        is_plain = all(
            (law.power or not law.total)
            and (not law.total or _is_steady(law.share(s) / n.examples for n, s in columns[key]))
            and (key[0] or not law.total)
            for key, law in self._laws.items()
        )
        if any(own.keys() != columns.keys() for _, own in rows):
            self._laws = {} if is_plain else refuse("its terms differ from chunk to chunk")
        elif is_plain and self._data and len(notes) == self._chunks:
            # A count that comes from the values may match the examples by chance.
            self.is_plain = all(
                not (note.selects or seen.is_empty)
                and all(math.prod(seen.term.shape or ()) % n == 0 for n in seen.values(*COUNTS))
                for note, own in rows
                for seen in own.values()
            )

    def shares(self, note: Note) -> list[float | None]:
        """For each term, its factor in the whole loss, or None if any mean over chunks will do."""
        if not self._laws:
            return [note.examples / self.examples] * len(note.seen)
        shares: list[float | None] = [0.0] * len(note.seen)
        for key, seen in self._rows(note).items():
            law = self._laws.get(key)
            share = 0.0 if seen.is_empty else law.share(seen) if law and law.total else None
            if share and law and law.power and not key[0]:
                share *= note.examples / self.examples
            for place in seen.places:
                shares[place] = share
        return shares

    def _rows(self, note: Note) -> dict[tuple[bool, int], Seen]:
        """The terms, with each loop as one, by whether they are data and by their order."""
        groups: dict[bool, list[Seen]] = {True: [], False: []}
        for seen in note.seen:
            site = seen.term.site
            if (shared := self._loops.get(site)) is None:
                groups[seen.term.is_data or site in self._data].append(seen)
            elif seen is (loop := note.at(site))[0]:
                term = seen.term._replace(shape=(len(loop),), flaw="", pooled=None)
                divisors = seen.divisors[max(len(seen.divisors) - shared, 0) :]
                groups[True].append(Seen([s.places[0] for s in loop], term, math.nan, divisors))
        return {(kind, at): seen for kind, own in groups.items() for at, seen in enumerate(own)}

    def _in_loop(self, site: int, notes: Sequence[Note]) -> int | None:
        """If this site computes one term for each example, how many last divisors they share."""
        loops = [note.at(site) for note in notes]
        is_even, is_list = _is_steady(map(len, loops)), notes[0].is_list
        if any(len(loop) not in note.lengths for note, loop in zip(notes, loops, strict=True)):
            return None
        if is_even and (site not in self._data or (len(loops[0]) == 1 and not is_list)):
            return None
        if is_even and len(loops[0]) == 1:  # only a division by the list's length shows it
            last = [each[1] in NUMBERS and each[2] == 1 for each in loops[0][0].divisors[::-1]]
            return last.index(True) + 1 if True in last else None
        shapes = [{seen.term.shape for seen in loop} for loop in loops]
        if is_even and not is_list and max(map(len, shapes)) == 1 < len(set().union(*shapes)):
            return None  # a loop over time steps, each with a mean over the examples
        ends = (zip(*(seen.divisors[::-1] for seen in loop), strict=False) for loop in loops)
        shared = min(len([*takewhile(lambda same: len(set(same)) == 1, end)]) for end in ends)
        if is_even and not (is_list or shared) and self._chunks > 1:
            refuse("it adds up a loop that may be over the examples or over something else")
        return shared

    def _law(self, column: Column, is_data: bool) -> Law:
        terms = [seen.term for _, seen in column]
        if is_data and (flaw := max(term.flaw for term in terms)):
            refuse(f"it depends on {flaw if ' ' in flaw else f'a {flaw} over the chunk'}")
        if is_data and any(
            (s.term.shape is None and 1 not in n.lengths) or (s.term.is_cut and not s.term.is_data)
            for n, s in column
        ):
            refuse("one of its terms is no sum or mean that torch's own functions have taken")
        # A later reduction whose shape varies is the one over the examples.
        pooled = max(column, key=lambda each: each[0].examples)[1].term.pooled
        how = pooled[0] if pooled and is_data and len({t.shape for t in terms}) == 1 else None
        how = "other" if how and not all(term.pooled for term in terms) else how
        kinds = COUNTS if is_data else ("count",)  # a penalty's own mean is a constant
        counts = {
            max(len(seen.values(*kinds)), how == "mean")
            for _, seen in column
            if seen.term.shape is not None or not is_data
        } or {1}  # one example's own value needs no reduction
        if how not in (None, "mean", "sum") or (how == "sum" and any(counts)):
            refuse("it reduces the first dimension, which may or may not count the examples")
        degree = is_data - max(counts) - self._power_of_size(column, is_data, is_data > max(counts))
        if len(counts) > 1 or not is_data - 1 <= degree <= 1:
            refuse("it does not divide each sum by one count")
        if degree == 1:
            return Law(0, 1.0)
        unit = Law(is_data - degree, 1.0, how == "mean")
        return unit._replace(total=unit.power and sum(unit.share(s, at=3) for _, s in column))

    def _power_of_size(self, column: Column, is_data: bool, is_sum: bool) -> int:
        """1 if plain numbers have divided a term by its chunk's size, -1 if multiplied, or 0."""
        numbers = [math.prod(seen.values(*NUMBERS)) for _, seen in column]
        shapes = [seen.term.shape or () for _, seen in column] if is_data else [()] * len(column)
        sizes = [
            {*note.lengths, *note.counts, *shape[:1], *([math.prod(shape)] if shape else [])}
            for (note, _), shape in zip(column, shapes, strict=True)
        ]
        if not _is_steady(numbers):
            sizes = [{*own, *shape} for own, shape in zip(sizes, shapes, strict=True)]
            if is_data and not is_sum:  # only a mean's own count can undo it
                sizes = [{*seen.values(*COUNTS)} for _, seen in column]
            for power in (1, -1):
                first, *others = (
                    [number**power / size for size in own if size]
                    for number, own in zip(numbers, sizes, strict=True)
                )
                if any(all(any(_is_steady([a, b]) for b in o) for o in others) for a in first):
                    return power
            refuse("it is scaled by a number that varies from chunk to chunk")
        # The same number for all chunks can be a size only if such a size was read.
        (note, seen), own = column[0], set.intersection(*sizes)
        if not is_sum:
            over, times = (
                note.examples in seen.values("size"),
                1 / note.examples in seen.values("times"),
            )
            return (over and not is_data) - times if note.examples in own else 0
        read = frozenset.intersection(*(each.read for each, _ in column)) | {*seen.values("size")}
        numbers = [number for number in seen.values(*NUMBERS) if number != 1 or 1 in own]
        ratios = [n / size for n in numbers for size in own if _is_multiple(n, size)]
        if own & read and ratios and (1 in ratios or self._chunks not in ratios):
            return 1
        if numbers and (own & read or any(_is_multiple(n, c) for n in numbers for c in read)):
            refuse("it divides a sum by a number that may be a constant or the chunk's size")
        return 0


def _is_steady(values: Iterable[float]) -> bool:
    first, *others = values
    return all(math.isclose(first, each, rel_tol=1e-6) for each in others)


def _is_multiple(number: float, size: float) -> bool:
    is_whole = size > 1 and math.isclose(number, round(number / size) * size)
    return is_whole or number == size == 1
