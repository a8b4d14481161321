"""Pickled fields, closures and results of an earlier release. The file is never made anew."""

from pathlib import Path

import pytest
import torch
from torch.testing import assert_close

from tests.saving.pickled_physics import new_field, terms_for
from torch_lbfgs import LBFGS, march

FOLDER = Path(__file__).parents[1] / "checkpoints"


def test_they_load_whole_and_go_on():
    loaded = torch.load(FOLDER / "physics-1.pt", weights_only=False)
    plain, marched, closure, result, (t, *values), text = loaded
    assert_close([plain(t), marched(t), closure()], values)
    assert str(result) == text
    LBFGS(plain.parameters()).minimize(closure, max_eval=200)
    assert closure.estimate_error() < 1e-3
    assert march(marched, terms_for(marched), tolerance=1e-3).edges[:3] == result.edges


def test_version_2_of_a_fields_state_loads_and_goes_on():
    (u := new_field()).load_state_dict(torch.load(FOLDER / "field-2.pt"))
    ends = [window.end for window in u.windows]
    assert list(march(u, terms_for(u), tolerance=1e-3).edges[1:3]) == ends
    assert u(torch.tensor([[3.0]]).double()).item() == pytest.approx(0.0996, abs=1e-3)
