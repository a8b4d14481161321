"""``estimate_error``, against the true error."""

import math

import pytest
import torch
from torch import nn
from torch.testing import assert_close

from tests import inverse
from tests.helpers import flat, variable
from tests.pinns import network, oscillator, slope
from torch_lbfgs import LBFGS, GaussNewton, collocation
from torch_lbfgs.physics import estimate as estimate_module

T = torch.linspace(0, 1, 1001, dtype=torch.float64)[:, None]


def relative(values, exact):
    return ((values - exact).norm() / exact.norm()).item()


def trained(calls, **options):
    net = network(**options)
    closure, optimizer = collocation(net, oscillator(net), points=64), LBFGS(net.parameters())
    optimizer.minimize(closure, max_eval=calls)
    return net, closure, optimizer


def test_it_is_exact_where_the_model_can_hold_the_error():
    line = nn.Linear(1, 1).double()
    line.weight.data.fill_(2.001), line.bias.data.fill_(0.002)
    terms = {"slope": (lambda p: slope(line(p), p) - 2, [(0, 1)]), "start": (line, [(0, 0)])}
    estimate = collocation(line, terms).estimate_error()
    assert estimate == pytest.approx(relative(line(T), 2 * T), rel=0.01)


@pytest.mark.parametrize(
    ("calls", "dtype"), [(150, torch.float64), (500, torch.float32), (500, torch.float64)]
)
def test_it_is_near_the_true_error_early_and_late(calls, dtype):
    net, closure, _ = trained(calls, dtype=dtype)
    t = T.to(dtype, copy=True).requires_grad_()
    assert closure.estimate_error() == pytest.approx(relative(net(t), (5 * t).cos()), rel=0.3)
    speed = relative(slope(net(t), t), -5 * (5 * t).sin())
    assert closure.estimate_error(lambda p: slope(net(p), p)) == pytest.approx(speed, rel=0.3)


def test_a_sample_of_a_large_networks_weights_serves(monkeypatch):
    monkeypatch.setattr(estimate_module, "_MOST_COLUMNS", 150)
    net, closure, _ = trained(200, width=40)
    assert closure.estimate_error() == pytest.approx(relative(net(T), (5 * T).cos()), rel=0.3)


def test_noise_in_the_data_counts():
    y, terms, exact = inverse.reaction(k := variable(1e-9), 2e-9)
    LBFGS([*y.parameters(), k]).minimize(closure := collocation(y, terms, points=64), max_eval=600)
    assert closure.report()["readings"].noisy
    t = T * y.domain[0][1]
    assert 1 / 3 < closure.estimate_error() / relative(y(t), exact(t)) < 10


def test_a_run_that_is_far_off_cannot_tell():
    net = network()
    closure = collocation(net, oscillator(net, frequency=60))
    assert closure.estimate_error() == math.inf
    LBFGS(net.parameters()).minimize(closure, max_eval=200)
    assert closure.estimate_error() == math.inf


@pytest.mark.parametrize("make", [LBFGS, GaussNewton])
def test_it_alters_nothing_even_in_a_callback(make):
    def snapshot():
        grads = flat(param.grad for param in net.parameters())
        return flat(net.parameters()), grads, closure.state_dict(), torch.get_rng_state()

    def look(result):
        before = snapshot()
        assert closure.estimate_error() == closure.estimate_error() < 1
        assert_close(snapshot(), before, atol=0, rtol=0)

    ends = []
    for callback in (None, look):
        net, closure, _ = trained(150)
        make(net.parameters()).minimize(closure, max_iter=2, callback=callback)
        ends.append(flat(net.parameters()))
    assert torch.equal(*ends)


def test_what_it_cannot_use_is_named():
    net, closure, _ = trained(150)
    with pytest.raises(TypeError, match=r"estimate_error\(net\)"):
        collocation(list(net.parameters()), oscillator(net)).estimate_error()
    with pytest.raises(TypeError, match="with autograd on"):
        closure.estimate_error(lambda p: net(p).detach())
