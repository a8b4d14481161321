from contextlib import nullcontext

import numpy as np
import pytest
import torch
from hypothesis import settings

from tests import helpers, stand_in

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=40, database=None)
settings.load_profile("seeded")


def pytest_addoption(parser):
    parser.addoption("--device", default="cpu", help="for tests that take one: cuda, mps, stand-in")


@pytest.fixture
def device(request, monkeypatch):
    """The device from the command line, or the stand-in if marked. The helpers follow it."""
    name, context = request.config.getoption("--device"), nullcontext()
    if name == "stand-in" or request.node.get_closest_marker("stand_in"):
        name, context = str(stand_in.DEVICE), stand_in.available()
    monkeypatch.setattr(helpers, "DEVICE", name)
    with context:
        yield name


@pytest.fixture(autouse=True)
def _seed():
    torch.manual_seed(0)
    np.random.seed(0)


@pytest.hookimpl(wrapper=True)
def pytest_runtest_call(item):
    try:
        return (yield)
    except TypeError as error:
        if item.config.getoption("--device") == "mps" and "float64" in str(error):
            pytest.skip("MPS has no float64")
        raise
