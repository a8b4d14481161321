"""Saving and restoring the parts of a solver."""

from collections.abc import Iterator, Mapping
from functools import reduce
from numbers import Integral, Real
from typing import Any

from torch import Tensor


def keys(*plain: str, **renamed: str) -> Mapping[str, str]:
    """Map checkpoint keys to attributes: ``plain`` ones share a name, others are key=attribute."""
    return {**{name: name for name in plain}, **renamed}


def damaged(why: str) -> ValueError:
    return ValueError(f"The checkpoint is damaged: {why}. Load an earlier one, or only the model.")


def entry_like(own: Any, state: Mapping[str, Any], key: str) -> Any:
    """Return a checkpoint's entry, if it is the same kind of thing as ``own``."""
    if key not in state:
        raise damaged(f"it has no entry {key!r}")
    value = state[key]
    if isinstance(own, Tensor):
        fits = isinstance(value, Tensor) and value.is_floating_point() == own.is_floating_point()
    else:  # what is no number has been checked as it was decoded
        kind = Integral if isinstance(own, int) else Real
        fits = isinstance(value, kind) or not isinstance(own, Real)
    if not fits:
        raise damaged(f"its entry {key!r} is a {getattr(value, 'dtype', type(value).__name__)}")
    return value


def copy_entry(own: Tensor, value: Tensor, key: str) -> Tensor:
    if value.shape != own.shape:
        raise ValueError(
            f"The checkpoint does not fit: {key!r} should be a tensor of shape "
            f"{tuple(own.shape)}. Build the optimizer as it was built when it was saved."
        )
    return own.copy_(value)


def locate(root: Any, path: str) -> tuple[Any, str]:
    """The owner and the name of the attribute at a dotted path."""
    *parents, name = path.split(".")
    return reduce(getattr, parents, root), name


class Stateful:
    """A part whose memory between steps is the attributes listed in ``saved``.

    Each is a number, a tensor, another part or a list of parts, or else needs an entry in
    ``frontend/encoding.py``. The keys are the checkpoint format, and must not change.
    To rename an attribute, map its old key to the new name.

    ``saved_in_run`` lists what each run sets up anew, which a checkpoint needs only if it is made
    in the middle of one.
    """

    saved: Mapping[str, str] = keys()
    saved_in_run: Mapping[str, str] = keys()

    def state(self, full_size: bool = False) -> dict[str, Any]:
        """Return the saved attributes under dotted keys. Tensors are not copied.

        With ``full_size``, those that grow as a run goes on have their final shapes.
        """
        return {key: owner._export(name, full_size) for key, owner, name in self._leaves("")}

    def load(self, state: Mapping[str, Any]) -> None:
        """Copy in what ``state()`` returned, keeping this part's own device and dtype."""
        for key, owner, name in self._leaves("", state):
            value = owner._import(name, entry_like(getattr(owner, name), state, key))
            if not isinstance(own := getattr(owner, name), Tensor):
                setattr(owner, name, value)
            else:
                copy_entry(own, value, key)

    def _prepare(self, incoming: Mapping[str, Any] | None, prefix: str) -> None:
        """Get ready to be saved, or to load the ``incoming`` entries that begin with ``prefix``."""

    def _export(self, name: str, full_size: bool) -> Any:
        return getattr(self, name)

    def _import(self, name: str, value: Any) -> Any:
        return value

    def _leaves(
        self, prefix: str, incoming: Mapping[str, Any] | None = None
    ) -> Iterator[tuple[str, "Stateful", str]]:
        self._prepare(incoming, prefix)
        for key, path in self.saved.items():
            owner, name = locate(self, path)
            value = getattr(owner, name)
            if isinstance(value, Stateful):
                yield from value._leaves(f"{prefix}{key}.", incoming)
            elif isinstance(value, list):
                for index, part in enumerate(value):
                    yield from part._leaves(f"{prefix}{key}.{index}.", incoming)
            else:
                yield prefix + key, owner, name
