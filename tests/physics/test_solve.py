"""``solve``, against closed forms."""

import copy
import math
import pickle
from concurrent.futures import ThreadPoolExecutor

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch import nn
from torch.testing import assert_close

from benchmarks import solve as solve_benchmark
from benchmarks import verdicts
from benchmarks.problems.verdicts import ILL_POSED, MARCHED, SENSITIVE, WELL_POSED
from tests.helpers import through_a_file
from tests.pinns import network, slope
from torch_lbfgs import Field, Status, collocation, derivatives, solve
from torch_lbfgs.physics.correction import Correction
from torch_lbfgs.physics.solving.triangle import Triangle

F32, F64 = torch.float32, torch.float64
X = torch.linspace(0, 1, 1001, dtype=F64)[:, None]


def off(values, exact):
    """By the measure of ``solve``."""
    return ((values - exact).square().mean(0).sqrt() / exact.std(0)).max().item()


def wave(x, k=2):
    return (k * math.pi * x).sin()


def poisson(u, k=2):
    def equation(x):
        return slope(slope(u(x), x), x) + (k * math.pi) ** 2 * wave(x, k)

    return {"equation": (equation, [(0, 1)]), "left": (u, [(0, 0)]), "right": (u, [(1, 1)])}


def field(**options):
    return Field(network(**options), [(0, 1)])


@pytest.fixture(scope="module")
def first_solve():
    u = field()
    return u, solve(u, poisson(u), tolerance=1e-10)


@pytest.fixture
def solved(first_solve):
    return copy.deepcopy(first_solve[0])


def test_it_gives_ten_digits_and_knows_it(first_solve):
    u, result = first_solve
    assert (result.converged, result.status) == (True, Status.FINISHED)
    assert off(u(X), wave(X)) / 3 < result.error <= 1e-10
    assert str(result).startswith("estimated error")
    x = X.clone().requires_grad_()
    assert off(slope(u(x), x), 2 * math.pi * (2 * math.pi * X).cos()) < 1e-8
    assert collocation(u, poisson(u)).report()["equation"].fresh_rms < 1e-6
    assert all(each.requires_grad for each in u.parameters())
    assert not any(each.requires_grad for each in u.buffers())


@pytest.mark.parametrize("name", ["laplace", "advection", "logistic", "heat"])
def test_the_estimate_is_near_the_truth(name):
    u, _, terms = verdicts.build(WELL_POSED[name], 0, F64)
    result, error = solve(u, terms), verdicts.true_error(WELL_POSED[name], u, F64)
    assert result.converged
    assert error / 3 < result.error < 30 * error + 1e-12


def test_it_saves_and_loads_whole(solved):
    loaded = Field(network(seed=1), [(0, 5)])
    loaded.load_state_dict(through_a_file(solved.state_dict()))
    for other in (loaded, pickle.loads(pickle.dumps(solved))):
        assert torch.equal(other(X), solved(X))
    plain = field(seed=2)
    loaded.load_state_dict(plain.state_dict())
    assert torch.equal(loaded(X), plain(X))


@pytest.mark.parametrize("lost", ["correction.move3", "correction."])
def test_a_state_that_has_lost_its_correction_is_refused_and_changes_nothing(lost, solved):
    other = field(seed=1)
    before = other(X)
    with pytest.raises(RuntimeError, match="correction"):
        other.load_state_dict({k: v for k, v in solved.state_dict().items() if lost not in k})
    assert torch.equal(other(X), before)


def test_a_second_call_costs_nothing_and_a_loaded_field_needs_no_training(solved):
    assert [solve(solved, poisson(solved), tolerance=1e-10).n_eval for _ in "ab"] == [10, 0]
    (loaded := field(seed=1)).load_state_dict(solved.state_dict())
    assert solve(loaded, poisson(loaded), tolerance=1e-8).n_eval == 10


def test_other_terms_are_solved_anew(solved):
    assert solve(solved, poisson(solved, 3), tolerance=1e-8).converged
    assert off(solved(X), wave(X, 3)) < 3e-8


def test_small_budgets_add_up():
    u = field()
    for _ in range(20):
        result = solve(u, poisson(u), tolerance=1e-9, max_eval=30)
        assert result.n_eval <= 30
        assert result.converged or result.status is Status.MAX_EVAL
    assert off(u(X), wave(X)) < 3e-9


@pytest.mark.parametrize("how", ["callback", "budget", "Ctrl-C"])
def test_a_solve_that_is_cut_short_leaves_the_best_answer_and_goes_on(how):
    u, seen = field(width=4), []

    def watch(result):
        seen.append((result.error, u(X).detach()))
        return how == "callback" and len(seen) == 2

    def equation(x):
        if how == "Ctrl-C" and len(seen) == 2:
            raise KeyboardInterrupt
        return poisson(u, 4)["equation"][0](x)

    terms, options = poisson(u, 4), {"tolerance": 1e-15, "callback": watch}
    if how == "Ctrl-C":
        with pytest.raises(KeyboardInterrupt):
            solve(u, terms | {"equation": (equation, [(0, 1)])}, **options)
    else:
        result = solve(u, terms, max_eval=340, **options)
        assert result.status is (Status.MAX_EVAL if how == "budget" else Status.CALLBACK)
    error, values = seen[-1]
    assert error == min(each for each, _ in seen) < math.inf
    assert torch.equal(u(X), values)
    assert solve(u, terms, tolerance=1e-11).error <= min(error, 1e-11)


def test_patches_take_a_small_network_beyond_its_tangent():
    u = field(width=3)
    result = solve(u, poisson(u, 6), tolerance=1e-8)
    assert result.converged
    assert any(each.count for each in u.correction.patches)
    assert off(u(X), wave(X, 6)) < 3e-8
    (loaded := field(width=3, seed=1)).load_state_dict(through_a_file(u.state_dict()))
    assert torch.equal(loaded(X), u(X))


def test_a_sampler_may_give_its_points_in_order():
    u = field(width=3)
    equation = poisson(u, 6)["equation"][0], lambda count: torch.rand(count).sort().values
    result = solve(u, poisson(u, 6) | {"equation": equation}, tolerance=1e-7)
    assert any(each.count for each in u.correction.patches)
    assert off(u(X), wave(X, 6)) / 3 < result.error <= 1e-7


def test_a_solution_that_is_zero_goes_by_its_range():
    u = field()
    assert solve(u, poisson(u, 0), tolerance=1e-9).converged
    assert u(X).abs().max() < 1e-9


class Masked(nn.Module):
    """No Sequential, another activation, a residual connection, and both ends built in."""

    def __init__(self, width):
        super().__init__()
        torch.manual_seed(0)
        self.first, self.second = nn.Linear(1, width), nn.Linear(width, width)
        self.last = nn.Linear(width, 1)

    def forward(self, q):
        h = nn.functional.silu(self.first(q))
        return (1 - q * q) * self.last(h + self.second(h).sin())


@pytest.mark.parametrize(("width", "k"), [(12, 2), (2, 6)])
def test_any_smooth_network_serves_and_keeps_its_constraint(width, k):
    u = Field(Masked(width), [(0, 1)]).double()
    assert solve(u, poisson(u, k), tolerance=1e-7).converged
    assert any(each.count for each in u.correction.patches) == (width == 2)
    assert u(X[[0, -1]]).tolist() == [[0], [0]]
    with torch.inference_mode(), ThreadPoolExecutor(2) as pool:
        assert all(off(each, wave(X, k)) < 3e-7 for each in [u(X), *pool.map(u, [X] * 20)])
    assert_close(torch.func.vmap(u)(X), u(X))
    assert_close(torch.compile(u, fullgraph=True, backend="eager")(X), u(X))


@pytest.mark.parametrize(("width", "k"), [(12, 2), (3, 6)])
def test_a_layer_that_has_no_forward_derivative_serves_too(width, k):
    u = field(width=width)
    nn.utils.parametrizations.weight_norm(u.net[4])
    assert solve(u, poisson(u, k), tolerance=1e-7).converged
    with torch.inference_mode():
        assert off(u(X), wave(X, k)) < 3e-7


@pytest.mark.parametrize("norm", [nn.LayerNorm(12), nn.GroupNorm(2, 12), nn.RMSNorm(12)])
def test_the_correction_of_a_normalised_network_has_its_true_derivatives(norm):
    net = network().insert(1, norm.double())
    correction, x, h = Correction(net), X[::100].clone().requires_grad_(), 1e-4
    assert_close(correction(net, x), net(x))
    for move in correction.moves:
        move.normal_()
    low, middle, high = (correction(net, x + step) for step in (-h, 0, h))
    assert_close(first := slope(middle, x), (high - low) / (2 * h), atol=1e-4, rtol=1e-5)
    assert_close(slope(first, x), (high - 2 * middle + low) / h**2, atol=1e-3, rtol=1e-4)


def test_several_fields_and_a_coefficient_in_its_own_units():
    """A wall of two materials. The second's conductivity is found from the heat that flows."""
    model = nn.Module()
    model.inner = Field(network(), [(0, 0.1)], [(250, 300)])
    model.outer = Field(network(seed=1), [(0.1, 0.3)], [(250, 300)])
    model.k = nn.Parameter(torch.tensor(0.01, dtype=F64))
    inner, outer = model.inner, model.outer

    def joint(x):
        return [inner(x) - outer(x), 0.5 * slope(inner(x), x) - model.k * slope(outer(x), x)]

    terms = {
        "brick": (lambda x: slope(slope(inner(x), x), x), [(0, 0.1)]),
        "wool": (lambda x: slope(slope(outer(x), x), x), [(0.1, 0.3)]),
        "joint": (joint, [(0.1, 0.1)]),
        "room": (lambda x: [inner(x) - 293, 0.5 * slope(inner(x), x) + 5], [(0, 0)]),
        "air": (lambda x: outer(x) - 267, [(0.3, 0.3)]),
    }
    assert solve(model, terms, tolerance=1e-9).converged
    assert model.k.item() == pytest.approx(0.04, rel=1e-8)


def test_a_model_that_returns_a_small_coefficient_is_judged_by_its_size():
    class Rate(nn.Module):
        def __init__(self):
            super().__init__()
            self.u, self.k = field(), nn.Parameter(torch.tensor(2e-8, dtype=F64))

        def forward(self, t):
            return self.k + 0 * t

    model, t = Rate(), X[::20]
    readings = (-t).exp() + 0.01 * torch.randn_like(t)
    terms = {
        "decay": (lambda t: slope(model.u(t), t) + 1e8 * model.k * model.u(t), [(0, 1)]),
        "readings": lambda: model.u(t) - readings,
    }
    result = solve(model, terms, max_eval=200)
    assert abs(1e8 * model.k.item() - 1) / 3 < result.error
    assert 1e-3 < result.error < 0.1


def test_a_sampler_and_a_model_around_the_field():
    class OnDisk(nn.Module):
        def __init__(self):
            super().__init__()
            self.field = Field(network(2), [(-1, 1)] * 2)

        def forward(self, p):
            return (1 - p.square().sum(1, keepdim=True)) * self.field(p)

    def disk(count):
        return torch.rand(count, 1).sqrt() * nn.functional.normalize(torch.randn(count, 2))

    def laplacian(u, p):
        return sum(derivatives(each, p)[at] for at, each in enumerate(derivatives(u, p)))

    def exact(p):
        return (1 - p.square().sum(1, keepdim=True)) * p[:, :1].exp()

    u = OnDisk()
    result = solve(u, {"Poisson": (lambda p: laplacian(u(p) - exact(p), p), disk)}, tolerance=1e-8)
    p = disk(2000).double()
    assert off(u(p), exact(p)) / 3 < result.error <= 1e-8


def test_the_worst_output_counts_and_one_that_is_constant_goes_by_its_range():
    u = Field(network(outputs=3), [(0, 1)], [(0, 1e6), (0, 1e-6), (0, 1)])
    start = torch.tensor([1e6, 1e-6, 0.5], dtype=F64)

    def rates(t):
        return list((slope(now := u(t), t) + now * t.new_tensor([1, 3, 0])).unbind(1))

    terms = {"rates": (rates, [(0, 1)]), "start": (lambda t: [*(u(t) - start).T], [(0, 0)])}
    assert solve(u, terms, tolerance=1e-9).converged
    assert off(u(X)[:, :2], start[:2] * (-X * X.new_tensor([1, 3])).exp()) < 3e-9


@pytest.mark.parametrize("tolerance", [None, 1e-10])
def test_float32_gets_what_it_can_hold_and_is_told(tolerance):
    u = field(dtype=F32)
    result = solve(u, poisson(u), tolerance=tolerance)
    assert result.converged == (tolerance is None)
    assert "rounding of float32" in result.message
    assert off(u(X.float()), wave(X.float().double())) / 3 < result.error < 2e-5


def test_a_missing_condition_leaves_the_error_unbounded():
    u, _, terms = verdicts.build(ILL_POSED["two missing sides"], 0, F64)
    result = solve(u, terms, tolerance=1e-2, max_eval=100)
    assert (result.converged, result.error) == (False, math.inf)


def test_a_corner_that_holds_no_point_of_a_term_is_not_taken_for_a_freedom():
    """On this seed, a steep feature of the pressure reaches one point of the solution alone."""
    problem = solve_benchmark.build("equations", "kovasznay", 2, [20] * 3)
    result = solve(problem.model, problem.terms, callback=lambda _: True)
    assert problem.worst_error() / 3 < result.error < 1e-5


def test_terms_that_leave_the_solution_free_end_it_with_the_cause():
    u = field(width=3)
    terms = {name: (lambda x: slope(u(x), x), [(at, at)]) for at, name in enumerate("ab")}
    result = solve(u, terms | {"bend": (lambda x: slope(slope(u(x), x), x), [(0, 1)])})
    assert (result.status, result.error) == (Status.NOT_SOLVED, math.inf)
    assert "A condition may be missing" in result.message


@pytest.mark.parametrize("dtype", [F32, F64])
def test_a_solution_that_dips_to_nothing_is_not_called_solved(dtype):
    u, _, terms = verdicts.build(SENSITIVE["dip"], 0, dtype)
    result = solve(u, terms, tolerance=1e-2, max_eval=700)
    assert result.error > verdicts.true_error(SENSITIVE["dip"], u, dtype) / 3


@pytest.mark.parametrize("name", ["from rest", "a brief dose"])
def test_what_one_network_cannot_span_is_marched(name):
    u, _, terms = verdicts.build(MARCHED[name], 0, F64)
    result = solve(u, terms, tolerance=1e-8)
    assert len(u.windows) > 1
    assert verdicts.true_error(MARCHED[name], u, F64) / 3 < result.error <= 1e-8
    assert solve(u, terms, tolerance=1e-8).n_eval == 0


def test_an_initial_value_problem_that_training_cannot_learn_is_marched():
    u = field(width=2)
    rate = lambda t: slope(u(t), t) - 100 * (100 * t).cos(), [(0, 1)]
    result = solve(u, {"rate": rate, "start": (u, [(0, 0)])}, tolerance=1e-2)
    assert len(u.windows) > 1
    assert off(u(X), (100 * X).sin()) / 3 < result.error <= 1e-2


def unstable(u, growth):
    """The solution is sin(6 t), and errors grow as exp(growth t). The break makes it a march."""

    def rate(t):
        return slope(u(t), t) - growth * (u(t) - (6 * t).sin()) - 6 * (6 * t).cos()

    return {"early": (rate, [(0, 0.5)]), "late": (rate, [(0.5, 1)]), "start": (u, [(0, 0)])}


def test_a_march_whose_errors_have_grown_is_repeated_more_tightly():
    u, errors = field(width=2), []
    result = solve(u, unstable(u, 18), tolerance=1e-6, callback=lambda r: errors.append(r.error))
    assert next(each for each in errors if each < math.inf) > 1e-6
    assert off(u(X), (6 * X).sin()) / 3 < result.error <= 1e-6


def test_a_march_that_can_be_no_tighter_asks_for_a_shorter_time():
    u = field(width=4, dtype=F32)
    result = solve(u, unstable(u, 20))
    assert (result.status, result.error) == (Status.NOT_SOLVED, math.inf)
    assert "magnifies errors. Use a shorter time" in result.message


def test_a_network_that_is_too_small_is_named_as_the_limit():
    torch.manual_seed(0)
    u = Field(nn.Sequential(nn.Linear(1, 1), nn.Tanh()), [(0, 1)]).double()
    result = solve(u, {"line": (lambda x: u(x) - x / 10, [(0, 1)])})
    assert result.status is Status.NOT_SOLVED
    assert "can resolve, and the residual is largest in the term 'line'" in result.message
    assert 1 / 3 < result.error / off(u(X), X / 10) < 5


def test_terms_that_contradict_each_other_have_no_solution():
    u = field(width=2)
    ends = {"left": (u, [(0, 0)]), "right": (lambda x: u(x) - 1, [(1, 1)])}
    result = solve(u, ends | {"level": (lambda x: slope(u(x), x), [(0, 1)])})
    assert (result.status, result.error) == (Status.NOT_SOLVED, math.inf)
    assert "No solution was found" in result.message


def test_a_run_repeats_and_leaves_the_random_numbers():
    values = []
    for _ in range(2):
        u = field()
        before = torch.get_rng_state()
        with torch.no_grad():
            solve(u, poisson(u), max_eval=50)
        assert torch.equal(before, torch.get_rng_state())
        values.append(u(X))
    assert torch.equal(*values)


def test_the_progress_bar_shows_the_estimated_error(capsys):
    u = field()
    result = solve(u, poisson(u), max_eval=40, progress=True)
    assert f"estimated error {result.error:.1e}" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("change", "error", "message"),
    [
        ({"model": network()}, TypeError, "Wrap the network"),
        ({"model": field(dtype=torch.bfloat16)}, ValueError, "float64 or float32"),
        ({"model": field().requires_grad_(False)}, ValueError, "requires a gradient"),
        ({"terms": {"data": lambda: X}}, ValueError, "a term that has one"),
        ({"terms": {"unmoved": (lambda x: x.detach() + 1, [(0, 1)])}}, ValueError, "unmoved"),
        ({"tolerance": 0}, ValueError, "tolerance"),
        ({"time": 1}, ValueError, "time"),
        ({"max_eval": 3}, ValueError, "max_eval"),
    ],
)
def test_bad_input_is_named_and_loses_nothing(change, error, message, solved):
    before = solved(X)
    with pytest.raises(error, match=message):
        solve(**{"model": solved, "terms": poisson(solved)} | change)
    assert torch.equal(solved(X), before)


@given(st.integers(1, 200), st.lists(st.integers(1, 150), min_size=1, max_size=4), st.booleans())
def test_the_triangle_solves_damped_least_squares(columns, heights, has_gaps):
    draws = torch.Generator().manual_seed(columns)
    J, r, x = (
        torch.randn(shape, generator=draws, dtype=F64)
        for shape in ((sum(heights), columns), sum(heights), columns)
    )
    J[:, ::2] *= not has_gaps
    triangle = Triangle(floor := torch.full_like(x, 0.1), x)
    for rows, own in zip(J.split(heights), r.split(heights), strict=True):
        triangle.add(rows, own)
        d, size = triangle.solution()
    A, b = torch.cat([J, floor.diag()]), torch.cat([r, floor * x])
    assert_close(d, torch.linalg.solve(A.T @ A, A.T @ b))
    assert size == pytest.approx((A @ d - b).norm().item())
    assert_close(A.T @ A @ triangle.inverse_times(x[:, None]), x[:, None])
