"""Ordinary scripts, each run on torch's class and on ours."""

import sys
from contextlib import nullcontext

import pytest
import torch
from torch import nn
from torch.nn import functional
from torch.testing import assert_close

from torch_lbfgs import LBFGS, full_batch

TORCH = torch.optim.LBFGS


def fit(make, params, loss, steps=1, edit=lambda: None):
    """Return the number of closure calls."""
    optimizer, calls = make(params, line_search_fn="strong_wolfe"), []

    def closure():
        calls.append(1)
        with torch.inference_mode(False), torch.enable_grad():
            optimizer.zero_grad()
            (value := loss()).backward()
            edit()
        return value

    for _ in range(steps):
        optimizer.step(closure)
    return len(calls)


@pytest.mark.parametrize("mode", [torch.inference_mode, torch.no_grad, nullcontext])
def test_calibration_inside_a_validation_loop(mode):
    scores = 2 * torch.randn(400, 5)
    labels = torch.multinomial(scores.softmax(1), 1)[:, 0]
    theirs, ours = (torch.ones(1, requires_grad=True) for _ in range(2))
    with mode():
        for make, t in ((TORCH, theirs), (LBFGS, ours)):
            fit(make, [t], lambda t=t: functional.cross_entropy(2.5 * scores / t, labels), steps=2)
    assert_close(ours, theirs, atol=0, rtol=1e-2)
    assert not ours.grad.is_inference()


def test_a_run_that_began_in_inference_mode_goes_on_outside_it():
    layer, chunks = nn.Linear(1, 1), torch.randn(30, 1).split(20)
    closure = full_batch(layer, lambda x: (layer(x) - 3 * x).cosh().mean(), chunks)
    with torch.inference_mode():
        (optimizer := LBFGS(layer.parameters(), max_iter=2)).step(closure)
    assert optimizer.minimize(closure).converged
    assert layer.weight.item() == pytest.approx(3, abs=1e-2)


def pruned_fit(make, how, hidden, dtype, seed):
    torch.manual_seed(seed)
    first = nn.Linear(6, 4)
    net = nn.Sequential(first, *[nn.Tanh(), nn.Linear(4, 4)] * hidden).to(dtype)
    x, mask = torch.randn(100, 6, dtype=dtype), torch.rand(4, 6) > 0.5
    y = x @ torch.randn(6, 4, dtype=dtype)
    frozen = first.weight.data.mul_(mask + (how == "held"))[~mask]
    if how == "hook":
        first.weight.register_hook(lambda grad: grad * mask)

    def loss():
        return functional.mse_loss(net(x), y)

    edit = (lambda: None) if how == "hook" else lambda: first.weight.grad.mul_(mask)
    calls = fit(make, net.parameters(), loss, 3, edit)
    assert torch.equal(first.weight[~mask], frozen)
    return calls, loss().item()


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("hidden", [0, 1])
@pytest.mark.parametrize("how", ["hook", "edit", "held"])
def test_entries_frozen_by_a_mask_give_no_warning_and_cost_little(how, hidden, dtype):
    theirs, ours = (
        torch.tensor([pruned_fit(make, how, hidden, dtype, seed) for seed in range(5)]).mean(0)
        for make in (TORCH, LBFGS)
    )
    assert ours[0] <= 1.5 * theirs[0]
    assert ours[1] <= 1.01 * theirs[1]


def python_calls(work):
    work()  # imports and caches
    events = []
    sys.setprofile(lambda frame, event, arg: events.append(event))
    try:
        work()
    finally:
        sys.setprofile(None)
    return events.count("call") + events.count("c_call")


def test_a_three_variable_fit_does_at_most_three_times_torchs_work():
    A, y = torch.randn(12, 3), torch.randn(12)

    def run(make):
        w = torch.zeros(3, requires_grad=True)
        fit(make, [w], lambda: (A @ w - y).cosh().log().mean())

    assert python_calls(lambda: run(LBFGS)) < 3 * python_calls(lambda: run(TORCH))
