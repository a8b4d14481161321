import atexit
import os
import sys
from contextlib import nullcontext

import numpy as np
import pytest
import torch
from hypothesis import settings

from tests import helpers, stand_in

pytest_plugins = ["tests.peers"]

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=40, database=None)
settings.load_profile("seeded")


def pytest_addoption(parser):
    parser.addoption("--device", default="cpu", help="for tests that take one: cuda, mps, stand-in")


def pytest_configure(config):
    if config.getoption("--device") == "stand-in":
        stand_in.add_thread()


def pytest_sessionfinish(session, exitstatus):
    def leave():  # the stand-in's thread would outlive the interpreter, and crash it
        sys.stdout.flush()
        os._exit(exitstatus)

    if session.config.getoption("--device") == "stand-in":
        atexit.register(leave)


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    for item in items:
        if "device" in getattr(item, "fixturenames", ()) and not item.get_closest_marker(
            "imitates"
        ):
            item.add_marker("device")


@pytest.fixture
def device(request, monkeypatch):
    """The device from the command line, or the stand-in if marked. The helpers follow it."""
    name, context = request.config.getoption("--device"), nullcontext()
    marks = {mark.name for mark in request.node.iter_markers()}
    if name == "stand-in" or "imitates" in marks or (name == "cpu" and "stand_in" in marks):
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
