"""Readings and coefficients in ``solve``, against SciPy and closed forms."""

import copy
import math
import pickle

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from scipy.optimize import curve_fit
from torch import nn
from torch.testing import assert_close

from benchmarks.problems import inverse
from benchmarks.problems.practical import laplacian
from tests.helpers import flat
from tests.pinns import network, slope
from torch_lbfgs import Field, Status, solve
from torch_lbfgs.closures.randomness import Stream
from torch_lbfgs.physics.solving import readings, weighing

F32, F64 = torch.float32, torch.float64


def column(count, start=0.05):
    return torch.linspace(start, 2, count, dtype=F64)[:, None]


def decay(count=30, noise=0.02, shape=lambda t: 0, dtype=F64, **guesses):
    """c u' = -k u from u = a, whose truth is exp(-t). Those that have guesses are unknown."""
    model = nn.Module()
    model.u = u = Field(network(width=8, dtype=dtype), [(0, 2)], [(0, 1)])
    for name, guess in (guesses or {"k": 3.0}).items():
        setattr(model, name, nn.Parameter(torch.tensor(guess, dtype=dtype)))
    t = column(count)
    values = (-t).exp() + shape(t) + noise * torch.randn_like(t)

    def get(name):
        return getattr(model, name, 1)

    terms = {
        "decay": (lambda t: get("c") * slope(u(t), t) + get("k") * u(t), [(0, 2)]),
        "start": (lambda t: u(t) - get("a"), [(0, 0)]),
        "readings": lambda: u(t.to(dtype)) - values.to(dtype),
    }
    return model, terms, (t[:, 0].numpy(), values[:, 0].numpy())


def exact(t, k, a=1):
    return a * math.e ** (-k * t)


def assert_agree(result, coefficients, fit):
    values, errors = torch.tensor(fit[0]), torch.tensor(fit[1]).diagonal().sqrt()
    found = torch.stack(coefficients)
    assert result.converged
    assert ((found - values).abs() < 0.1 * errors).all()
    assert_close(result.standard_error(found).double(), errors, rtol=0.05, atol=0)


@pytest.fixture(scope="module")
def fitted():
    model, terms, data = decay(k=3.0, a=0.4)
    return model, solve(model, terms), curve_fit(exact, *data, [1, 1]), terms


def test_it_agrees_with_scipy_on_the_closed_form(fitted):
    model, result, fit, _ = fitted
    assert_agree(result, [model.k, model.a], fit)
    assert result.status is Status.FINISHED
    assert result.noise["readings"] == pytest.approx(0.02, rel=0.4)


def test_any_tensor_has_its_standard_error(fitted):
    model, result, (_, covariance), _ = fitted
    t, k, a = column(7).requires_grad_(), model.k.item(), model.a.item()
    u, falls = model.u(t), (-k * t.detach()).exp()

    def wanted(by_k, by_a):
        gradients = torch.cat([by_k, by_a], 1)
        return (gradients @ torch.tensor(covariance) * gradients).sum(1, keepdim=True).sqrt()

    assert_close(result.standard_error(u), wanted(-a * t * falls, falls), rtol=0.02, atol=0)
    speed = wanted(a * (k * t - 1) * falls, -k * falls)
    assert_close(result.standard_error(slope(u, t)), speed, rtol=0.02, atol=0)
    mixed = wanted(a * (1 - k * t) * falls, k * falls)
    assert_close(result.standard_error(model.k * u), mixed, rtol=0.02, atol=0)
    relative = wanted(-a * t * falls, falls).square().mean().sqrt() / u.std()
    assert result.error == pytest.approx(relative.item(), rel=0.3)


def test_a_result_prints_each_coefficient(fitted):
    model, result, *_ = fitted
    assert result.coefficients["k"] == (model.k.item(), result.standard_error(model.k).item())
    assert f"\nk = {model.k.item():#.4g} +- 0.0" in str(result)
    assert "\nnoise in 'readings': 0.0" in str(result)
    assert str(pickle.loads(pickle.dumps(result))) == str(result)


def test_a_tensor_from_elsewhere_is_refused(fitted):
    model, result, *_ = fitted
    other, t = copy.deepcopy(model), column(3)
    for x in (model.u(t).detach(), other.u(t), other.k, model.k * other.u(t), 1.0):
        with pytest.raises(ValueError, match="computed from the solved model"):
            result.standard_error(x)


def test_the_solved_field_stays_an_ordinary_module(fitted):
    u, t = copy.deepcopy(fitted[0].u), column(3)
    assert_close(torch.func.vmap(u)(t), u(t))
    assert_close(torch.export.export(u, (t,)).module()(t), u(t))
    assert not u.requires_grad_(False)(t).requires_grad


def test_a_second_call_keeps_the_answer_unless_the_noise_is_new():
    model, terms, _ = decay()
    first, k = solve(model, terms, noise={"readings": 0.02}), model.k.item()
    second = solve(model, terms, noise={"readings": 0.02})
    assert (second.n_eval, second.coefficients) == (0, first.coefficients)
    assert second.standard_error(model.u(column(3))).min() > 0
    value, error = solve(model, terms, noise={"readings": 0.04}).coefficients["k"]
    assert value == pytest.approx(k, abs=error / 20)
    assert error == pytest.approx(2 * first.coefficients["k"][1], rel=0.02)


@pytest.mark.parametrize(("count", "dtype"), [(5, F64), (30, F32), (6000, F64)])
def test_few_readings_and_many(count, dtype):
    model, terms, data = decay(count, dtype=dtype)
    assert_agree(solve(model, terms), [model.k], curve_fit(exact, *data, [1]))


def test_each_reading_may_have_its_own_noise():
    sizes = 0.1 * 0.01 ** torch.linspace(0, 1, 30, dtype=F64)[:, None]
    model, terms, data = decay(noise=sizes, k=3.0, a=0.4)
    fit = curve_fit(exact, *data, [1, 1], sizes[:, 0].numpy(), absolute_sigma=True)
    assert_agree(solve(model, terms, noise={"readings": sizes}), [model.k, model.a], fit)


def test_the_noise_of_each_kind_of_sensor_is_estimated_apart():
    model, terms, (t, _) = decay(200, noise=0.1)
    t = torch.tensor(t)[:, None]
    speeds = -(-t).exp() + 1e-3 * torch.randn_like(t)
    terms["speeds"] = lambda: slope(model.u(p := t.clone().requires_grad_()), p) - speeds
    result = solve(model, terms)
    assert result.noise == pytest.approx({"readings": 0.1, "speeds": 1e-3}, rel=0.2)
    value, error = result.coefficients["k"]
    assert error == pytest.approx(1e-3 / ((t - 1) * (-t).exp()).norm().item(), rel=0.2)
    assert abs(value - 1) < 4 * error


@pytest.mark.parametrize("noise", [None, {"readings": 0}])
def test_exact_readings_give_all_the_digits(noise):
    model, terms, _ = decay(noise=0)
    result = solve(model, terms, noise=noise, tolerance=1e-9)
    assert result.converged
    assert model.k.item() == pytest.approx(1, abs=1e-8)


def test_a_tolerance_below_the_noise_is_not_met():
    result = solve(*decay()[:2], tolerance=1e-6)
    assert (result.converged, result.status) == (False, Status.NOT_SOLVED)
    assert "The limit is the noise" in result.message


def test_coefficients_of_which_only_a_ratio_matters():
    model, terms, data = decay(k=3.0, c=0.7)
    result = solve(model, terms)
    assert_agree(result, [model.k / model.c], curve_fit(exact, *data, [1]))
    assert result.standard_error(torch.stack([model.k, model.c])).isinf().all()
    assert "do not determine k, c" in result.message


def test_a_coefficient_that_is_used_nowhere_is_named():
    model, terms, data = decay(k=3.0, idle=1.0)
    result = solve(model, terms)
    assert_agree(result, [model.k], curve_fit(exact, *data, [1]))
    assert result.undetermined == ("idle",)


@pytest.mark.parametrize(
    ("options", "noise", "words"),
    [
        ({"noise": 0.05}, {"readings": 0.01}, "noise was given as 0.01"),
        ({"noise": 1e-3}, {"readings": 0}, "noise was given as 0."),
        (
            {"noise": 0.005, "shape": lambda t: 0.07 * (4 * t).sin()},
            None,
            "contradict the equation",
        ),
    ],
)
def test_readings_that_disagree_are_not_converged(options, noise, words):
    model, terms, _ = decay(**options)
    result = solve(model, terms, noise=noise)
    assert (result.converged, result.status) == (False, Status.NOT_SOLVED)
    assert words in result.message
    misfit = terms["readings"]().square().sum().div(29).sqrt()
    assert f"solution by {misfit:.3g}" in result.message


def test_an_unknown_field_and_its_band():
    model, terms = inverse.rate_field(0, width=16)
    result, x = solve(model, terms), torch.linspace(0, 1, 200, dtype=F64)[:, None]
    miss, band = (k := model.k(x)).detach() - inverse.rate(x), result.standard_error(k)
    assert result.converged
    assert miss.norm() < 0.1 * inverse.rate(x).norm()
    assert (miss.abs() < 3 * band).double().mean() > 0.9
    assert band.median() < 0.05


@pytest.mark.parametrize(
    ("noise", "kind", "words"),
    [
        ({"readings": -1}, ValueError, "at least 0, and not -1"),
        ({"readings": math.nan}, ValueError, "must be finite"),
        ({"reading": 1}, ValueError, r"names 'reading'.*\['readings'\]"),
        ({"decay": 1}, ValueError, "names 'decay'"),
        ({"readings": torch.ones(30)}, ValueError, r"broadcasts to its readings' shape \(30, 1\)"),
        (0.1, TypeError, "must be a dict"),
        (None, ValueError, "in 1 of its 30 rows, such as row 29. Leave out any missing"),
    ],
)
def test_bad_input_is_refused_before_any_work(noise, kind, words):
    model, terms, _ = decay(shape=lambda t: 0 if noise else (1.99 - t).sqrt())
    before = flat(model.parameters()).clone()
    with pytest.raises(kind, match=words):
        solve(model, terms, noise=noise)
    assert flat(model.parameters()).equal(before)


def vibrating(box, guess, size):
    model = nn.Module()
    model.u = u = Field(network(len(box), width=16), box)
    model.value = nn.Parameter(torch.tensor(guess, dtype=F64))
    terms = {"wave": (lambda p: laplacian(v := u(p), p) + model.value * v, box), "size": size(u)}
    for axis, pair in enumerate(box):
        terms |= {f"{axis}, {e}": (u, [*box[:axis], (e, e), *box[axis + 1 :]]) for e in pair}
    return model, terms


def unit_slope(u):
    return lambda x: slope(u(x), x) - 1, [(0, 0)]


@pytest.mark.parametrize(
    ("guess", "mode", "size"),
    [
        (2.4, 1, unit_slope),
        (2.6, 2, unit_slope),
        (22, 5, lambda u: lambda: u(column(50)).square().mean() - 0.5),
        (5.2, 3, lambda u: (lambda x: u(x) - 1, [(1, 1)])),  # a node of the second
    ],
)
def test_an_eigenvalue_is_that_of_the_nearest_mode(guess, mode, size):
    model, terms = vibrating([(0, 2)], guess * math.pi**2 / 4, size)
    assert solve(model, terms).converged
    assert model.value.item() == pytest.approx((mode * math.pi / 2) ** 2, rel=1e-6)


def test_a_drums_third_mode():
    size = lambda u: (lambda p: u(p) - 0.5, [(0.2, 0.2), (0.1, 0.1)])  # noqa: E731
    model, terms = vibrating([(0, 1), (0, 0.7)], 95.0, size)
    assert solve(model, terms, tolerance=1e-4).converged
    assert model.value.item() == pytest.approx(math.pi**2 * (1 + 4 / 0.49), rel=1e-4)


@given(st.sampled_from([10, 300, 5000]), st.integers(0, 99))
def test_compressed_readings_keep_their_gradient_and_nearly_their_curvature(rows, seed):
    torch.manual_seed(seed)
    J, r = torch.randn(rows, 20, dtype=F64), torch.randn(rows, dtype=F64)
    bands = ((slice(at, at + 2048), J[at : at + 2048].clone()) for at in range(0, rows, 2048))
    few, fewer = readings._compressed(r, bands, 1e-16, Stream(seed, r.device))
    assert len(few) == min(rows, 20)
    assert_close(fewer @ few, r @ J)
    assert (few.T @ few - J.T @ J).abs().max() < rows * (0.15 if rows > 2048 else 1e-12)


@pytest.mark.parametrize(("above", "below"), [(1, 30), (5, 20), (40, 10**9)])
def test_the_tests_for_a_misfit_follow_the_f_distribution(above, below):
    ratio = stats.f.isf(stats.norm.sf(3), above, below)
    assert weighing._deviations(ratio, above, below) == pytest.approx(3, abs=0.1)
