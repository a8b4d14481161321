"""Whatever a script can read of torch.optim.LBFGS, it can read of ours."""

import copy
import inspect
import pickle
import warnings
from numbers import Real

import pytest
import torch

from tests.helpers import OPTIMIZERS, rosenbrock, through_a_file, train, variable
from torch_lbfgs import LBFGS

# Each would take a copy of the parameters or of the history.
VECTORS = {"d", "prev_flat_grad", "old_dirs", "old_stps", "ro", "al"}


def stepped(make, **options):
    x = variable([-1.2, 1.0])
    optimizer = make([x], **options)
    train(optimizer, lambda: rosenbrock(x))
    return x, optimizer


def reloaded(optimizer):
    fresh = LBFGS([variable([0.0, 0.0])], max_eval=7, history=3)
    fresh.load_state_dict(through_a_file(optimizer.state_dict()))
    return fresh


def test_every_method_takes_torchs_arguments_and_requires_the_same():
    for name, theirs in inspect.getmembers(torch.optim.LBFGS, inspect.isfunction):
        ours = inspect.signature(getattr(LBFGS, name)).parameters
        for place, (key, param) in enumerate(inspect.signature(theirs).parameters.items()):
            if name == "__init__" or not name.startswith("_"):
                assert (ours[key].default is param.empty) == (param.default is param.empty), name
                assert param.kind is param.KEYWORD_ONLY or list(ours)[place] == key, name


@pytest.mark.parametrize("make", OPTIMIZERS.values(), ids=OPTIMIZERS)
def test_a_trainer_can_tell_that_a_closure_is_needed(make):
    closure = inspect.signature(make([variable([1.0])]).step).parameters["closure"]
    assert closure.default is closure.empty


@pytest.mark.parametrize(
    "obtain",
    [
        lambda: LBFGS([variable([1.0])]),
        lambda: stepped(LBFGS)[1],
        lambda: reloaded(stepped(LBFGS)[1]),
        lambda: pickle.loads(pickle.dumps(stepped(LBFGS)[1])),
    ],
    ids=["new", "stepped", "loaded", "unpickled"],
)
def test_options_are_numbers_where_torchs_are(obtain):
    ours, theirs = obtain(), torch.optim.LBFGS([variable([1.0])])
    assert {name for name in dir(theirs) if not name.startswith("_")} <= set(dir(ours))
    for options in (ours.defaults, *ours.param_groups):
        for name, value in theirs.defaults.items():
            assert isinstance(options[name], Real) == isinstance(value, Real), name
    assert (ours.param_groups[0]["max_eval"], ours.param_groups[0]["history_size"]) == (50, 100)


@pytest.mark.parametrize("read", [lambda o, x: o.state[x], lambda o, x: o.state_dict()["state"][0]])
def test_the_state_has_torchs_numbers(read):
    options = {"max_iter": 200, "line_search_fn": "strong_wolfe"}
    (x, ours), (z, theirs) = (stepped(make, **options) for make in (LBFGS, torch.optim.LBFGS))
    state = read(ours, x)
    for name in read(theirs, z).keys() - VECTORS:
        assert isinstance(state[name], Real), name
    assert state["prev_loss"] == rosenbrock(x).item()
    assert state["func_evals"] < ours.param_groups[0]["max_eval"]


def test_the_last_steps_length_and_scale_mean_what_torchs_do():
    x = variable([1.0, 2.0])
    optimizer = LBFGS([x], lr=0.25, max_iter=3, line_search_fn=None)
    optimizer.step(lambda: 4 * x.square().sum())
    assert [optimizer.state[x][name] for name in ("t", "H_diag")] == pytest.approx([0.25, 1 / 8])


def test_a_default_budget_follows_max_iter_and_a_given_one_does_not():
    for restore in (lambda optimizer: optimizer, copy.deepcopy, reloaded):
        for given, calls in [(None, 25 + 1250), (50, 50)]:
            optimizer = restore(LBFGS([variable([-1.2, 1.0])], max_eval=given))
            (group,) = optimizer.param_groups
            group["max_iter"] = 1000
            optimizer.step(lambda group=group: rosenbrock(group["params"][0]) ** 4)
            assert group["max_eval"] == calls
            assert (optimizer.result.n_eval > 50) == (given is None)


def test_a_later_group_may_say_none():
    optimizer = LBFGS([variable([1.0])])
    optimizer.add_param_group({"params": variable([1.0]), "max_eval": None, "tolerance_grad": None})
    assert [group["max_eval"] for group in optimizer.param_groups] == [50, 50]


@pytest.mark.parametrize("saver_asks", [False, True])
def test_a_checkpoint_carries_whether_a_search_was_asked_for(saver_asks):
    def end(asks, saved=None):
        x = variable([0.0, 0.0])
        optimizer = LBFGS([x], 0.1, 3, **({"line_search_fn": "strong_wolfe"} if asks else {}))
        if saved:
            optimizer.load_state_dict(through_a_file(saved))
        start = optimizer.state_dict()
        for centre in range(1, 7):
            optimizer.step(lambda centre=centre: (x - centre).cosh().sum())
        return x.tolist(), start

    expected, saved = end(saver_asks)
    assert end(not saver_asks, saved)[0] == expected != end(not saver_asks)[0]


def test_each_optimizer_warns_once_and_at_the_users_line():
    with warnings.catch_warnings(record=True) as seen:
        warnings.simplefilter("default")
        for _ in range(2):
            optimizer = LBFGS([x := variable([0.0])], max_eval=1)
            for _ in range(3):
                line = inspect.currentframe().f_lineno + 1
                optimizer.step(lambda: (x - 1).square().sum())
    assert [(each.filename, each.lineno) for each in seen] == [(__file__, line)] * 2
