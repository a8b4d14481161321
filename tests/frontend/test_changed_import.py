"""Ordinary scripts written for torch.optim.LBFGS, with only the import changed."""

import copy
import math

import pytest
import torch
from sklearn.datasets import load_digits
from torch import nn
from torch.nn.functional import cross_entropy, mse_loss

from benchmarks import differential
from benchmarks.problems.script_problems import Kept
from tests.helpers import OPTIMIZERS, regression, solver_values, train, variable
from torch_lbfgs import LBFGS, Status


@pytest.mark.parametrize("seed", range(35))
def test_a_random_script_is_no_worse_than_under_torch(seed):
    verdict, theirs, ours = differential.compare(differential.draw(seed))
    # Our first trial is the shorter, which shows if torch makes only a few calls in all.
    assert verdict not in differential.WORSE or (verdict == "higher" and theirs.calls <= 3), ours


@pytest.mark.parametrize("seed", [*range(10, 18), 20, 21, 23, 24, 26, 27, 39, 63, 101])
def test_a_random_model_is_not_harmed(seed):
    verdict, theirs, ours = differential.compare(differential.draw_model(seed))
    assert verdict not in ("raises", "harmed", "warns"), (theirs, ours)


@pytest.mark.parametrize(
    ("ours", "verdict"),
    [
        (Kept(1, 1.9, 99, 1), None),
        (Kept(1, 3, 1, 1), "harmed"),
        (Kept(1, math.nan, 1, 1), "harmed"),
        (Kept(0.9999, 1, 101, 1), "harmed"),
        (Kept(0.9, 3, 101, 1), "overfits"),
    ],
)
def test_only_a_better_fit_excuses_a_worse_model(ours, verdict):
    assert differential.judge_kept(ours, Kept(1, 1, 1, 1)) == verdict


@pytest.mark.parametrize(
    "options",
    [
        {"tolerance_grad": -1, "tolerance_change": -1},
        {"tolerance_grad": -math.inf},
        {"max_eval": math.inf},
        {"max_eval": 12.5},
        {"max_iter": math.inf, "max_eval": 100},
        {"history_size": 100_000},
    ],
    ids=str,
)
def test_torchs_odd_arguments_work(options):
    x = variable(torch.zeros(20))
    LBFGS([x], **options).step(lambda: (x - 1).square().sum())
    assert x.tolist() == pytest.approx([1] * 20)


def test_a_budget_that_allows_no_move_says_so():
    x = variable([0.0])
    with pytest.warns(RuntimeWarning, match="never move"):
        LBFGS([x], max_eval=1).step(lambda: (x - 1).square().sum())


def test_lazy_modules_empty_groups_and_a_missing_closure():
    model, X = nn.LazyLinear(1), torch.randn(20, 3)
    optimizer = LBFGS([{"params": []}, {"params": model.parameters()}])
    optimizer.step(lambda: (model(X) - 1).square().mean())
    assert optimizer.result.loss < 1e-6
    assert LBFGS([{"params": []}]).step(lambda: 1.0) == 1.0
    with pytest.raises(TypeError, match="needs a closure"):
        optimizer.step()


def test_a_constant_closure_with_gradients_set_beforehand():
    x = variable([1.0, 2.0])
    x.grad, optimizer = torch.zeros_like(x), LBFGS([x])
    optimizer.step(lambda: torch.tensor([1.0]))
    assert copy.deepcopy(optimizer).param_groups[0]["params"][0].tolist() == [1, 2]


@pytest.mark.parametrize(("n", "given", "kept"), [(50, None, 100), (50, 7, 7), (300_000, None, 10)])
def test_the_default_history_is_long_where_that_is_cheap(n, given, kept):
    optimizer = LBFGS([variable(torch.zeros(n))], history=given)
    assert len(solver_values(optimizer.state_dict())["whole"]["model.history.S"]) == kept


def test_a_history_takes_memory_as_it_fills_and_loses_nothing():
    """The iterates on a quadratic would not show a lost pair, but H does."""
    ends = []
    for history in (10**6, 81, 79):
        x, curvatures = variable(torch.ones(40_000)), torch.logspace(0, 4, 40_000).double()
        optimizer = LBFGS([x], history=history, scaling="scalar")
        optimizer.minimize(lambda x=x, c=curvatures: c @ x**2, max_iter=80)
        assert len(optimizer._run_state.solver.model.history.S) <= 160
        ends.append(optimizer.inverse_hessian()(curvatures.sin()))
    whole, one_lost = (float((end - ends[0]).abs().max()) for end in ends[1:])
    assert whole < 1e-3 * one_lost


def test_a_subclass_that_edits_the_gradient_is_obeyed_and_other_overrides_are_refused():
    class FixesAnAtom(LBFGS):
        def _gather_flat_grad(self):
            return super()._gather_flat_grad() * (torch.arange(self._numel()) >= 3)

    class Clamps(LBFGS):
        def _add_grad(self, step_size, update):
            super()._add_grad(step_size, update.clamp(-1, 1))

    x = variable([[0.0, 0, 0], [1.5, 0, 0]])
    FixesAnAtom([x]).step(lambda: (torch.pdist(x) - 1).square().sum())
    assert x.flatten().tolist() == pytest.approx([0, 0, 0, 1, 0, 0])
    with pytest.raises(TypeError, match=r"overrides _add_grad.*bounds="):
        Clamps([x]).step(x.sum)


def scale_likelihood(x):
    """Raises ValueError below 0. The best x is 0.1."""
    return (
        -torch.distributions.Normal(0.0, x, validate_args=True)
        .log_prob(torch.tensor([-0.1, 0.1]))
        .mean()
    )


@pytest.mark.parametrize("make", OPTIMIZERS.values(), ids=OPTIMIZERS)
def test_recover_shortens_the_step_but_never_hides_a_bad_start(make):
    x = variable([0.5])
    assert make([x]).minimize(lambda: scale_likelihood(x)).converged
    assert x.item() == pytest.approx(0.1)
    with pytest.raises(ValueError, match="scale"):
        make([x], recover=(ValueError,)).step(lambda: scale_likelihood(-x))


@pytest.mark.parametrize("make", OPTIMIZERS.values(), ids=OPTIMIZERS)
def test_after_a_raise_the_next_step_tries_a_shorter_one(make):
    x = variable([0.5])
    optimizer, raised = make([x], recover=()), 0
    for _ in range(15):
        try:
            optimizer.step(lambda: scale_likelihood(x))
        except ValueError:
            raised += 1
    assert raised
    assert x.item() == pytest.approx(0.1)


def test_a_small_lr_keeps_trials_near_enough_for_cholesky():
    def raises(make, seed):
        torch.manual_seed(seed)
        X, logs = torch.rand(60, 1), torch.zeros(3, requires_grad=True)
        y, squares = (6.28 * X).sin() + 0.05 * torch.randn(60, 1), (X - X.T) ** 2

        def loss():
            scale, length, noise = logs.exp()
            K = scale * (-squares / (2 * length**2)).exp() + noise * torch.eye(60)
            L = torch.linalg.cholesky(K)
            return ((y * torch.cholesky_solve(y, L)).sum() / 2 + L.diag().log().sum()) / 60

        optimizer = make([logs], lr=0.1, line_search_fn="strong_wolfe")
        try:
            for _ in range(4):
                train(optimizer, loss)
        except torch.linalg.LinAlgError:
            return True
        return False

    def unprotected(params, **options):
        return LBFGS(params, recover=(), **options)

    theirs, bare, ours = (
        sum(raises(make, seed) for seed in range(12))
        for make in (torch.optim.LBFGS, unprotected, LBFGS)
    )
    assert ours == 0
    assert bare <= theirs + 1


def test_temperature_scaling_with_a_small_lr_reaches_its_optimum():
    logits, temperature = 3 * torch.randn(2000, 10), variable([1.5], torch.float32)
    labels = torch.distributions.Categorical(logits=logits / 4).sample()
    LBFGS([temperature], lr=0.01, max_iter=50).step(
        lambda: cross_entropy(logits / temperature, labels)
    )
    grid = torch.linspace(3, 5, 201)
    best = grid[torch.stack([cross_entropy(logits / t, labels) for t in grid]).argmin()]
    assert temperature.item() == pytest.approx(best.item(), abs=0.006)  # half the grid's step


def test_a_small_lr_damps_steps_on_mini_batches():
    X, y = (torch.tensor(each) for each in load_digits(return_X_y=True))

    def accuracy(make):
        torch.manual_seed(1)
        seen, test = torch.randperm(len(y)).split(1400)
        model = nn.Sequential(nn.Linear(64, 64), nn.ReLU(), nn.Linear(64, 10)).double()
        optimizer = make(model.parameters(), lr=0.01)
        for rows in seen.repeat(2).split(128):
            train(optimizer, lambda r=rows: cross_entropy(model(X[r] / 16), y[r]))
        return (model(X[test] / 16).argmax(1) == y[test]).double().mean()

    assert accuracy(LBFGS) > accuracy(torch.optim.LBFGS) - 0.02


def test_a_drifting_loss_is_not_called_random():
    normed = nn.utils.parametrizations.spectral_norm(nn.Linear(16, 16))
    model = nn.Sequential(nn.Linear(4, 16), nn.Tanh(), normed, nn.Tanh(), nn.Linear(16, 1))
    X, optimizer, losses = torch.randn(200, 4), LBFGS(model.parameters()), []
    for _ in range(20):  # a warning would fail the test
        optimizer.step(lambda: mse_loss(model(X)[:, 0], X.sin().sum(1)))
        losses.append(optimizer.result.loss)
    assert min(losses[-5:]) < losses[2] / 10


@pytest.mark.parametrize("how", ["steps", "minimize"])
def test_freeze_random_trains_with_dropout_and_does_not_overfit_one_draw(how):
    model = nn.Sequential(nn.Linear(3, 40), nn.Tanh(), nn.Dropout(0.2), nn.Linear(40, 1))
    X = torch.randn(200, 3)

    def loss():
        return mse_loss(model(X)[:, 0], X.sin().sum(1))

    start, optimizer = loss().item(), LBFGS(model.parameters(), freeze_random=True)
    if how == "steps":
        for _ in range(15):
            optimizer.step(loss)
    else:
        result = optimizer.minimize(loss, max_eval=600)
        assert result.status is Status.MAX_EVAL
    on_new_draws = sum(loss().item() for _ in range(20)) / 20
    assert on_new_draws < start / 5


def test_late_draws_get_their_five_iterations_too():
    (model, loss), draws = regression(width=20), set()

    def closure():
        draws.add(offset := torch.rand(()).item())
        return loss() + offset / 1e6

    result = LBFGS(model.parameters(), freeze_random=True).minimize(closure, max_iter=400)
    assert (result.n_iter, len(draws)) == (400, 80)


@pytest.mark.parametrize("make", OPTIMIZERS.values(), ids=OPTIMIZERS)
def test_freeze_random_repeats_within_a_step_and_moves_on_between_steps(make):
    model, loss = regression()
    optimizer, steps = make(model.parameters(), max_iter=3, freeze_random=True), []

    def closure():
        steps[-1].append(torch.rand(()).item())
        return loss() + steps[-1][-1]

    for _ in range(3):
        steps.append([])
        optimizer.step(closure)
    assert [len(set(draws)) for draws in steps] == [1, 1, 1]
    assert len({*(draws[0] for draws in steps), torch.rand(()).item()}) == 4
