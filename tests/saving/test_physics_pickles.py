"""Pickled fields, closures and results of an earlier release. The file is never made anew."""

from pathlib import Path

import pytest
import torch
from torch.distributed import checkpoint as distributed_checkpoint
from torch.distributed.checkpoint.format_utils import dcp_to_torch_save
from torch.testing import assert_close

from tests.saving.pickled_physics import new_field, terms_for
from torch_lbfgs import LBFGS, march, solve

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


def test_version_3_of_a_fields_state_loads_and_goes_on():
    t, saved = torch.load(FOLDER / "field-3.pt", weights_only=False)
    for state, values, pickled in saved:
        (u := new_field()).load_state_dict(state)
        assert_close([u(t), pickled(t)], [values] * 2, atol=1e-11, rtol=0)
        assert solve(u, terms_for(u), tolerance=1e-8).converged
        assert_close(u(6 * t), 2 * (-6 * t).exp(), atol=1e-7, rtol=0)


@pytest.mark.filterwarnings("ignore:torch.distributed is:UserWarning", "ignore::FutureWarning")
@pytest.mark.parametrize("version", [1, 3])
def test_a_distributed_checkpoint_loads_once_it_is_converted_to_a_file(version, tmp_path):
    state = torch.load(FOLDER / "field-3.pt", weights_only=False)[1][0][0]
    if version == 1:
        state = {name: each for name, each in state.items() if name.startswith("net.")}
        state["_extra_state"] = torch.tensor([1, 0])
    distributed_checkpoint.save(state, checkpoint_id=tmp_path / "folder")
    dcp_to_torch_save(tmp_path / "folder", tmp_path / "field.pt")
    (u := new_field()).load_state_dict(torch.load(tmp_path / "field.pt"))
    del state["_extra_state"]
    assert_close({name: u.state_dict()[name] for name in state}, state, atol=0, rtol=0)
