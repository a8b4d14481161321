"""Checkpoints. To record a new format, run ``python -m tests.saving.test_checkpoints``."""

import copy
import pickle
import sys
from functools import partial
from pathlib import Path

import pytest
import torch
from torch.distributed import checkpoint as distributed_checkpoint
from torch.distributed.checkpoint.format_utils import dcp_to_torch_save
from torch.distributed.checkpoint.state_dict import StateDictOptions, get_state_dict, set_state_dict
from torch.testing import assert_close
from torch.utils._pytree import tree_flatten_with_path

from tests.helpers import (
    OPTIMIZERS,
    flat,
    links,
    regression,
    solver_values,
    textbook_two_loop,
    through_a_file,
)
from torch_lbfgs import LBFGS, BatchedLBFGS, GaussNewton, Partitioned, TrustRegion
from torch_lbfgs.curvature.learned import bases, floor, scaling
from torch_lbfgs.frontend.checkpoint import FORMAT_VERSION

FOLDER = Path(__file__).parents[1] / "checkpoints"
LINKS = links(5)


def trained(make=LBFGS, **options):
    model, loss = regression(**options)
    optimizer = make(model.parameters())

    def closure():
        model.zero_grad()
        value = loss()
        value.backward()
        return value

    optimizer.step(closure)
    return model, closure, optimizer


def links_energy(z):
    return (z[:, 1] - z[:, 0]).cosh() + (z[:, 0] - 1) ** 4


def on_network(make):
    model, loss = regression(width=2)
    return model, loss, make(model.parameters())


def on_chain(make, **options):
    model = torch.nn.ParameterList([torch.arange(5.0).double().square() / 4])
    optimizer = make(model.parameters(), max_iter=4, **options)
    if make is Partitioned:
        return model, links_energy, optimizer
    return model, lambda: links_energy(model[0][LINKS]).sum(), optimizer


def on_rows(make):
    model = torch.nn.ParameterList((torch.arange(6.0).double().view(2, 3).square() / 8).unbind())
    optimizer = make(model.parameters(), max_iter=4)
    return model, lambda: links_energy(torch.stack(list(model), 1)), optimizer


RUNS = {name: partial(on_network, make) for name, make in OPTIMIZERS.items()} | {
    "batched": partial(on_rows, BatchedLBFGS),
    "gauss-newton": partial(on_rows, GaussNewton),
    "partitioned": partial(on_chain, Partitioned, elements=LINKS),
    "psb-pattern": partial(on_chain, TrustRegion, update="psb", pattern=torch.ones(4).diag(1)),
}


def saved_run(name):
    """What tests/checkpoints holds for each optimizer: a checkpoint, and where it leads."""
    model, closure, optimizer = RUNS[name]()
    optimizer.step(closure)
    saved = copy.deepcopy({"model": model.state_dict(), "optimizer": optimizer.state_dict()})
    optimizer.minimize(closure, max_iter=2)
    return {**saved, "next": flat(model.parameters())}


@pytest.fixture
def released_constants(monkeypatch):
    """Those of the learned H0 up to format 3, so that a loaded run must match every digit."""
    monkeypatch.setattr(scaling, "THINNING", scaling.ALWAYS)
    monkeypatch.setattr(scaling, "_PERIOD", 10)
    monkeypatch.setattr(floor, "_ALWAYS_ALLOWED", 1000.0)
    monkeypatch.setattr(bases, "_TIE_BREAK", 0.0)


def assert_goes_on(optimizer, closure, model, expected, version):
    start = copy.deepcopy(model.state_dict())
    optimizer.minimize(closure, max_iter=2)
    reached = flat(model.parameters())
    if not (isinstance(optimizer, GaussNewton) and version < 3):
        return assert_close(reached, expected)
    # It damped large residuals less then. So it must arrive, and by another way than a new one.
    best = links_energy(expected.view(2, 3).T).square().mean()
    assert optimizer.minimize(closure, max_iter=8).loss <= best
    model.load_state_dict(start)
    optimizer.reset()
    optimizer.minimize(closure, max_iter=2)
    assert (flat(model.parameters()) - reached).abs().max() > 1e-4


ON_FILE = [
    pytest.param(name, saved, id=f"{path.stem}-{name}")
    for path in sorted(FOLDER.glob("format-*.pt"))
    for name, saved in torch.load(path, weights_only=True).items()
]


@pytest.mark.parametrize(("name", "saved"), ON_FILE)
@pytest.mark.usefixtures("released_constants")
def test_every_released_format_loads_whole(name, saved):
    model, closure, optimizer = RUNS[name]()
    model.load_state_dict(saved["model"])
    optimizer.load_state_dict(saved["optimizer"])
    loaded, kept = (
        solver_values(each)["whole"] for each in (optimizer.state_dict(), saved["optimizer"])
    )
    restacked = "model.scaling.log_floor" in kept  # the next test checks such an H0
    same = [key for key in kept if not (restacked and key.startswith("model.scaling."))]
    assert_close([loaded[key] for key in same], [kept[key] for key in same], equal_nan=True)
    version = saved["optimizer"]["state"][0]["solver"]["format_version"]
    assert_goes_on(optimizer, closure, model, saved["next"], version)


@pytest.mark.parametrize(("name", "saved"), ON_FILE)
def test_with_todays_constants_a_released_run_goes_nearly_the_same_way(name, saved):
    model, closure, optimizer = RUNS[name]()
    model.load_state_dict(saved["model"])
    optimizer.load_state_dict(saved["optimizer"])
    start = flat(model.parameters())
    optimizer.minimize(closure, max_iter=2)
    before, after = ((each - saved["next"]).norm() for each in (start, flat(model.parameters())))
    assert after <= before / (1 if isinstance(optimizer, GaussNewton) else 2)  # it damps more now


@pytest.mark.parametrize(("name", "saved"), [each for each in ON_FILE if "format-2" in each.id])
def test_a_new_optimizer_has_no_key_that_format_2_lacks(name, saved):
    """torch.distributed.checkpoint would look for it in a folder of that format, and fail."""
    new, old = (
        {path for path, _ in tree_flatten_with_path(each)[0]}
        for each in (RUNS[name]()[2].state_dict(), saved["optimizer"])
    )
    assert new <= old


@pytest.mark.filterwarnings("ignore:torch.distributed is:UserWarning", "ignore::FutureWarning")
@pytest.mark.parametrize("version", [1, 2, 3])
@pytest.mark.usefixtures("released_constants")
def test_a_distributed_folder_of_each_released_format_loads_as_the_docs_say(version, tmp_path):
    """That release wrote it after one step on this problem, and where two more iterations led."""
    layers = torch.nn.Linear(2, 3), torch.nn.Tanh(), torch.nn.Linear(3, 1)
    model, x = torch.nn.Sequential(*layers).double(), torch.linspace(-1, 1, 20, dtype=torch.float64)
    optimizer, folder = LBFGS(model.parameters(), history=3), FOLDER / f"format-{version}-folder"
    if version == 1:
        dcp_to_torch_save(folder, tmp_path / "converted.pt")
        state = torch.load(tmp_path / "converted.pt")
        for name, _ in model.named_parameters() if torch.__version__ < "2.7" else ():
            state["optimizer"]["state"].setdefault(name, {})
    else:
        state = dict(zip(("model", "optimizer"), get_state_dict(model, optimizer), strict=True))
        distributed_checkpoint.load(state, checkpoint_id=folder)
    set_state_dict(
        model,
        optimizer,
        model_state_dict=state["model"],
        optim_state_dict=state["optimizer"],
        options=StateDictOptions(strict=version > 1),
    )
    x = x.view(10, 2)
    optimizer.minimize(lambda: (model(x) - (3 * x[:, :1]).sin()).square().mean(), max_iter=2)
    assert_close(flat(model.parameters()), torch.load(folder / "next.pt"))


@pytest.mark.parametrize("asks", [False, True])
def test_format_2_leaves_it_to_the_constructor_whether_a_search_was_asked_for(asks):
    saved = torch.load(FOLDER / "format-2.pt", weights_only=True)["lbfgs"]["optimizer"]
    options = {"line_search_fn": "strong_wolfe"} if asks else {}
    optimizer = LBFGS(RUNS["lbfgs"]()[0].parameters(), **options)
    (before,) = optimizer.state_dict()["param_groups"]
    optimizer.load_state_dict(saved)
    assert optimizer.state_dict()["param_groups"] == [before]


def test_a_learned_h0_of_format_1_loads_whole():
    """Its layers now share padded stacks. The file also holds a vector v and the old H v."""
    saved = torch.load(FOLDER / "format-1.learned", weights_only=True)
    optimizer = LBFGS([param.requires_grad_() for param in saved["params"]])
    optimizer.load_state_dict(saved["optimizer"])
    assert_close(optimizer.inverse_hessian()(saved["v"]), saved["Hv"])
    old, new = (
        solver_values(each)["whole"] for each in (saved["optimizer"], optimizer.state_dict())
    )
    for ending in ("variance", ".F", ".Z", ".probe"):
        before, after = (
            sum(value.square().sum() for key, value in values.items() if key.endswith(ending))
            for values in (old, new)
        )
        assert before > 0
        assert_close(after, before)


@pytest.mark.parametrize("path", sorted(FOLDER.glob("*.pickle")), ids=lambda path: path.stem)
@pytest.mark.usefixtures("released_constants")
def test_every_released_pickle_goes_on_as_it_would_have(path):
    for name, (pickled, expected) in pickle.loads(path.read_bytes()).items():
        old_model, optimizer = pickle.loads(pickled)
        assert optimizer.result.n_eval > 1
        model, closure, _ = RUNS[name]()
        for key, param in old_model.named_parameters():  # so that the closure uses the old ones
            owner, _, attribute = key.rpartition(".")
            model.get_submodule(owner).register_parameter(attribute, param)
        assert_goes_on(optimizer, closure, old_model, expected, int(path.stem[-1]))


def test_the_present_format_has_a_checkpoint_on_file():
    version = trained()[2].state_dict()["state"][0]["solver"]["format_version"]
    assert FOLDER.joinpath(f"format-{version}.pt").exists()


def test_a_torch_checkpoint_goes_on_with_its_history():
    model, closure, stock = trained(torch.optim.LBFGS)
    optimizer = LBFGS(model.parameters(), history=4, scaling="scalar")
    optimizer.load_state_dict(through_a_file(stock.state_dict()))
    theirs = stock.state[next(model.parameters())]
    S, Y = torch.stack(theirs["old_stps"][-4:]), torch.stack(theirs["old_dirs"][-4:])
    g = torch.randn_like(S[0])
    assert_close(optimizer.inverse_hessian()(g), textbook_two_loop(g, S, Y))
    assert optimizer.step(closure) > optimizer.result.loss
    assert optimizer.state_dict()["state"][0]["n_iter"] == 40


def edited(**changes):
    saved = trained()[2].state_dict()
    saved["state"][0]["solver"].update(changes)
    return saved


@pytest.mark.parametrize(
    ("foreign", "words"),
    [
        (lambda: trained(torch.optim.Adam)[2].state_dict(), "another kind of optimizer"),
        (lambda: trained(width=5)[2].state_dict(), "another model"),
        (lambda: trained(torch.optim.LBFGS, width=5)[2].state_dict(), "another model"),
        (lambda: LBFGS([torch.ones(2, requires_grad=True)]).state_dict(), r"groups have \[1\]"),
        (lambda: trained()[0].state_dict(), "not an optimizer's checkpoint"),
        (lambda: edited(format_version=99), "version 99.*Upgrade"),
        (lambda: edited(values={"whole": {}}), "damaged"),
        (lambda: trained(lambda p: LBFGS(p, scaling=torch.clone))[2].state_dict(), "same function"),
    ],
)
def test_a_checkpoint_that_does_not_fit_changes_nothing(foreign, words):
    (model, closure, optimizer), (twin, twin_closure, untouched) = trained(), trained()
    with pytest.raises(ValueError, match=words):
        optimizer.load_state_dict(foreign())
    optimizer.step(closure)
    untouched.step(twin_closure)
    assert torch.equal(flat(model.parameters()), flat(twin.parameters()))


def test_a_checkpoint_is_a_copy_and_may_name_a_function():
    model, closure, optimizer = trained(lambda p: LBFGS(p, scaling=lambda v: v / 2))
    weights, saved = copy.deepcopy(model.state_dict()), optimizer.state_dict()
    optimizer.step(closure)
    expected = flat(model.parameters())
    model.load_state_dict(weights)
    optimizer.load_state_dict(through_a_file(saved))
    optimizer.step(closure)
    assert torch.equal(flat(model.parameters()), expected)


def pickled_run(name):
    model, closure, optimizer = RUNS[name]()
    optimizer.step(closure)
    pickled = pickle.dumps((model, optimizer))
    optimizer.minimize(closure, max_iter=2)
    return pickled, flat(model.parameters())


if __name__ == "__main__":
    path = FOLDER / f"format-{FORMAT_VERSION}.pt"
    if path.exists():
        sys.exit(f"{path.name} exists, and a released format must never be recorded again.")
    torch.save({name: saved_run(name) for name in RUNS}, path)
    names = ["lbfgs", "lbfgs-bounded", "lsr1", "partitioned", "batched", "gauss-newton"]
    path.with_suffix(".pickle").write_bytes(
        pickle.dumps({name: pickled_run(name) for name in names})
    )
