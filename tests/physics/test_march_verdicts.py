"""``march`` solves what is an initial-value problem, refuses what is not, and is never stale."""

import copy
import math

import pytest
import torch
from torch.testing import assert_close

from benchmarks import verdicts
from benchmarks.problems.verdicts import MARCHED, initial_value
from tests.pinns import network
from torch_lbfgs import Field, collocation, march

F32, F64 = torch.float32, torch.float64


def decay(rate=1):
    return initial_value(lambda u, _: -rate * u, lambda t: (-rate * t).exp(), 0, 4)


@pytest.fixture(scope="module")
def _marched():
    u, _, terms = verdicts.build(decay(), 0, F64)
    assert march(u, terms, tolerance=1e-3).converged
    return u


@pytest.fixture
def u(_marched):
    return copy.deepcopy(_marched)


@pytest.mark.parametrize("name", ["from rest", "a brief dose"])
def test_it_starts_from_rest_and_finds_the_jumps_of_a_source(name):
    """test_solve.py marches these in float64."""
    u, _, terms = verdicts.build(MARCHED[name], 0, F32)
    assert march(u, terms, max_eval=1000).converged
    assert verdicts.true_error(MARCHED[name], u, F32) < 1e-3


@pytest.mark.parametrize("name", ["dip", "late logistic"])
def test_float64_follows_errors_that_are_magnified(name):
    u, _, terms = verdicts.build(MARCHED[name], 0, F64)
    result = march(u, terms, tolerance=1e-3)
    assert result.error > verdicts.true_error(MARCHED[name], u, F64) / 3


@pytest.mark.parametrize("name", ["dip", "late logistic"])
def test_errors_that_are_magnified_count(name):
    u, _, terms = verdicts.build(MARCHED[name], 0, F32)
    result = march(u, terms, tolerance=1e-3)
    assert result.error > verdicts.true_error(MARCHED[name], u, F32) / 10 > 1e-3
    assert not result.converged
    assert "magnifies" in result.message


@pytest.mark.parametrize("earlier", [lambda t: t / 2, lambda t: t - 0.01, torch.zeros_like])
def test_a_term_that_reads_another_time_is_refused(earlier):
    u, _, terms = verdicts.build(decay(), 0, F64)
    with pytest.raises(ValueError, match="'delay' reads the Field at another time"):
        march(u, terms | {"delay": (lambda t: u(t) - u(earlier(t)), [(0, 4)])})


def test_float32_is_refused_over_unix_time():
    u, _, terms = verdicts.build(verdicts.verdicts.BADLY_STATED["unix time"], 0, F32)
    with pytest.raises(ValueError, match="use float64"):
        march(u, terms)


@pytest.mark.parametrize("ends", [(0.1 + 0.2, 0.3), (0.3, 0.1 + 0.2)])
def test_ends_that_differ_by_rounding_are_one(ends):
    u, _, terms = verdicts.build(decay(), 0, F64)
    equation, _ = terms.pop("equation")
    terms |= {"early": (equation, [(0, ends[0])]), "late": (equation, [(ends[1], 4)])}
    result = march(u, terms, callback=lambda result: result.windows == 2)
    assert result.edges[1] == pytest.approx(0.3)
    assert result.time > 0.4
    assert verdicts.true_error(decay(), u, F64, result.time) < 1e-4


@pytest.mark.parametrize(("rate", "tolerance"), [(1.02, 1e-3), (1, 1e-7)])
def test_another_equation_or_a_tighter_tolerance_is_solved_anew(rate, tolerance, u):
    assert march(u, decay(rate).terms(u, None), tolerance=tolerance).converged
    assert verdicts.true_error(decay(rate), u, F64) < 2 * tolerance


def test_the_same_terms_or_a_looser_tolerance_cost_nothing(u):
    for tolerance in (1e-3, 1e-2):
        assert march(u, decay().terms(u, None), tolerance=tolerance).n_eval == 0


def test_small_budgets_add_up():
    case = initial_value(lambda u, t: (6 * t).sin() - u, lambda t: 1 + 0 * t, 0, 3)
    whole = march(*verdicts.build(case, 0, F64)[::2]).n_eval
    u, _, terms = verdicts.build(case, 0, F64)
    assert whole > 150
    assert any(march(u, terms, max_eval=30).converged for _ in range(math.ceil(2 * whole / 30)))


def test_collocation_refuses_a_marched_field(u):
    closure = collocation(u, decay().terms(u, None))
    for use in (closure, closure.estimate_error):
        with pytest.raises(ValueError, match="has been marched"):
            use()


def test_a_load_brings_the_ranges(u):
    other, t = Field(network(width=16), [(0, 9)], [(3, 4)]), torch.rand(9, 1, dtype=F64)
    other.load_state_dict(u.state_dict())
    assert (other.domain, other.outputs) == (u.domain, None)
    assert torch.equal(other(t), u(t))


@pytest.mark.parametrize("is_nested", [False, True])
def test_a_load_that_fails_changes_nothing(is_nested, u):
    model, narrow = (
        torch.nn.Sequential(each) if is_nested else each for each in (u, Field(network(), [(0, 9)]))
    )
    before = copy.deepcopy(model.state_dict())
    incomplete = dict(list(Field(network(width=16), [(0, 9)]).state_dict().items())[:-1])
    for state in (narrow.state_dict(), *[incomplete] * (not is_nested)):
        with pytest.raises(RuntimeError):
            model.load_state_dict(state)
        assert_close(model.state_dict(), before, atol=0, rtol=0)
