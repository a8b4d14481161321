"""Skipping what needs a missing package or a download, as on an offline machine with a GPU.

``make test`` passes ``--all``, under which nothing is skipped for either reason.
"""

from importlib import metadata
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]


def pytest_addoption(parser):
    parser.addoption("--all", action="store_true", help="skip nothing for a package or a download")


def pytest_runtest_setup(item):
    is_bare = not (
        item.config.getoption("--all") or any(metadata.distributions(name="torch-lbfgs"))
    )
    if is_bare and item.get_closest_marker("downloads"):
        pytest.skip("it needs a download, and this checkout is not even installed")


def missing_package(error, config):
    """Its name, if that is the cause of this error or of one that it was raised from."""
    while error is not None and not config.getoption("--all"):
        if isinstance(error, ModuleNotFoundError) and error.name and "." not in error.name:
            return None if (ROOT / error.name).exists() else error.name
        error = error.__cause__
    return None


def skip_if_missing(report, call, config):
    if report.failed and call and (name := missing_package(call.excinfo.value, config)):
        report.outcome, report.longrepr = "skipped", (report.fspath, 0, f"it needs {name}")
    return report


@pytest.hookimpl(wrapper=True)
def pytest_make_collect_report(collector):
    report = yield
    return skip_if_missing(report, getattr(report, "call", None), collector.config)


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport(item, call):
    return skip_if_missing((yield), call, item.config)
