"""What users run, on the device from the command line. Each new feature joins this file.

The independent answers are closed forms, autograd, and the same work on the host.
"""

import copy
import warnings
from functools import partial

import pytest
import torch
from torch import nn
from torch.nn import functional
from torch.testing import assert_close

from tests import stand_in
from tests.helpers import OPTIMIZERS, flat, links, regression, through_a_file, variable
from tests.pinns import network, slope
from torch_lbfgs import (
    LBFGS,
    BatchedLBFGS,
    Field,
    GaussNewton,
    Partitioned,
    collocation,
    derivatives,
    full_batch,
    march,
    solve,
)

DTYPES = {"float64": torch.float64, "bfloat16": torch.bfloat16}
FULL = pytest.mark.parametrize("dtype", ["float64", "float32"], indirect=True)


@pytest.fixture(params=["float64", "float32", "tf32", "bfloat16"])
def dtype(request, device, monkeypatch):
    is_tf32, before = request.param == "tf32", torch.get_float32_matmul_precision()
    if device == "mps" and request.param == "float64":
        pytest.skip("MPS has no float64")
    monkeypatch.setattr(torch.backends.cudnn, "allow_tf32", is_tf32)
    monkeypatch.setattr(stand_in.Rules, "kind", "tf32" if is_tf32 else "cuda")
    torch.set_float32_matmul_precision("high" if is_tf32 else "highest")
    yield DTYPES.get(request.param, torch.float32)
    torch.set_float32_matmul_precision(before)


def rounds(device, dtype, product=torch.mm):
    a = torch.randn(64, 64, dtype=dtype)
    exact = product(a.double(), a.double())
    return (product(a.to(device), a.to(device)).cpu() - exact).norm() > 1e-5 * exact.norm()


def gradient(model):
    return flat(param.grad.cpu() for param in model.parameters())


def cooling(device, dtype):
    """A field in seconds and kelvin, its terms, and what gives its relative error."""
    u = Field(network(dtype=dtype), [(0, 3600)], [(300, 1000)]).to(device)
    terms = {
        "cooling": (lambda t: 1800 * slope(u(t), t) + u(t) - 300, [(0, 3600)]),
        "start": (lambda t: u(t) - 1000, [(0, 0)]),
    }
    t = torch.linspace(0, 3600, 200, dtype=dtype)[:, None]
    exact = 300 + 700 * (-t / 1800).exp()

    def error(end=3600):
        return ((u(t.to(device)).cpu() - exact)[t <= end].norm() / exact[t <= end].norm()).item()

    return u, terms, error


def burgers(net):
    def equation(p):  # with autograd's own function, as users write it
        u_x, u_t = torch.autograd.grad((u := net(p)).sum(), p, create_graph=True)[0].split(1, 1)
        return u_t + u * u_x - 0.1 * derivatives(u_x, p)[0]

    return {
        "equation": (equation, [(0, 1), (0, 1)]),
        "start": (lambda p: net(p) - p[:, :1], [(0, 1), (0, 0)]),
    }


def put_ahead(ahead, behind):
    """Make nodes in the thread that runs backward for one device, until it has the most."""
    counts = []

    def make_nodes(_):
        with torch.enable_grad():
            x = torch.ones(1, requires_grad=True)
            while (number := (2 * x).grad_fn._sequence_nr()) < sum(counts):
                pass
        counts.append(number + 3000)

    for place in (behind, ahead):
        (y := 2 * variable([1.0], torch.float32, place)).register_hook(make_nodes)
        y.sum().backward()


@pytest.mark.parametrize("make", [LBFGS, GaussNewton])
def test_a_seeded_run_repeats_whatever_either_thread_has_done(make, device):
    """It comes first, since it must make more nodes than all the tests before it."""
    ends = []
    for places in (("cpu", device), (device, "cpu")):
        put_ahead(*places)
        net = network(2, 1, 8, torch.float32).to(device)
        make(net.parameters()).minimize(collocation(net, burgers(net), points=16), max_eval=12)
        ends.append(flat(net.parameters()).tolist())
    assert ends[0] == ends[1]


@pytest.mark.parametrize("name", OPTIMIZERS)
def test_every_optimizer_trains_a_network(name, dtype, device):
    model, loss = regression(dtype, device)
    first = loss().item()
    OPTIMIZERS[name](model.parameters()).minimize(lambda: loss().float(), max_eval=30)
    assert loss().item() < first / 3


@FULL
@pytest.mark.parametrize("make", [LBFGS, BatchedLBFGS, GaussNewton])
def test_a_bounded_curve_fit_converges(make, dtype, device):
    t, p = variable(torch.linspace(0, 4, 20), dtype).detach(), variable([[1.0, 2, 0]], dtype)

    def closure():
        r = p[:, :1] * (-p[:, 1:2] * t).exp() + p[:, 2:] - 3 * (-t).exp() - 1
        return r if make is GaussNewton else r.square().mean(1)

    assert make([p], bounds=(0, 9)).minimize(closure).converged
    assert p[0].tolist() == pytest.approx([3, 1, 1], abs=1e-2)


@FULL
def test_a_sum_of_small_terms(dtype, device):
    x = variable(torch.arange(5.0), dtype)
    Partitioned([x], elements=links(5)).minimize(
        lambda z: z.diff().cosh()[:, 0] + (z[:, 0] - 1) ** 2
    )
    assert x.tolist() == pytest.approx([1] * 5, abs=1e-2)


@pytest.mark.parametrize("subsample", [False, True])
def test_full_batch_gives_a_token_mean_and_trains(subsample, dtype, device):
    host, x = network(3, 4, dtype=dtype), torch.randn(48, 5, 3, dtype=dtype)
    labels = x.argmax(2).masked_fill(torch.arange(5) > torch.arange(48)[:, None] // 10, -100)
    model = copy.deepcopy(host).to(device)

    def loss_fn(chunk, model=model):
        return functional.cross_entropy(model(chunk[0]).flatten(0, 1).float(), chunk[1].flatten())

    chunks = list(zip(x.to(device).split(7), labels.to(device).split(7), strict=True))
    closure = full_batch(model, loss_fn, chunks, subsample=subsample)
    (whole := loss_fn((x, labels), host)).backward()
    tolerance = 2e-2 if rounds(device, dtype) else 1e-5
    assert closure().item() == pytest.approx(whole.item(), rel=tolerance)
    assert (gradient(model) - gradient(host)).norm() < tolerance * gradient(host).norm()
    assert LBFGS(model.parameters()).minimize(closure, max_eval=16).loss < whole.item() / 2


@FULL
@pytest.mark.parametrize(("make", "calls"), [(LBFGS, 120), (GaussNewton, 40)])
def test_collocation_solves_in_real_units_and_estimates_its_error(make, calls, dtype, device):
    u, terms, error = cooling(device, dtype)
    closure = collocation(u, terms, points=32)
    make(u.parameters()).minimize(closure, max_eval=calls)  # any warning would fail the test
    assert error() < 1e-2
    assert error() / 10 - 1e-6 < closure.estimate_error() < 10 * error() + 1e-6


@FULL
def test_march_solves_and_leaves_the_random_numbers(dtype, device):
    u, terms, error = cooling(device, dtype)
    drawn = []
    options = {"tolerance": 1e-3, "callback": lambda result: result.windows == 2}
    for work in (lambda: None, lambda: drawn.append(march(u, terms, **options))):
        torch.manual_seed(0)
        work()
        drawn.append(torch.rand(3, device=device).tolist())
    assert drawn[0] == drawn[2]
    assert (drawn[1].windows, drawn[1].limit) == (2, "")
    assert error(drawn[1].time) < 3e-3


@FULL
def test_solve_corrects_adds_patches_and_moves_to_the_host(dtype, device):
    u, terms, error = cooling(device, dtype)
    seen = []
    result = solve(u, terms, tolerance=1e-16, callback=lambda r: seen.append(r) or len(seen) > 1)
    assert error() / 3 < result.error < (1e-10 if dtype is torch.float64 else 1e-4)
    host, t = cooling("cpu", dtype)[0], torch.linspace(0, 3600, 9, dtype=dtype)[:, None]
    host.load_state_dict(through_a_file(u.state_dict()))
    assert_close(host(t), u(t.to(device)).cpu(), atol=0, rtol=30 * result.error)


@pytest.mark.parametrize("dtype", ["float64", "float32"], indirect=True)
def test_solve_finds_a_coefficient_and_its_standard_error(dtype, device):
    u, terms, _ = cooling(device, dtype)
    model = nn.ModuleList([u, nn.ParameterList([variable(900.0, dtype, device)])])
    time, t = model[1][0], torch.linspace(100, 3600, 20, dtype=dtype)[:, None]
    exact, by_time = (each.to(device) for each in (700 * (-t / 1800).exp(), t / 1800**2))
    terms["cooling"] = (lambda t: time * slope(u(t), t) + u(t) - 300, [(0, 3600)])
    terms["readings"] = lambda: u(t.to(device)) - 300 - exact
    result = solve(model, terms, noise={"readings": 5.0}, max_eval=160)
    error = 5 / (exact * by_time).norm().item()
    assert result.coefficients["1.0"] == pytest.approx((1800, error), abs=error / 10)
    assert_close(result.standard_error(u(t.to(device))), error * exact * by_time, rtol=0.1, atol=0)


@pytest.mark.parametrize("dtype", ["float32", "tf32"], indirect=True)
@pytest.mark.parametrize("layer", ["linear", "convolution"])
def test_a_flag_that_costs_digits_is_named_and_no_other(layer, dtype, device):
    def convolve(a, b):
        return functional.conv2d(a.view(1, 64, 8, 8), b[..., None, None])

    rows = [nn.Unflatten(1, (12, 1)), nn.Conv1d(12, 12, 1), nn.Flatten()] * (layer != "linear")
    net = nn.Sequential(nn.Linear(1, 12), nn.Tanh(), *rows, nn.Linear(12, 1)).to(device)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", RuntimeWarning)
        collocation(net, {"fit": (lambda t: net(t) - t, [(0, 1)])}, points=16)()
    said = " ".join(str(each.message) for each in caught)
    assert ("set_float32_matmul_precision" in said) == rounds(device, dtype)
    assert ("cudnn.allow_tf32" in said) == (bool(rows) and rounds(device, dtype, convolve))


@pytest.mark.parametrize("dtype", ["float64", "float32", "tf32"], indirect=True)
@pytest.mark.parametrize("norm", [nn.Identity, nn.LayerNorm, nn.RMSNorm])
def test_a_networks_jacobian_is_fast_and_steps_as_on_the_host(norm, dtype, device):
    first, points, moves = (
        network(2, 1, 40, dtype).insert(1, norm(40).to(dtype)),
        torch.rand(30, 2),
        [],
    )
    for place in ("cpu", device):
        net, p = copy.deepcopy(first).to(place), variable(points, dtype, place)
        equation, start = (function for function, _ in burgers(net).values())
        optimizer = GaussNewton(net.parameters())  # which warns if it takes the slow way
        optimizer.minimize(
            partial(lambda e, s, p: [e(p), s(p[:20])], equation, start, p), max_iter=2
        )
        moves.append(flat(net.parameters()).cpu() - flat(first.parameters()))
    assert (moves[1] - moves[0]).norm() < (0.2 if rounds(device, dtype) else 1e-2) * moves[0].norm()


@pytest.mark.parametrize("make", [LBFGS, GaussNewton])
@pytest.mark.parametrize("leaves_host", [False, True])
def test_a_checkpoint_moves_between_the_host_and_the_device(leaves_host, make, device):
    def parts(place):
        u, terms, _ = cooling(place, torch.float32 if device == "mps" else torch.float64)
        return u, make(u.parameters()), collocation(u, terms, points=16)

    source, target = map(parts, ("cpu", device) if leaves_host else (device, "cpu"))
    source[1].minimize(source[2], max_iter=3)
    for saved, loaded in zip(source, target, strict=True):
        loaded.load_state_dict(through_a_file(saved.state_dict()))
    before = flat(source[0].parameters()).cpu()
    for _, optimizer, closure in (source, target):
        optimizer.minimize(closure, max_iter=1)
    one, other = (flat(u.parameters()).cpu() - before for u, *_ in (source, target))
    assert (one - other).norm() < 1e-2 * one.norm()


def test_a_marched_field_moves_to_the_device(device):
    u, terms, _ = cooling("cpu", torch.float32)
    march(u, terms, tolerance=1e-2, callback=lambda result: result.windows == 2)
    loaded, t = cooling(device, torch.float32)[0], torch.linspace(0, 900, 9)[:, None]
    loaded.load_state_dict(u.state_dict())
    assert_close(loaded(t.to(device)).cpu(), u(t), atol=0.1, rtol=0)


@pytest.mark.stand_in
def test_a_tensor_left_on_the_host_is_not_blamed_on_the_region(device):
    net, forgotten = network(dtype=torch.float32).to(device), torch.ones(1, 1)
    with pytest.raises(RuntimeError, match="same device"):
        collocation(net, {"fit": (lambda t: net(t) - forgotten, [(0, 1)])}, points=8)()
