"""What an accelerator would pay for."""

from itertools import pairwise

import pytest
import torch
from torch import nn

from tests import pinns, stand_in
from tests.helpers import links
from torch_lbfgs import LBFGS, BatchedLBFGS, GaussNewton, Partitioned, TrustRegion, collocation

pytestmark = pytest.mark.imitates


def perceptron(widths):
    return [shape for a, b in pairwise(widths) for shape in [(b, a), (b,)]]


def costs(shapes, device, warm_up=20, iterations=40, make=LBFGS, **options):
    """Launches and waits an iteration, outside the closure, on a quadratic. Steps are of 20."""
    params = [torch.randn(shape).to(device).requires_grad_() for shape in shapes]
    curvatures = [(1e5 ** torch.rand(shape)).to(device) for shape in shapes]
    optimizer = make(params, max_iter=(a_step := min(iterations, 20)), **options)

    def closure():
        with stand_in.counting(False), torch.no_grad():
            loss = 0
            for param, curvature in zip(params, curvatures, strict=True):
                param.grad = stand_in.OnDevice(curvature.host * param.host)
                loss = loss + (param.grad.host * param.host).sum() / 2
            return stand_in.OnDevice(loss)

    def run(count):
        start = optimizer.state[params[0]].get("n_iter", 0)
        for _ in range(-(-count // a_step)):
            optimizer.step(closure)
        return optimizer.state[params[0]]["n_iter"] - start

    run(warm_up)
    stand_in.Costs.launches.clear()
    stand_in.Costs.waits.clear()
    with stand_in.counting():
        done = run(iterations)
    assert done >= iterations / 2
    rates = stand_in.Costs.launches.total() / done, stand_in.Costs.waits.total() / done
    print(f"{len(shapes)} tensors, {options}: {rates[0]:.0f} launches, {rates[1]:.2f} waits")
    return rates


def test_the_device_sees_copies_from_the_host_and_refuses_mixing(device):
    x = torch.zeros(3, device=device)
    stand_in.Costs.waits.clear()
    with stand_in.counting():
        x[0] = 1.0
        assert x[[0, 1]].tolist() == [1, 0]
        torch.eye(2).to(x)
    assert stand_in.Costs.waits.total() == 4
    with pytest.raises(RuntimeError, match="same device"):
        x + torch.ones(3)
    assert costs([(50,)], device, make=torch.optim.LBFGS, line_search_fn="strong_wolfe")[1] > 20


@pytest.mark.parametrize(
    ("widths", "options"),
    [
        ([2, 20, 20, 20, 1], {}),
        ([2, *[20] * 12, 1], {"weight_decay": 0.01}),
        ([2, *[50] * 30, 1], {}),
        ([3, 40, 48, 33, 60, 52, 45, 64, 2], {}),
        ([2, *[128] * 5, 1], {"weight_decay": 0.01}),
        ([784, 256, 128, 10], {}),
    ],
    ids=str,
)
def test_a_perceptron_of_any_depth(widths, options, device):
    launches, waits = costs(perceptron(widths), device, **options)
    assert launches <= 150
    assert waits <= 4


def test_resnet_18(device):
    from torchvision.models import resnet18

    with torch.device("meta"):
        shapes = [param.shape for param in resnet18(num_classes=10).parameters()]
    assert costs(shapes, device, warm_up=10, iterations=10, history=2)[0] <= 350


@pytest.mark.parametrize("depth", [2, 30])
def test_bounds_add_two_waits_whatever_the_number_of_tensors(depth, device):
    shapes = perceptron([6] * (depth + 1))
    free, bounded = (
        costs(shapes, device, iterations=20, bounds=each)[1] for each in (None, (-50, 50))
    )
    assert bounded <= free + 2


@pytest.mark.parametrize("scaling", ["scalar", "diagonal"])
def test_nothing_grows_with_the_history(scaling, device):
    short, long = (costs([(300,)], device, history=m, scaling=scaling) for m in (3, 40))
    assert long[0] < 1.1 * short[0]
    assert long[1] < 3.5


@pytest.mark.parametrize("default", [False, True], ids=["cpu default", "device default"])
def test_structured_methods_keep_to_one_device(default, device):
    def energy(z):
        return (z[:, 1] - z[:, 0]).cosh() + (z[:, 0] - 1) ** 2

    elements, pattern = links(5), torch.ones(4).diag(1)
    x, twin = (nn.Parameter(torch.arange(5.0).to(device)) for _ in range(2))
    with torch.device(device if default else "cpu"):
        Partitioned([x], elements=elements.tolist()).minimize(energy)
        TrustRegion([twin], update="psb", pattern=pattern).minimize(
            lambda: energy(torch.stack([twin[:-1], twin[1:]], 1)).sum()
        )
    assert x.tolist() + twin.tolist() == pytest.approx([1] * 10, abs=1e-3)


def test_a_batch_costs_the_same_for_any_number_of_problems(device):
    totals = []
    for size in (3, 300):
        x = nn.Parameter(torch.ones(size, 5).to(device))
        curvatures = torch.logspace(0, 3, 5).to(device)
        stand_in.Costs.launches.clear()
        stand_in.Costs.waits.clear()
        with stand_in.counting():
            BatchedLBFGS([x], bounds=(-1, 2)).minimize(
                lambda x=x, c=curvatures: x.cosh() @ c, max_eval=8
            )
        totals.append((stand_in.Costs.launches.total(), stand_in.Costs.waits.total()))
    assert totals[0] == totals[1]
    assert totals[0][1] <= 4 * 8


@pytest.mark.parametrize("default", [False, True], ids=["cpu default", "device default"])
def test_collocation_adds_no_waits_between_revisions(default, device):
    def waits_by_iteration(closure):
        """Each call waits once for its loss, so leave that out."""
        totals = []
        with stand_in.counting():
            LBFGS(net.parameters(), scaling="scalar").minimize(
                closure,
                max_iter=45,
                callback=lambda result: totals.append(stand_in.Costs.waits.total() - result.n_eval),
            )
        return [after - before for before, after in pairwise(totals)]

    net, x = pinns.network(width=4), torch.rand(20, 1).double().to(device)
    for module in net[::2]:
        module.weight, module.bias = (nn.Parameter(p.to(device)) for p in module.parameters())
    with torch.device(device if default else "cpu"):
        plain = max(waits_by_iteration(lambda: (net(x) - (9 * x).sin()).square().mean()))
        closure = collocation(net, pinns.oscillator(net), points=8)
        waits = waits_by_iteration(closure)
        assert waits.pop(39) > plain  # the revision
        assert max(waits) <= plain
        assert GaussNewton(net.parameters()).minimize(closure, max_iter=3).n_iter == 3
        assert closure().device == x.device
        assert closure.report()["equation"].points >= 8


def regression_residuals(net, device):
    x = torch.randn(400, 2).double().to(device)
    return lambda: net(x) - (2 * x[:, :1]).sin()


def equation_residuals(net, device):
    inside, edge = (torch.rand(n, 2).double().to(device).requires_grad_() for n in (100, 60))
    return lambda: [pinns.poisson(net, 1)(inside), net(edge)[:30] - net(edge)[30:], net(edge[:20])]


@pytest.mark.parametrize("width", [8, 24])
@pytest.mark.parametrize("problem", [regression_residuals, equation_residuals])
def test_an_iteration_of_gauss_newton_waits_ten_times_at_most(problem, width, device):
    net = pinns.network(2, 1, width).to(device)
    optimizer, closure = GaussNewton(net.parameters()), problem(net, device)
    optimizer.minimize(closure, max_iter=1)
    stand_in.Costs.launches.clear()
    stand_in.Costs.waits.clear()
    with stand_in.counting():
        assert optimizer.minimize(closure, max_iter=12).n_iter == 12
    launches, waits = (
        each.total() / 12 for each in (stand_in.Costs.launches, stand_in.Costs.waits)
    )
    print(f"{problem.__name__}, width {width}: {launches:.0f} launches, {waits:.1f} waits")
    assert waits <= 10


@pytest.mark.parametrize(
    ("problem", "width"), [(regression_residuals, 8), (equation_residuals, 24)]
)
def test_bounds_keep_to_ten_waits_beside_the_reading_of_each_loss(problem, width, device):
    net = pinns.network(2, 1, width).to(device)
    optimizer, closure = GaussNewton(net.parameters(), bounds=(-3, 3)), problem(net, device)
    optimizer.minimize(closure, max_iter=1)
    stand_in.Costs.waits.clear()
    with stand_in.counting():
        result = optimizer.minimize(closure, max_iter=12)
    assert result.n_iter == 12
    assert stand_in.Costs.waits.total() - result.n_eval <= 10 * 12
