"""Partitioned updates, and the secant update on a sparsity pattern."""

import copy

import pytest
import scipy.sparse
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.testing import assert_close

from tests.curvature.test_family import space_of, teach
from tests.helpers import links, rosenbrock, solver_values, through_a_file, variable
from torch_lbfgs import LBFGS, Partitioned, TrustRegion
from torch_lbfgs.curvature.hessians.sparse_psb import SparsePSB
from torch_lbfgs.frontend.structure import as_pattern


def valley(z):
    return 100 * (z[:, 1] - z[:, 0] ** 2) ** 2 + (1 - z[:, 0]) ** 2


@pytest.mark.parametrize("update", ["auto", "sr1", "bfgs"])
def test_a_chain_takes_far_fewer_calls_than_lbfgs(update):
    n = 200
    stiffness = 1 + 9 * torch.rand(n + 1).double()
    elements = torch.tensor([0, *range(2, n + 2), 1]).unfold(0, 2, 1)

    def energy(z):
        return stiffness * (z[:, 1] - z[:, 0]).cosh() + z[:, 0] / n

    ends, x, twin = torch.tensor([0.0, 3.0]).double(), *(variable(torch.zeros(n)) for _ in "ab")
    ours = Partitioned([ends, x], elements=elements, update=update, tolerance_grad=1e-7)
    theirs = LBFGS([twin], history=10, scaling="scalar", tolerance_grad=1e-7)
    ours.minimize(energy)
    theirs.minimize(lambda: energy(torch.cat([ends, twin])[elements]).sum())
    assert ours.result.converged
    assert 5 * ours.result.n_eval < theirs.result.n_eval
    assert_close(x, twin, atol=1e-4, rtol=0)
    assert ends.tolist() == [0, 3]


def test_k_steps_find_every_element_hessian_of_a_quadratic():
    factors = torch.randn(30, 3, 3).double()
    hessians, x = factors @ factors.mT, variable(torch.randn(20))
    elements = torch.stack([torch.randperm(20)[:3] for _ in range(30)])
    optimizer = Partitioned([x], elements=elements, update="sr1", max_iter=3)
    optimizer.step(lambda z: torch.einsum("ei,eij,ej->e", z, hessians, z) / 2)
    learned = solver_values(optimizer.state_dict())["whole"]["model.B"]
    assert_close(learned, hessians, atol=1e-6, rtol=0)


def test_the_default_keeps_convex_elements_convex_and_meets_the_secant_equation():
    x, elements = variable(3 * torch.randn(40)), torch.arange(40).unfold(0, 3, 1)

    def energy(z):
        return (1 + z.diff().square().sum(1) + z[:, 0] ** 2).sqrt()

    optimizer = Partitioned([x], elements=elements, max_iter=1)
    for _ in range(8):
        start = variable(x.detach()[elements])
        optimizer.step(energy)
        end = variable(x.detach()[elements])
        (energy(end) - energy(start)).sum().backward()
        B = solver_values(optimizer.state_dict())["whole"]["model.B"]
        assert torch.linalg.eigvalsh(B).min() > 0
        assert_close(torch.einsum("eij,ej->ei", B, end - start), end.grad + start.grad)


def test_stiff_and_soft_variables_and_one_in_no_element():
    n = 3000  # more distinct curvatures than an unpreconditioned solve has iterations
    curvatures, x = torch.logspace(0, 8, n).double(), variable(torch.zeros(n + 1))
    optimizer = Partitioned([x], elements=torch.arange(n)[:, None])
    optimizer.minimize(lambda z: curvatures * (z[:, 0] - 1) ** 2, max_eval=16)
    assert_close(x.detach(), torch.tensor([1.0] * n + [0.0]).double(), atol=1e-6, rtol=0)


def test_maximize_weight_decay_and_a_repeated_index():
    x = variable([0.0, 0.0, 5.0])
    optimizer = Partitioned([x], elements=[[0, 0], [1, 1]], maximize=True, weight_decay=2)
    assert optimizer.minimize(lambda z: -(z[:, 0] - 1) * (z[:, 1] - 1)).converged
    assert x.tolist() == pytest.approx([0.5, 0.5, 0], abs=1e-8)


@pytest.mark.parametrize("how", ["file", "deepcopy"])
def test_partitioned_survives_faults_and_checkpoints(how):
    x, calls = variable(torch.zeros(8)), iter(range(10**6))
    optimizer = Partitioned([x], elements=links(8), max_eval=6)

    def faulty(z):
        if (call := next(calls)) == 9:
            raise KeyboardInterrupt
        return valley(z) * (torch.nan if call == 3 else 1)

    optimizer.step(faulty)
    assert optimizer.result.n_eval == 6
    with pytest.raises(KeyboardInterrupt):
        optimizer.step(faulty)
    twin, resumed = copy.deepcopy((x, optimizer))
    if how == "file":
        resumed = Partitioned([twin], elements=links(8))
        resumed.load_state_dict(through_a_file(optimizer.state_dict()))
    assert optimizer.minimize(valley).loss < 1e-20
    assert resumed.minimize(valley) == optimizer.result
    assert torch.equal(x, twin)


@pytest.mark.parametrize(
    ("elements", "words"),
    [
        ([[0, 1], [1, 3]], r"elements\[1\] is \[1, 3\].*0 to 2"),
        ([[0, -1]], "0 to 2"),
        ([0, 1], r"\(E, k\)"),
        ([[0.0, 1.0]], "integer"),
        ([[0, 1], [2]], r"\(E, k\)"),
    ],
)
def test_bad_indices_are_named(elements, words):
    with pytest.raises(ValueError, match=words):
        Partitioned([variable([0, 0, 0])], elements=elements)


@pytest.mark.parametrize(
    ("closure", "error", "words"),
    [
        (
            lambda z: valley(z).sum(),
            ValueError,
            r"shape \(2,\), but the closure returned shape \(\)",
        ),
        (lambda z: z, ValueError, r"returned shape \(2, 2\)"),
        (lambda z: valley(z.detach()), ValueError, "do not depend"),
        (lambda z: (valley(z).sum().backward(), valley(z))[1], ValueError, "called backward"),
        (lambda: 0, TypeError, "takes the"),
    ],
)
def test_a_closure_of_the_wrong_form_is_named(closure, error, words):
    with pytest.raises(error, match=words):
        Partitioned([variable([0, 0, 0])], elements=links(3)).step(closure)


def test_a_trained_parameter_must_enter_through_the_elements():
    x, shift = variable([0, 0, 0]), variable([2.0])

    def energy(z):
        return valley(z) + (shift - 1) ** 2

    with pytest.raises(ValueError, match="uses a trained parameter directly"):
        Partitioned([x, shift], elements=links(3)).step(energy)
    assert (x.tolist(), shift.item()) == ([0, 0, 0], 2)
    held = Partitioned([{"params": [x]}, {"params": [shift], "lr": 0}], elements=links(3))
    assert held.minimize(energy).loss == pytest.approx(2)


def test_tied_parameters_are_one_set_of_variables():
    x, twin, alone = (variable([0.5, 0.6, 0.7]) for _ in range(3))
    twin.data = x.data
    tied = Partitioned([x, twin], elements=links(6)).minimize(valley, max_iter=5)
    plain = Partitioned([alone], elements=links(6) % 3).minimize(valley, max_iter=5)
    assert tied.n_eval == plain.n_eval
    assert_close(x, alone)


@given(st.integers(2, 9), st.floats(0, 1), st.integers(0, 999))
def test_the_sparse_update_solves_the_least_change_problem(n, density, seed):
    torch.manual_seed(seed)
    mask = torch.rand(n, n) < density
    model = SparsePSB(space_of(n), as_pattern(mask, n))
    S, Y = torch.randn(2, 2, n).double()
    before, after = teach(model, S[:1], Y[:1]), teach(model, S[1:], Y[1:])
    allowed = mask | mask.T | torch.eye(n, dtype=torch.bool)
    assert torch.equal(after, after.T)
    assert not after[~allowed].any()
    assert_close(after @ S[1], Y[1], atol=1e-6, rtol=0)
    # The same by least squares, in an orthonormal basis of the symmetric matrices on the pattern.
    units = torch.eye(n * n).double().view(-1, n, n)[allowed.triu().flatten()]
    basis = (units + units.mT) / (units + units.mT).norm(dim=(1, 2), keepdim=True)
    weights = torch.linalg.pinv((basis @ S[1]).T) @ (Y[1] - before @ S[1])
    assert_close(after - before, torch.einsum("k,kij->ij", weights, basis), atol=1e-6, rtol=1e-6)


@pytest.mark.parametrize("form", [torch.clone, torch.Tensor.to_sparse, scipy.sparse.csr_array])
def test_a_pattern_in_any_form_with_a_frozen_parameter(form):
    first, x = torch.ones(1).double(), variable(torch.full((9,), 0.5))
    optimizer = TrustRegion([first, x], update="psb", pattern=form(torch.ones(9).diag(1)))
    assert optimizer.minimize(lambda: rosenbrock(torch.cat([first, x]))).loss < 1e-20


def test_memory_follows_the_nonzeros():
    n = 300_000  # a dense matrix would take 720 GB
    x = variable(torch.zeros(n))
    optimizer = TrustRegion([x], update="psb", pattern=scipy.sparse.eye_array(n))
    assert optimizer.minimize(lambda: (x - 1).cosh().sum(), tolerance_grad=1e-6).converged


def test_a_bad_pattern_is_named():
    with pytest.raises(ValueError, match=r"\(2, 2\) matrix"):
        TrustRegion([variable([0, 0])], update="psb", pattern=torch.eye(3))
    with pytest.raises(ValueError, match='needs update="psb"'):
        TrustRegion([variable([0, 0])], pattern=torch.eye(2))
