"""What a march remembers of each window. It is saved with the ``Field``, as one vector."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

# It begins the notes of format 3. Earlier ones begin with an error, which is not negative.
_MARK = -3.0
_OLD_NUMBERS = 6


class Record(NamedTuple):
    """The order is part of the ``Field``'s format. The vectors have an entry for each output.

    Attributes:
        added: The largest of the outputs' own errors, each over its size.
        length: For the next window.
        slack: The next may add so many times the tolerance. It is over 1 if that is out of reach.
        distance: That of the terms which it solved, by which others are told from them. Version 1
            of the format lacks it.
        sizes: How far the output has varied so far, or 0 if it has not.
        square_error: The mean square of its error, the inherited one included.
        mean, variance: Of the output, within this window.
        draws: Likely errors, a row for each, as moves of the correction.
    """

    added: float
    length: float
    slack: float
    distance: float
    sizes: Tensor
    square_error: Tensor
    mean: Tensor
    variance: Tensor
    draws: Tensor

    def pack(self) -> Tensor:
        numbers = self.sizes.new_tensor([_MARK, len(self.sizes), len(self.draws), *self[:4]])
        return torch.cat([numbers, *self[4:8], self.draws.flatten()])

    @classmethod
    def unpack(cls, notes: Tensor) -> "Record":
        if notes[0] != _MARK:
            return cls._migrated(notes)
        _, outputs, rows, *numbers = notes[:7].tolist()
        vectors, draws = notes[7:].tensor_split([4 * int(outputs)])
        draws = draws.view(int(rows), -1 if rows else 0)
        return cls._make([*numbers, *vectors.view(4, -1), draws])

    @classmethod
    def _migrated(cls, notes: Tensor) -> "Record":
        """Those windows had two sums over the outputs, and their error as two moves of the weights.

        Their sizes were in the network's units, and are dropped.
        """
        added, square_error, square_size, length, slack, _, outputs = notes[:7].tolist()
        moves = notes[_OLD_NUMBERS + 1 + int(outputs) :]
        moves, distance = moves.tensor_split([len(moves) // 2 * 2])
        each = notes.new_full((int(outputs),), 1 / outputs)
        vectors = 0 * each, square_error * each, 0 * each, square_size * each
        draws = moves.view(2, len(moves) // 2).sum(0, keepdim=True)
        return cls(added, length, slack, (distance.tolist() or [math.nan])[0], *vectors, draws)

    def without_draws(self) -> "Record":
        """Only the last window's are needed, and each is as large as the network."""
        return self._replace(draws=self.draws[:0])
