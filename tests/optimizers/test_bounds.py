import math

import pytest
import scipy.optimize
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.testing import assert_close

from tests.helpers import flat, regression, rosenbrock, spd_matrix, variable
from torch_lbfgs import BFGS, LBFGS, Status

SCALINGS = ["auto", "scalar", "diagonal", "identity"]


@given(st.integers(1, 30), st.integers(0, 999), st.sampled_from(SCALINGS), st.integers(2, 10))
def test_kkt_conditions_on_random_quadratics(n, seed, scaling, history):
    """The solution is planted, with free, active, degenerate and fixed variables."""
    torch.manual_seed(seed)
    A, solution, kind = spd_matrix(n), torch.randn(n).double(), torch.randint(7, (n,))
    lower = torch.where((kind == 1) | (kind == 3) | (kind == 4), solution, solution - 1)
    upper = torch.where((kind == 2) | (kind == 4), solution, solution + 0.5)
    lower[kind == 5], upper[kind == 6] = -math.inf, math.inf
    multipliers = torch.rand(n) * ((kind == 1) | (kind == 4)) - torch.rand(n) * (kind == 2)
    x = variable(5 * torch.randn(n))

    def closure():
        assert ((lower <= x) & (x <= upper)).all()
        return (x - solution) @ (A @ (x - solution) / 2 + multipliers)

    optimizer = LBFGS([x], bounds=(lower, upper), scaling=scaling, history=history)
    result = optimizer.minimize(closure, tolerance_grad=1e-9)
    assert result.status is Status.GRADIENT_TOLERANCE
    assert ((x - x.grad).clamp(lower, upper) - x).abs().max() <= 1e-9
    assert_close(x.detach(), solution, atol=1e-7, rtol=0)


@pytest.mark.parametrize("scaling", SCALINGS[:2])
def test_agrees_with_nnls_for_a_matrix_of_unknowns(scaling):
    A, B, x = torch.randn(40, 15).double(), torch.randn(40, 4).double(), variable(torch.ones(15, 4))
    LBFGS([x], bounds=(0, None), scaling=scaling).minimize(lambda: (A @ x - B).square().sum())
    expected = torch.stack([torch.tensor(scipy.optimize.nnls(A, b)[0]) for b in B.T], 1)
    assert_close(x.detach(), expected, atol=1e-8, rtol=0)
    assert torch.equal(x == 0, expected == 0)


def test_agrees_with_scipys_l_bfgs_b(device):
    x = variable(torch.zeros(8), torch.float32, device)
    LBFGS([x], bounds=(-1, 0.7)).minimize(lambda: rosenbrock(x))
    theirs = scipy.optimize.minimize(
        scipy.optimize.rosen,
        [0] * 8,
        jac=scipy.optimize.rosen_der,
        bounds=[(-1, 0.7)] * 8,
        tol=1e-14,
    )
    assert x.tolist() == pytest.approx(theirs.x, abs=1e-4)


@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16, torch.float16])
def test_not_outside_by_even_one_rounding(dtype):
    x, seen = variable([5.0, -5.0, 0.0], dtype), []

    def closure():
        seen.extend(x.tolist())
        return (x.float() - torch.tensor([-1.0, 1.0, 1.0])).square().sum()

    assert LBFGS([x], bounds=(-0.1, 0.3)).minimize(closure).converged
    assert -0.1 <= min(seen) <= max(seen) <= 0.3
    assert x.tolist() == pytest.approx([-0.1, 0.3, 0.3], rel=2 * torch.finfo(dtype).eps)


def test_bounds_by_group_broadcast_and_may_change_between_steps():
    a, b, frozen = variable(torch.zeros(2, 3)), variable([0.0]), torch.tensor([9.0])
    groups = [
        {"params": [a], "bounds": (None, torch.tensor([1.0, 2.0, 7.0]))},
        {"params": [b], "bounds": None},
        {"params": [frozen]},
    ]
    optimizer = LBFGS(groups, bounds=(0, 1))

    def solve():
        optimizer.minimize(lambda: (a - 5).square().sum() + (b - 5).square().sum())
        return flat([a[1], b, frozen]).tolist()

    assert solve() == pytest.approx([1, 2, 5, 5, 9])
    optimizer.param_groups[1]["bounds"] = (6, 6)
    assert solve() == pytest.approx([1, 2, 5, 6, 9])


def test_a_network_trains_within_bounds():
    model, loss = regression()
    result = LBFGS(model.parameters(), bounds=(-0.8, 0.8)).minimize(loss, max_eval=300)
    assert flat(model.parameters()).abs().max() == 0.8
    assert result.loss < 0.01


def test_a_failed_start_is_not_projected():
    x = variable([5.0])
    with pytest.raises(ValueError, match="not finite"):
        LBFGS([x], bounds=(0, 1)).step(lambda: (-x).log().sum())
    assert x.item() == 5


@pytest.mark.parametrize(
    ("bounds", "dtype", "words"),
    [
        ((1, 0), torch.float32, "crossed"),
        ((math.inf, None), torch.float32, "crossed"),
        ((torch.tensor([0, math.nan]), 1), torch.float32, "NaN"),
        ((0, torch.ones(3)), torch.float32, r"broadcasts to the shape \(2,\)"),
        (("0", 1), torch.float32, "a number"),
        (3, torch.float32, "a pair"),
        ((0, 1), torch.complex64, "complex"),
    ],
)
def test_bad_bounds_name_the_group(bounds, dtype, words):
    groups = [{"params": [variable([0])]}, {"params": [variable([0, 0], dtype)], "bounds": bounds}]
    with pytest.raises(ValueError, match=f"group 1.*{words}"):
        LBFGS(groups)


def test_methods_without_bounds_say_so():
    with pytest.raises(ValueError, match="memoryless"):
        LBFGS([variable([0])], memoryless=True, bounds=(0, 1))
    with pytest.raises(ValueError, match="no option 'bounds'"):
        BFGS([{"params": [variable([0])], "bounds": (0, 1)}])
