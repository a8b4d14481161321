"""``GaussNewton``: its Jacobian against autograd's, and its steps against independent ones."""

import copy
import math
import pickle
from itertools import pairwise

import pytest
import scipy.optimize
import torch
from torch import nn
from torch.testing import assert_close
from torch.utils.checkpoint import checkpoint

from benchmarks import jacobians
from tests import pinns
from tests.helpers import Traffic, flat, through_a_file, variable
from torch_lbfgs import LBFGS, GaussNewton, Status
from torch_lbfgs.closures.residuals import Residuals
from torch_lbfgs.curvature.gauss_newton import gram, jacobian
from torch_lbfgs.curvature.gauss_newton.jacobian import Jacobian
from torch_lbfgs.objective.parameters import Parameters
from torch_lbfgs.storage import capacity, memory


def d(u, x):
    return torch.autograd.grad(u.sum(), x, create_graph=True)[0]


def network(outputs=1, dtype=torch.float64):
    torch.manual_seed(0)
    layers = nn.Linear(2, 6), nn.Tanh(), nn.Linear(6, 7), nn.Tanh(), nn.Linear(7, outputs)
    return nn.Sequential(*layers).to(dtype)


class Cube(torch.autograd.Function):
    """Its backward leaves torch, so it can be neither vectorised nor differentiated."""

    @staticmethod
    def forward(context, x):
        context.save_for_backward(x)
        return x**3

    @staticmethod
    def backward(context, gradient):
        return torch.from_numpy((3 * context.saved_tensors[0] ** 2 * gradient).detach().numpy())


def by_hand(net, x):
    hidden = (x @ net[0].weight.T + net[0].bias).tanh()
    return net[4](((net[2].weight @ hidden.T).T + net[2].bias).tanh())


# Each takes a network with two outputs, points, and a coefficient.
FAST = {
    "third derivative": lambda net, x, k: d(d(d(net(x)[:, 0], x)[:, 0], x)[:, 1], x)[:, 0],
    "coefficient": lambda net, x, k: d(net(x)[:, 0], x)[:, 1] - k * net(x)[:, 1],
    "outputs in columns": lambda net, x, k: net(x) * d(net(x)[:, 0], x),
    "outputs in rows": lambda net, x, k: torch.stack([(u := net(x))[:, 0], d(u[:, 1], x)[:, 0]]),
    "joined": lambda net, x, k: torch.cat(
        [(u := net(x))[:, 0], d(u[:, 1], x)[:, 0], net(x[:3])[:, 0]]
    ),
    "conditions": lambda net, x, k: [d(net(x)[:, 0], x)[:, :1], net(x[:4]) - net(x[:4] + 1), k - 1],
    "slices of one pass": lambda net, x, k: [(u := net(x))[5:, 0], u[:2, 1] - u[2:4, 1]],
    "shuffled": lambda net, x, k: net(x)[torch.randperm(len(x)), 0],
    "quadrature": lambda net, x, k: net(x.view(-1, 4, 2))[..., 0].sum(1),
    "complex": lambda net, x, k: torch.complex(*net(x).T),
    "products by hand": lambda net, x, k: d(by_hand(net, x)[:, 0], x)[:, 0],
    "weight used directly": lambda net, x, k: net(x)[:, 0] * net[2].weight.square().sum(),
    "flattened": lambda net, x, k: (net(x) - x.sin()).flatten(),
    "scaled": lambda net, x, k: 10 * torch.cat([(u := net(x))[:, 0], d(u[:, 1], x)[:, 0]]) / 3,
    "joined twice": lambda net, x, k: torch.cat(
        [net(x).T.flatten(), torch.cat(net(x[:5]).unbind(1)) * 2]
    ),
    "masked": lambda net, x, k: (net(x) * d(net(x)[:, 0], x))[x > 0],
    "selected": lambda net, x, k: (net(x) - 1).masked_select(x > 0).mul(k),
    "weighted by a mask": lambda net, x, k: torch.where(x > 0, net(x), 0).view(10, 8),
}
GENERAL = {
    "mean over points": lambda net, x, k: (u := net(x)[:, 0]) - u.mean(),
    "differences": lambda net, x, k: net(x)[:, 0].diff(),
    "custom function": lambda net, x, k: Cube.apply(net(x)[:, 0].cumsum(0) * k),
}


def with_autograds(params, closure):
    """Our Jacobian, and the matrix from a backward pass for each residual."""
    (residuals := Residuals()).loss(closure)
    rows = [
        weight * flat(torch.autograd.grad(r, params, retain_graph=True, materialize_grads=True))
        for tensor, weight in zip(residuals.tensors, residuals.weights, strict=True)
        for r in tensor.flatten()
    ]
    return Jacobian(Parameters(params, params).space, residuals, params), torch.stack(rows)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("name", FAST | GENERAL)
def test_the_jacobian_is_autograds(name, dtype):
    net, x = network(2, dtype), variable(torch.randn(40, 2), dtype)
    params = [*net.parameters(), k := variable(0.7, dtype)]
    J, expected = with_autograds(params, lambda: (FAST | GENERAL)[name](net, x, k))
    assert_close(torch.cat([J.rows(0, 7), J.rows(7, 999)]).to(dtype), expected)
    v = torch.randn(expected.shape[1]).double()
    assert_close(
        J.transposed_times(J.times(v)).to(dtype),
        expected.T @ expected @ v.to(dtype),
        atol=1e-3,
        rtol=1e-4,
    )
    assert bool(J.slow) == (name in GENERAL)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("arrangement", ["10 * torch.cat", "masked"])
@pytest.mark.parametrize("layer", jacobians.LAYERS)
def test_other_layers_keep_the_fast_jacobian(layer, arrangement, dtype):
    net, closure = jacobians.problem(jacobians.LAYERS[layer], arrangement, 12, 20, dtype)
    J, expected = with_autograds(list(net.parameters()), closure)
    assert (J.rows(0, 999) - expected).norm() < 1e3 * torch.finfo(dtype).eps * expected.norm()
    assert not J.slow


@pytest.mark.parametrize("numbers", [2**24, 5000])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_the_gram_matrix_from_factors_is_that_of_the_rows(dtype, numbers, monkeypatch):
    """Terms with one, two and four uses of each weight take each kind of product."""
    monkeypatch.setattr(jacobian, "_CHUNK_NUMBERS", numbers)
    monkeypatch.setattr(gram, "_BAND", 7)
    layers = [torch.nn.Linear(a, b, dtype=dtype) for a, b in pairwise([2, 24, 20, 24, 1])]
    net = torch.nn.Sequential(*(part for layer in layers for part in (torch.nn.Tanh(), layer)))[1:]
    x = torch.randn(45, 2, dtype=dtype, requires_grad=True)

    def closure():
        return [d(d(net(x), x)[:, 0], x)[:, 0], net(x[:20]), d(net(x), x)[:, 1]]

    J, expected = with_autograds(list(net.parameters()), closure)
    scales = J.space.spread([1, 2, 3, 4, torch.rand(24, 20), 6, 7, 8]).double()
    assert J._is_layer(2)
    wanted = ((expected * scales) @ (expected * scales).T).tril()
    assert (J.gram(scales).tril() - wanted).norm() < 100 * torch.finfo(dtype).eps * wanted.norm()


def test_weights_whose_gradient_is_only_rounding_keep_the_fast_jacobian():
    """With one input, weight norm leaves each row nothing but its sign."""
    first = nn.utils.parametrizations.weight_norm(nn.Linear(1, 40))
    net, x = nn.Sequential(first, nn.Tanh(), nn.Linear(40, 1)), torch.randn(50, 1)
    assert not with_autograds(list(net.parameters()), lambda: net(x) - 1)[0].slow


def test_the_slow_way_is_announced_once_and_still_arrives():
    net, x = network(), torch.randn(30, 2).double()
    optimizer = GaussNewton(net.parameters(), max_iter=10)
    with pytest.warns(RuntimeWarning, match=r"shape.*\(7, 6\).*slower") as caught:
        [optimizer.step(lambda: (net(x) - x[:, :1].sin()).cumsum(0)) for _ in range(3)]
    assert len(caught) == 1
    assert optimizer.result.loss < 1e-6


@pytest.mark.parametrize("decay", [0, 0.1])
@pytest.mark.parametrize("rows", [5, 60])
def test_both_systems_in_any_chunks_give_the_damped_least_squares_step(rows, decay, monkeypatch):
    monkeypatch.setattr(jacobian, "_CHUNK_NUMBERS", 40)
    monkeypatch.setattr(gram, "_BAND", 4)
    layer, X, y = (
        nn.Linear(8, 2).double(),
        torch.randn(rows, 8).double(),
        torch.randn(rows, 2).double(),
    )
    start, scale = flat(layer.parameters()), rows**-0.5

    def weighted(w):
        return scale * (X @ w[:16].view(2, 8).T + w[16:] - y).flatten()

    J = torch.autograd.functional.jacobian(weighted, start)
    damping = 1e-3 * J.square().sum(0 if rows == 60 else 1).max()
    step = torch.linalg.solve(
        J.T @ J + (damping + decay) * torch.eye(18).double(), J.T @ weighted(start) + decay * start
    )
    GaussNewton(layer.parameters(), max_iter=1, weight_decay=decay).step(lambda: layer(X) - y)
    assert_close(flat(layer.parameters()), start - step)


@pytest.mark.parametrize("start", [(500, 1e-4, 0), (10, 1e-2, 50), (1e4, 1e-5, -1)])
def test_a_badly_scaled_fit_agrees_with_scipy(start, device):
    t = torch.linspace(50, 3000, 25, dtype=torch.float64)
    y, b = 3 - 240 * torch.expm1(-5.5e-4 * t) + torch.randn(25), variable(start)

    def residuals(b):
        return b[2] - b[0] * torch.expm1(-b[1] * t.to(b.device)) - y.to(b.device)

    best = scipy.optimize.least_squares(
        lambda b: residuals(torch.tensor(b)), [240, 5.5e-4, 3], x_scale="jac", ftol=1e-14
    )
    result = GaussNewton([b]).minimize(lambda: residuals(b))
    assert result.converged
    assert b.tolist() == pytest.approx(best.x, rel=1e-4)


def test_it_resolves_directions_that_the_normal_equations_lose():
    """The condition number is 1e10, so that of J'J is beyond float64."""
    U, V = (torch.linalg.qr(torch.randn(rows, 6).double()).Q for rows in (30, 6))
    A, truth, x = (
        U * torch.logspace(0, -10, 6).double() @ V.T,
        torch.randn(6).double(),
        variable(torch.zeros(6)),
    )
    GaussNewton([x]).minimize(lambda: A @ (x - truth), max_iter=60)
    assert_close(x, truth, atol=1e-4, rtol=0)


def poisson(dtype=torch.float64):
    torch.manual_seed(0)
    net = nn.Sequential(nn.Linear(1, 12), nn.Tanh(), nn.Linear(12, 12), nn.Tanh(), nn.Linear(12, 1))
    x, ends = (
        variable(torch.linspace(0, 1, 40)[:, None], dtype),
        torch.tensor([[0], [1]], dtype=dtype),
    )
    return net.to(dtype), lambda: [d(d(net(x), x), x) + 40 * (2 * math.pi * x).sin(), net(ends)]


@pytest.mark.parametrize(("dtype", "factor"), [(torch.float64, 100), (torch.float32, 10)])
def test_on_a_pinn_it_goes_far_below_lbfgs_in_as_many_calls(dtype, factor):
    (net, residuals), (twin, theirs) = poisson(dtype), poisson(dtype)
    ours = GaussNewton(net.parameters()).minimize(residuals, max_eval=150)
    other = LBFGS(twin.parameters()).minimize(
        lambda: sum(r.square().mean() for r in theirs()), max_eval=150
    )
    loss = sum(r.square().mean() for r in residuals())
    assert ours.loss == pytest.approx(loss.item())
    assert ours.loss < other.loss / factor
    assert ours.n_eval <= 150


@pytest.mark.parametrize("how", ["file", "deepcopy", "pickle"])
def test_a_checkpoint_changes_no_bit(how):
    def valley(x):
        return torch.cat([10 * (x[1:] - x[:-1] ** 2), 1 - x])

    x = variable([-1.2, 1.0, 0.5])
    optimizer = GaussNewton([x], max_iter=3)
    assert optimizer.step(lambda: valley(x)) > optimizer.result.loss
    if how == "file":
        resumed = GaussNewton([twin := variable(x.detach())])
        resumed.load_state_dict(through_a_file(optimizer.state_dict()))
    else:
        pair = x, optimizer
        twin, resumed = (
            copy.deepcopy(pair) if how == "deepcopy" else pickle.loads(pickle.dumps(pair))
        )
    optimizer.step(lambda: valley(x))
    resumed.step(lambda: valley(twin))
    assert torch.equal(x, twin)


@pytest.mark.stand_in
def test_groups_decay_and_freezing_on_a_device(device):
    layer, frozen = nn.Linear(1, 2).double().to(device), variable([4.0])
    groups = [
        {"params": [frozen], "lr": 0},
        {"params": [layer.weight], "lr": 0.1},
        {"params": [layer.bias], "weight_decay": 1.0},
    ]
    x = variable([[-1.0], [1.0]]).detach()
    assert GaussNewton(groups).minimize(lambda: layer(x) - 3 * x - frozen).converged
    assert flat([*layer.parameters(), frozen]).tolist() == pytest.approx([3, 3, 2, 2, 4])


@pytest.mark.parametrize("at", [2, 3, 4, 5])
@pytest.mark.parametrize("fault", ["nan", "recovered", "raised"])
def test_a_fault_at_any_call_does_no_harm(fault, at):
    x, calls = variable([3.0, 0.1]), iter(range(1, 10**6))
    optimizer, accepted = GaussNewton([x]), [x.detach().clone()]

    def closure():
        if (now := next(calls) == at) and fault != "nan":
            raise KeyError if fault == "raised" else torch.linalg.LinAlgError
        return x.log() * (math.nan if now else 1)

    if fault == "raised":
        with pytest.raises(KeyError):
            optimizer.minimize(closure, callback=lambda _: accepted.append(x.detach().clone()))
        assert torch.equal(x, accepted[-1])
    assert optimizer.minimize(closure).converged
    assert x.tolist() == pytest.approx([1, 1])


@pytest.mark.parametrize("budget", [2, 3, 4, 7])
def test_short_steps_keep_their_budget_and_arrive(budget):
    x = variable([3.0, 0.1])
    optimizer = GaussNewton([x], max_eval=budget)
    for _ in range(40):
        optimizer.step(x.log)
        assert optimizer.result.n_eval <= budget
    assert x.tolist() == pytest.approx([1, 1])
    assert optimizer.result.status is not Status.MAX_ITER


def test_joined_residuals_under_autocast_keep_the_fast_jacobian():
    """bfloat16 would round the index 999 to 1000."""
    net, x = network(dtype=torch.float32), torch.rand(500, 2)
    with torch.autocast("cpu", torch.bfloat16):
        optimizer = GaussNewton(net.parameters(), max_iter=2)
        assert optimizer.step(lambda: torch.cat([net(x), net(-x)])) > optimizer.result.loss


def test_checkpointed_layers_work_unless_they_are_reentrant():
    net, x = network(), variable(torch.randn(40, 2))

    def fit(reentrant):
        return GaussNewton(net.parameters()).minimize(
            lambda: checkpoint(net, x, use_reentrant=reentrant) - x[:, :1].detach(), max_iter=20
        )

    with pytest.raises(ValueError, match="use_reentrant=False"):
        fit(reentrant=True)
    assert fit(reentrant=False).loss < 1e-4


def test_mistakes_are_named_and_change_nothing():
    x = variable([1.0, 2.0])

    def calls_backward():
        (r := x.square()).sum().backward(retain_graph=True)
        return r

    for closure, words in [
        (None, "needs a closure"),
        (x.sum, "must be a loss"),
        (lambda: None, "NoneType"),
        (calls_backward, "called backward"),
    ]:
        with pytest.raises((TypeError, ValueError), match=words):
            GaussNewton([x]).step(closure)
    assert x.tolist() == [1, 2]
    huge = variable(torch.ones(10**6))
    with pytest.raises(MemoryError, match="Use LBFGS"):
        GaussNewton([huge]).step(huge.square)


def test_residuals_that_have_been_broadcast_are_refused_before_they_fill_the_memory(monkeypatch):
    monkeypatch.setattr(capacity, "limits", lambda _: [memory.Limit(1e9, 0, "this machine")])
    net, x = pinns.network(width=24), variable(torch.rand(600, 1))
    before = flat(net.parameters())
    with Traffic() as traffic, pytest.raises(MemoryError, match=r"360000 resid.*\(n, 1\) tensor"):
        GaussNewton(net.parameters()).step(lambda: d(d(net(x), x), x) - x[:, 0])
    assert traffic.largest < 10 * 600**2
    assert torch.equal(flat(net.parameters()), before)
