"""The random numbers that a closure draws from torch's default generators."""

from collections.abc import Iterator
from contextlib import contextmanager

import torch
from torch import Tensor


class Generators:
    """The default generators of the CPU and of one device."""

    def __init__(self, device: torch.device) -> None:
        self._device = device

    def state(self) -> list[Tensor]:
        return [torch.get_rng_state(), *(m.get_rng_state(self._device) for m in self._modules())]

    def load(self, state: list[Tensor]) -> None:
        torch.set_rng_state(state[0])
        for module, own in zip(self._modules(), state[1:], strict=True):
            module.set_rng_state(own, self._device)

    def moved_since(self, state: list[Tensor]) -> bool:
        return not all(map(torch.equal, state, self.state()))

    def _modules(self) -> list:
        module = getattr(torch, self._device.type, None)
        return [module] if hasattr(module, "get_rng_state") else []


class FrozenDraw:
    """Repeats the random numbers of one call in later calls.

    The first call moves the generators on as usual. The repeats leave them as they found them.

    Attributes:
        is_random: Whether that first call drew any number.
    """

    def __init__(self, device: torch.device) -> None:
        self._generators = Generators(device)
        self._start: list[Tensor] | None = None
        self.is_random = False

    def renew(self) -> None:
        """Let the next call draw new numbers."""
        self._start = None

    @contextmanager
    def repeated(self) -> Iterator[None]:
        present = self._generators.state()
        if self._start is None:
            self._start = present
            yield
            self.is_random = self._generators.moved_since(present)
            return
        self._generators.load(self._start)
        try:
            yield
        finally:
            self._generators.load(present)
