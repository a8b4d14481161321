"""Our own random numbers, and those that the user's code draws from the default generators."""

import random
import threading
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_lbfgs.closures.revisable import Revisable, Revision, RunContext

# All threads share the default generators, so fits that set them take turns.
_borrowing = threading.RLock()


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


class Stream:
    """Random numbers of our own. They are drawn on the host, so they are the same on any device."""

    def __init__(self, seed: int, device: torch.device) -> None:
        self.generator, self.device = torch.Generator().manual_seed(seed), device

    def seed(self) -> int:
        return int(torch.randint(2**31, (), generator=self.generator, device="cpu"))

    def normal(self, like: Tensor) -> Tensor:
        drawn = torch.randn(like.shape, generator=self.generator, dtype=like.dtype, device="cpu")
        return drawn.to(like.device)


@contextmanager
def seeded(seed: int, device: torch.device) -> Iterator[None]:
    """Seed torch's, NumPy's and Python's default generators, and put them back afterwards.

    It is only for the user's code that draws from them, and must draw the same when repeated.
    """
    with _borrowing:
        generators = Generators(device)
        of_torch, of_python = generators.state(), random.getstate()
        of_numpy = np.random.get_state(legacy=False)  # the legacy form is for MT19937 alone
        try:
            generators.seed(seed)
            np.random.seed(seed)
            random.seed(seed)
            yield
        finally:
            generators.load(of_torch)
            np.random.set_state(of_numpy)
            random.setstate(of_python)


class FrozenDraw(Revisable):
    """Repeats the random numbers of one call in later calls.

    The first call moves the generators on as usual. The repeats leave them as they found them.

    Attributes:
        is_random: Whether that first call drew any number.
    """

    def __init__(self, device: torch.device) -> None:
        self._generators = Generators(device)
        self._start: list[Tensor] | None = None
        self.is_random = False

    def revise(self, context: RunContext, converged: bool) -> Revision:
        """Let the next call draw new numbers. A minimum for one draw says nothing of the next."""
        self._start, self.age = None, 0
        return Revision(differs=True)

    def state(self) -> dict[str, Any]:
        if self._start is None:
            return {}
        starts = {f"start{index}": start for index, start in enumerate(self._start)}
        return {"age": self.age, "is_random": self.is_random, **starts}

    def load(self, state: Mapping[str, Any]) -> None:
        """Repeat the draw that ``state`` describes, unless that was on another kind of device."""
        starts = [value.cpu() for key, value in sorted(state.items()) if key.startswith("start")]
        if [each.shape for each in starts] == [each.shape for each in self._generators.state()]:
            self._start, self.age, self.is_random = starts, state["age"], state["is_random"]

    def repeat(self, call: Callable[[], Tensor]) -> Tensor:
        with _borrowing:
            present = self._generators.state()
            if self._start is None:
                self._start, loss = present, call()
                self.is_random = self._generators.moved_since(present)
                return loss
            try:
                self._generators.load(self._start)
                return call()
            finally:
                self._generators.load(present)
