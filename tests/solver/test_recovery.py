"""How runs begin, get past rounding, and end, beside torch.optim.LBFGS where that can judge."""

import logging

import pytest
import torch
from sklearn.datasets import load_digits
from torch import nn
from torch.distributions import Gamma, Normal
from torch.nn import functional

from benchmarks.classic import endings
from tests.helpers import OPTIMIZERS, flat, through_a_file, train, variable
from torch_lbfgs import LBFGS, GaussNewton, Status

TORCH = torch.optim.LBFGS
WOLFE = {"line_search_fn": "strong_wolfe"}
DTYPES = [torch.float32, torch.float64]


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("name", ["logistic", "counts", "linear", "summed", "curve"])
def test_an_easy_fit_ends_cheaply_and_at_torchs_loss(name, dtype):
    theirs, ours = (
        [endings.fit(c, name, dtype, seed) for seed in range(3)] for c in (TORCH, LBFGS)
    )
    assert all(run.converged for run in ours)
    assert [run.loss for run in ours] == pytest.approx([run.loss for run in theirs], rel=1e-5)
    assert sum(run.calls for run in ours) <= 2 * sum(run.calls for run in theirs)


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("name", ["separable probe", "separable network", "separable binary"])
def test_a_loss_with_no_minimum_ends_about_when_torch_does(name, dtype):
    theirs, ours = (endings.fit(make, name, dtype, 0) for make in (TORCH, LBFGS))
    assert ours.converged
    assert ours.loss < 1e-6
    assert ours.calls <= 1.5 * theirs.calls


def test_a_tolerance_that_cross_entropy_cannot_reach_draws_no_warning():
    params, loss = endings.FITS["separable probe"](torch.float32)
    result = LBFGS(params, tolerance_grad=1e-20).minimize(loss)
    assert (result.status, result.converged) == (Status.PRECISION_LIMIT, False)


def test_the_floor_of_a_valley_is_not_taken_for_such_a_loss():
    x = variable([0.0, 0.0])
    GaussNewton([x]).minimize(lambda: torch.stack([x.sum() - 3, 1e-7 * (x[0] - x[1] - 1)]))
    assert x.tolist() == pytest.approx([2, 1], abs=1e-6)


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("unit", [1e-3, 1e-6])
def test_a_cheap_ending_does_not_miss_a_variable_in_small_units(unit, dtype):
    x = variable([0.0, 0.0], dtype)
    result = LBFGS([x]).minimize(lambda: 1 + (x[0] - 1) ** 2 + (unit * x[1] - 1) ** 2)
    assert result.loss == pytest.approx(1, abs=1e-5)


@pytest.mark.parametrize(("seed", "terms", "shift"), [(13, 8, 3), (23, 10, 3), (31, 10, 1)])
def test_a_cheap_ending_is_not_trusted_where_large_terms_cancel(seed, terms, shift):
    torch.manual_seed(seed)
    t, w = shift + torch.rand(80, dtype=torch.float64), variable(torch.zeros(terms))
    X, y = t[:, None] ** torch.arange(terms), (6 * t).sin() + 0.02 * torch.randn(80)
    result = LBFGS([w]).minimize(lambda: (X @ w - y).square().mean(), max_eval=1000)
    Q = torch.linalg.qr(X).Q
    assert result.loss < 1.01 * (Q @ (Q.T @ y) - y).square().mean()


def test_curvature_that_is_far_too_high_for_a_new_objective_is_dropped(caplog):
    A, b, x = torch.randn(60, 30).double(), torch.randn(60).double(), variable(torch.zeros(30))
    optimizer = LBFGS([x])
    first = optimizer.minimize(lambda: 1e6 * (A @ x - b).square().mean())
    with caplog.at_level(logging.INFO, "torch_lbfgs"):
        second = optimizer.minimize(lambda: (A @ x + b).square().mean())
    assert "curvature is forgotten" in caplog.text
    assert second.n_eval < 1.5 * first.n_eval


def test_a_survey_that_the_budget_cuts_short_claims_nothing():
    X = torch.randn(50, 12) + 300
    y, w = X @ torch.randn(12) + torch.randn(50), variable(torch.zeros(12), torch.float32)
    best = (X.double() @ torch.linalg.lstsq(X.double(), y.double()).solution - y).square().mean()
    optimizer = LBFGS([w], max_eval=6)
    for _ in range(60):
        optimizer.step(lambda: (X @ w - y).square().mean())
        assert not optimizer.result.converged or optimizer.result.loss < 1.01 * best


def test_weights_stay_moderate_over_separable_mini_batches():
    X, y = (torch.tensor(each) for each in load_digits(return_X_y=True))

    def held_out_loss(make):
        torch.manual_seed(1)
        seen, held_out = torch.randperm(len(y)).split(1280)
        head = nn.Linear(64, 10)
        optimizer = make(head.parameters(), **WOLFE)

        def loss(rows):
            return functional.cross_entropy(head(X[rows].float() / 16), y[rows])

        for rows in seen.repeat(2).split(128):
            train(optimizer, lambda rows=rows: loss(rows))
        return loss(held_out).item()

    assert held_out_loss(LBFGS) <= 5 * held_out_loss(TORCH)


def test_a_small_lr_does_not_overfit_noisy_mini_batches():
    def held_out_loss(make, seed):
        torch.manual_seed(seed)
        x = torch.randn(1500, 8)
        y = x[:, :1].sin() + x[:, 1:2] * x[:, 2:3] + 0.3 * torch.randn(1500, 1)
        net = nn.Sequential(nn.Linear(8, 48), nn.Tanh(), nn.Linear(48, 1))
        optimizer = make(net.parameters(), lr=0.02)
        for rows in torch.randint(1000, (40, 64)):
            train(optimizer, lambda rows=rows: functional.mse_loss(net(x[rows]), y[rows]))
        return functional.mse_loss(net(x[1000:]), y[1000:]).item()

    theirs, ours = (sorted(held_out_loss(c, s) for s in range(3))[1] for c in (TORCH, LBFGS))
    assert ours < 1.25 * theirs


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize(("family", "true"), [(Normal, [1, 0.5]), (Gamma, [0.6, 0.4])])
@pytest.mark.parametrize("lr", [1, 0.01])
def test_a_likelihood_in_raw_parameters_is_fitted(family, true, lr, seed):
    torch.manual_seed(seed)
    true = torch.tensor(true).double()
    data, p = family(*true).sample((500,)), variable(true * (1 + 0.03 * torch.randn(2)))

    def loss(values=p):
        return -family(*values, validate_args=True).log_prob(data).mean()

    train(LBFGS([p], lr=lr), loss, steps=3)
    assert torch.autograd.grad(loss(), p)[0].abs().max() < 1e-6


@pytest.mark.parametrize("centre", [0.5, 50])
@pytest.mark.parametrize("options", [{}, {"line_search_fn": None}], ids=str)
def test_a_good_guess_at_a_narrow_peak_is_kept(centre, options):
    t, p = centre + torch.linspace(-0.5, 0.5, 400).double(), variable([0.8, centre + 0.02, 0.01])

    def peak(height, place, width):
        return height * torch.exp(-(((t - place) / width) ** 2) / 2)

    train(LBFGS([p], **options), lambda: (peak(*p) - peak(1, centre, 0.01)).square().mean(), 5)
    assert p.abs().tolist() == pytest.approx([1, centre, 0.01], abs=1e-4)


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("offset", [0, -1])
def test_registration_does_not_jump_past_the_match(seed, offset):
    torch.manual_seed(seed)
    axis = torch.linspace(-1, 1, 32)
    pixels = torch.stack(torch.meshgrid(axis, axis, indexing="xy"), -1)
    spots, angle = torch.rand(4, 2) - 0.5, 6.28 * torch.rand(())

    def picture(shift):
        squares = (pixels[:, :, None] - spots - shift).square().sum(-1)
        return (-squares / 0.12**2).exp().sum(-1)[None, None]

    moving, fixed = picture(0), picture(0.2 * torch.stack([angle.cos(), angle.sin()]))
    affine = torch.eye(2, 3)[None].requires_grad_()

    def mismatch():
        grid = functional.affine_grid(affine, moving.shape, align_corners=True)
        return functional.mse_loss(functional.grid_sample(moving, grid, align_corners=True), fixed)

    start = mismatch().item()
    train(LBFGS([affine], **WOLFE), lambda: mismatch() + offset, steps=2)
    assert mismatch() < 0.02 * start


@pytest.mark.parametrize("make", OPTIMIZERS.values(), ids=OPTIMIZERS)
def test_an_error_that_persists_reaches_the_user(make):
    x, calls = variable([3.0, -1.0]), iter(range(10**6))

    def closure():
        if next(calls) > 2:
            raise ValueError("the data ran out")
        return x.cosh().sum()

    with pytest.raises(ValueError, match="ran out"):
        make([x]).minimize(closure)
    assert x.isfinite().all()


def test_with_nothing_to_recover_from_a_probe_raises_too():
    x = variable([1.0])

    def closure():
        if 0 < abs(x.item()) < 1e-6:  # only a probe of the minimum lands here
            raise ValueError("too near")
        return 1 + x.square().sum()

    x.data.fill_(2e-6)
    with pytest.raises(ValueError, match="too near"):
        LBFGS([x], recover=()).minimize(closure)


@pytest.mark.parametrize("penalty", [lambda w: w.abs().sum(), lambda w: w.diff().abs().sum()])
def test_a_stall_on_an_l1_penalty_is_not_blamed_on_rounding(penalty):
    x = torch.randn(100, 30)
    y, w = x[:, :10].sum(1) + 0.1 * torch.randn(100), torch.zeros(30, requires_grad=True)
    result = LBFGS([w]).minimize(lambda: functional.mse_loss(x @ w, y) + 0.05 * penalty(w))
    assert result.status is Status.NOT_SMOOTH


def test_float32_measures_its_rounding_goes_on_by_slopes_and_says_so(caplog):
    net, loss = endings.offset_fit(0)
    optimizer = LBFGS(net.parameters())
    with caplog.at_level(logging.INFO, "torch_lbfgs"):
        result = optimizer.minimize(loss, max_eval=1000)
    assert result.loss < 1.5e-7
    assert not result.converged
    assert "a search failed" in caplog.text
    assert "rounding scatters" in caplog.text

    twin, twin_loss = endings.offset_fit(0)
    twin.load_state_dict(net.state_dict())
    resumed = LBFGS(twin.parameters())
    resumed.load_state_dict(through_a_file(optimizer.state_dict()))
    optimizer.minimize(loss, max_eval=60)
    resumed.minimize(twin_loss, max_eval=60)
    assert torch.equal(flat(net.parameters()), flat(twin.parameters()))
