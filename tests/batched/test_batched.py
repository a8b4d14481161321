"""``BatchedLBFGS``, against ``LBFGS`` on each problem alone and against closed forms."""

import copy
import math
import pickle

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from torch.testing import assert_close

from tests.helpers import through_a_file, variable
from torch_lbfgs import LBFGS, BatchedLBFGS, Status


def valleys(x):
    return (10 * (x[..., 1:] - x[..., :-1] ** 2) ** 2 + (1 - x[..., :-1]) ** 2).sum(-1)


def starts(size=8, dtype=torch.float64):
    return variable(0.5 + torch.rand(size, 4, generator=torch.Generator().manual_seed(0)), dtype)


@pytest.mark.parametrize("bounds", [None, (0.2, 0.9)])
@pytest.mark.parametrize("scaling", ["scalar", "diagonal"])
def test_a_batch_matches_lbfgs_on_each_problem(scaling, bounds):
    x = starts()
    singles = [variable(row.detach()) for row in x]
    result = BatchedLBFGS([x], scaling=scaling, bounds=bounds).minimize(lambda: valleys(x))
    for single in singles:
        LBFGS([single], bounds=bounds).minimize(lambda single=single: valleys(single))
    assert result.converged.all()
    assert_close(x, torch.stack(singles), atol=1e-7, rtol=0)
    assert_close(result.loss, valleys(x).detach())
    assert_close(x.grad, torch.autograd.grad(valleys(x).sum(), x)[0])


def test_with_full_steps_the_iterates_are_those_of_lbfgs():
    x, curvatures = variable(3 + torch.rand(3, 20)), 1 + torch.rand(20).double()
    single = variable(x[1].detach())
    options = {"history": 3, "scaling": "scalar", "max_iter": 7, "lr": 1}
    x.data /= 8
    single.data /= 8
    BatchedLBFGS([x], **options).step(lambda: x.square() @ curvatures)
    LBFGS([single], **options).step(lambda: single.square() @ curvatures)
    assert_close(x[1], single, atol=0, rtol=1e-6)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_neighbours_change_no_bit_whatever_their_scale_or_faults(dtype, device):
    x, alone = starts(dtype=dtype), variable(starts(dtype=dtype)[:1].detach(), dtype)
    scales = variable([1, 1e25, 1e-25, math.nan, 1, 1, 1, 1], dtype).detach()
    before, calls = x.detach().clone(), iter(range(10**6))
    breaks = variable([1, 1, 1, 1, math.nan, 1, 1, 1], dtype).detach()
    result = BatchedLBFGS([x]).minimize(
        lambda: valleys(x) * scales * (breaks if next(calls) > 5 else 1)
    )
    BatchedLBFGS([alone]).minimize(lambda: valleys(alone))
    assert torch.equal(x[:1], alone)
    assert result.converged.tolist() == [True] * 3 + [False] * 2 + [True] * 3
    assert result.status[3:5] == [Status.NOT_FINITE] * 2
    assert torch.equal(x[3], before[3])
    assert valleys(x[4]) < valleys(before[4])
    assert (x[:3] - 1).abs().max() < 1e-3


@settings(max_examples=8)
@given(
    st.integers(0, 1000),
    st.integers(1, 8),
    st.sampled_from([torch.float32, torch.float64]),
)
def test_converged_is_true_on_badly_scaled_regressions(seed, n, dtype):
    torch.manual_seed(seed)
    units = 10 ** (torch.randint(5, (40, 1, 1)) * (2 * torch.rand(40, 1, n, dtype=dtype) - 1))
    X = (torch.randn(40, 50, n, dtype=dtype) + 5 * torch.randint(2, (40, 1, 1))) * units
    y = X @ (torch.randn_like(units) / units).mT + torch.randn(40, 50, 1, dtype=dtype)
    w = variable(torch.randn(40, n, 1) * 100.0 ** torch.randint(-1, 3, (40, 1, 1)), dtype)
    result = BatchedLBFGS([w]).minimize(lambda: (X @ w - y).square().mean((1, 2)), max_eval=600)
    X, y = X.double(), y.double()
    Q = torch.linalg.qr(X).Q
    best, reached = ((fit - y).square().mean((1, 2)) for fit in (Q @ (Q.mT @ y), X @ w.double()))
    assert (reached < 1.01 * best)[result.converged].all()
    assert result.converged.sum() >= (40 if dtype is torch.float64 else 36)


def test_a_closure_may_skip_the_finished_problems_which_stay_bit_identical():
    x, twin, seen, ended = starts(), starts(), [], {}

    def closure(indices):
        seen.append(len(indices))
        assert not ended.keys() & set(indices.tolist())
        return valleys(x[indices])

    def callback(result):
        assert_close(result.loss, valleys(x).detach())
        for index in result.finished.nonzero()[:, 0].tolist():
            assert torch.equal(ended.setdefault(index, x[index].detach().clone()), x[index])

    BatchedLBFGS([x]).minimize(closure, callback=callback)
    BatchedLBFGS([twin]).minimize(lambda: valleys(twin))
    assert seen[0] == 8 > seen[-1]
    assert torch.equal(x, twin)


def test_groups_own_bounds_decay_and_maximize(device):
    a, b = variable(torch.zeros(3, 2, 2)), variable(torch.zeros(3), torch.float32)
    upper = variable([1.0, 2.0, 9.0]).detach()
    groups = [
        {"params": [a], "weight_decay": 2.0},
        {"params": [b], "bounds": (None, upper), "lr": 0.1},
    ]

    def closure():
        values = -(a - 5).square().sum((1, 2)) - (b - 5).square()
        values.sum().backward()
        return values

    assert BatchedLBFGS(groups, maximize=True).minimize(closure).converged.all()
    assert a.flatten().tolist() + b.tolist() == pytest.approx([2.5] * 12 + [1, 2, 5], abs=1e-4)


def test_minima_at_the_origin_and_changed_objectives():
    x, target = variable(torch.randn(5, 3)), torch.zeros(5, 1).double()
    optimizer = BatchedLBFGS([x], max_iter=100, max_eval=200)

    def closure():
        return (x - target).square() @ torch.tensor([1.0, 3.0, 10.0]).double()

    first = closure().detach()
    assert torch.equal(optimizer.step(closure), first)
    optimizer.step(closure)
    assert (optimizer.result.n_eval, optimizer.result.converged.all()) == (1, True)
    target[2] = 1
    optimizer.step(closure)
    assert (optimizer.result.n_iter > 0).tolist() == [False, False, True, False, False]
    assert_close(x, target.expand(5, 3))


@pytest.mark.parametrize("how", ["file", "deepcopy", "pickle"])
def test_short_steps_and_checkpoints_change_no_bit(how):
    x, whole = starts(), starts()
    optimizer = BatchedLBFGS([x], max_eval=7, bounds=(0, 0.95))
    for _ in range(20):
        optimizer.step(lambda x=x: valleys(x))
        assert optimizer.result.n_eval <= 7
        if how == "file":
            saved, optimizer = through_a_file(optimizer.state_dict()), BatchedLBFGS([x])
            optimizer.load_state_dict(saved)
        else:
            pair = x, optimizer
            x, optimizer = (
                copy.deepcopy(pair) if how == "deepcopy" else pickle.loads(pickle.dumps(pair))
            )
    BatchedLBFGS([whole], bounds=(0, 0.95)).minimize(lambda: valleys(whole))
    assert torch.equal(x, whole)


def test_an_exception_leaves_the_accepted_points_unless_it_is_recovered_from():
    x = variable([0.5, 3.0])

    def closure():
        return -torch.distributions.Normal(0.0, x, validate_args=True).log_prob(torch.tensor(0.1))

    with pytest.raises(ValueError, match="scale"):
        BatchedLBFGS([x]).step(closure)
    assert x.tolist() == [0.5, 3]
    BatchedLBFGS([x], recover=(ValueError,)).minimize(closure)
    assert x.tolist() == pytest.approx([0.1, 0.1], rel=1e-5)


def test_the_bar_counts_finished_problems_and_a_callback_can_stop(capsys):
    x = starts()
    optimizer = BatchedLBFGS([x])
    assert (
        optimizer.minimize(lambda: valleys(x), callback=lambda _: True).status
        == [Status.CALLBACK] * 8
    )
    assert "8 of 8 problems converged" in str(optimizer.minimize(lambda: valleys(x), progress=True))
    assert "8/8" in capsys.readouterr().err


def test_wrong_shapes_are_named_and_change_nothing():
    x = starts()
    with pytest.raises(ValueError, match=r"first dimension.*\(8, 4\), \(3,\)"):
        BatchedLBFGS([x, variable([1.0, 2, 3])])
    for wrong in (lambda: valleys(x).sum(), lambda: x.square(), lambda: None):
        with pytest.raises(ValueError, match=r"one loss for each problem.*\(8,\)"):
            BatchedLBFGS([x], bounds=(0, 0.6)).step(wrong)
    assert torch.equal(x, starts())
