"""A checkpoint with any one entry removed, retyped or resized is refused, and changes nothing."""

import copy
from functools import cache, reduce
from operator import getitem

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from torch.testing import assert_close

from tests.helpers import flat
from tests.saving.test_checkpoints import RUNS

REMOVED = object()


@cache
def saved_by(name):
    _, closure, optimizer = RUNS[name]()
    optimizer.step(closure)
    return optimizer.state_dict()


def paths(tree, above=()):
    for key, value in tree.items() if isinstance(tree, dict) else ():
        yield (*above, key)
        yield from paths(value, (*above, key))


def damages(value):
    yield from (REMOVED, None, "text", [1, 2])
    if not torch.is_tensor(value):
        yield torch.ones(2)
        return
    yield from (0.5, value.long() if value.is_floating_point() else value.double(), value[None])
    if value.ndim:
        yield torch.cat([value, value.new_ones(1, *value.shape[1:])])
    if value.numel() > 1:
        yield value[..., 1:] if value.shape[-1] > 1 else value[1:]


def with_damage(saved, path, value):
    damaged = copy.deepcopy(saved)
    owner = reduce(getitem, path[:-1], damaged)
    if value is REMOVED:
        del owner[path[-1]]
    else:
        owner[path[-1]] = value
    return damaged


def assert_refused_and_unchanged(name, damaged):
    ends = []
    for loads in (True, False):
        model, closure, optimizer = RUNS[name]()
        optimizer.minimize(closure, max_iter=2)
        if loads:
            with pytest.raises(ValueError, match="checkpoint"):
                optimizer.load_state_dict(damaged)
        optimizer.minimize(closure, max_iter=1)
        ends.append((flat(model.parameters()), optimizer.state_dict()["state"]))
    assert_close(*ends, atol=0, rtol=0, equal_nan=True)


@settings(max_examples=150)
@given(st.sampled_from(list(RUNS)), st.data())
def test_any_damage_to_the_solver(name, data):
    saved, above = saved_by(name), ("state", 0, "solver")
    path = data.draw(st.sampled_from([above, *paths(reduce(getitem, above, saved), above)]))
    value = data.draw(st.sampled_from(list(damages(reduce(getitem, path, saved)))))
    assert_refused_and_unchanged(name, with_damage(saved, path, value))


@pytest.mark.parametrize(
    "value", [REMOVED, None, 3, [1, 2], {}], ids=["gone", "None", "3", "list", "dict"]
)
@pytest.mark.parametrize("path", [("state",), ("param_groups",), ("param_groups", 0, "params")])
def test_damage_to_torchs_part(path, value):
    assert_refused_and_unchanged("lbfgs", with_damage(saved_by("lbfgs"), path, value))


@pytest.mark.parametrize(
    ("key", "value"),
    [
        *[("model.history.head", head) for head in (-1, 999, 1.5)],
        *[("model.history.count", count) for count in (-1, 999)],
        *[("unit", unit) for unit in (0.0, -1.0, float("nan"))],
        ("monitor.cause", 99),
    ],
)
def test_numbers_out_of_range(key, value):
    path = "state", 0, "solver", "values", "whole", key
    assert_refused_and_unchanged("lbfgs", with_damage(saved_by("lbfgs"), path, value))
