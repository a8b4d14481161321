"""A wrong answer is never called solved: it is right, or refused, or its estimate says so."""

import math

import pytest
import torch
from scipy.optimize import curve_fit
from torch import nn

from benchmarks import verdicts
from benchmarks.problems import verdicts as problems
from benchmarks.problems.verdicts import d
from tests.helpers import Traffic, flat
from tests.pinns import network, slope
from torch_lbfgs import LBFGS, Field, GaussNewton, Status, collocation

F32, F64 = torch.float32, torch.float64


def trained(case, calls, dtype=F64):
    u, k, terms = verdicts.build(case, 0, dtype)
    closure = collocation(u, terms, points=128)
    result = LBFGS([*u.parameters(), *[k] * case.has_unknowns]).minimize(closure, max_eval=calls)
    return u, k, closure, result


def test_float32_keeps_an_equation_whose_source_is_large():
    u, _, closure, _ = trained(problems.poisson(6), 300, F32)
    assert closure.report()["equation"].weight > 0
    assert verdicts.true_error(problems.poisson(6), u, F32) < 1e-2


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("relu", "no trained parameter changes it.*ReLU"),
        ("batch norm", "other points in their batch"),
        ("two materials", r"jumps, at the point \[0.5\]"),
        ("unix time", "Measure it from its start"),
    ],
)
def test_a_badly_stated_problem_is_refused_and_nothing_moves(name, message):
    u, _, terms = verdicts.build(problems.BADLY_STATED[name], 0, F32)
    before, closure = flat(u.parameters()), collocation(u, {"equation": terms["equation"]})
    with pytest.raises(ValueError, match=message):
        LBFGS(u.parameters()).step(closure)
    assert torch.equal(flat(u.parameters()), before)


def by_autograd(u, p):
    return torch.autograd.grad(u, p, torch.ones_like(u), create_graph=True)[0][:, :1]


def in_disk(count):
    radius, angle = (0.3 + 0.7 * torch.rand(count)), 1.5 * math.pi * torch.rand(count)
    return torch.stack([radius * angle.cos(), radius * angle.sin()], 1)


@pytest.mark.parametrize("region", [[(-1, 1), (-1, 1)], in_disk], ids=["box", "sampler"])
@pytest.mark.parametrize("derivative", [slope, by_autograd])
@pytest.mark.parametrize(
    ("factor", "jumps"),
    [
        (lambda x: 2 + (x + 0.51).sign(), True),
        (lambda x: 4 + (3 * x).floor(), True),
        (lambda x: torch.where(x > -0.4, 1.001, 1), True),
        (lambda x: 1 + x.abs(), False),
        (lambda x: torch.where(x > 0, 1 + x, 1 + x * x), False),
        (lambda x: 2 + (300 * x).tanh().clamp(min=-2), False),
    ],
)
def test_only_a_jump_under_a_derivative_is_refused(factor, jumps, derivative, region):
    net = network(2)
    outside = {"equation": (lambda p: factor(p[:, :1]) * derivative(net(p), p) - 1, region)}
    collocation(net, outside, points=256)()
    closure = collocation(
        net, {"equation": (lambda p: derivative(factor(p[:, :1]) * net(p), p) - 1, region)}
    )
    if jumps:
        with pytest.raises(ValueError, match="jumps"):
            closure()
    else:
        assert closure().isfinite()


def test_the_slope_of_relu_may_be_used_and_not_differentiated():
    net = nn.Sequential(nn.Linear(1, 16), nn.ReLU(), nn.Linear(16, 1)).double()
    assert collocation(net, {"first": (lambda x: d(net(x), x, 0) + net(x), [(0, 1)])})() > 0
    with pytest.raises(ValueError, match=r"jumps.*ReLU"):
        collocation(net, {"second": (lambda x: d(net(x), x, 0, 0) + net(x), [(0, 1)])})()


@pytest.mark.parametrize("term", [(lambda p: 1e9 * p, [(0, 1)]), lambda: torch.ones(3)])
def test_a_term_that_nothing_can_move_is_refused(term):
    net = network()
    with pytest.raises(ValueError, match="'stuck' is not met"):
        collocation(net, {"fit": (net, [(0, 1)]), "stuck": term})()


@pytest.mark.parametrize(
    ("name", "dtype"), [("dip", F32), ("dip", F64), ("viscous shock", F32), ("a missing end", F64)]
)
def test_what_the_terms_leave_free_makes_the_estimate_infinite(name, dtype):
    _, _, closure, result = trained((problems.SENSITIVE | problems.ILL_POSED)[name], 250, dtype)
    assert (closure.estimate_error(), result.converged) == (math.inf, False)
    assert "A condition may be missing" in str(closure.report())


def test_solved_terms_that_fix_no_solution_have_not_converged():
    line = nn.Linear(1, 1).double()
    closure = collocation(line, {"slope": (lambda p: slope(line(p), p) - 2, [(0, 1)])}, points=8)
    assert LBFGS(line.parameters()).minimize(closure).status is Status.NOT_SOLVED
    assert closure.report()["slope"].solved
    assert "may be missing" in closure.report().unbounded


def test_a_solution_that_is_zero_can_converge():
    line = nn.Linear(1, 1).double()
    terms = {"slope": (lambda p: slope(line(p), p), [(0, 1)]), "start": (line, [(0, 0)])}
    assert LBFGS(line.parameters()).minimize(collocation(line, terms, points=8)).converged


def test_a_hard_constraint_inside_the_model_leaves_nothing_free():
    class Pinned(nn.Sequential):
        def forward(self, x):
            return x * (1 - x) * super().forward(x)

    u, x = Pinned(*network()), torch.linspace(0, 1, 500, dtype=F64)[:, None]
    closure = collocation(u, {"load": (lambda x: d(u(x), x, 0, 0) + 6 * x, [(0, 1)])}, points=32)
    LBFGS(u.parameters()).minimize(closure, max_eval=40)
    error = ((u(x) - x + x**3).norm() / (x - x**3).norm()).item()
    assert closure.estimate_error() == pytest.approx(error, rel=0.2)


def test_a_residual_that_cannot_be_cancelled_counts():
    u, _, closure, _ = trained(case := problems.SENSITIVE["steep wall"], 500)
    assert closure.estimate_error() > verdicts.true_error(case, u, F64) / 2 > 0.01


def test_the_noise_of_five_sensors_counts_for_a_coefficient():
    _, k, closure, _ = trained(case := problems.WELL_POSED["five sensors"], 300)
    x = torch.linspace(0.2, 1, 5).double()

    def shape(_, m):
        return (float(m) * (1 - x)).cosh().numpy() / math.cosh(m)

    (m,), ((variance,),) = curve_fit(shape, None, case.exact(x).numpy(), [2], [0.01] * 5, True)
    ratio = closure.estimate_error(lambda p: k[0] + 0 * p) / (variance**0.5 / m)
    assert 1 / 5 < ratio < 5


def test_of_two_coefficients_only_the_ratio_is_known():
    _, k, closure, _ = trained(problems.fin(lambda k: k[0] / k[1], 20, 0), 300)
    assert closure.estimate_error(lambda p: k[0] + 0 * p) == math.inf
    assert closure.estimate_error(lambda p: k[0] / k[1] + 0 * p) < 1e-2


def decay(width):
    u = Field(network(width=width), [(0, 1)])
    return u, problems.WELL_POSED["decay"]._replace(box=[(0, 1)]).terms(u, None)


def test_the_estimate_takes_readings_in_bands():
    (u, terms), t = decay(8), torch.linspace(0, 1, 60_000, dtype=F64)[:, None]
    LBFGS(u.parameters()).minimize(collocation(u, terms, points=32), max_eval=60)
    closure = collocation(u, terms | {"data": lambda: u(t) - (-t).exp()})
    with Traffic() as traffic:
        assert closure.estimate_error() < 1e-2
    assert traffic.largest <= 4 * 8 * len(t)  # four layers' activations


def test_second_derivatives_grow_with_the_outputs_and_no_faster():
    p, totals = torch.rand(20, 2, dtype=F64, requires_grad=True), []
    for net in (network(2, 2, 32), network(2, 16, 32)):
        with Traffic() as traffic:
            d(net(p), p, 0, 0)
        totals.append(traffic.total)
    assert totals[1] < 8 * totals[0]


def test_the_order_of_the_terms_does_not_set_the_cost():
    totals = []
    for order in (list, reversed):
        u, terms = decay(64)
        (closure := collocation(u, dict(order(terms.items())), points=128)).adapt()
        with Traffic() as traffic:
            GaussNewton(u.parameters()).minimize(closure, max_iter=1)
        totals.append(traffic.total)
    assert totals[0] == pytest.approx(totals[1], rel=0.3)
