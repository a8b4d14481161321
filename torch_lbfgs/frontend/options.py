"""Checking options, and merging those of the parameter groups."""

import difflib
import functools
import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from numbers import Real
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_lbfgs.closures.closure import Errors
from torch_lbfgs.frontend.defaults import Chosen, DefaultSearch, as_given

# At a trial point, these nearly always mean that it has left the loss's domain.
DEFAULT_RECOVER: Errors = (torch.linalg.LinAlgError, ValueError, ArithmeticError)


class Allowed(NamedTuple):
    """The values that an option takes: a test, and the same in words."""

    allows: Callable[[Any], bool]
    wording: str

    def check(self, name: str, value: Any) -> None:
        if not self.allows(value):
            raise ValueError(f"{name} must be {self.wording}, but is {value!r}.")

    def __or__(self, other: "Allowed") -> "Allowed":
        return Allowed(
            lambda value: self.allows(value) or other.allows(value),
            f"{self.wording}, or {other.wording}",
        )


def one_of(*choices: str | bool | None) -> Allowed:
    return Allowed(
        lambda value: any(isinstance(value, type(c)) and value == c for c in choices),
        ", ".join(map(repr, choices)),
    )


def whole_from(least: int) -> Allowed:
    # Scripts write budgets as 1e4, and torch lets them.
    return Allowed(
        lambda value: _is_number(value) and value >= least and value == int(value),
        f"a whole number of at least {least}",
    )


def _is_real(value: Any) -> bool:
    if isinstance(value, Tensor):
        return value.numel() == 1 and not math.isnan(value)
    return isinstance(value, Real) and not isinstance(value, bool) and not math.isnan(value)


def _is_number(value: Any) -> bool:
    return _is_real(value) and math.isfinite(value)


def as_errors(recover: Any) -> Errors:
    errors = tuple(recover) if isinstance(recover, tuple | list | set) else (recover,)
    if not all(isinstance(each, type) and issubclass(each, Exception) for each in errors):
        raise TypeError(
            "recover must be a tuple of exception classes, such as (ValueError,), or () for "
            f"none, but is {recover!r}."
        )
    return errors


NONE = one_of(None)
FLAG = one_of(False, True)
NUMBER = Allowed(_is_number, "a finite number")
NOT_NEGATIVE = Allowed(
    lambda value: _is_number(value) and value >= 0, "a finite number of at least 0"
)
ANY_NUMBER = Allowed(_is_real, "a number")
UNLIMITED = Allowed(lambda value: _is_real(value) and value == math.inf, "infinity")
FRACTION = Allowed(lambda value: _is_number(value) and 0 < value < 1, "between 0 and 1")

COMMON_OPTIONS = {
    "lr": NOT_NEGATIVE,
    "max_iter": whole_from(0) | UNLIMITED,
    "max_eval": Allowed(lambda value: _is_real(value) and value >= 1, "at least 1") | NONE,
    "tolerance_grad": ANY_NUMBER | NONE,
    "tolerance_change": ANY_NUMBER | NONE,
    "freeze_random": FLAG,
    "weight_decay": NOT_NEGATIVE,
    "maximize": FLAG,
    "line_search_fn": one_of("strong_wolfe", None),
    "c1": FRACTION,
    "c2": FRACTION | NONE,
    "bounds": Allowed(lambda value: True, "checked against each parameter"),
}
PER_GROUP = ("lr", "weight_decay", "bounds")
_IMMUTABLE = frozenset((type(None), bool, int, float, str, Chosen, DefaultSearch))


def arguments(constructor_locals: Mapping[str, Any], *but: str) -> dict[str, Any]:
    """Return a constructor's arguments as its options, so that none is listed twice."""
    skipped = ("self", "params", "__class__", *but)
    return {name: value for name, value in constructor_locals.items() if name not in skipped}


def merge_groups(
    groups: Sequence[Mapping[str, Any]], names: Iterable[str], allowed: Mapping[str, Allowed]
) -> dict[str, Any]:
    """Check the named options of every group, and return those that all must share."""
    rules = tuple([(name, allowed[name]) for name in names])
    values = [group[name] for name, _ in rules for group in groups]
    is_plain = _IMMUTABLE.issuperset(map(type, values))
    return dict((_merge if is_plain else _merge.__wrapped__)(rules, *values))


@functools.lru_cache(typed=True)  # or checking would take longer than a tiny fit
def _merge(rules: tuple[tuple[str, Allowed], ...], *given: Any) -> dict[str, Any]:
    shared, disputed, groups = {}, [], len(given) // max(len(rules), 1)
    for at, (name, allowed) in enumerate(rules):
        values = [as_given(name, value) for value in given[at * groups : (at + 1) * groups]]
        for value in values:
            allowed.check(name, value)
        if name not in PER_GROUP:
            shared[name] = values[0]
            if any(value != values[0] for value in values):
                disputed.append(f"{name} ({', '.join(map(repr, values))})")
    if disputed:
        raise ValueError(
            f"The parameter groups disagree on {'; '.join(disputed)}. They are optimized as one "
            f"vector, so only {', '.join(PER_GROUP)} may differ between them."
        )
    if shared.get("c2") is not None and shared["c1"] > shared["c2"]:
        raise ValueError(f"c1 must not exceed c2, but they are {shared['c1']} and {shared['c2']}.")
    return shared


def check_spelling(group: Mapping[str, Any], names: Iterable[str]) -> None:
    """Refuse a key that is nearly an option. Others pass: schedulers and scripts add their own."""
    names = list(names)
    for key in [key for key in group if key not in names and key != "params"]:
        if key in COMMON_OPTIONS:
            raise ValueError(f"This optimizer has no option {key!r}. LBFGS has it.")
        if near := difflib.get_close_matches(str(key), names, 1, 0.85):
            raise ValueError(
                f"A parameter group has the unknown option {key!r}. Did you mean {near[0]!r}? "
                f"The options are {', '.join(names)}."
            )
