"""``minimize(validate=)``, against scores and weights that the tests record themselves."""

import copy
import math
from functools import partial

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch import nn
from torch.nn.functional import cross_entropy
from torch.testing import assert_close

from tests.helpers import OPTIMIZERS, flat, rosenbrock, through_a_file, variable
from torch_lbfgs import LBFGS, BatchedLBFGS, GaussNewton, Status, collocation, full_batch


class Fit:
    """A small regression that can overfit. It notes each score, with the model's state."""

    def __init__(self, noise=0.3, middle=nn.Identity, device="cpu", count=48):
        torch.manual_seed(0)
        layers = nn.Linear(2, 16), middle(), nn.Tanh(), nn.Linear(16, 1)
        self.model = nn.Sequential(*layers).to(device, torch.float64)
        x = torch.randn(count + 100, 2, dtype=torch.float64).clamp(-2, 2)
        y = x[:, :1].sin() * x[:, 1:] + noise * torch.randn_like(x[:, :1])
        self.train, self.held_out = torch.cat([x, y], 1).to(device).split([count, 100])
        self.seen = []

    def residuals(self, rows):
        return self.model(rows[:, :2]) - rows[:, 2:]

    def loss(self, rows=None):
        return self.residuals(self.train if rows is None else rows).square().mean()

    def closure(self, kind):
        if kind == "plain":
            return self.loss
        return full_batch(self.model, self.loss, self.train.split(8), subsample=kind == "sampled")

    def validate(self):
        mode = self.model.training
        self.model.eval()
        score = self.loss(self.held_out).item()
        self.model.train(mode)
        self.seen.append((score, copy.deepcopy(self.model.state_dict())))
        return score

    def assert_at_best(self, result):
        score, state = min(self.seen, key=lambda each: each[0])
        assert result.validation == score
        assert_close(self.model.state_dict(), state, rtol=0, atol=0)


KINDS = "plain", "chunks", "sampled"


class Centring(nn.Module):
    def __init__(self):
        super().__init__()
        self.register_buffer("mean", torch.zeros(16))
        self.register_buffer("scale", torch.ones(16))

    def forward(self, x):
        if not self.training:
            return (x - self.mean) * self.scale.clamp(0.99, 1.01)
        self.mean.lerp_(x.detach().mean(0), 0.5)
        self.scale.data *= 1.0001
        return x - x.mean(0)


@pytest.mark.parametrize("name", [*OPTIMIZERS, "gauss-newton"])
def test_every_optimizer_ends_by_itself_at_its_best_weights(name):
    fit = Fit()
    closure = fit.loss if name in OPTIMIZERS else partial(fit.residuals, fit.train)
    optimizer = OPTIMIZERS.get(name, GaussNewton)(fit.model.parameters())
    result = optimizer.minimize(closure, validate=fit.validate)
    fit.assert_at_best(result)
    assert result is optimizer.result
    assert (result.status, result.converged) == (Status.VALIDATION, False)
    assert 0 < result.best_iter < result.n_iter < 1000
    assert result.validation < fit.seen[0][0] / 2
    assert result.loss == pytest.approx(fit.loss().item())
    params = list(fit.model.parameters())
    assert_close([p.grad for p in params], list(torch.autograd.grad(fit.loss(), params)))


@pytest.mark.parametrize("middle", [partial(nn.BatchNorm1d, 16), Centring])
@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.filterwarnings("ignore:.*batch statistics")
def test_the_best_weights_come_with_their_buffers(kind, middle):
    fit = Fit(middle=middle)
    closure = fit.loss if kind == "plain" else None
    closure = closure or full_batch(
        fit.model, fit.loss, fit.train.split(8), size=len, subsample=kind == "sampled"
    )
    result = LBFGS(fit.model.parameters()).minimize(closure, validate=fit.validate)
    fit.assert_at_best(result)
    assert result.best_iter
    assert fit.model.training


@pytest.mark.parametrize("kind", ["plain", "chunks"])
def test_a_start_that_is_best_is_left_as_it_was_given(kind):
    fit, calls = Fit(middle=partial(nn.BatchNorm1d, 16)), torch.zeros(())
    before, start = copy.deepcopy(fit.model.state_dict()), flat(fit.model.parameters())

    def counted(rows=None):
        calls.add_(1)
        return fit.loss(rows)

    def validate():  # in train mode, unless the optimizer knows the model
        return 0 * fit.loss(fit.held_out) + (flat(fit.model.parameters()) - start).norm()

    closure = counted if kind == "plain" else full_batch(fit.model, counted, [fit.train], size=len)
    result = LBFGS(fit.model.parameters()).minimize(closure, validate=validate)
    assert_close(fit.model.state_dict(), before, rtol=0, atol=0)
    assert "starting weights" in result.message
    assert calls == result.n_eval


def test_a_known_model_is_scored_in_eval_mode_and_without_autograd():
    fit, modes = Fit(middle=nn.Dropout), set()
    fit.model[0].eval()

    def validate():
        modes.add((fit.model[1].training, torch.is_grad_enabled()))
        return fit.loss(fit.held_out)

    optimizer = LBFGS(fit.model.parameters(), freeze_random=True)
    optimizer.minimize(fit.closure("sampled"), validate=validate, max_eval=12)
    assert modes == {(False, False)}
    assert [each.training for each in fit.model] == [False, True, True, True]


def test_a_score_may_take_derivatives_as_that_of_an_equation_does():
    net, t = Fit().model[:], torch.rand(50, 2).double()

    def equation(p):
        return torch.autograd.grad(net(p).sum(), p, create_graph=True)[0] - p.cos()

    def validate():
        return equation(t.clone().requires_grad_()).square().mean()

    closure = collocation(net, {"slope": (equation, [(0, 1), (0, 1)])}, points=32)
    result = LBFGS(net.parameters()).minimize(closure, validate=validate, max_eval=100)
    assert result.validation == validate().item() < 1e-4
    assert result.n_eval <= 100


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("where", ["closure", "validate", "callback"])
def test_ctrl_c_leaves_the_best_weights_and_the_run_can_go_on(kind, where):
    fit, turns = Fit(), iter(range(10**6))
    last = {"closure": 20 if kind == "plain" else 60, "validate": 12, "callback": 4}[where]

    def at(place, work):
        def interrupted(*args):
            if place == where and next(turns) == last:
                raise KeyboardInterrupt
            return work(*args)

        return interrupted

    loss, optimizer = fit.loss, LBFGS(fit.model.parameters())
    validate = partial(Fit.validate, plain := copy.copy(fit))
    fit.loss = at("closure", loss)
    with pytest.raises(KeyboardInterrupt):
        optimizer.minimize(
            fit.closure(kind),
            validate=at("validate", validate),
            callback=at("callback", lambda _: None),
        )
    plain.assert_at_best(optimizer.result)
    plain.assert_at_best(optimizer.minimize(fit.closure(kind), validate=validate))


@given(st.sampled_from(KINDS), st.integers(1, 30), st.sampled_from(["max_eval", "max_iter"]))
def test_any_budget_is_kept_and_ends_at_the_best(kind, budget, name):
    fit, budget = Fit(), budget if name == "max_eval" else budget // 6
    optimizer = LBFGS(fit.model.parameters())
    result = optimizer.minimize(fit.closure(kind), validate=fit.validate, **{name: budget})
    fit.assert_at_best(result)
    assert (result.n_eval if name == "max_eval" else result.n_iter) <= budget
    assert result.loss == pytest.approx(fit.loss().item())


@pytest.mark.parametrize(
    ("kind", "at"), [("plain", 5), ("plain", 18), ("sampled", 1), ("sampled", 2)]
)
def test_a_checkpoint_from_a_callback_resumes_the_same_run(kind, at, device):
    fit, saved = Fit(device=device), []
    optimizer = LBFGS(fit.model.parameters())

    def save(result):
        if result.n_iter == at and not saved:
            saved.extend(map(through_a_file, (fit.model.state_dict(), optimizer.state_dict())))

    whole = optimizer.minimize(fit.closure(kind), validate=fit.validate, callback=save)
    again = Fit(device=device)
    again.model.load_state_dict(saved[0])
    (optimizer := LBFGS(again.model.parameters())).load_state_dict(saved[1])
    resumed = optimizer.minimize(again.closure(kind), validate=again.validate)
    assert (resumed.validation, resumed.n_iter) == (whole.validation, whole.n_iter - at)
    assert_close(again.model.state_dict(), fit.model.state_dict(), rtol=0, atol=0)


@pytest.mark.parametrize("kind", KINDS)
def test_a_callback_sees_the_best_score_and_may_stop_the_run(kind, capsys):
    fit = Fit()

    def callback(result):
        assert result.validation == min(score for score, _ in fit.seen)
        return result.n_eval > 6

    optimizer = LBFGS(fit.model.parameters())
    result = optimizer.minimize(
        fit.closure(kind), validate=fit.validate, callback=callback, progress=True
    )
    fit.assert_at_best(result)
    assert result.status is Status.CALLBACK
    assert f"validation={result.validation:.4g}" in capsys.readouterr().err


def test_weights_that_a_callback_rejects_are_never_the_best():
    x = variable([0.0, 0.0])

    def clamp(_):
        x.data.clamp_(max=0.5)

    result = LBFGS([x]).minimize(
        lambda: (x - 1).square().sum(), validate=lambda: (x - 1).norm(), callback=clamp
    )
    assert x.tolist() == [0.5, 0.5]
    assert result.validation == pytest.approx(0.5**0.5)


def test_a_run_that_converges_at_its_best_says_so():
    x = variable([-1.2, 1.0])
    result = LBFGS([x]).minimize(lambda: rosenbrock(x), validate=lambda: rosenbrock(x))
    assert result.converged
    assert result.validation < 1e-20


@pytest.mark.parametrize(
    ("kind", "offset"), [("plain", 0), ("plain", 1e4), ("plain", -1e4), ("sampled", 1e4)]
)
def test_clean_labels_keep_their_gain(kind, offset):
    plain, fit = Fit(noise=0, count=200), Fit(noise=0, count=200)
    LBFGS(plain.model.parameters()).minimize(plain.closure(kind), max_eval=80)
    optimizer = LBFGS(fit.model.parameters())
    optimizer.minimize(fit.closure(kind), validate=lambda: fit.validate() + offset, max_eval=100)
    assert fit.validate() < 2 * plain.validate()


def test_restarts_beat_the_best_iterate_of_full_batches():
    x = torch.randn(2400, 100)
    y, losses = (x[:, :4] + torch.randn(2400, 4)).argmax(1), []
    for subsample in (False, True):
        torch.manual_seed(0)
        model = nn.Sequential(nn.Linear(100, 32), nn.ReLU(), nn.Linear(32, 4))

        def loss(rows, model=model):
            return cross_entropy(model(x[rows]), y[rows])

        closure = full_batch(model, loss, torch.arange(400).split(20), subsample=subsample)
        result = LBFGS(model.parameters()).minimize(closure, validate=lambda: loss(slice(400, 800)))
        losses.append(loss(slice(800, None)).item())
    assert losses[1] < losses[0]
    assert result.n_eval < 40


@pytest.mark.parametrize("seed", [1, 2, 3])
def test_a_loss_that_rises_in_a_straight_line_is_not_taken_for_a_wide_parabola(seed):
    torch.manual_seed(seed)
    x = torch.randn(320, 32)
    model = nn.Sequential(nn.Linear(32, 128), nn.LayerNorm(128), nn.Linear(128, 10))
    with torch.no_grad():
        model[0].weight.mul_(60), model[1].weight.mul_(2), model[1].bias.add_(2)

    def loss(rows):
        return cross_entropy(model(rows), rows[:, :10].argmax(1))

    closure = full_batch(model, loss, x.split(32), subsample=True)
    result = LBFGS(model.parameters()).minimize(closure, validate=lambda: loss(x), max_eval=5)
    assert result.loss < 1


def test_restarts_respect_bounds_and_leave_unused_weights_alone():
    fit, unused = Fit(), nn.Parameter(torch.ones(2, 2).double())
    groups = [{"params": fit.model[0].parameters()}, {"params": fit.model[3].parameters()}]
    groups[1]["bounds"] = 0.01, None
    optimizer = LBFGS([*groups, {"params": [unused]}])
    fit.assert_at_best(optimizer.minimize(fit.closure("sampled"), validate=fit.validate))
    assert min(state["3.weight"].min() for _, state in fit.seen) >= 0.01
    assert (unused == 1).all()


def test_nan_is_never_the_best_and_is_refused_if_there_is_nothing_else():
    fit, turns = Fit(), iter(range(10**6))
    optimizer = LBFGS(fit.model.parameters())
    result = optimizer.minimize(
        fit.loss, validate=lambda: fit.validate() if next(turns) % 2 else math.nan
    )
    fit.assert_at_best(result)
    with pytest.raises(ValueError, match="only returned NaN"):
        optimizer.minimize(fit.loss, validate=lambda: math.nan)
    fit.assert_at_best(result)


@pytest.mark.parametrize("score", [None, "0.5", True, 1j, (1.0, 2.0), torch.ones(2), np.ones(2)])
def test_a_score_that_is_no_number_is_refused_before_anything_moves(score):
    x = variable([-1.2, 1.0])
    with pytest.raises(TypeError, match="one real number"):
        LBFGS([x]).minimize(lambda: rosenbrock(x), validate=lambda: score)
    assert x.tolist() == [-1.2, 1.0]


def test_validate_must_be_a_function_and_for_a_single_problem():
    x = variable([[1.0], [2.0]])
    with pytest.raises(TypeError, match="function of no arguments"):
        LBFGS([x]).minimize(lambda: x.square().sum(), validate=x.sum())
    with pytest.raises(ValueError, match="does not take validate"):
        BatchedLBFGS([x]).minimize(lambda: x.square().sum(1), validate=lambda: 0)
