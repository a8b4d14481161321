"""Everyday curve fits, by each class that can do them, against SciPy and closed forms."""

import warnings
from itertools import product

import numpy as np
import pytest
import torch
from scipy.optimize import curve_fit, least_squares, lsq_linear
from torch import nn
from torch.testing import assert_close

from benchmarks import curve_fits
from tests.helpers import through_a_file, variable
from torch_lbfgs import LBFGS, BatchedLBFGS, GaussNewton, Status

CLASSES = [GaussNewton, LBFGS, BatchedLBFGS]
DTYPES = [torch.float32, torch.float64]
T = torch.linspace(0, 10, 50, dtype=torch.float64)


def exact(values):
    return torch.as_tensor(values, dtype=torch.float64)


def noise(*shape):
    return exact(np.random.default_rng(0).standard_normal(shape))


def decay(p):
    return p[0] * (-p[1] * T.to(p)).exp() + p[2]


DECAY_DATA = decay(exact([5, 0.5, 1])) + 0.02 * noise(50)


def scipy_loss(residuals, start, **options):
    found = least_squares(lambda x: residuals(exact(x)).flatten().numpy(), start, **options)
    return np.mean(found.fun**2)


def fit(make, residuals, start, dtype=torch.float64, bounds=None, **budget):
    """Return the loss, whether it is called converged, and the parameters."""
    p = variable([start], dtype)
    optimizer = make([p], bounds=bounds and tuple(map(exact, bounds)))
    if make is GaussNewton:
        result = optimizer.minimize(lambda: residuals(p[0]), **budget)
    else:
        result = optimizer.minimize(lambda: residuals(p[0]).square().mean()[None], **budget)
    return float(result.loss), bool(result.converged), p.detach()[0]


@pytest.mark.parametrize("start", ["good", "rough, in bounds"])
def test_random_fits_in_any_units_agree_with_scipy_and_with_each_other(start):
    totals = curve_fits.tally(count=1, seed=0, starts=[start])
    for solver in ("GaussNewton", "LBFGS", "BatchedLBFGS"):
        assert totals[solver, "false"] == 0
        assert totals[solver, "solved"] >= max(totals["SciPy", "solved"], 18)
    assert totals["BatchedLBFGS", "shared"] == totals["LBFGS", "solved"]


@pytest.mark.parametrize("offset", [[], [0.0]], ids=["plain", "with an offset from 0"])
@pytest.mark.parametrize(("dtype", "floor"), [(torch.float32, 1e-4), (torch.float64, 1e-6)])
def test_a_batch_of_decay_times_in_seconds_stays_off_the_floor(dtype, floor, offset):
    def signal(p):
        return p[:, :1] * (-0.01 * torch.arange(1, 13) / p[:, 1:2]).exp() + p[:, 2:].sum(1, True)

    truth = exact(list(product([150, 400, 800], [0.03, 0.08, 0.15])))
    data, p = signal(truth) + 3 * noise(9, 12), variable([[1000, 0.1, *offset]] * 9, dtype)
    lower, upper = exact([0, floor, *offset]), exact([1e5, 5, 1e3][: p.shape[1]])
    result = BatchedLBFGS([p], bounds=(lower, upper)).minimize(
        lambda rows: (signal(p[rows]) - data[rows].to(dtype)).square().mean(1), max_eval=400
    )
    assert (result.loss < (signal(truth) - data).square().mean(1)).all()


@pytest.mark.parametrize("make", CLASSES)
def test_a_saddle_in_a_corner_is_left(make):
    """With all the signal in one of two equal pools, neither the share nor the other rate pulls."""
    b = exact([0, 10, 20, 40, 80, 110, 140, 170, 200, 300, 400, 500, 600, 800, 1000])

    def pools(p):
        return p[0] * (p[1] * (-b * p[2]).exp() + (1 - p[1]) * (-b * p[3]).exp())

    data = pools(exact([1900, 0.28, 0.03, 1.9e-3])) + 15 * noise(15)
    bounds = [0, 0, 0.003, 0], [1e4, 1, 0.3, 0.003]
    loss, converged, _ = fit(
        make, lambda p: pools(p) - data, [1700, 1, 0.003, 0.003], bounds=bounds
    )
    assert converged
    assert loss < 15**2


@pytest.mark.parametrize("make", CLASSES)
def test_a_saturated_rate_comes_off_its_plateau(make):
    data = 5 * -torch.expm1(-T / 2) + 0.02 * noise(50)
    loss, converged, _ = fit(make, lambda p: p[0] * -torch.expm1(-p[1] * T) - data, [4, 300])
    assert converged
    assert loss < 1e-3


@pytest.mark.parametrize("make", CLASSES)
def test_a_frequency_that_has_crept_just_above_zero_is_still_led_away(make):
    def wave(p):
        return p[0] * (p[1] * T / 10).cos()

    data, bounds = wave(exact([2, 2.5])) + 0.02 * noise(50), ([0, 0], [9, 5])
    loss, converged, _ = fit(make, lambda p: wave(p) - data, [1, 1e-40], bounds=bounds)
    assert converged
    assert loss < 1e-3


@pytest.mark.parametrize("size", [1e3, 1e5, 1e9])
def test_gauss_newton_finds_large_heights_from_ones(size):
    loss, converged, _ = fit(GaussNewton, lambda p: decay(p) - size * DECAY_DATA, [1, 1, 1])
    assert converged
    assert loss / size**2 == pytest.approx(scipy_loss(lambda p: decay(p) - DECAY_DATA, [1, 1, 1]))


@pytest.mark.parametrize("start", [[-1, -0.1, 1], [-5, -0.02, 9]])
def test_gauss_newton_does_not_call_a_runaway_converged(start):
    _, converged, p = fit(GaussNewton, lambda p: decay(p) - DECAY_DATA, start, max_iter=500)
    assert p[0] < -1e6
    assert not converged


def test_terms_that_rightly_cancel_are_not_doubted():
    years = torch.linspace(1990, 2020, 40, dtype=torch.float64)
    X, y = years[:, None] ** torch.arange(4), (years / 9).sin()
    Q = torch.linalg.qr((years[:, None] - 2005) ** torch.arange(4)).Q
    loss, converged, _ = fit(GaussNewton, lambda p: X @ p - y, [0, 0, 0, 0])
    assert converged
    assert loss == pytest.approx((y - Q @ (Q.T @ y)).square().mean().item(), rel=1e-5)


@pytest.mark.parametrize("make", CLASSES)
def test_a_parameter_that_is_cut_from_the_graph_is_not_converged(make):
    def residuals(p):
        return decay(torch.stack([p[0], p[1].detach(), p[2]])) - DECAY_DATA

    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        assert not fit(make, residuals, [1, 1, 1])[1]
    assert any("torch.tensor" in str(each.message) for each in caught) == (make is not BatchedLBFGS)


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("make", CLASSES)
def test_a_parameter_that_has_no_effect_does_no_harm(make, dtype):
    loss, converged, p = fit(make, lambda p: decay(p) - DECAY_DATA.to(p), [1, 1, 1, 7], dtype)
    assert loss == pytest.approx(scipy_loss(lambda p: decay(p) - DECAY_DATA, [1, 1, 1]), rel=1e-3)
    assert (converged, p[3]) == (True, 7)


@pytest.mark.parametrize("make", CLASSES)
def test_a_pair_of_bounds_for_each_variable_is_not_misread_in_silence(make):
    p = variable(torch.ones(4, 2))
    for pairs in ([(0, 1), (2, 3)], ((0, 1), (2, 3))):
        with pytest.warns(RuntimeWarning, match=r"read as \(lower, upper\)"):
            make([p], bounds=pairs)
    with pytest.raises(ValueError, match="no pair for each variable"):
        make([p], bounds=[(0, 1)] * 3)
    make([p], bounds=([0, 1], [2, 3]))


@pytest.mark.parametrize("budget", [{"max_iter": 30}, {"max_eval": 9}, {"max_eval": 14}, {}])
@pytest.mark.parametrize("make", [GaussNewton, LBFGS])
def test_a_run_goes_on_from_where_a_callback_puts_the_parameters(make, budget):
    p, seen = variable([1.0, 1, 1]), []

    def closure():
        r = decay(p) - DECAY_DATA
        return r if make is GaussNewton else r.square().mean()

    def clamp(result):
        p.data.clamp_(0, 1.1)
        seen.append(result.n_iter)

    result = make([p]).minimize(closure, callback=clamp, **budget)
    assert result.loss == pytest.approx((decay(p) - DECAY_DATA).square().mean().item())
    assert p.max() == 1.1
    assert seen == list(range(1, result.n_iter + 1))
    assert result.n_eval <= budget.get("max_eval", 3000)
    assert not result.converged


def test_a_float32_batch_of_large_signals_does_not_creep():
    def signal(p):
        return p[:, :1] * (-10 * torch.arange(1, 13) / p[:, 1:]).exp()

    truth = torch.cartesian_prod(torch.linspace(6e5, 2e6, 15), torch.linspace(60, 130, 15))
    data, p = signal(truth) + 1e4 * noise(225, 12).float(), torch.tensor([[1e5, 50]] * 225)
    optimizer = BatchedLBFGS([p.requires_grad_()])
    result = optimizer.minimize(lambda: (signal(p) - data).square().mean(1), max_eval=150)
    assert result.converged.all()
    assert (result.loss < (signal(truth) - data).square().mean(1)).all()


def test_an_arm_that_reaches_its_target_has_converged():
    def tip(angles):
        return torch.polar(torch.ones_like(angles), angles.cumsum(1)).sum(1)

    targets, q = tip(3 * torch.rand(400, 5).double() - 1.5), variable(torch.zeros(400, 5))
    result = BatchedLBFGS([q], bounds=(-1.5, 1.5)).minimize(
        lambda rows: torch.view_as_real(tip(q[rows]) - targets[rows]).square().sum(1), max_eval=300
    )
    assert (reached := result.loss < 1e-26).sum() > 300
    assert result.converged[reached].all()


def test_a_batch_ends_soon_after_a_tolerance_would():
    centres = torch.rand(30, 6).double()

    def calls(**tolerance):
        x = variable(centres + 0.5)
        optimizer = BatchedLBFGS([x], **tolerance)
        result = optimizer.minimize(lambda: (x - centres).cosh() @ torch.arange(1.0, 7).double())
        assert result.converged.all()
        return result.n_eval

    assert calls() <= calls(tolerance_grad=1e-7) + 3


def test_gauss_newton_solves_brown_and_dennis_whose_residuals_stay_large():
    t = torch.arange(1, 21).double() / 5

    def residuals(p):
        return (p[0] + t * p[1] - t.exp()) ** 2 + (p[2] + p[3] * t.sin() - t.cos()) ** 2

    loss, converged, _ = fit(GaussNewton, residuals, [25, 5, -5, -1], max_iter=100)
    assert (20 * loss, converged) == (pytest.approx(85822.2), True)


def test_ridge_regression_with_fewer_rows_than_columns():
    A, y = noise(5, 12) * torch.logspace(-2, 2, 12).double(), exact([1, -1, 2, 0, 1])
    hessian, p = 0.4 * A.T @ A + 0.1 * torch.eye(12).double(), variable(torch.zeros(12))
    optimizer = GaussNewton([p], weight_decay=0.1)
    assert optimizer.minimize(lambda: A @ p - y, max_iter=100).converged
    assert_close(p, torch.linalg.solve(hessian, 0.4 * A.T @ y))
    assert_close(optimizer.inverse_hessian() @ hessian, torch.eye(12).double())


@pytest.mark.parametrize("rows", [6, 30])
@pytest.mark.parametrize("seed", range(4))
def test_gauss_newton_within_bounds_agrees_with_scipy_and_never_leaves_them(seed, rows, device):
    torch.manual_seed(seed)
    A, y, p = torch.randn(rows, 10).double(), 3 * torch.randn(rows).double(), variable([2.0] * 10)

    def residuals():
        assert ((p >= -0.1) & (p <= 0.2)).all()
        return A.to(p) @ p - y.to(p)

    result = GaussNewton([{"params": [p], "bounds": (-0.1, 0.2)}]).minimize(residuals, max_iter=40)
    assert result.converged
    assert p.tolist() == pytest.approx(lsq_linear(A, y, (-0.1, 0.2), "bvls").x, abs=1e-6)


def test_a_bounded_coefficient_passes_from_lbfgs_to_gauss_newton_and_through_a_checkpoint():
    net = nn.Sequential(nn.Linear(1, 12), nn.Tanh(), nn.Linear(12, 1)).double()
    k, x = variable(0.5), T[:, None] / 10

    def groups():
        return [{"params": net.parameters()}, {"params": [k], "bounds": (0, 1)}]

    def residuals():
        return [net(x) - k * x.sin(), (k - 2)[None]]

    LBFGS(groups()).minimize(lambda: sum(r.square().mean() for r in residuals()), max_iter=10)
    optimizer = GaussNewton([{"params": net.parameters()}, {"params": [k]}])
    optimizer.load_state_dict(through_a_file(GaussNewton(groups()).state_dict()))
    assert optimizer.minimize(residuals, max_iter=30).loss == pytest.approx(1, abs=1e-7)
    assert k == 1


def test_standard_errors_are_those_of_curve_fit():
    p = variable([1.0, 1, 1, 7])
    optimizer = GaussNewton([p])
    with pytest.raises(RuntimeError, match=r"inverse_hessian\(closure\)"):
        optimizer.inverse_hessian()
    result = optimizer.minimize(closure := lambda: decay(p) - DECAY_DATA)
    _, covariance = curve_fit(lambda t, *p: decay(exact(p)).numpy(), T, DECAY_DATA, [1, 1, 1])
    for H in (optimizer.inverse_hessian(), GaussNewton([p]).inverse_hessian(closure)):
        ours = 2 * result.loss / (50 - 3) * (H @ torch.eye(4))
        assert_close(ours[:3, :3], exact(covariance), rtol=1e-4, atol=0)
        assert ours[3, 3] > 1e15  # the data say nothing of it


def test_gauss_newton_follows_lbfgs_on_a_compiled_network():
    net, x = nn.Sequential(nn.Linear(2, 20), nn.Tanh(), nn.Linear(20, 1)), torch.randn(30, 2)
    compiled = torch.compile(net, backend="aot_eager")
    first = LBFGS(net.parameters()).minimize(lambda: (compiled(x) - 1).square().mean(), max_iter=2)
    result = GaussNewton(net.parameters()).minimize(lambda: compiled(x) - 1, max_iter=4)
    assert (result.status, result.loss < first.loss / 10) == (Status.MAX_ITER, True)


def test_a_table_of_coefficients_is_not_taken_for_a_network():
    x = torch.linspace(400e-9, 700e-9, 300, dtype=torch.float64)

    def peaks(p):
        height, centre, width = p.view(2, 3).split(1, 1)
        return (height * (-(((x - centre) / width) ** 2) / 2).exp()).sum(0)

    data = peaks(exact([5e3, 480e-9, 15e-9, 3e3, 600e-9, 20e-9])) + 20 * noise(300)
    table = variable([[4e3, 470e-9, 20e-9], [2e3, 610e-9, 15e-9]])
    vector = variable(table.detach().flatten())
    for p in (table, vector):
        assert GaussNewton([p]).minimize(lambda p=p: peaks(p) - data, max_iter=20).converged
    assert_close(table.flatten(), vector)
