"""Every class and both closure builders in float32, under MPS's rules and under TF32."""

import warnings
from functools import partial

import pytest
import torch
from torch import nn

from tests import stand_in
from tests.helpers import OPTIMIZERS, links, through_a_file
from torch_lbfgs import (
    LBFGS,
    BatchedLBFGS,
    GaussNewton,
    Partitioned,
    TrustRegion,
    collocation,
    full_batch,
)

pytestmark = pytest.mark.imitates
DEVICE = stand_in.DEVICE


@pytest.fixture(params=["mps", "tf32"])
def rules(request):
    with stand_in.available(request.param):
        yield request.param
    assert len(stand_in.Rules.graphs) <= 25


def network(*widths):
    layers = [nn.Linear(a, b) for a, b in zip(widths, widths[1:], strict=False)]  # noqa: RUF007
    for layer in layers:
        layer.weight, layer.bias = (nn.Parameter(p.to(DEVICE)) for p in layer.parameters())
    return nn.Sequential(*(part for layer in layers for part in (nn.Tanh(), layer)))[1:]


def points(count, width=2):
    return torch.randn(count, width).to(DEVICE)


def test_the_stand_in_keeps_these_rules():
    with stand_in.available("mps"):
        x = points(3, 3)
        for wrong in (x.double, lambda: torch.ones(3).double().to(DEVICE)):
            with pytest.raises(TypeError, match="float64"):
                wrong()
        with pytest.raises(NotImplementedError, match="frexp"):
            x.frexp()
        for beta in (0.1, 0.2, 0.2):
            x.addmm(x, x, beta=beta)
        assert len(stand_in.Rules.graphs) == 2
    with stand_in.available("tf32"):
        x = torch.full((1, 1), 1 + 2**-12).to(DEVICE)
        assert ((x @ x).item(), (x * x).item() > 1) == (1, True)


@pytest.mark.parametrize("name", OPTIMIZERS)
def test_each_method_trains_and_resumes(name, rules):
    net, x = network(2, 5, 2), points(20)

    def loss():
        return (net(x) - x.sin()).square().mean()

    first, optimizer = loss().item(), OPTIMIZERS[name](net.parameters(), max_iter=4)
    optimizer.step(loss)
    optimizer.load_state_dict(through_a_file(optimizer.state_dict()))
    assert optimizer.minimize(loss, max_eval=30).loss < first / 3


@pytest.mark.parametrize("scaling", ["auto", "scalar"])
def test_a_long_run_with_wide_layers(scaling, rules):
    net, x = network(2, 40, 300, 2), points(20)
    optimizer = LBFGS(net.parameters(), scaling=scaling, history=5, weight_decay=1e-6)
    assert (
        optimizer.minimize(lambda: (net(x) - (2 * x).sin()).square().mean(), max_eval=110).loss
        < 0.05
    )


@pytest.mark.parametrize("make", [LBFGS, BatchedLBFGS, GaussNewton])
def test_a_bounded_fit_runs_to_its_verdict(make, rules):
    t, p = torch.linspace(0, 4, 20).to(DEVICE), nn.Parameter(torch.ones(1, 4).to(DEVICE))
    upper = torch.tensor([9.0, 9, 0.5, 9]).to(DEVICE)

    def closure():
        r = p[:, :1] * (-p[:, 1:2] * t).exp() + p[:, 2:3] - 3 * (-t).exp() - 1
        return r if make is GaussNewton else r.square().mean(1)

    optimizer = make([p], bounds=(0, upper))
    assert optimizer.minimize(closure).converged
    assert p[0, 2].item() == 0.5
    if make is not BatchedLBFGS:
        assert (optimizer.inverse_hessian() @ torch.ones(4)).device == DEVICE


@pytest.mark.parametrize("pattern", [False, True])
def test_structured_methods(pattern, rules):
    def energy(z):
        return (z[:, 1] - z[:, 0]).cosh() + (z[:, 0] - 1) ** 2

    x = nn.Parameter(torch.arange(5.0).to(DEVICE))
    if pattern:
        optimizer = TrustRegion([x], update="psb", pattern=torch.ones(4).diag(1))
        optimizer.minimize(lambda: energy(torch.stack([x[:-1], x[1:]], 1)).sum())
    else:
        Partitioned([x], elements=links(5)).minimize(energy)
    assert x.tolist() == pytest.approx([1] * 5, abs=1e-2)


@pytest.mark.parametrize("options", [{"subsample": True}, {"loss_scale": 64}], ids=str)
def test_full_batch(options, rules):
    net, chunks = network(2, 8, 2), points(64).split(8)
    closure = full_batch(net, lambda x: (net(x) - x.sin()).square().mean(), chunks, **options)
    first = closure().item()
    assert LBFGS(net.parameters()).minimize(closure, max_eval=16).loss < first / 5


@pytest.mark.parametrize("make", [partial(LBFGS, history=5), GaussNewton], ids=["LBFGS", "GN"])
def test_collocation_with_no_slow_jacobian(make, rules):
    net = network(1, 12, 12, 1)

    def equation(t):
        return torch.autograd.grad((u := net(t)).sum(), t, create_graph=True)[0] + u

    terms = {"equation": (equation, [(0, 1)]), "start": (lambda t: net(t) - 1, [(0, 0)])}
    closure = collocation(net, terms, points=16)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        make(net.parameters()).minimize(closure, max_eval=60)
    assert net(torch.ones(1, 1).to(DEVICE)).item() == pytest.approx(0.368, abs=0.02)
    closure.load_state_dict(through_a_file(closure.state_dict()))


def test_large_matrices_are_decomposed_on_the_host(device):
    for width, on_device in [(20, True), (40, False)]:
        net, x = network(width, width, width), points(50, width)
        stand_in.Costs.launches.clear()
        with stand_in.counting():
            LBFGS(net.parameters()).minimize(
                lambda n=net, x=x: (n(x) - x).square().mean(), max_iter=12
            )
        assert bool(stand_in.Costs.launches["_linalg_eigh"]) == on_device
