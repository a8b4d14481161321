"""What a march remembers of each window. It is saved with the ``Field``, as one vector."""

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
    """

    added: float
    square_error: float
    square_size: float
    length: float
    slack: float
    ratio: float
    sizes: Tensor
    error: Tensor
    doubt: Tensor

    def pack(self) -> Tensor:
        numbers = self.sizes.new_tensor([*self[:_NUMBERS], len(self.sizes)])
        return torch.cat([numbers, self.sizes, self.error, self.doubt])

    @classmethod
    def unpack(cls, notes: Tensor) -> "Record":
        *numbers, outputs = notes[: _NUMBERS + 1].tolist()
        sizes, moves = notes[_NUMBERS + 1 :].tensor_split([int(outputs)])
        return cls._make([*numbers, sizes, *moves.tensor_split(2)])

    def without_moves(self) -> "Record":
        """Only the last window's are needed, and each is as large as the network."""
        return self._replace(error=self.error[:0], doubt=self.doubt[:0])
