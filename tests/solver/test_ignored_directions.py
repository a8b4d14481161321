"""Directions that the loss ignores: a bias that cancels, and the scale of normalised weights."""

import pytest
import torch
from hypothesis import Phase, given, settings
from hypothesis import strategies as st
from torch import nn
from torch.nn import functional

from tests.helpers import OPTIMIZERS, flat, train, variable
from torch_lbfgs import LBFGS, BatchedLBFGS, GaussNewton

TORCH = torch.optim.LBFGS
WOLFE = {"line_search_fn": "strong_wolfe"}
DTYPES = [torch.float32, torch.float64]


def choice(score, x, z):
    chosen = z.view(-1, 5).argmax(1)
    return functional.cross_entropy(score(x).view(-1, 5), chosen)


def cox(score, x, z):
    risks = score(x[z.argsort()])[:, 0]
    return (risks.logcumsumexp(0) - risks).mean()


def ranking(score, x, z):
    gaps, wins = score(x).view(2, -1).diff(dim=0), z.view(2, -1).diff(dim=0) > 0
    return functional.binary_cross_entropy_with_logits(gaps, wins.to(gaps))


def centred(score, x, z):
    return (score(x)[:, 0] - z).var()


CONVEX = [choice, cox, ranking, centred]


def convex_fit(loss, dtype, seed):
    """Return a scorer whose bias cancels, its loss, and a list of the bias at each call."""
    torch.manual_seed(seed)
    x, score, seen = torch.randn(500, 8, dtype=dtype), nn.Linear(8, 1, dtype=dtype), []
    z = x[:, 0] + x[:, 1] / 2 + torch.randn(500)

    def closure():
        seen.append(score.bias.item())
        return loss(score, x, z)

    return score, closure, seen


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("loss", CONVEX)
def test_a_bias_that_cancels_stays_put_and_costs_at_most_twice_torchs_calls(loss, dtype):
    calls = {TORCH: 0, LBFGS: 0}
    for seed in range(6):
        for make in calls:
            score, closure, seen = convex_fit(loss, dtype, seed)
            train(optimizer := make(score.parameters(), max_iter=200, **WOLFE), closure)
            calls[make] += len(seen)
        assert optimizer.result.converged
        assert score.bias.item() == pytest.approx(seen[0], abs=1e-4)
    assert calls[LBFGS] <= 2 * calls[TORCH]


@pytest.mark.parametrize("make", OPTIMIZERS.values(), ids=OPTIMIZERS)
@settings(max_examples=4, phases=[Phase.generate])
@given(loss=st.sampled_from(CONVEX), dtype=st.sampled_from(DTYPES), seed=st.integers(0, 1000))
def test_no_optimizer_follows_a_slope_of_rounding(make, loss, dtype, seed):
    score, closure, seen = convex_fit(loss, dtype, seed)
    # No gradient meets this tolerance, so the run goes on to a stall and its Newton check.
    make(score.parameters(), tolerance_grad=1e-30).minimize(closure, max_eval=400)
    assert max(abs(bias - seen[0]) for bias in seen) < 1
    assert score.bias.item() == pytest.approx(seen[0], abs=0.02)


@pytest.mark.parametrize("dtype", DTYPES)
def test_gauss_newton_leaves_a_bias_that_cancels(dtype):
    x, score = torch.randn(200, 4, dtype=dtype), nn.Linear(4, 1, dtype=dtype)
    z, before = x[:, :1] + torch.randn(200, 1), score.bias.item()

    def residuals():
        errors = score(x) - z
        return errors - errors.mean()

    assert GaussNewton(score.parameters()).minimize(residuals).converged
    assert score.bias.item() == pytest.approx(before, abs=1e-3)


@pytest.mark.parametrize("dtype", DTYPES)
def test_each_problem_of_a_batch_leaves_a_bias_that_cancels(dtype):
    x = torch.randn(100, 60, 5, 3, dtype=dtype)
    chosen = (x[..., 0] + torch.randn(100, 60, 5)).argmax(2)
    weights, bias = variable(torch.zeros(100, 3), dtype), variable(torch.randn(100, 1, 1), dtype)
    before = bias.detach().clone()

    def closure():
        scores = (x * weights[:, None, None]).sum(3) + bias
        return functional.cross_entropy(scores.mT, chosen, reduction="none").mean(1)

    assert BatchedLBFGS([weights, bias]).minimize(closure, max_eval=300).converged.all()
    assert (bias - before).abs().max() < 0.02


def normalised(norm, dtype, seed):
    """The penalty spares the first layer, so the norm's epsilon favours ever larger weights."""
    torch.manual_seed(seed)
    x = torch.randn(300, 8, dtype=dtype)
    y = (x[:, :2] + 0.5 * x[:, 2:4] ** 2 + 0.7 * torch.randn(300, 2)).argmax(1)
    net = nn.Sequential(nn.Linear(8, 3), norm(3), nn.Tanh(), nn.Linear(3, 2)).to(dtype)

    def loss():
        penalty = sum(param.square().sum() for param in net[1:].parameters())
        return functional.cross_entropy(net(x), y) + 1e-2 * penalty

    return net, loss


@pytest.mark.parametrize("scaling", ["auto", "scalar"])
@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("norm", [nn.BatchNorm1d, nn.LayerNorm])
def test_weights_before_a_normalisation_keep_their_size_and_the_run_ends(norm, dtype, scaling):
    net, loss = normalised(norm, dtype, seed=3)
    result = LBFGS(net.parameters(), scaling=scaling).minimize(loss, max_eval=2000)
    assert result.n_eval < 1500
    assert flat(net.parameters()).abs().max() < 30


@pytest.mark.parametrize(("constant", "unit"), [(1e6, 1), (0, 1e-4)])
def test_weights_that_have_to_grow_still_do(constant, unit):
    x = torch.randn(100, 3, dtype=torch.float64)
    net = nn.Sequential(nn.Linear(3, 6), nn.Tanh(), nn.Linear(6, 1)).double()
    result = LBFGS(net.parameters()).minimize(
        lambda: constant + (net(unit * x) - 5 * x[:, :1].tanh()).square().mean(), max_eval=1200
    )
    assert result.loss - constant < 1e-3


@pytest.mark.parametrize(("seed", "terms", "shift"), [(2, 6, 3), (4, 8, 1), (5, 9, 3), (6, 10, 0)])
def test_a_valley_too_narrow_for_float32_is_not_taken_for_a_flat_direction(seed, terms, shift):
    torch.manual_seed(seed)
    t, w = shift + torch.rand(80), torch.zeros(terms, requires_grad=True)
    X, y = t[:, None] ** torch.arange(terms), (6 * t).sin() + 0.02 * torch.randn(80)
    result = LBFGS([w]).minimize(lambda: (X @ w - y).square().mean(), max_eval=1000)
    Q, y = torch.linalg.qr(X.double()).Q, y.double()
    assert not result.converged or result.loss < 1.01 * (Q @ (Q.T @ y) - y).square().mean()
