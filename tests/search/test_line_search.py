import math

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from tests.helpers import rosenbrock, trace, variable
from torch_lbfgs import LBFGS
from torch_lbfgs.search.wolfe import Trial, WolfeSearch


def wiggly(t):
    beta, waves = 0.01, 39
    kinked = (t - 1).abs() if abs(t - 1) >= beta else (t - 1) ** 2 / (2 * beta) + beta / 2
    return kinked + 2 * (1 - beta) / (waves * math.pi) * torch.sin(waves * math.pi * t / 2)


def yanai(b1, b2):
    g1, g2 = (math.hypot(1, b) - b for b in (b1, b2))
    return lambda t: g1 * ((1 - t) ** 2 + b2**2).sqrt() + g2 * (t**2 + b1**2).sqrt()


# Moré and Thuente's six functions, with their c1 and c2.
SIX = [
    (lambda t: -t / (t**2 + 2), 1e-3, 0.1),
    (lambda t: (t + 0.004) ** 5 - 2 * (t + 0.004) ** 4, 0.1, 0.1),
    (wiggly, 0.1, 0.1),
    (yanai(1e-3, 1e-3), 1e-3, 1e-3),
    (yanai(1e-2, 1e-3), 1e-3, 1e-3),
    (yanai(1e-3, 1e-2), 1e-3, 1e-3),
]


def search(function, step, c1=1e-4, c2=0.9, noise=0.0):
    """Return the slope at 0, the accepted trial or None, and the number of trials."""

    def evaluate(step):
        t = variable(step)
        value = function(t)
        return value.item(), torch.autograd.grad(value, t)[0].item()

    start, slope = evaluate(0.0)
    rule = WolfeSearch(slope, step, noise, c1, c2)
    for count in range(1, 61):
        value, new_slope = evaluate(rule.step)
        trial = Trial(rule.step, value - start, new_slope)
        if rule.accepts(trial):
            return slope, trial, count
        if rule.stuck:
            break
    return slope, None, count


@pytest.mark.parametrize("first", [1e-3, 1e-1, 1e1, 1e3])
@pytest.mark.parametrize(("function", "c1", "c2"), SIX)
def test_more_and_thuentes_functions(function, c1, c2, first):
    slope, trial, count = search(function, first, c1, c2)
    assert trial.change <= c1 * trial.step * slope
    assert abs(trial.slope) <= c2 * abs(slope)
    assert count <= 16


@given(st.floats(-6, 6), st.floats(-150, 150), st.floats(0, 0.9), st.sampled_from([0.9, 0.1, 1e-3]))
def test_any_first_step_and_any_scale(log_step, log_scale, ripple, c2):
    def function(t):
        return 10**log_scale * ((t - 1) ** 2 + (t - 1) ** 4 + ripple * torch.sin(5 * t))

    slope, trial, _ = search(function, 10**log_step, c2=c2)
    assert trial.change <= 1e-4 * trial.step * slope
    assert abs(trial.slope) <= c2 * abs(slope)


def test_a_trial_that_is_not_finite_shortens_the_step():
    _, trial, _ = search(lambda t: -10 * t - torch.log(1 - t), 1e6, c2=0.1)
    assert trial.step == pytest.approx(0.9, abs=0.02)


def test_slopes_decide_when_the_loss_cannot():
    _, trial, count = search(lambda t: 1e20 + (t - 1) ** 2, 5.0, c2=0.01, noise=1e5)
    assert (trial.step, count) == (pytest.approx(1), 2)


def test_gives_up_when_the_slope_lies():
    _, trial, count = search(lambda t: 1 + 2 * t.detach() - t, 1.0, noise=1e-7)
    assert trial is None
    assert count < 15


@pytest.mark.parametrize(("c1", "c2"), [(1e-4, 0.9), (0.3, 0.4), (1e-4, 0.01)])
def test_the_optimizers_steps_meet_the_conditions(c1, c2):
    _, X, G = trace(LBFGS, rosenbrock, variable(torch.randn(10)), 30, c1=c1, c2=c2)
    for k, s in enumerate(X.diff(dim=0)):
        assert rosenbrock(X[k + 1]) - rosenbrock(X[k]) <= c1 * G[k] @ s
        assert abs(G[k + 1] @ s) <= c2 * abs(G[k] @ s)


@pytest.mark.parametrize("line_search_fn", ["strong_wolfe", None])
def test_lr_is_the_first_trial(line_search_fn):
    x, seen = variable([1.0, 2.0]), []

    def closure():
        seen.append(x.detach().clone())
        return x.square().sum() + x[0] ** 4

    optimizer = LBFGS([x], lr=0.3, max_iter=1, line_search_fn=line_search_fn)
    optimizer.step(closure)
    expected = x.detach() - 0.3 * optimizer.inverse_hessian()(x.grad)
    seen.clear()
    optimizer.step(closure)
    torch.testing.assert_close(seen[1], expected)


def test_fixed_steps_take_one_call_each_and_never_climb():
    x = variable([3.0, -2.0])
    result = LBFGS([x], 0.1, line_search_fn=None).minimize(lambda: x.cosh().sum(), max_iter=15)
    assert (result.n_iter, result.n_eval) == (15, 16)
    _, X, _ = trace(LBFGS, rosenbrock, variable([-1.2, 1.0]), 40, lr=5, line_search_fn=None)
    assert (torch.stack([rosenbrock(x) for x in X]).diff() <= 0).all()
