"""Saving and restoring the parts of a solver."""

from collections.abc import Iterator
from typing import Any

from torch import Tensor


class Stateful:
    """A part whose memory between steps is the attributes named in ``saved``.

    Each is a number, a tensor of fixed shape, another part or a list of parts. The names are
    the keys of a checkpoint, so changing one changes the checkpoint format.
    """

    saved: tuple[str, ...] = ()

    def state(self) -> dict[str, Any]:
        """Return the saved attributes under dotted names. Tensors are not copied."""
        return {key: getattr(owner, name) for key, owner, name in self._leaves("")}

    def load(self, state: dict[str, Any]) -> None:
        """Copy in what ``state()`` returned, keeping this part's own device and dtype."""
        for key, owner, name in self._leaves(""):
            if key not in state:
                raise ValueError(f"The checkpoint is damaged: it has no entry {key!r}.")
            own, value = getattr(owner, name), state[key]
            if not isinstance(own, Tensor):
                setattr(owner, name, value)
            elif isinstance(value, Tensor) and value.shape == own.shape:
                own.copy_(value)
            else:
                raise ValueError(
                    f"The checkpoint does not fit: {key!r} should be a tensor of shape "
                    f"{tuple(own.shape)}. Build the optimizer as it was built when it was saved."
                )

    def _leaves(self, prefix: str) -> Iterator[tuple[str, "Stateful", str]]:
        for name in self.saved:
            value = getattr(self, name)
            if isinstance(value, Stateful):
                yield from value._leaves(f"{prefix}{name}.")
            elif isinstance(value, list):
                for index, part in enumerate(value):
                    yield from part._leaves(f"{prefix}{name}.{index}.")
            else:
                yield prefix + name, self, name
