"""The learned initial matrix."""

import math
from functools import partial
from itertools import pairwise
from unittest import mock

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch import nn
from torch.testing import assert_close

from tests.helpers import (
    as_matrix,
    assert_parallel,
    flat,
    regression,
    rosenbrock,
    spd_matrix,
    trace,
    variable,
)
from torch_lbfgs import LBFGS
from torch_lbfgs.curvature.learned import layout, packing
from torch_lbfgs.curvature.learned.bases import FullBasis, LeadingBasis
from torch_lbfgs.curvature.learned.scaling import Learned
from torch_lbfgs.curvature.learned.schedule import SPARING, THINNING
from torch_lbfgs.curvature.learned.stacks import by_stack
from torch_lbfgs.linalg.space import Space
from torch_lbfgs.objective.point import Pair

CPU = torch.device("cpu")


def calls_to_solve(function, shape, scaling):
    x = variable(torch.ones(shape))
    goal = 1e-10 * function(x).item()
    optimizer = LBFGS([x], history=10, scaling=scaling)
    return optimizer.minimize(lambda: function(x), callback=lambda r: r.loss < goal).n_eval


@given(st.integers(0, 300))
def test_the_schedule_counts_the_samples_that_were_due(count):
    for each in (THINNING, SPARING):
        assert each.samples(count) == sum(map(each.is_due, range(1, count + 1)))


def test_a_diagonal_hessian_is_learned():
    curvatures = torch.logspace(0, 5, 300).double()
    solve = partial(calls_to_solve, lambda x: curvatures @ x**2, 300)
    assert solve("diagonal") < solve("scalar") / 5


def test_a_kronecker_hessian_is_learned():
    left, right = spd_matrix(8, 300), spd_matrix(12, 300)
    solve = partial(calls_to_solve, lambda x: (x * (left @ x @ right)).sum(), (8, 12))
    assert solve("kronecker") < solve("diagonal") / 4


@pytest.mark.parametrize("make", [FullBasis, partial(LeadingBasis, rank=4)])
def test_a_basis_finds_the_top_eigenvector_and_keeps_lengths(make):
    basis, F = make(Space([(10,)], torch.float64, CPU), [10]), spd_matrix(10, 1e4)
    variance = torch.ones(1, 3, basis.width).double()
    for _ in range(12):
        basis.accumulate(torch.linalg.cholesky(F).T[None], 0.5)
        basis.refresh(variance, torch.tensor(0.0))
    assert abs(basis.Q[0, :, -1] @ torch.linalg.eigh(F)[1][:, -1]) == pytest.approx(1)
    assert_close(variance[0].sum(1), torch.full((3,), basis.width).double(), rtol=0.3, atol=0)
    rows = torch.randn(1, 3, basis.width).double()
    entries = rows[..., -10:].clone()
    coordinates = basis.analyse(rows)
    assert_close(coordinates.norm(), entries.norm())
    assert_close(basis.synthesise(coordinates)[..., -10:], entries)


@given(st.lists(st.sampled_from([1, 2, 5, 6, 7, 300]), min_size=2, max_size=7), st.booleans())
def test_stacking_and_padding_change_no_result(widths, indexed):
    def product(**limits):
        with (
            mock.patch.multiple(layout, **limits),
            mock.patch.object(packing, "_MOST_INDEXED", 1e9 * indexed),
        ):
            space = Space(shapes, torch.float64, CPU)
            learned = Learned(space, "kronecker")
        torch.manual_seed(0)
        for _ in range(2):  # then each side is refreshed at once, and not in its turn
            s = torch.randn(space.n).double()
            y = s * torch.linspace(1, 50, space.n)
            learned.update(Pair(s, y, float(s @ y), float(y @ y)))
        for stack, variance in zip(
            learned.stacks, by_stack(learned.stacks, learned.variance), strict=True
        ):
            stack.refresh(variance, torch.tensor(0.0))
        learned._rebuild(Pair(s, y, float(s @ y), float(y @ y)))
        return learned.apply_(s.clone()), len(learned.stacks)

    shapes = [(8, 4), (7, 3), *(shape for a, b in pairwise(widths) for shape in [(b, a), (b,)])]
    (stacked, few), (apart, many) = product(_PADDINGS=[(2.0, 5000)]), product(_LARGEST_STACK=0)
    assert few < many
    assert_parallel(stacked, apart, 1e-7)


def test_on_few_examples_it_keeps_up_with_the_scalar():
    """The Hessian is of low rank plus the penalty, and the scalar never leaves the useful span."""
    losses = {}
    for scaling in ("auto", "scalar"):
        torch.manual_seed(0)
        model = nn.Sequential(nn.Linear(100, 200), nn.GELU(), nn.Linear(200, 10))
        X = torch.randn(60, 100) * torch.logspace(0.5, -1, 100) + 1
        labels, start = torch.randint(10, (60,)), flat(model.parameters())

        def loss(model=model, X=X, labels=labels, start=start):
            moved = nn.utils.parameters_to_vector(model.parameters()) - start
            return nn.functional.cross_entropy(model(X), labels) + 5e-4 * moved.square().sum()

        losses[scaling] = (
            LBFGS(model.parameters(), scaling=scaling).minimize(loss, max_eval=60).loss
        )
    assert losses["auto"] < 1.05 * losses["scalar"]


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("scaling", ["auto", "kronecker", "diagonal"])
def test_every_kind_of_parameter(scaling, dtype, device):
    if device == "mps" and dtype == torch.float64:
        pytest.skip("MPS has no float64")
    layers = [nn.Conv2d(3, 4, 3), nn.Linear(300, 5), nn.Embedding(9000, 2), nn.LayerNorm(7)]
    params = [*nn.Sequential(*layers).parameters(), torch.tensor(1.0), torch.randn(3, 64, 64)]
    params = [variable(param.detach(), dtype, device) for param in params]
    weights = [1 + 9 * torch.rand_like(param) for param in params]
    result = LBFGS(params, scaling=scaling).minimize(
        lambda: sum((w * p.square()).sum() for w, p in zip(weights, params, strict=True)),
        max_eval=80,
    )
    assert result.loss < 1e-6


def test_the_run_does_not_depend_on_the_scale_of_the_loss():
    ends = []
    for scale in (1.0, 2.0**-20, 2.0**300):
        model, loss = regression()
        LBFGS(model.parameters()).minimize(lambda s=scale, f=loss: s * f(), max_iter=40)
        ends.append(flat(model.parameters()))
    assert_close(ends[1:], [ends[0]] * 2, atol=1e-5, rtol=0)


def test_variables_that_behave_alike_cost_no_more_than_one_of_them():
    def copies(x):
        return sum(rosenbrock(pair) for pair in x.view(-1, 2))

    _, X, _ = trace(LBFGS, copies, variable([-1.2, 1.0] * 12), 60)
    assert copies(X[-1]) < 1e-15


@pytest.mark.parametrize("failure", ["raises", "nan"])
def test_a_failed_factorisation_does_not_stop_the_run(monkeypatch, failure):
    attempts = []

    def eigh(matrix):
        attempts.append(len(matrix))
        if failure == "raises":
            raise torch.linalg.LinAlgError
        return matrix[:, 0] * math.nan, matrix * math.nan

    monkeypatch.setattr(torch.linalg, "eigh", eigh)
    model, loss = regression()
    optimizer = LBFGS(model.parameters())
    assert optimizer.minimize(loss, max_iter=100).loss < 1e-3
    assert attempts
    assert torch.linalg.eigvalsh(as_matrix(optimizer.inverse_hessian())).min() > 0


@pytest.mark.parametrize(
    "shapes",
    [
        [(256, 256), (256,)] * 40,
        [(257, 257), (257,)] * 40,
        [(8192, 2)] * 30,
        [(50_000, 64), (512, 512, 3, 3), (10, 8192), (10,)],
        [(3, 1024, 1024)],
    ],
)
def test_what_it_keeps_leaves_room_for_temporaries_within_the_bound(shapes):
    space = Space(shapes, torch.float64, torch.device("meta"))
    learned = Learned(space, "kronecker")
    tensors = [*learned.state().values(), learned._squares]
    held = sum(each.nbytes for each in tensors if isinstance(each, torch.Tensor))
    assert held <= 0.65 * max(8 * 8 * space.n, 64e6)


def test_resampled_points_keep_the_gain():
    from benchmarks.problems import workloads

    errors = {}
    for scaling in ("auto", "scalar"):
        net = workloads.network([1, 12, 12, 1], 0)
        optimizer = LBFGS(net.parameters(), max_iter=40, scaling=scaling)

        def loss(x, net=net):
            return (net(x) - torch.sin(6 * x)).square().mean()

        for _ in range(8):
            optimizer.step(partial(loss, torch.rand(200, 1).double()))
        errors[scaling] = loss(torch.linspace(0.02, 0.98, 500).double()[:, None])
    assert errors["auto"] < errors["scalar"] / 30


def test_a_lone_image_gets_the_scalar():
    target, ends = torch.rand(3, 64, 64), []
    for scaling in ("auto", "scalar", "diagonal"):
        image = torch.zeros_like(target, requires_grad=True)
        LBFGS([image], scaling=scaling, max_iter=5).step(lambda x=image: (x - target).cosh().sum())
        ends.append(image)
    assert torch.equal(ends[0], ends[1])
    assert not torch.equal(ends[0], ends[2])
