import pytest

from tests.distributed.two_ranks import run_scenarios


@pytest.fixture(scope="module")
def check(request, tmp_path_factory):
    """Runs the module's ``SCENARIOS`` on two ranks."""
    return run_scenarios(request.module.SCENARIOS, tmp_path_factory.mktemp("ranks"))
