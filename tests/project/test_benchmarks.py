"""The benchmarks' problems are the published ones, and their counts are fair. Nothing is timed."""

import itertools
import math

import numpy as np
import pytest
import torch
from scipy.fft import dstn, idstn
from scipy.integrate import solve_ivp

from benchmarks import marching, solve, training
from benchmarks.classic import published
from benchmarks.harness import runners, solving
from benchmarks.harness.counting import count_calls, gradient_below
from benchmarks.harness.runners import climb
from benchmarks.problems import attempts, classic, equations, evolving
from benchmarks.problems.practical import PRACTICAL
from benchmarks.problems.spectral import solve_periodic
from torch_lbfgs import LBFGS, collocation

# As printed by Moré, Garbow and Hillstrom. The others are 0, or not printed for our sizes.
MINIMA = {
    "Freudenstein-Roth": 48.9842,
    "Jennrich-Sampson": 124.362,
    "Bard": 8.21487e-3,
    "Gaussian": 1.12793e-8,
    "Meyer": 87.9458,
    "Kowalik-Osborne": 3.07505e-4,
    "Brown-Dennis": 85822.2,
    "Osborne 1": 5.46489e-5,
    "Watson 6": 2.28767e-3,
    "Watson 9": 1.39976e-6,
    "penalty I 10": 7.08765e-5,
    "penalty II 10": 2.93660e-4,
    "Chebyquad 8": 3.51687e-3,
    "linear full rank 20": 20,
    **dict.fromkeys(
        ["Powell badly scaled", "Brown badly scaled", "Gulf", "Box", "Wood", "Beale"], 0
    ),
}


@pytest.mark.parametrize("name", MINIMA)
def test_the_default_reaches_the_published_minimum(name):
    problem = classic.PROBLEMS[name]
    x = torch.tensor(problem.start, dtype=torch.float64, requires_grad=True)
    result = LBFGS([x]).minimize(lambda: problem.loss(x), max_eval=2000)
    assert result.loss == pytest.approx(MINIMA[name], rel=1e-5, abs=1e-15)


def test_the_referee_counts_what_the_optimizer_counts():
    problem, _ = published.NOCEDAL["helix"]
    count = count_calls(runners.ours(LBFGS), problem, gradient_below(1e-8), 500)
    x = torch.tensor(problem.start, dtype=torch.float64, requires_grad=True)
    result = LBFGS([x]).minimize(lambda: problem.loss(x), callback=lambda _: x.grad.norm() < 1e-8)
    assert (count.solved, count.calls) == (True, result.n_eval)


@pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore::FutureWarning")
@pytest.mark.parametrize("name", training.RUNNERS)
def test_every_contender_trains_within_the_budget(name):
    run = training.record(training.RUNNERS[name], "unscaled", 0, "cpu")
    assert len(run.losses) <= 300
    assert 0.09088 < run.losses[-1] < 0.6 < run.losses[0]


CLOSED_FORMS = {
    "two-wave": equations.two_wave_solution,
    "convection": equations.convection_solution,
    "helmholtz": equations.helmholtz_solution,
    "loud-heat": equations.heat_solution,
    "klein-gordon": equations.klein_gordon_solution,
    "kovasznay": equations.kovasznay_solution,
    "noisy-plume": equations.plume_solution,
    "fisher": equations.fisher_solution,
    "liouville": equations.liouville_solution,
    "soil": equations.soil_solution,
    "logistic-growth": equations.growth_solution,
}


@pytest.mark.parametrize("name", CLOSED_FORMS)
def test_the_closed_forms_satisfy_their_terms(name):
    equation, true = (
        equations.EQUATIONS.get(name, equations.LOGISTIC_GROWTH),
        torch.tensor([1, math.log(0.02)], dtype=torch.double),
    )
    terms = equation.terms(CLOSED_FORMS[name], *[true] * bool(equation.coefficients))
    least = 1e-15 if name == "soil" else 1e-10  # its residual is in kelvin a second
    for term, row in collocation(true, terms, points=20).report().items():
        assert row.rms < (0.012 if term == "readings" else least)


def test_the_fourier_reference_damps_and_carries_a_mode():
    box = [(0, 2 * math.pi), (0, 1)]
    x, t = evolving.grid(box, 16).split(1, 1)
    u = evolving.by_fourier(
        box, x[t == 0].sin(), lambda k: -k * k, lambda u, k: -2j * k * np.fft.fft(u), 4
    )
    assert (u - (x - 2 * t).sin() * (-t).exp()).abs().max() < 1e-9


def test_the_reference_from_a_quarter_of_the_plate_is_scipys_on_all_of_it():
    k = torch.arange(1, 16).double()
    x, y = torch.meshgrid(k / 16, k / 16, indexing="ij")
    decay = 1e-3 * math.pi**2 * (k[:, None] ** 2 + k**2).numpy()

    def rates(t, u):
        heat = evolving.plate_heating(torch.tensor(u).view_as(x), x, y, x.new_tensor(t))
        return (heat.numpy() - idstn(decay * dstn(u.reshape(x.shape), 1), 1)).ravel()

    start, times = evolving.plate_start(x, y).flatten(), np.linspace(0, 1, 101)
    whole = solve_ivp(rates, (0, 1), start, "DOP853", times, rtol=1e-10, atol=1e-12).y
    found = evolving.plate_truth(cells=16, steps=4, end=1)
    assert np.abs(found.numpy().reshape(whole.shape) - whole).max() < 1e-6


@pytest.mark.filterwarnings("ignore:The network has saturated")
@pytest.mark.parametrize("peer", [marching.by_collocation, marching.by_fixed_windows])
def test_the_peers_of_march_lower_the_error(peer, monkeypatch):
    monkeypatch.setattr(
        solving,
        "stopwatch",
        lambda _: itertools.count(0, 1 / (3 if peer is marching.by_fixed_windows else 80)).__next__,
    )
    assert peer(evolving.ode(lambda y: [-y], [1.0], 2)(0), 1) < 0.01


@pytest.mark.parametrize("best", range(7))
def test_a_peer_is_given_the_best_setting_on_its_ladder(best):
    assert climb(7, lambda at: abs(at - best)) == best


def test_the_spectral_method_carries_a_soliton():
    def soliton(x):  # of u_t + u u_x + 0.0002 u_xxx = 0, with a speed of 0.4
        return 1.2 / torch.cosh(math.sqrt(0.4 / 0.0008) * (x + 0.2)) ** 2

    grid, u = solve_periodic(
        soliton, lambda k: 2e-4j * k**3, lambda u, k: -0.5j * k * torch.fft.rfft(u**2), 512, 10
    )
    assert (u - soliton(grid[:, 0] - 0.4 * grid[:, 1])).abs().max() < 1e-5


@pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore::FutureWarning")
@pytest.mark.parametrize("points", [None, 64], ids=["collocation", "plain"])
@pytest.mark.parametrize("optimizer", ["LBFGS", "torch.optim.LBFGS", "SOAP 0.01"])
def test_every_contender_lowers_the_error(optimizer, points, monkeypatch):
    ticks = itertools.count()  # a clock that counts looks, so that nothing is timed
    monkeypatch.setattr(solving, "stopwatch", lambda looks: lambda: next(ticks) / looks)
    problem = attempts.attempt(equations.EQUATIONS["kovasznay"], 0, "cpu", (8,))
    assert problem.error() > 1
    error = solving.error_after(problem, optimizer, points, 2 if "torch" in optimizer else 50)
    assert error < (0.9 if "SOAP" in optimizer else 0.7)


def test_the_benchmark_of_solve_credits_only_what_was_ready_in_time(monkeypatch):
    monkeypatch.setattr(solve.time, "process_time", itertools.count().__next__)
    run = solve.by_solve(solve.build("equations", "liouville", 0, [8, 8]), [0.5, 99], 1e-4)
    assert run.errors[0] > 0.1 > 1e-4 > run.errors[1]
    assert run.converged
    assert 1 / 3 < run.ratio < 30


@pytest.mark.parametrize("name", PRACTICAL)
def test_the_practical_problems_are_well_stated(name):
    model, terms, *_ = problem = PRACTICAL[name](0)
    assert collocation(model, terms, points=16)().isfinite()
    assert 0.3 < problem.error() < 10
