"""The random numbers that a closure draws from the default generators."""

import random
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
import torch
from torch import Tensor

from torch_lbfgs.closures.changing import Change, Setting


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

    def seed(self, seed: int) -> None:
        devices = [torch.device("cpu"), *(self._device for _ in self._modules())]
        self.load([torch.Generator(device).manual_seed(seed).get_state() for device in devices])

    def moved_since(self, state: list[Tensor]) -> bool:
        return not all(map(torch.equal, state, self.state()))

    def _modules(self) -> list:
        module = getattr(torch, self._device.type, None)
        return [module] if hasattr(module, "get_rng_state") else []


@contextmanager
def seeded(seed: int, device: torch.device) -> Iterator[None]:
    """Seed torch's, NumPy's and Python's default generators, and put them back afterwards."""
    generators = Generators(device)
    of_torch, of_numpy, of_python = generators.state(), np.random.get_state(), random.getstate()
    try:
        generators.seed(seed)
        np.random.seed(seed)
        random.seed(seed)
        yield
    finally:
        generators.load(of_torch)
        np.random.set_state(of_numpy)
        random.setstate(of_python)


class FrozenDraw(Change):
    """Repeats the random numbers of one call in later calls.

    The first call moves the generators on as usual. The repeats leave them as they found them.

    Attributes:
        is_random: Whether that first call drew any number.
    """

    def __init__(self, device: torch.device) -> None:
        self._generators = Generators(device)
        self._start: list[Tensor] | None = None
        self.is_random = False

    def make(self, setting: Setting, converged: bool) -> bool:
        """Let the next call draw new numbers. A minimum for one draw says nothing of the next."""
        self._start, self.age = None, 0
        return True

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
