"""What a march remembers of each window. It is saved with the ``Field``, as one vector."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

_NUMBERS = 6


class Record(NamedTuple):
    """The order is part of the ``Field``'s format. ``Errors`` defines those that it shares.

    Attributes:
        length: For the next window.
        slack: The next may add so many times the tolerance. It is over 1 if that is out of reach.
        ratio: Of the error to the root of the loss, which tells when to measure the error.
        distance: That of the terms which it solved, by which others are told from them. Version 1
            of the format lacks it.
    """

    added: float
    square_error: float
    square_size: float
    length: float
    slack: float
    ratio: float
    sizes: Tensor
    error: Tensor
    propagated: Tensor
    distance: float

    def pack(self) -> Tensor:
        numbers = self.sizes.new_tensor([*self[:_NUMBERS], len(self.sizes)])
        return torch.cat(
            [numbers, self.sizes, self.error, self.propagated, numbers.new_tensor([self.distance])]
        )

    @classmethod
    def unpack(cls, notes: Tensor) -> "Record":
        *numbers, outputs = notes[: _NUMBERS + 1].tolist()
        sizes, moves = notes[_NUMBERS + 1 :].tensor_split([int(outputs)])
        moves, distance = moves.tensor_split([len(moves) // 2 * 2])
        return cls._make(
            [*numbers, sizes, *moves.tensor_split(2), *(distance.tolist() or [math.nan])]
        )

    def without_moves(self) -> "Record":
        """Only the last window's are needed, and each is as large as the network."""
        return self._replace(error=self.error[:0], propagated=self.propagated[:0])
