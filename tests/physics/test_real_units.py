"""Problems in metres, seconds and kelvin: solved as their dimensionless twins are, or else told."""

import math
import warnings

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import brentq
from torch import nn
from torch.testing import assert_close

from tests import inverse
from tests.helpers import flat, through_a_file, variable
from tests.pinns import network, oscillator, poisson, slope
from torch_lbfgs import LBFGS, Field, GaussNewton, NewtonCG, Status, collocation, derivatives

UNIT = st.floats(-9, 9).map(lambda power: 10.0**power)


def diffusion_run(truth=0.2, calls=300, **units):
    """Return the errors of the solution and of the diffusivity, which starts 5 times too high."""
    k = variable(5 * truth, units.get("dtype", torch.float64))
    u, terms, exact = inverse.diffusion(k, truth, **units)
    trained = [*u.parameters(), k]
    LBFGS(trained).minimize(collocation(trained, terms, points=64), max_eval=calls)
    p = (torch.rand(500, 2).double() * torch.tensor(u.domain, dtype=torch.float64)[:, 1]).to(k)
    return ((u(p) - exact(p)).norm() / exact(p).norm()).item(), abs(k.item() / truth - 1)


@pytest.fixture(scope="module")
def twin_error():
    return diffusion_run(length=1.0)[0]


@settings(max_examples=4)
@given(length=UNIT, truth=UNIT, height=UNIT, loudness=UNIT)
def test_any_units_are_solved_as_well_as_none(twin_error, length, truth, height, loudness):
    """The unit of time follows from those of length and of the diffusivity."""
    error, miss = diffusion_run(truth, length=length, height=height, loudness=loudness)
    assert error < 3 * twin_error < 0.01
    assert miss < 0.01


def test_residuals_whose_squares_overflow_float32_are_solved():
    assert max(diffusion_run(1e-3, length=1e-6, loudness=1e12, dtype=torch.float32)) < 0.02


@pytest.mark.parametrize(
    ("problem", "make", "truth"),
    [
        (inverse.reaction, LBFGS, 1e-12),
        (inverse.reaction, GaussNewton, 1e12),
        (inverse.bar, LBFGS, 1e12),
        (inverse.bar, GaussNewton, 1e-12),
        (inverse.spring, LBFGS, 1e-12),
        (inverse.spring, GaussNewton, 1e12),
    ],
)
def test_a_coefficient_is_found_in_its_own_units(problem, make, truth):
    start, calls = 10 if truth < 1 else 0.1, 300 if make is LBFGS else 200
    u, terms, _ = problem(k := variable(start * truth), truth)
    make([*u.parameters(), k]).minimize(collocation(u, terms, points=32), max_eval=calls)
    assert k.item() == pytest.approx(truth, rel=0.05, abs=0)


@pytest.mark.parametrize(("truth", "start"), [(1, 1e-9), (1e8, 0), (1e-8, 0)])
def test_a_guess_that_shows_no_size_is_not_taken_for_one(truth, start):
    u, terms, _ = inverse.reaction(k := variable(start), truth)
    LBFGS([*u.parameters(), k]).minimize(collocation(u, terms, points=32), max_eval=300)
    assert k.item() == pytest.approx(truth, rel=0.05, abs=0)


def test_a_term_that_only_a_modulus_in_pascals_reaches_is_solved():
    net, modulus = network(), variable(2e11)
    terms = {"end": (lambda p: net(p) - 1, [(0, 0)]), "gauge": lambda: modulus[None] / 2.1e11 - 1}
    assert LBFGS([*net.parameters(), modulus]).minimize(collocation(net, terms)).converged
    assert modulus.item() == pytest.approx(2.1e11)


@pytest.mark.parametrize("make", [LBFGS, GaussNewton, NewtonCG])
def test_gradients_bounds_and_decay_stay_in_the_users_units(make):
    """(k / 1e9 - [2, 5])^2 / 2 + 1e-18 k^2 / 2 is least at [1, 2.5] times 1e9."""
    k = variable([3e9, 3e9])
    closure = collocation(k, {"fit": lambda: k / 1e9 - k.new_tensor([2, 5])}, weights={})
    make([k], weight_decay=1e-18, max_iter=0).step(closure)
    assert_close(k.grad * 1e9, k.new_tensor([1, -2]))
    optimizer = make([k], weight_decay=1e-18)
    optimizer.minimize(closure)
    assert_close(k.detach() / 1e9, k.new_tensor([1, 2.5]))
    assert_close(k.grad * 1e9, k.new_tensor([-1, -2.5]))
    if make is not NewtonCG:
        assert_close(optimizer.inverse_hessian() @ torch.eye(2) / 1e18, torch.eye(2).double() / 2)
        make([k], bounds=(None, 4e9)).minimize(closure)
        assert_close(k.detach() / 1e9, k.new_tensor([2, 4]))


@pytest.mark.stand_in
@pytest.mark.parametrize("make", [LBFGS, GaussNewton])
def test_units_and_the_estimate_work_on_a_device(make, device):
    u, terms, _ = inverse.bar(k := variable(1e11, torch.float32), 2e11, dtype=torch.float32)
    closure = collocation(u.to(device), terms, points=16)
    make([*u.parameters(), k]).minimize(closure, max_eval=60)
    assert k.item() == pytest.approx(2e11, rel=0.05)
    assert closure.estimate_error() < 0.05


def test_a_run_with_units_resumes_exactly():
    def build():
        u, terms, _ = inverse.bar(k := variable(2e10), 2e11)
        return u, LBFGS([*u.parameters(), k], max_iter=30), collocation(u, terms, points=16), k

    (*unbroken, k), (*resumed, same) = build(), build()
    unbroken[1].step(unbroken[2])
    same.data.copy_(k)
    for source, target in zip(unbroken, resumed, strict=True):
        target.load_state_dict(through_a_file(source.state_dict()))
    assert unbroken[2].report() == resumed[2].report()
    for _, optimizer, closure in (unbroken, resumed):
        optimizer.step(closure)
    assert same.item() == k.item() > 1e11


def quench(scaled):
    """A slab of 2 cm at 1000 K is cooled on one face for 30 s. Return its error as a function."""
    length, k, capacity, h, box = 0.02, 200, 4e6, 5000, [(0, 0.02), (0, 30)]
    net = network(2, width=20, seed=torch.randint(99, ()).item())
    T = Field(net, box, [(300, 1000)]) if scaled else net

    def equation(p):
        T_x, T_t = derivatives(T(p), p)
        return capacity * T_t - k * slope(T_x, p)

    terms = {
        "equation": (equation, box),
        "start": (lambda p: T(p) - 1000, [box[0], (0, 0)]),
        "centre": (lambda p: slope(T(p), p), [(0, 0), box[1]]),
        "cooled": (lambda p: k * slope(T(p), p) + h * (T(p) - 300), [(length, length), box[1]]),
    }
    x, t = torch.rand(2, 500, 1).double()
    z = torch.tensor(
        [brentq(lambda z: z * math.tan(z) - 0.5, n * math.pi, n * math.pi + 1) for n in range(40)]
    )
    modes = 4 * z.sin() / (2 * z + (2 * z).sin()) * (z * x).cos() * (-3.75 * z * z * t).exp()
    rise, p = 700 * modes.sum(1, keepdim=True), torch.cat([length * x, 30 * t], 1)
    return T, terms, lambda: ((T(p) - 300 - rise).norm() / rise.norm()).item()


def test_a_field_solves_the_quench():
    T, terms, error = quench(scaled=True)
    LBFGS(T.parameters()).minimize(collocation(T, terms, points=128), max_eval=400)
    assert error() < 3e-3


@pytest.mark.parametrize("seed", range(4))
def test_raw_inputs_get_one_warning_and_no_false_verdict(seed):
    torch.manual_seed(seed)
    net, terms, error = quench(scaled=False)
    before, closure = error(), collocation(list(net.parameters()), terms, points=128)
    with pytest.warns(RuntimeWarning, match=r"Input 0 .* to 0\.02.*Field") as caught:
        result = LBFGS(net.parameters()).minimize(closure, max_eval=1000)
    assert len(caught) == 1
    assert result.status not in (Status.WRONG_GRADIENT, Status.NOT_SMOOTH)
    assert not result.converged
    assert error() < 2 * before
    assert closure.estimate_error(net) == math.inf


def test_a_saturated_network_is_told_at_once():
    net = network()
    net[2].weight.data *= 100
    with pytest.warns(RuntimeWarning, match="has saturated.*Field"):
        LBFGS(net.parameters(), max_iter=0).step(collocation(net, oscillator(net)))


def test_an_equation_gets_its_weight_however_long_the_time():
    T = Field(network(), [(0, 3e9)])
    terms = {"drift": (lambda t: slope(T(t), t), [(0, 3e9)]), "start": (T, [(0, 0)])}
    (closure := collocation(T, terms)).adapt()
    assert closure.report()["drift"].weight > 1e15


def test_a_users_own_mesh_is_not_probed():
    net, x = network(), variable(1e-6 * torch.linspace(0, 1, 32)[:, None])
    terms = {
        "equation": lambda: 1e-6 * slope(net(1e6 * x), x) - 3 * torch.cos(3e6 * x),
        "left": (lambda p: net(p) - 1, [(0, 0)]),
    }
    LBFGS(net.parameters()).minimize(collocation(net, terms), max_eval=200)
    assert (net(1e6 * x) - 1 - torch.sin(3e6 * x)).abs().max() < 1e-3


@pytest.mark.parametrize("width", [1, 2, 3, 5, 10])
@pytest.mark.parametrize("seed", range(3))
def test_exact_data_are_not_taken_for_noise_in_any_dimension(width, seed):
    net = network(width, seed=seed)
    x = torch.rand(200, width).double()
    wave = (2 * math.pi * x).sin().prod(1, keepdim=True)
    start, misfit, noise = net(x).detach(), wave / wave.std(), torch.randn(200, 1)
    terms = {"exact": lambda: net(x) - start - misfit, "noise": lambda: net(x) - start - noise}
    report = collocation(net, terms).report()
    assert not report["exact"].noisy
    assert report["noise"].noisy or width > 2  # beyond that, 200 rows have few neighbours


@pytest.mark.parametrize("width", [1, 2, 3])
def test_a_sampled_boundary_counts_as_a_face(width):
    def sphere(count):
        return nn.functional.normalize(torch.randn(count, width).double())

    x = variable(torch.full((2000,), 1e-8))
    regions = {"ball": lambda n: sphere(n) * torch.rand(n, 1) ** (1 / width), "sphere": sphere}
    closure = collocation(
        [x], {k: (lambda p: x[:40] + 0 * p[:, :1], v) for k, v in regions.items()}
    )
    for _ in range(40):
        closure.adapt()
    report = closure.report()
    assert report["sphere"].weight / report["ball"].weight == pytest.approx(30, rel=0.02)


@pytest.mark.parametrize("sigma", [1, torch.linspace(1, 2, 20)])
def test_readings_that_broadcast_are_refused(sigma):
    net, t = network(), torch.rand(20, 1).double()
    before = flat(net.parameters())
    with pytest.raises(ValueError, match=r"'readings'.*\(n, 1\) tensor has been broadcast"):
        LBFGS(net.parameters()).step(
            collocation(net, {"readings": lambda: (net(t) - t[:, 0].exp()) / sigma})
        )
    assert torch.equal(flat(net.parameters()), before)
    wide = network(outputs=20)
    assert collocation(wide, {"square": lambda: wide(t) - torch.eye(20)})() > 0


@pytest.mark.parametrize("is_listed", [True, False])
def test_a_coefficient_that_the_optimizer_lacks_is_named(is_listed):
    u, terms, _ = inverse.reaction(k := variable(3.0), 1.0)
    closure = collocation([*u.parameters(), k] if is_listed else u, terms)
    with pytest.warns(RuntimeWarning, match="starts at 3 .* optimizer was not given it"):
        LBFGS(u.parameters(), max_iter=1).step(closure)


@pytest.mark.parametrize(
    ("density", "is_energy"),
    [
        (lambda u, a, b: (a * a + b * b) / 2 - u, True),
        (lambda u, a, b: 7 * a**2 + b**2, True),
        (lambda u, a, b: (1 + a**2 + b**2).sqrt(), True),
        (lambda u, a, b: a**2 + b**2 - 1, False),  # eikonal
        (lambda u, a, b: b + a**2 / 2, False),  # Hamilton-Jacobi
        (lambda u, a, b: b + u * a, False),
    ],
)
def test_an_energy_density_is_told_from_an_equation(density, is_energy):
    net = network(2)
    terms = {
        "term": (lambda p: density(u := net(p), *derivatives(u, p)), [(0, 1), (0, 1)]),
        "second order": (poisson(net, 1), [(0, 1), (0, 1)]),
    }
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        collocation(net, terms)()
    assert ["'term' looks like an energy" in str(each.message) for each in caught] == [
        True
    ] * is_energy


def test_the_distance_has_no_units():
    """The residual c (x - 3) is 3 from being cancelled, whatever c is."""
    x = variable(torch.zeros(400))
    report = collocation(
        x, {"loud": lambda: 1e9 * (x - 3), "quiet": lambda: 1e-9 * (x - 3)}
    ).report()
    assert [row.distance for row in report.values()] == pytest.approx([3, 3], rel=0.05)
    assert str(report).count("far from solved") == 2


@pytest.mark.parametrize("options", [{}, {"tolerance_grad": 1e-6}])
def test_a_minimum_of_the_loss_that_solves_nothing_is_not_converged(options):
    line = nn.Linear(1, 1).double()
    closure = collocation(line, {"bend": (lambda p: line(p) - p**2, [(0, 1)])}, weights={})
    result = LBFGS(line.parameters()).minimize(closure, **options)
    assert (result.status, result.converged) == (Status.NOT_SOLVED, False)


def test_nor_is_a_fit_to_its_own_points_alone():
    net = network()
    terms = {"fit": (lambda p: net(p) - (9 * p).sin(), [(0, 1)])}
    closure = collocation(net, terms, points=3, max_points=3, weights={})
    result = GaussNewton(net.parameters()).minimize(closure)
    assert result.loss < 1e-20
    assert result.status is Status.NOT_SOLVED
