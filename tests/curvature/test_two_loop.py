"""The fast recursion against the dense update, the textbook loops and the paper's theorems."""

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.testing import assert_close

from tests.helpers import (
    as_matrix,
    assert_parallel,
    dense_bfgs,
    rosenbrock,
    spd_matrix,
    textbook_two_loop,
    trace,
    variable,
)
from torch_lbfgs import LBFGS
from torch_lbfgs.linalg import space as vectors

EXACT = {"c1": 1e-12, "c2": 1e-10}


@given(st.integers(2, 9), st.integers(1, 6), st.integers(1, 15), st.integers(0, 99))
@pytest.mark.parametrize("scaling", ["scalar", "identity", "function"])
def test_equals_the_dense_update_also_after_the_ring_wraps(scaling, n, m, iterations, seed):
    torch.manual_seed(seed)
    H0 = spd_matrix(n) / 1e3 if scaling == "function" else torch.eye(n, dtype=torch.float64)
    option = H0.mv if scaling == "function" else scaling
    x = variable(torch.randn(n))
    optimizer, X, G = trace(LBFGS, rosenbrock, x, iterations, history=m, scaling=option)
    S, Y = X.diff(dim=0)[-m:], G.diff(dim=0)[-m:]
    gamma = S[-1] @ Y[-1] / (Y[-1] @ Y[-1]) if scaling == "scalar" else 1
    expected = dense_bfgs(gamma * H0, S, Y)
    H = as_matrix(optimizer.inverse_hessian())
    assert_close(H, expected, rtol=0, atol=1e-7 * expected.abs().max())


@pytest.mark.parametrize("m", [1, 5, 30])
@pytest.mark.parametrize(("dtype", "tolerance"), [(torch.float64, 1e-10), (torch.float32, 5e-4)])
def test_follows_the_textbook_loops_through_a_long_ill_conditioned_run(m, dtype, tolerance):
    curvatures = torch.logspace(0, 6, 200, dtype=dtype)
    x = variable(torch.ones(200), dtype)
    optimizer, X, G = trace(LBFGS, lambda x: curvatures @ x**2, x, 300, history=m, scaling="scalar")
    S, Y, G = X.diff(dim=0).double(), G.diff(dim=0).double(), G.double()
    assert len(S) == 300
    for k in range(1, 301, 3):
        expected = -textbook_two_loop(G[k], S[max(k - m, 0) : k], Y[max(k - m, 0) : k])
        assert_parallel(S[k], expected, tolerance + 20 * torch.finfo(dtype).eps / S[k].norm())
    product = optimizer.inverse_hessian()(G[-1]).double()
    assert_parallel(product, textbook_two_loop(G[-1], S[-m:], Y[-m:]), tolerance)


def test_short_steps_do_not_cancel_in_float32():
    """Here y is a sliver of g, so S g_new - S g_old would keep few digits."""
    curvatures, x = torch.logspace(0, 2, 500), variable(torch.ones(500), torch.float32)
    options = {"scaling": "scalar", "line_search_fn": None, "lr": 1e-4, "history": 10}
    optimizer, X, G = trace(LBFGS, lambda x: curvatures @ x**2, x, 25, **options)
    S, Y, g = X.diff(dim=0)[-10:].double(), G.diff(dim=0)[-10:].double(), G[-1].double()
    assert_parallel(optimizer.inverse_hessian()(g).double(), textbook_two_loop(g, S, Y), 1e-5)


@pytest.mark.parametrize("scaling", ["scalar", "identity", "diagonal", "kronecker"])
@pytest.mark.parametrize("iterations", [1, 4, 35])
def test_is_positive_definite_and_meets_the_secant_equation(scaling, iterations):
    x = variable(torch.randn(3, 4))
    optimizer, X, G = trace(
        LBFGS, lambda x: rosenbrock(x.flatten()), x, iterations, history=5, scaling=scaling
    )
    H = as_matrix(optimizer.inverse_hessian())
    assert_close(H, H.T)
    assert torch.linalg.eigvalsh(H).min() > 0
    assert_close(H @ (G[-1] - G[-2]).flatten(), (X[-1] - X[-2]).flatten(), rtol=1e-6, atol=1e-12)


@pytest.mark.parametrize(
    "options",
    [{"history": m, "scaling": s} for m in (1, 3, 10) for s in ("scalar", "identity")]
    + [{"memoryless": mode} for mode in (True, "hestenes-stiefel", "shanno")],
    ids=str,
)
def test_exact_searches_follow_conjugate_gradients_and_end_in_n_steps(options):
    n = 7
    A, b = spd_matrix(n, 30), torch.randn(n, dtype=torch.float64)
    x = variable(torch.zeros(n))
    _, X, _ = trace(LBFGS, lambda x: x @ A @ x / 2 - b @ x, x, n, **options, **EXACT)
    point, residual, direction = torch.zeros_like(b), b, b
    for k in range(1, n + 1):
        step = residual @ residual / (direction @ A @ direction)
        point, new = point + step * direction, residual - step * A @ direction
        direction, residual = new + (new @ new) / (residual @ residual) * direction, new
        assert_close(X[k], point, atol=1e-7, rtol=0)
    assert_close(X[n], torch.linalg.solve(A, b), atol=1e-7, rtol=0)


@pytest.mark.parametrize("mode", [True, "hestenes-stiefel"])
def test_with_exact_searches_the_memoryless_direction_is_hestenes_stiefels(mode):
    _, X, G = trace(LBFGS, rosenbrock, variable(torch.randn(5)), 12, memoryless=mode, **EXACT)
    S, Y = X.diff(dim=0), G.diff(dim=0)
    for k in range(1, 12):
        assert_parallel(S[k], -G[k] + G[k] @ Y[k - 1] / (S[k - 1] @ Y[k - 1]) * S[k - 1])


def test_shanno_updates_the_restart_matrix_with_the_newest_pair():
    n = 8
    _, X, G = trace(LBFGS, rosenbrock, variable(torch.randn(n)), 40, memoryless="shanno")
    S, Y = X.diff(dim=0), G.diff(dim=0)
    restart, doubles = 0, 0
    for k in range(39):
        if k - restart >= n or (G[k + 1] @ G[k]).abs() > 0.2 * G[k + 1] @ G[k + 1]:
            restart = k
        pairs = sorted({restart, k})
        doubles += len(pairs) == 2
        H0 = torch.eye(n).double() * (S[restart] @ Y[restart]) / (Y[restart] @ Y[restart])
        assert_parallel(S[k + 1], -dense_bfgs(H0, S[pairs], Y[pairs]) @ G[k + 1])
    assert 5 < doubles < 38


def test_an_exact_preconditioner_solves_a_quadratic_in_one_step():
    A, x = spd_matrix(6), variable(torch.ones(6))
    optimizer = LBFGS([x], scaling=lambda v: torch.linalg.solve(A, v), tolerance_grad=1e-10)
    result = optimizer.minimize(lambda: x @ A @ x / 2)
    assert (result.n_iter, result.n_eval, result.converged) == (1, 2, True)


def test_a_groups_lr_scales_its_block_of_the_initial_matrix():
    a, b = variable([1.0, -1.0]), variable([0.5, 2.0])
    optimizer = LBFGS([{"params": [a]}, {"params": [b], "lr": 0.25}], scaling="scalar")
    x = variable(torch.cat([a, b]).detach())
    optimizer.minimize(lambda: rosenbrock(torch.cat([a, b])), max_iter=1)
    (g,) = torch.autograd.grad(rosenbrock(x), x)
    s, y = (torch.cat([a, b]) - x).detach(), torch.cat([a.grad, b.grad]) - g
    D = torch.tensor([1, 1, 0.25, 0.25]).double().diag()
    assert_parallel(s, -D @ g)
    expected = dense_bfgs(D * (s @ y) / (y @ D @ y), s[None], y[None])
    assert_close(as_matrix(optimizer.inverse_hessian()), expected)


def test_the_inverse_hessian_is_a_snapshot_and_checks_its_argument():
    x = variable([-1.2, 1.0])
    optimizer, _, _ = trace(LBFGS, rosenbrock, x, 5)
    operator = optimizer.inverse_hessian()
    before = as_matrix(operator)
    optimizer.minimize(lambda: rosenbrock(x))
    assert torch.equal(as_matrix(operator), before)
    with pytest.raises(ValueError, match="length 2"):
        operator(torch.ones(3))


def test_curvature_outlives_convergence():
    A, b, x = spd_matrix(3), torch.randn(3).double(), variable(torch.zeros(3))
    optimizer = LBFGS([x])
    for _ in range(4):
        optimizer.step(lambda: x @ A @ x / 2 - b @ x)
    assert torch.linalg.cond(as_matrix(optimizer.inverse_hessian()) @ A) < 20


@given(st.integers(2, 9), st.integers(1, 6), st.integers(0, 99))
def test_a_tiny_problem_takes_the_steps_that_torchs_operations_would(n, m, seed):
    def points(tiny):
        torch.manual_seed(seed)
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(vectors, "_TINY", tiny)
            x = variable(torch.randn(n))
            return trace(LBFGS, rosenbrock, x, 8, history=m, scaling="scalar")[1]

    assert_close(points(100), points(0))
