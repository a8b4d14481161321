"""Defaults that scripts read as torch's plain values, and that still count as not given.

Pickled optimizers name these classes, so they must stay here.
"""

from typing import Any


class Chosen(int):
    """The number in a group whose option is None. It follows the options that it depends on."""


class DefaultSearch(str):
    """torch has no search unless asked, so a script that does not ask may count on lr to damp."""


DEFAULT_SEARCH = DefaultSearch("strong_wolfe")
_TOLERANCES = ("tolerance_grad", "tolerance_change")


def as_given(name: str, value: Any) -> Any:
    """What an option means, whatever it shows. A tolerance of 0 is the same as none."""
    if name in _TOLERANCES and value is None:
        return 0.0
    return None if isinstance(value, Chosen) else value


def show(group: dict[str, Any], chosen: dict[str, int]) -> None:
    """Put a number in place of each None."""
    for name, value in {**dict.fromkeys(_TOLERANCES, 0.0), **chosen}.items():
        if group[name] is None or type(group[name]) is Chosen:
            group[name] = Chosen(value) if name in chosen else value
