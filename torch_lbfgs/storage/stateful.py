"""Saving and restoring the parts of a solver."""

from collections.abc import Iterator, Mapping
from functools import reduce
from typing import Any

from torch import Tensor


def keys(*plain: str, **renamed: str) -> Mapping[str, str]:
    """Map checkpoint keys to attributes: ``plain`` ones share a name, others are key=attribute."""
    return {**{name: name for name in plain}, **renamed}


class Stateful:
    """A part whose memory between steps is the attributes listed in ``saved``.

    Each is a number, a tensor, another part or a list of parts. The keys are the checkpoint
    format, and must not change. To rename an attribute, map its old key to the new name.
    """

    saved: Mapping[str, str] = keys()

    def state(self, full_size: bool = False) -> dict[str, Any]:
        """Return the saved attributes under dotted keys. Tensors are not copied.

        With ``full_size``, those that grow as a run goes on have their final shapes.
        """
        return {key: owner._export(name, full_size) for key, owner, name in self._leaves("")}

    def load(self, state: Mapping[str, Any]) -> None:
        """Copy in what ``state()`` returned, keeping this part's own device and dtype."""
        for key, owner, name in self._leaves(""):
            if key not in state:
                raise ValueError(f"The checkpoint is damaged: it has no entry {key!r}.")
            own, value = getattr(owner, name), owner._import(name, state[key])
            if not isinstance(own, Tensor):
                setattr(owner, name, value)
            elif isinstance(value, Tensor) and value.shape == own.shape:
                own.copy_(value)
            else:
                raise ValueError(
                    f"The checkpoint does not fit: {key!r} should be a tensor of shape "
                    f"{tuple(own.shape)}. Build the optimizer as it was built when it was saved."
                )

    def _export(self, name: str, full_size: bool) -> Any:
        return getattr(self, name)

    def _import(self, name: str, value: Any) -> Any:
        return value

    def _leaves(self, prefix: str) -> Iterator[tuple[str, "Stateful", str]]:
        for key, path in self.saved.items():
            *parents, name = path.split(".")
            owner = reduce(getattr, parents, self)
            value = getattr(owner, name)
            if isinstance(value, Stateful):
                yield from value._leaves(f"{prefix}{key}.")
            elif isinstance(value, list):
                for index, part in enumerate(value):
                    yield from part._leaves(f"{prefix}{key}.{index}.")
            else:
                yield prefix + key, owner, name
