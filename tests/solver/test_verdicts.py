"""``converged`` must be true of the point where a run ends, whatever its start."""

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from tests.helpers import OPTIMIZERS, variable
from torch_lbfgs import LBFGS, Status
from torch_lbfgs.solver.diagnosis import gradient_is_wrong, has_kink


@given(
    seed=st.integers(0, 10_000),
    features=st.integers(1, 8),
    decades=st.integers(0, 4),
    offset=st.sampled_from([0, 5]),
    wildness=st.sampled_from([0, 1, 1e4]),
    dtype=st.sampled_from([torch.float32, torch.float64]),
)
def test_badly_scaled_regressions(seed, features, decades, offset, wildness, dtype):
    torch.manual_seed(seed)
    units = 10 ** (decades * (2 * torch.rand(features, dtype=dtype) - 1))
    X = (torch.randn(100, features, dtype=dtype) + offset) * units
    X = torch.cat([X, torch.ones(100, 1, dtype=dtype)], 1)
    y = X[:, :-1] @ (torch.randn_like(units) / units) + torch.randn(100, dtype=dtype)
    w = variable(wildness * torch.randn(features + 1), dtype)
    result = LBFGS([w]).minimize(lambda: (X @ w - y).square().mean(), max_eval=3000)

    X, y = X.double(), y.double()
    Q = torch.linalg.qr(X).Q
    best, reached = ((fit - y).square().mean() for fit in (Q @ (Q.T @ y), X @ w.double()))
    assert not result.converged or reached < 1.01 * best
    assert result.converged


@pytest.mark.parametrize("seed", range(3))
def test_a_large_feature_does_not_hide_the_others_in_float32(seed):
    torch.manual_seed(seed)
    X = torch.randn(300, 4) * torch.tensor([1e5, 1e2, 1, 1e-2]) + torch.tensor([5e5, 0, 0, 0])
    y = X @ torch.tensor([[1.0], [3], [50], [5000]]) + torch.randn(300, 1)
    model = torch.nn.Linear(4, 1)
    assert LBFGS(model.parameters()).minimize(lambda: (model(X) - y).square().mean()).loss < 1.5


@pytest.mark.parametrize("start", [(500, 1e-4), (10, 1e-3), (250, 5e-4)])
def test_a_curve_fit_with_coefficients_in_different_units(start):
    t, b = torch.linspace(50, 800, 14, dtype=torch.float64), variable(start)
    y = -240 * torch.expm1(-5.5e-4 * t)
    result = LBFGS([b]).minimize(lambda: (b[0] * torch.expm1(-b[1] * t) + y).square().sum())
    assert result.converged
    assert b.tolist() == pytest.approx([240, 5.5e-4], rel=1e-6)


@pytest.mark.parametrize("make", OPTIMIZERS.values(), ids=OPTIMIZERS)
def test_a_new_optimizer_at_the_minimum_has_converged(make):
    A, b = torch.randn(40, 20), torch.randn(40, 1)
    x = variable(torch.linalg.lstsq(A.double(), b.double()).solution, torch.float32)
    assert make([x]).minimize(lambda: (A @ x - b).square().sum()).converged


@pytest.mark.parametrize("noise", [0, 1])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_late_steps_cost_one_call_until_the_objective_changes(dtype, noise):
    A, x = torch.randn(30, 10, dtype=dtype), variable(torch.zeros(10), dtype)
    b = A @ torch.randn_like(x) + noise * torch.randn(30, dtype=dtype)
    optimizer = LBFGS([x])
    for _ in range(15):
        optimizer.step(lambda: (A @ x - b).square().mean())
    assert (optimizer.result.n_eval, optimizer.result.converged) == (1, True)
    optimizer.step(lambda: (A @ x + b).square().mean())
    best = (A @ torch.linalg.lstsq(A, -b[:, None]).solution[:, 0] + b).square().mean()
    assert optimizer.result.loss == pytest.approx(best.item(), abs=1e-6)


@pytest.mark.parametrize("steps", [0, 5], ids=["minimize", "short steps"])
@pytest.mark.parametrize("seed", range(6))
def test_a_penalty_that_is_differentiated_but_not_returned_is_named(seed, steps):
    torch.manual_seed(seed)
    X, w = torch.randn(400, 20) * torch.logspace(0, -1, 20), torch.randn(20, requires_grad=True)
    y = (X @ torch.randn(20) + 0.5 * torch.randn(400) > 0).float()

    def closure():
        loss = torch.nn.functional.binary_cross_entropy_with_logits(X @ w, y)
        (loss + 0.01 * w.square().sum()).backward()
        return loss

    optimizer = LBFGS([w])
    with pytest.warns(RuntimeWarning, match="does not match"):
        [optimizer.step(closure) for _ in range(steps)] or optimizer.minimize(closure)
    assert (optimizer.result.status, optimizer.result.converged) == (Status.WRONG_GRADIENT, False)


@pytest.mark.parametrize("seed", range(4))
def test_a_stiff_penalty_in_float32_is_not_blamed_on_its_gradient(seed):
    """The penalty on cycles in a graph is a small difference, and so rounds to a staircase."""
    torch.manual_seed(seed)
    edges, mask = ((torch.rand(5, 5) < 0.3) * (torch.rand(5, 5) + 0.5)).triu(1), 1 - torch.eye(5)
    x, w = torch.randn(300, 5) @ (torch.eye(5) - edges).inverse(), variable(0 * mask, torch.float32)
    optimizer, multiplier = LBFGS([w], max_iter=100), 0

    def cycles():
        return torch.matrix_exp((w * mask) ** 2).trace() - 5

    def closure():
        h = cycles()
        return (x - x @ (w * mask)).square().sum() / 600 + rho * h * h / 2 + multiplier * h

    for rho in (10.0**power for power in range(9)):
        optimizer.step(closure)
        assert optimizer.result.status is not Status.WRONG_GRADIENT
        multiplier += rho * cycles().item()
    assert cycles() < 1e-4


def test_the_look_for_a_kink_survives_a_gradient_far_smaller_than_the_parameters():
    x = torch.full((2,), 1e20, requires_grad=True)
    optimizer = LBFGS([x], max_iter=0)
    optimizer.step(closure := lambda: 1 + 1e-30 * x.sum())
    objective, wrapped = optimizer._run_state.solver.objective, optimizer._wrap(closure)
    objective.space.metric.loss_scale = 1.0
    with torch.no_grad():
        objective.start(wrapped, wrapped(), max_eval=9)
        assert not has_kink(objective)


@pytest.mark.parametrize(("start", "is_wrong"), [(0.0, False), (40.0, True)])
def test_a_loss_of_zero_is_no_evidence_once_its_gradient_has_faded(start, is_wrong):
    x = torch.tensor([start], dtype=torch.float64, requires_grad=True)
    optimizer = LBFGS([x], max_iter=0)
    optimizer.step(closure := lambda: (1 + (-x).exp()).log().sum())
    x.data.fill_(40)
    objective, wrapped = optimizer._run_state.solver.objective, optimizer._wrap(closure)
    with torch.no_grad():
        objective.start(wrapped, wrapped(), max_eval=20)
        assert gradient_is_wrong(objective, torch.ones_like(x)) == is_wrong
