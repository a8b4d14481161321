"""The closure that ``collocation`` builds, against closed forms and losses written by hand."""

import math
import random
import statistics
from collections import Counter
from functools import partial
from pathlib import Path

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from torch import nn
from torch.testing import assert_close

from tests.helpers import OPTIMIZERS, flat, through_a_file
from tests.pinns import error, network, oscillator, poisson, slope
from torch_lbfgs import (
    BFGS,
    LBFGS,
    BatchedLBFGS,
    GaussNewton,
    Partitioned,
    Status,
    collocation,
)


def solve(net, terms, calls=300, make=LBFGS, **options):
    closure = collocation(net, terms, **{"points": 32, **options})
    make(net.parameters()).minimize(closure, max_eval=calls)
    return closure


def points_of(closure, name):
    return closure.state_dict()["terms"][name]["points"]


def weights_of(closure):
    return {name: row.weight for name, row in closure.report().items()}


def test_the_loss_and_gradient_are_the_weighted_mean_squares():
    net, k = network(), torch.tensor(2.0, dtype=torch.float64, requires_grad=True)
    terms = {
        "pair": (lambda p: [net(p) - k * p, slope(net(p), p)[:, 0]], [(0, 1)]),
        "data": lambda: net(torch.ones(3, 1).double()),
    }
    closure = collocation(net, terms, weights={"pair": [2, 5]})
    closure()
    with torch.no_grad():
        loss = closure()  # the gradients do not add up, also outside the model
    first, second = terms["pair"][0](points_of(closure, "pair").requires_grad_())
    expected = 2 * first.square().mean() + 5 * second.square().mean()
    expected = expected + terms["data"]().square().mean()
    params = [*net.parameters(), k]
    assert_close(loss, expected.detach())
    assert_close(flat(p.grad for p in params), flat(torch.autograd.grad(expected, params)))
    assert weights_of(closure) == {"pair[0]": 2, "pair[1]": 5, "data": 1}
    for make in (LBFGS, GaussNewton):
        assert_close(make(params, max_iter=0).step(closure).detach(), loss)


@pytest.mark.parametrize(
    ("make", "how"),
    [(LBFGS, "minimize"), (LBFGS, "steps"), (BFGS, "minimize"), (GaussNewton, "steps")],
)
def test_it_solves_an_equation_and_adapts_unasked(make, how):
    net = network()
    closure, optimizer = collocation(net, oscillator(net), points=8), make(net.parameters())
    calls = 250 if make is GaussNewton else 500
    if how == "minimize":
        optimizer.minimize(closure, max_eval=calls)
    while optimizer.state_dict()["state"][0]["func_evals"] < calls and how == "steps":
        optimizer.step(closure)
    assert error(net) < 1e-3
    assert closure.report()["equation"].points > 8


@pytest.mark.parametrize("make", OPTIMIZERS.values(), ids=OPTIMIZERS)
def test_every_method_takes_it(make):
    net = network(width=4)
    closure = collocation(net, oscillator(net), points=16)
    start = closure()
    assert make(net.parameters()).minimize(closure, max_iter=45).loss < start / 2


@pytest.mark.parametrize("make", [partial(torch.optim.Adam, lr=0.02), torch.optim.LBFGS])
def test_other_optimizers_take_it(make):
    net = network()
    closure = collocation(net, oscillator(net, 1e5, frequency=2), points=32)
    optimizer = make(net.parameters())
    for step in range(10 if make is torch.optim.LBFGS else 400):
        optimizer.step(closure)
        if step % 40 == 0:
            closure.adapt()
    assert error(net, frequency=2) < 0.05


def test_the_curvature_outlives_a_revision():
    net = network()
    closure, optimizer = collocation(net, oscillator(net), points=32), LBFGS(net.parameters())
    optimizer.minimize(closure, max_iter=40)
    before = weights_of(closure)
    optimizer.minimize(closure, max_iter=2)
    (state,) = optimizer.state_dict()["state"][0]["solver"]["values"].values()
    assert weights_of(closure) != before
    assert state["model.scaling.count"] > 35


@settings(max_examples=3)
@given(st.lists(st.integers(-20, 20), min_size=2, max_size=2))
def test_units_do_not_change_the_run(powers):
    """Powers of two round exactly. Only the weights' logarithms do not."""
    nets = []
    for units in ([1, 1], [2.0**power for power in powers]):
        nets.append(network())
        solve(nets[-1], oscillator(nets[-1], *units), calls=110, points=8)
    assert_close(*(flat(net.parameters()) for net in nets), rtol=0, atol=1e-6)


@pytest.mark.parametrize("units", [(1e-6, 1e6), (1e6, 1e-6), (1e-6, 1e-6)])
def test_any_units_are_solved_even_in_float32(units):
    net = network(dtype=torch.float32)
    solve(net, oscillator(net, *units), calls=400)
    assert error(net) < 5e-3


def test_the_weights_are_inverse_to_the_tangent_kernel():
    """For a residual c x + 1, the kernel is c^2, and x is 1 / c from cancelling it."""
    x = torch.zeros(1, dtype=torch.float64, requires_grad=True)
    terms = {"a": (lambda p: 1 + x + 0 * p, [(0, 1)]), "b": (lambda p: 7 + 7 * x + 0 * p, [(0, 1)])}
    closure = collocation(x, terms)
    closure.adapt()
    weights = weights_of(closure)
    assert weights["a"] / weights["b"] == pytest.approx(49)


@pytest.mark.parametrize(("square", "factor"), [(1e-2, 1), (1e-9, 10), (1e-16, 30)])
def test_a_face_gains_weight_only_once_the_problem_is_nearly_solved(square, factor):
    """Both residuals are x, whose entries are the distances to a solution."""
    x = torch.full((2000,), square**0.5, dtype=torch.float64, requires_grad=True)
    regions = {"inside": [(0, 1), (0, 1)], "face": [(0, 1), (0, 0)]}
    terms = {name: (lambda p: x + 0 * p[:, :1], region) for name, region in regions.items()}
    closure = collocation([x], terms, points=4)
    for _ in range(60):
        closure.adapt()
    weights = weights_of(closure)
    assert weights["face"] / weights["inside"] == pytest.approx(factor, rel=0.01)


def test_a_system_with_a_periodic_condition():
    net = network(outputs=2)

    def system(p):  # u + u' = cos + sin has one periodic solution
        u, v = net(p).split(1, 1)
        return [slope(u, p) - v, u + v - p.sin() - p.cos()]

    ends = (lambda p: net(p) - net(p + 2 * math.pi), [(-math.pi, -math.pi)])
    closure = solve(net, {"system": (system, [(-math.pi, math.pi)]), "periodic": ends}, 400)
    x = torch.linspace(-3, 3, 50, dtype=torch.float64)[:, None]
    assert_close(net(x), torch.cat([x.sin(), x.cos()], 1), atol=2e-3, rtol=0)
    assert list(closure.report()) == ["system[0]", "system[1]", "periodic"]


def test_four_dimensions_and_a_sampled_boundary():
    net = network(inputs=4)

    def on_sphere(count):
        points = np.random.randn(count, 4)
        return points / np.linalg.norm(points, axis=1, keepdims=True)

    def in_ball(count):
        return torch.from_numpy(on_sphere(count)) * torch.rand(count, 1) ** 0.25

    terms = {"inside": (poisson(net, 8), in_ball), "sphere": (lambda p: net(p) - 1, on_sphere)}
    solve(net, terms, 600, points=128)
    p = in_ball(500)
    assert_close(net(p)[:, 0], p.square().sum(1), atol=0.04, rtol=0)


@pytest.mark.parametrize("listed", [True, False], ids=["in the model", "beside it"])
def test_a_coefficient_is_found_from_noisy_data(listed):
    net, rate = network(), torch.tensor(0.5, dtype=torch.float64, requires_grad=True)
    t = torch.rand(60, 1, dtype=torch.float64)
    readings = (-2 * t).exp() + 0.02 * torch.randn(60, 1)
    terms = {
        "equation": (lambda p: slope(net(p), p) + rate * net(p), [(0, 1)]),
        "readings": lambda: net(t) - readings,
    }
    params = [*net.parameters(), rate]
    closure = collocation(params if listed else net, terms, points=32)
    LBFGS(params).minimize(closure, max_eval=500)
    assert rate.item() == pytest.approx(2, rel=0.03)
    assert (net(t) - (-2 * t).exp()).square().mean().sqrt() < 0.008  # it has not fitted the noise
    assert closure.report()["readings"].fresh_rms is None


def test_exact_data_that_lag_gain_weight_and_noise_loses_it():
    net, t = network(), torch.rand(80, 1, dtype=torch.float64)
    start, noise = net(t).detach(), torch.randn(80, 1)
    terms = {
        "nearly met": lambda: net(t) - start + 0.1,
        "smooth": lambda: net(t) - start + 1 + t,
        "noisy": lambda: net(t) - start + 10 * noise,
    }
    closure = collocation(net, terms)
    for _ in range(30):
        closure.adapt()
    weights = weights_of(closure)  # all three have the same tangent kernel
    assert weights["smooth"] > 30 * max(weights["nearly met"], weights["noisy"])


def test_a_singular_point_does_not_take_the_weight_from_its_region():
    x = torch.zeros(1, dtype=torch.float64, requires_grad=True)
    terms = {
        "even": (lambda p: x + 1 + 0 * p, [(0, 1)]),
        "spiked": (lambda p: (x + 1) * (1 + 1e4 * (p < 0.01)), [(0, 1)]),
    }
    closure = collocation(x, terms)
    closure.adapt()
    weights = weights_of(closure)
    assert weights["spiked"] > weights["even"] / 3  # its plain mean square is a million times more


def test_a_term_that_only_a_coefficient_reaches_counts():
    net, k = network(), torch.tensor(0.0, dtype=torch.float64, requires_grad=True)
    closure = collocation(net, {**oscillator(net), "prior": lambda: k - 3}, points=16)
    LBFGS([*net.parameters(), k]).minimize(closure, max_eval=100)
    assert k.item() == pytest.approx(3, abs=0.05)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_idle_terms_do_no_harm(dtype):
    def wrapped(p):
        return net(torch.cos(math.pi * p + 1))

    net = network(dtype=dtype)
    idle = {
        "zero": (lambda p: 0 * net(p), [(0, 1)]),
        "constant": lambda: torch.zeros(3),
        "met by a factor": (lambda p: torch.sin(math.pi * p) * net(p), [(1, 1)]),
        "met by a period": (lambda p: wrapped(p) - wrapped(p + 2), [(0, 1)]),
    }
    closure = solve(net, oscillator(net) | idle, 400)
    assert error(net) < 5e-3
    assert [name for name, weight in weights_of(closure).items() if not weight] == list(idle)
    assert "left out of the loss" in str(closure.report())


def test_an_inequality_joins_once_it_binds():
    x = torch.zeros(1, dtype=torch.float64, requires_grad=True)
    terms = {
        "pull": (lambda p: x - 3 + 0 * p, [(0, 1)]),
        "wall": (lambda p: (x - 1 + 0 * p).relu(), [(0, 1)]),
    }
    LBFGS([x]).minimize(collocation(x, terms, points=4), max_eval=200)
    assert 1 < x.item() < 2.9


def test_a_problem_that_can_be_solved_exactly_ends_by_itself():
    line = nn.Linear(1, 1).double()
    terms = {"slope": (lambda p: slope(line(p), p) - 2, [(0, 1)]), "start": (line, [(0, 0)])}
    result = LBFGS(line.parameters()).minimize(collocation(line, terms))
    assert result.converged
    assert result.n_eval < 300
    assert flat(line.parameters()).tolist() == pytest.approx([2, 0], abs=1e-12)


def test_new_points_go_where_the_residual_is():
    net = network(width=16)
    terms = {"fit": (lambda p: net(p) - torch.tanh(60 * (p - 0.5)) * p.cos(), [(-1, 1)])}
    added = points_of(solve(net, terms, 500, points=16), "fit")[16:]
    assert len(added) >= 8
    assert ((added - 0.5).abs() < 0.25).double().mean() > 0.5  # an even spread would give 0.25


def test_points_stop_at_the_limit_and_the_report_says_so():
    net = network()
    report = solve(net, oscillator(net), points=4, max_points=6).report()
    assert report["equation"].points == 6
    assert report["equation"].fresh_rms > 100 * report["equation"].rms
    assert "overfitted: raise max_points" in str(report).splitlines()[1]
    assert not report["start[0]"].overfitted


def test_how_many_points_a_term_starts_with():
    net = network(inputs=2)
    boxes = {"inside": [(0, 1), (0, 1)], "face": [(0, 1), (2, 2)], "point": [(0, 0), (1, 1)]}
    terms = {name: (net, box) for name, box in boxes.items()}
    for options, expected in [
        ({}, [512, 128, 1]),
        ({"points": 9000}, [9000, 9000, 1]),
        ({"points": {"face": 7}, "max_points": 200}, [200, 7, 1]),
    ]:
        closure = collocation(net, terms, **options)
        assert [len(points_of(closure, name)) for name in terms] == expected
    assert points_of(closure, "face")[:, 1].tolist() == [2] * 7


@pytest.mark.parametrize("make", [LBFGS, GaussNewton])
@pytest.mark.parametrize("budget", [1, 3, 6, 7, 30, 58, 63, 150])
def test_the_budget_counts_every_evaluation(make, budget):
    net, calls = network(), Counter()

    def counted(name, function, p):
        calls[name] += 1
        assert len(p) <= len(points_of(closure, name))
        return function(p)

    terms = {k: (partial(counted, k, f), box) for k, (f, box) in oscillator(net).items()}
    closure = collocation(net, terms, points=16)
    result = make(net.parameters()).minimize(closure, max_eval=budget)
    assert max(calls.values()) == result.n_eval <= budget
    assert result.status is Status.MAX_EVAL


def test_the_result_and_the_gradients_belong_to_the_closure_as_it_ends():
    net = network()
    closure, optimizer = collocation(net, oscillator(net), points=8), LBFGS(net.parameters())
    for iterations in (40, 41, 39):
        result = optimizer.minimize(closure, max_iter=iterations)
        left = flat(p.grad for p in net.parameters())
        assert (result.n_iter, result.loss) == (iterations, closure().item())
        assert_close(left, flat(p.grad for p in net.parameters()))


def test_steps_that_leave_no_room_to_adapt_say_so():
    net = network()
    with pytest.warns(RuntimeWarning, match="no room to adapt.*at least 6"):
        LBFGS(net.parameters(), max_eval=5).step(collocation(net, oscillator(net)))


def test_revisions_keep_to_the_bounds():
    net, k = network(), torch.zeros(8, dtype=torch.float64, requires_grad=True)

    def wants_negative():
        assert (k >= 0).all()
        return k + 1

    closure = collocation(net, {**oscillator(net), "k": wants_negative}, points=16)
    groups = [{"params": net.parameters()}, {"params": [k], "bounds": (0, None)}]
    LBFGS(groups).minimize(closure, max_eval=120)
    assert k.tolist() == [0] * 8


def test_dropout_under_freeze_random():
    def trained(seed):
        net = network(width=30, seed=seed)
        net.insert(4, nn.Dropout(0.02))
        terms = {"fit": (lambda p: net(p) - (5 * p).cos(), [(0, 1)])}
        optimizer = LBFGS(net.parameters(), freeze_random=True)
        assert optimizer.minimize(collocation(net, terms, points=64), max_eval=500).n_iter > 250
        return net.eval()

    # One run's error depends on its last masks, and so on the processor's rounding.
    assert statistics.median(error(trained(seed)) for seed in range(3)) < 0.1


def mixed_sampler(count):
    return (torch.rand(count).double().numpy() + np.random.rand(count) + random.random()) / 3


def generator_states():
    return torch.get_rng_state().tolist(), np.random.get_state()[1].tolist(), random.getstate()


def test_a_run_repeats_and_leaves_the_users_random_numbers_alone():
    ends = []
    for seed, looks in [(1, False), (1, True), (2, False)]:
        net = network()
        torch.manual_seed(seed)
        np.random.rand()
        before, terms = generator_states(), oscillator(net)
        terms["equation"] = terms["equation"][0], mixed_sampler
        closure = collocation(net, terms, points=8)
        watch = (lambda _, c=closure: c.report() is None) if looks else None
        LBFGS(net.parameters()).minimize(closure, max_eval=110, callback=watch)
        assert generator_states() == before
        ends.append(flat(net.parameters()).tolist())
    assert ends[0] == ends[1] != ends[2]


@pytest.mark.parametrize("make", [partial(LBFGS, max_iter=30), partial(GaussNewton, max_iter=3)])
def test_a_checkpoint_resumes_exactly(make):
    def build(seed):
        net = network(seed=seed)
        return net, make(net.parameters()), collocation(net, oscillator(net), points=6)

    unbroken, resumed = build(0), build(1)
    for step in range(8):
        if step == 5:
            for source, target in zip(unbroken, resumed, strict=True):
                target.load_state_dict(through_a_file(source.state_dict()))
        for _, optimizer, closure in [unbroken, resumed][: 1 + (step >= 5)]:
            optimizer.step(closure)
    assert torch.equal(flat(unbroken[0].parameters()), flat(resumed[0].parameters()))
    assert unbroken[2].report() == resumed[2].report()
    assert resumed[2].report()["equation"].points > 6


def test_the_released_format_loads():
    saved = torch.load(
        Path(__file__).parents[1] / "checkpoints/collocation-1.pt", weights_only=True
    )
    net = network()
    closure = collocation(net, oscillator(net))
    net.load_state_dict(saved["model"])
    closure.load_state_dict(saved["closure"])
    assert closure().item() == pytest.approx(saved["loss"], rel=1e-6)


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda s: s.pop("seed"), "damaged"),
        (lambda s: s.update(format_version=2), "format version 2"),
        (lambda s: s["terms"].pop("start"), "has the terms"),
        (lambda s: s["terms"]["start"].update(points=torch.ones(1, 1)), "'start' are not of its"),
        (lambda s: s["terms"]["start"].update(points=torch.zeros(1, 2)), "'start' are not of its"),
        (lambda s: s["terms"]["start"].update(weights=[1, 1, 1]), "weights for 'start'"),
        (lambda s: s["terms"]["start"].update(weights=[math.nan]), "weights for 'start'"),
    ],
)
def test_a_checkpoint_that_does_not_fit_changes_nothing(damage, message):
    net = network()
    state = solve(net, oscillator(net), 10).state_dict()
    closure = solve(net, oscillator(net), 10, points=9)
    before = closure.report()
    damage(state)
    with pytest.raises(ValueError, match=message):
        closure.load_state_dict(state)
    assert closure.report() == before


def test_the_points_follow_the_model_to_another_dtype():
    net = network(dtype=torch.float32)
    closure = solve(net, oscillator(net))
    GaussNewton(net.double().parameters()).minimize(closure, max_iter=45)
    assert error(net) < 1e-5


def test_the_progress_bar_shows_fresh_points(capsys):
    net = network()
    closure = collocation(net, oscillator(net), points=4, max_points=4)
    LBFGS(net.parameters()).minimize(closure, max_eval=200, progress=True)
    shown = capsys.readouterr().err.rsplit("fresh rms: equation ", 1)[1].split(",")[0]
    assert float(shown) == pytest.approx(closure.report()["equation"].fresh_rms, rel=0.9)


@pytest.mark.parametrize(
    ("term", "kind", "message"),
    [
        (lambda net: (net, [(0, 1), (0, 1)]), ValueError, "has 2 coordinate"),
        (lambda net: (lambda p: p[:, 1], [(0, 1)]), ValueError, "has 1 coordinate"),
        (lambda net: (net, (0, 1)), ValueError, "pair for each coordinate"),
        (lambda net: (net, [(1, 0)]), ValueError, "low <= high"),
        (lambda net: (net, [(0, math.inf)]), ValueError, "finite ends"),
        (lambda net: (net, lambda n: torch.rand(1, n)), ValueError, "a row for each"),
        (lambda net: (net, lambda n: None), TypeError, "tensor or an array"),
        (lambda net: (net, lambda n: torch.rand(n).sub(0.5).log()), ValueError, "returned NaN"),
        (lambda net: (lambda p: net(p).mean(), [(0, 1)]), ValueError, "one row a point"),
        (lambda net: (lambda p: net(p).T, [(0, 1)]), ValueError, "one row a point"),
        (
            lambda net: (lambda p: net(p) - p[:, 0], [(0, 1)]),
            ValueError,
            r"\(n, 1\) tensor has met",
        ),
        (lambda net: (lambda p: None, [(0, 1)]), TypeError, "floating-point tensor"),
        (lambda net: (lambda p: net(p) / 0, [(0, 1)]), ValueError, "NaN or infinite.*training"),
        (lambda net: net, TypeError, r"must be \(function, region\)"),
        (lambda net: torch.ones(3), TypeError, r"must be \(function, region\)"),
    ],
)
def test_a_bad_term_is_named_and_nothing_moves(term, kind, message):
    net = network()
    before = flat(net.parameters())
    with pytest.raises(kind, match=f"(?s)'culprit'.*{message}"):
        solve(net, {**oscillator(net), "culprit": term(net)})
    assert torch.equal(flat(net.parameters()), before)


def test_as_many_outputs_as_points_is_no_mistake():
    net = network(outputs=4)
    assert solve(net, {"fit": (net, [(0, 1)])}, 10, points=4).report()["fit"].points == 4


def test_a_nan_at_fresh_points_warns_once_and_the_run_goes_on():
    def spoilt(p):
        known = torch.isin(p, points_of(closure, "equation"))
        return equation(p).where(known | (not is_broken), math.nan)

    net, is_broken = network(), False
    equation, box = (terms := oscillator(net))["equation"]
    closure = collocation(net, terms | {"equation": (spoilt, box)}, points=16)
    optimizer = LBFGS(net.parameters())
    optimizer.minimize(closure, max_iter=10)
    is_broken = True
    with pytest.warns(RuntimeWarning, match=r"'equation' is NaN.*such as the point \[") as caught:
        assert optimizer.minimize(closure, max_iter=80).n_iter == 80
    assert len(caught) == 1
    assert closure.report()["equation"].overfitted
    assert "NaN or infinite at some fresh points" in str(closure.report())
    is_broken = False
    optimizer.minimize(closure, max_eval=300)
    assert error(net) < 5e-3


def test_an_interrupt_during_a_revision_puts_the_parameters_back():
    def interrupted():
        if not torch.equal(flat(net.parameters()), before):
            raise KeyboardInterrupt
        return net[0].bias

    net = network()
    before = flat(net.parameters())
    with pytest.raises(KeyboardInterrupt):
        collocation(net, {"data": interrupted}).adapt()
    assert torch.equal(flat(net.parameters()), before)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"points": 0}, "points must be"),
        ({"points": 9, "max_points": 8}, "more than max_points"),
        ({"weights": {"strat": 1}}, "names 'strat'"),
        ({"weights": {"start": -1}}, "weight of 'start'"),
        ({"weights": {"start": [1, 2, 3]}}, "'start' returned 2 tensor"),
        ({"weights": {"start": 0, "equation": 0}}, "Every weight is 0"),
        ({"weights": [1, 2]}, "a dict by term"),
        ({"process_group": "world"}, "process_group must be"),
    ],
)
def test_bad_options(options, message):
    net = network()
    with pytest.raises((TypeError, ValueError), match=message):
        collocation(net, oscillator(net), **options)()


def test_other_mistakes():
    net = network()
    with pytest.raises(TypeError, match="takes the model first"):
        collocation(oscillator(net), net)
    with pytest.raises(TypeError, match="terms must be a dict"):
        collocation(net, list(oscillator(net).values()))
    for make in (BatchedLBFGS, partial(Partitioned, elements=[[0, 1]])):
        with pytest.raises(ValueError, match="does not take collocation"):
            make([net[0].bias]).step(collocation(net, oscillator(net)))
