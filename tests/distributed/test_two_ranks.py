"""Every scenario in this folder, on one pair of ranks."""

import pytest

from tests.distributed import interruptions, training
from tests.distributed.ranks import run_scenarios

SCENARIOS = interruptions.SCENARIOS | training.SCENARIOS  # the very last ends the process group


@pytest.fixture(scope="module")
def check(tmp_path_factory):
    return run_scenarios(SCENARIOS, tmp_path_factory.mktemp("ranks"))


@pytest.mark.parametrize("name", SCENARIOS)
def test_on_two_ranks(name, check):
    check(name)
