"""The other methods, each against an independent statement of it."""

import itertools
import math
from functools import partial

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.testing import assert_close

from tests.helpers import (
    as_matrix,
    assert_parallel,
    dense_bfgs,
    flat,
    regression,
    rosenbrock,
    spd_matrix,
    trace,
    variable,
)
from torch_lbfgs import BFGS, LBFGS, ConjugateGradient, LBroyden, NewtonCG, TrustRegion
from torch_lbfgs.curvature.directions import limited_broyden
from torch_lbfgs.curvature.hessians.limited_sr1 import LimitedSR1
from torch_lbfgs.curvature.hessians.secant import DensePSB, DenseSR1
from torch_lbfgs.linalg.space import Space
from torch_lbfgs.linalg.steihaug import steihaug
from torch_lbfgs.objective.point import Pair

EXACT = {"c1": 1e-12, "c2": 1e-10}


def space_of(n):
    return Space([(n,)], torch.float64, torch.device("cpu"))


def teach(model, S, Y):
    """Return the matrix that a trust-region model makes of these pairs."""
    for s, y in zip(S, Y, strict=True):
        model.update(Pair(s, y, float(s @ y), float(y @ y)))
    return torch.stack([model.product(e) for e in torch.eye(S.shape[1]).double()])


def broyden_update(H, s, y, phi, tau=1.0):
    Hy = H @ y
    v = s / (s @ y) - Hy / (y @ Hy)
    kept = H - torch.outer(Hy, Hy) / (y @ Hy) + phi * (y @ Hy) * torch.outer(v, v)
    return kept / tau + torch.outer(s, s) / (s @ y)


def published_parameters(update, H, s, y):
    b, h = float(s @ torch.linalg.solve(H, s) / (s @ y)), float(y @ H @ y / (s @ y))
    a, q = b * h - 1, min(1, 1 / b)
    if update != "self-scaled-broyden":
        return {"bfgs": (1, 1), "dfp": (0, 1), "self-scaled-bfgs": (1, q)}[update]
    r = min(1, h * (1 - math.sqrt(a / (1 + a))))
    theta = max((r - 1) / a, min(1 / r, (1 - b) / b))
    sigma = 1 + a * theta
    p = abs(sigma) ** (1 / (1 - len(s)))
    return (1 - theta) / sigma, min(q * p, sigma) if theta <= 0 else q * min(p, 1 / theta)


@pytest.mark.parametrize("update", ["bfgs", "dfp", "self-scaled-bfgs", "self-scaled-broyden"])
def test_dense_updates_follow_their_formulas(update):
    optimizer, X, G = trace(BFGS, rosenbrock, variable(torch.randn(6)), 15, update=update)
    S, Y = X.diff(dim=0), G.diff(dim=0)
    H = torch.eye(6).double() * (S[0] @ Y[0]) / (Y[0] @ Y[0])
    H = broyden_update(H, S[0], Y[0], phi=float(update != "dfp"))
    for s, y in zip(S[1:], Y[1:], strict=True):
        H = broyden_update(H, s, y, *published_parameters(update, H, s, y))
    assert_close(as_matrix(optimizer.inverse_hessian()), H, rtol=1e-5, atol=1e-8)
    assert torch.linalg.eigvalsh(H).min() > 0


def test_the_dense_update_makes_no_square_temporary():
    x = variable(torch.randn(400))
    optimizer = BFGS([x], max_iter=3)
    optimizer.step(lambda: rosenbrock(x))
    with torch.profiler.profile(profile_memory=True, acc_events=True) as profile:
        optimizer.step(lambda: rosenbrock(x))
    assert 0 < max(event.self_cpu_memory_usage for event in profile.events()) < 10 * 400 * 8


@pytest.mark.parametrize("make", [BFGS, TrustRegion])
def test_a_matrix_that_cannot_fit_is_refused_early(make):
    with pytest.raises(MemoryError, match=r"needs 400000000000000 bytes.*Use LBFGS"):
        make([torch.zeros(10**7, requires_grad=True)])


@given(st.sampled_from([0, 0.5, 1, 1.7, "hoshino"]), st.integers(1, 5), st.integers(1, 12))
def test_lbroyden_equals_the_dense_update_on_its_last_pairs(eta, m, iterations):
    x = variable(torch.linspace(-1, 0.5, 6))
    optimizer, X, G = trace(LBroyden, rosenbrock, x, iterations, eta=eta, history=m)
    S, Y = X.diff(dim=0)[-m:], G.diff(dim=0)[-m:]
    H = torch.eye(6).double() * (S[-1] @ Y[-1]) / (Y[-1] @ Y[-1])
    for s, y in zip(S, Y, strict=True):
        H = broyden_update(H, s, y, s @ y / (s @ y + y @ H @ y) if eta == "hoshino" else eta)
    assert_close(as_matrix(optimizer.inverse_hessian()), H)


def test_lbroyden_at_eta_1_is_lbfgs_and_reads_the_history_twice(monkeypatch):
    start, reads = torch.randn(9), []
    expected = trace(LBFGS, rosenbrock, variable(start), 25, history=4, scaling="scalar")[1]
    for owner, name in [(Space, "dots"), (limited_broyden, "combine")]:
        method = getattr(owner, name)
        monkeypatch.setattr(owner, name, lambda *args, m=method: reads.append(1) or m(*args))
    assert_close(trace(LBroyden, rosenbrock, variable(start), 25, history=4, eta=1)[1], expected)
    assert len(reads) <= 2 * 2 * (25 + 1)  # S and Y, twice each


@pytest.mark.parametrize("m", [2, 5, 9])
def test_the_compact_sr1_matrix_equals_the_recursion(m):
    S = torch.randn(7, 10).double()
    Y = S @ spd_matrix(10) + 3 * torch.randn_like(S)
    model = LimitedSR1(space_of(10), m)
    compact, B = teach(model, S, Y), torch.eye(10).double() * model.delta
    for s, y in zip(S[-m:], Y[-m:], strict=True):
        B += torch.outer(r := y - B @ s, r) / (r @ s)
    assert_close(compact, B)


@pytest.mark.parametrize("make", [DenseSR1, partial(LimitedSR1, size=9)])
def test_sr1_recovers_an_indefinite_hessian_and_skips_an_unsafe_pair(make):
    A, S = spd_matrix(5) - 10 * torch.eye(5), torch.randn(5, 5).double()
    model = make(space_of(5))
    assert_close(teach(model, S, S @ A), A)
    s, orthogonal = torch.eye(5).double()[:2, None]
    assert_close(teach(model, s, s @ A + orthogonal), A)


def test_psb_is_the_least_change():
    model, S, Y = DensePSB(space_of(5)), torch.randn(2, 5).double(), torch.randn(2, 5).double()
    before, after = teach(model, S[:1], Y[:1]), teach(model, S[1:], Y[1:])
    assert_close(after, after.T)
    assert_close(after @ S[1], Y[1])
    across = torch.eye(5) - torch.outer(S[1], S[1]) / (S[1] @ S[1])
    assert (across @ (after - before) @ across).abs().max() < 1e-12


@given(st.integers(0, 999), st.floats(-20, 0), st.floats(-3, 3))
def test_steihaug_stays_inside_and_beats_the_cauchy_point(seed, shift, log_radius):
    torch.manual_seed(seed)
    B, g, radius = spd_matrix(8) + shift * torch.eye(8), torch.randn(8).double(), 10**log_radius
    p, fall, length = steihaug(space_of(8), g, B.mv, torch.clone, 1e-10, radius)
    assert length == pytest.approx(float(p.norm()), rel=1e-5)
    assert length <= radius * (1 + 1e-12)
    assert fall == pytest.approx(float(-g @ p - p @ B @ p / 2), rel=1e-5)
    t = min(radius / g.norm(), g @ g / (g @ B @ g) if g @ B @ g > 0 else math.inf)
    assert fall >= (t * g @ g - t**2 * g @ B @ g / 2) * (1 - 1e-9)
    if length < 0.999 * radius:
        assert_close(B @ p, -g)


@pytest.mark.parametrize("beta", ["hestenes-stiefel", "polak-ribiere", "fletcher-reeves"])
def test_conjugate_directions_follow_their_formulas_with_restarts(beta):
    n = 6
    _, X, G = trace(ConjugateGradient, rosenbrock, variable(torch.randn(n)), 40, beta=beta)
    d, age, restarts = -G[0], 0, 0
    for s, (old, g) in zip(X.diff(dim=0)[1:], itertools.pairwise(G), strict=False):
        top = g @ g if beta == "fletcher-reeves" else g @ (g - old)
        bottom = d @ (g - old) if beta == "hestenes-stiefel" else old @ old
        age = 0 if age + 1 >= n or abs(g @ old) > 0.2 * g @ g else age + 1
        d, restarts = -g + (top / bottom * d if age else 0), restarts + (not age)
        assert_parallel(s, d)
    assert 3 < restarts < 36


def test_scg_preconditions_with_the_matrix_before_the_newest():
    _, X, G = trace(ConjugateGradient, rosenbrock, variable(torch.randn(12)), 10, history=3)
    S, Y = X.diff(dim=0), G.diff(dim=0)
    for k in range(2, 10):
        H0 = torch.eye(12).double() * (S[k - 2] @ Y[k - 2]) / (Y[k - 2] @ Y[k - 2])
        older = slice(max(k - 4, 0), k - 1)
        z = dense_bfgs(H0, S[older], Y[older]) @ G[k]
        assert_parallel(S[k], -z + (z @ Y[k - 1]) / (S[k - 1] @ Y[k - 1]) * S[k - 1])


@pytest.mark.parametrize("make", [BFGS, LBroyden, partial(ConjugateGradient, history=2)])
def test_quadratic_termination(make):
    A, x = spd_matrix(6, 30), variable(torch.ones(6))
    trace(make, lambda x: x @ A @ x, x, 6, **EXACT)
    assert x.abs().max() < 1e-7


NEWTONS = [{}, {"trust_region": True}, {"history": 5}, {"history": 5, "trust_region": True}]


@pytest.mark.parametrize("options", NEWTONS, ids=str)
def test_newton_converges_superlinearly(options):
    A, x = spd_matrix(40), variable(torch.randn(40))
    _, _, G = trace(
        NewtonCG, lambda x: x @ A @ x + x.cosh().sum(), x, 50, tolerance_grad=1e-11, **options
    )
    ratios = G[1:].norm(dim=1) / G[:-1].norm(dim=1)
    assert ratios[-1] < ratios[-2] < ratios[-3] < 0.05
    assert ratios[-1] < 1e-3


@pytest.mark.parametrize("options", NEWTONS, ids=str)
@pytest.mark.parametrize("start", [[1e-7, 1e-7], [1.0, 1e-9]])
def test_newton_escapes_from_near_a_saddle(options, start):
    x = variable(start)
    result = NewtonCG([x], **options).minimize(
        lambda: x[0] ** 2 + (x[1] ** 2 - 1) ** 2, max_iter=40
    )
    assert result.loss < 1e-20


@pytest.mark.parametrize("trust_region", [False, True])
@pytest.mark.parametrize(
    ("backward", "differences"), [(None, False), ({"retain_graph": True}, False), ({}, True)]
)
def test_products_come_from_the_graph_if_it_is_alive(backward, differences, trust_region):
    model, loss = regression(width=2)

    def closure():
        value = -loss()
        if backward is not None:
            value.backward(**backward)
        return value

    optimizer = NewtonCG(
        model.parameters(), trust_region=trust_region, weight_decay=0.1, maximize=True
    )
    result = optimizer.minimize(closure, tolerance_grad=1e-9)
    assert result.converged
    assert result.n_iter < 30 < result.n_hvp
    assert (result.n_eval > result.n_hvp) == differences
    assert_close(flat(p.grad for p in model.parameters()), 0.1 * flat(model.parameters()))
