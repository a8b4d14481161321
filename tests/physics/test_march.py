"""``march``, against closed forms."""

import copy
from pathlib import Path

import pytest
import torch
from torch import nn
from torch.testing import assert_close

from tests.helpers import through_a_file, variable
from tests.pinns import network, slope
from torch_lbfgs import Field, Status, derivatives, march
from torch_lbfgs.physics.marching import control

END = 12.0
T = torch.linspace(0, END, 601, dtype=torch.float64)[:, None]


def relative(values, exact):
    return ((values - exact).norm() / exact.norm()).item()


def spring(end=END, **options):
    """Second order in time. The solution is cos 3t."""
    u = Field(network(**options), [(0, end)])
    terms = {
        "motion": (lambda t: slope(slope(now := u(t), t), t) + 9 * now, [(0, end)]),
        "start": (lambda t: [(now := u(t)) - 1, slope(now, t)], [(0, 0)]),
    }
    return u, terms


@pytest.fixture(scope="module")
def solved():
    u, terms = spring()
    seen = []
    return u, terms, march(u, terms, callback=seen.append), seen


def test_it_solves_many_periods_and_knows_its_error(solved):
    u, _, result, seen = solved
    error = relative(u(T), (3 * T).cos())
    assert error / 2 < result.error < 1e-9
    assert (result.status, result.converged, result.time) == (Status.FINISHED, True, END)
    assert [each.time for each in seen] == list(result.edges[1:])
    assert f"after {result.windows} windows" in str(result)


def test_afterwards_the_field_is_an_ordinary_module(solved, device):
    u = solved[0]
    t = T.clone().requires_grad_()
    assert relative(slope(u(t), t), -3 * (3 * T).sin()) < 1e-3
    assert_close(u(T.flip(0)), u(T).flip(0))
    assert u(T[:600].view(20, 30, 1)).shape == (20, 30, 1)
    assert u(T[:0]).shape == (0, 1)
    (loaded := spring(seed=1)[0]).load_state_dict(through_a_file(u.state_dict()))
    assert torch.equal(loaded(T), u(T))
    moved = copy.deepcopy(u).float().to(device)
    assert_close(moved(T.float().to(device)).cpu(), u(T).float(), atol=1e-4, rtol=0)


def test_each_point_passes_through_one_network(solved):
    rows, u = [], copy.deepcopy(solved[0])
    for window in u.windows:
        window.net.register_forward_hook(lambda _, inputs, __: rows.append(len(inputs[0])))
    u(T)
    assert sum(rows) == len(T)
    assert len(rows) == solved[2].windows > 2


@pytest.mark.parametrize("how", ["callback", "budget", "Ctrl-C"])
def test_a_march_that_was_cut_short_goes_on_as_an_unbroken_one(solved, how):
    u, terms = spring()
    if how == "callback":
        assert march(u, terms, callback=lambda r: r.windows == 2).status is Status.CALLBACK
    elif how == "budget":
        result = march(u, terms, max_eval=(budget := solved[3][1].n_eval + 20))
        assert (result.status, result.windows) == (Status.MAX_EVAL, 2)
        assert result.n_eval <= budget
    else:

        def interrupted(t):
            if len(u.windows) == 2:
                raise KeyboardInterrupt
            return terms["motion"][0](t)

        with pytest.raises(KeyboardInterrupt):
            march(u, terms | {"motion": (interrupted, [(0, END)])})
    again, terms = spring(seed=1)
    again.load_state_dict(through_a_file(u.state_dict()))
    third = march(again, terms, callback=lambda _: True)
    assert (third.error, third.edges) == (solved[3][2].error, solved[3][2].edges)
    assert torch.equal(again(t := T[third.time >= T][:, None]), solved[0](t))


def test_a_finished_march_that_is_loaded_costs_nothing(solved):
    again, terms = spring(seed=1)
    again.load_state_dict(through_a_file(solved[0].state_dict()))
    result = march(again, terms)
    assert (result.n_eval, result.error) == (0, solved[2].error)


def test_the_saved_format_loads_and_goes_on():
    u, terms = spring()
    u.load_state_dict(torch.load(Path(__file__).parents[1] / "checkpoints/field-1.pt"))
    assert len(u.windows) == 2
    assert march(u, terms).converged
    assert relative(u(T), (3 * T).cos()) < 3e-5
    with pytest.raises(ValueError, match="format version 4"):
        u.load_state_dict(u.state_dict() | {"_extra_state": torch.tensor([4, 0])})


@pytest.mark.parametrize("tolerance", [1e-3, 1e-11])
def test_it_meets_its_tolerance_and_shows_its_progress(tolerance, capsys):
    u, terms = spring(end=3, width=4)
    result = march(u, terms, tolerance=tolerance, progress=True)
    assert result.converged
    assert relative(u(T / 4), (0.75 * T).cos()) < min(tolerance, 3 * result.error)
    shown = capsys.readouterr().err
    assert "100/100" in shown
    assert "time 3, error" in shown


def test_a_first_window_that_is_far_too_long_is_cut_until_it_can_be_solved():
    """It has 120 periods, and the tolerance is so loose that a false solution might pass."""
    u, terms = spring(end=2000, width=6)
    result = march(u, terms, tolerance=1e-2, callback=lambda _: True)
    assert (result.status, result.windows) == (Status.CALLBACK, 1)
    t = T * result.time / END
    assert relative(u(t), (3 * t).cos()) < 3e-2


def test_a_kink_is_not_called_a_limit_while_longer_training_resolves_it():
    def exact(p):
        return (p[:, :1] - 0.3).abs() * (-p[:, 1:]).exp()

    u = Field(network(2, width=10), box := [(-1, 1), (0, 1)])
    terms = {
        "decay": (lambda p: derivatives(now := u(p), p)[1] + now, box),
        "start": (lambda p: u(p) - exact(p.detach()), [box[0], (0, 0)]),
    }
    result = march(u, terms, tolerance=3e-4, callback=lambda _: True)
    assert not result.limit
    p = torch.cartesian_prod(torch.linspace(-1, 1, 4000), torch.linspace(0, result.time, 5))
    assert 1 / 3 < result.error / relative(u(p.double()), exact(p.double())) < 10


def test_float32_is_solved_to_its_own_default_and_names_its_limit():
    u, terms = spring(end=3, dtype=torch.float32)
    assert march(u, terms).converged
    assert relative(u(T.float() / 4), (0.75 * T).cos()) < 3e-4
    result = march(*spring(end=1, dtype=torch.float32), tolerance=1e-10)
    assert (result.status, result.converged) == (Status.FINISHED, False)
    assert "The limit is rounding" in result.message


def test_a_forcing_that_is_switched_off_gets_an_edge_of_its_own():
    u = Field(network(), [(0, 4)], [(0, 1)])
    terms = {
        "heated": (lambda t: slope(u(t), t) + u(t) - 1, [(0, 1.3)]),
        "cooling": (lambda t: slope(u(t), t) + u(t), [(1.3, 4)]),
        "start": (u, [(0, 0)]),
    }
    assert 1.3 in march(u, terms).edges
    t = T / 3
    assert relative(u(t), (1 - (-t.clamp(max=1.3)).exp()) * (1.3 - t).clamp(max=0).exp()) < 1e-4


def test_time_first_with_a_sampled_moving_edge_and_a_hard_constraint():
    """Heat on 0 < x < 1 + t / 2. The left end is built in, and the right one changes with time."""
    field = Field(network(2), [(0, 2), (0, 2)])

    def u(p):
        return p[:, 1:] * field(p)

    def exact(p):
        return (-p[:, :1]).exp() * p[:, 1:].sin()

    def place(times, shares):
        return torch.cat([times, shares * (1 + times / 2)], 1)

    def equation(p):
        u_t, u_x = derivatives(u(p), p)
        return u_t - derivatives(u_x, p)[1]

    def inside(count):
        return place(2 * torch.rand(count, 1), torch.rand(count, 1))

    terms = {
        "equation": (equation, inside),
        "edge": (lambda p: u(p) - exact(p), lambda n: place(2 * torch.rand(n, 1), 1)),
        "start": (lambda p: u(p) - exact(p), lambda n: place(torch.zeros(n, 1), torch.rand(n, 1))),
    }
    assert march(field, terms, time=0, tolerance=3e-4).converged
    p = inside(2000).double()
    assert relative(u(p), exact(p)) < 5e-4


def test_a_blow_up_ends_the_march_and_keeps_what_was_solved(monkeypatch):
    monkeypatch.setattr(control, "_SHORTEST", 1e-2)  # it only gives up sooner
    u = Field(network(), [(0, 2)])
    terms = {
        "square": (lambda t: slope(now := u(t), t) - now**2, [(0, 2)]),
        "start": (lambda t: u(t) - 1, [(0, 0)]),
    }
    result = march(u, terms, tolerance=1e-3)
    assert (result.status, result.converged) == (Status.NOT_SOLVED, False)
    assert 0.9 < result.time < 1.01
    assert "may blow up" in str(result)
    assert relative(u(T / 15), 1 / (1 - T / 15)) < 5e-3


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda u: {"start": (u, [(END, END)])}, "not at the start.*collocation"),
        (lambda u: {"start": (u, [(0, END)])}, "No term is an initial condition"),
        (lambda u: {"data": lambda: u(T)}, "'data' is fixed data.*collocation"),
        (
            lambda u: {"k": (lambda t: u(t) - variable(1.0), [(0, END)])},
            "unknown coeff.*collocation",
        ),
        (lambda u: {"motion": (u, [(0, 2 * END)])}, "beyond the Field's domain"),
        (lambda u: {"motion": (u, [(0, 1)])}, "No term holds just after the time 1"),
        (lambda u: {"motion": (u, [(0, END)] * 2)}, "has 2 coordinate"),
        (lambda u: {"motion": (u.net, [(0, END)]), "start": (u.net, [(0, 0)])}, "calls the Field"),
    ],
)
def test_terms_that_are_no_initial_value_problem_are_refused(change, message):
    u, terms = spring()
    before = copy.deepcopy(u.state_dict())
    with pytest.raises(ValueError, match=message):
        march(u, terms | change(u))
    assert_close(u.state_dict(), before, atol=0, rtol=0)


@pytest.mark.parametrize("option", [{"time": 1}, {"tolerance": 0}, {"max_eval": 0}])
def test_bad_options_are_named(option):
    with pytest.raises(ValueError, match=next(iter(option))):
        march(*spring(), **option)
    with pytest.raises(TypeError, match="takes a Field"):
        march(network(), {})


def test_an_initial_state_inside_the_network_is_refused():
    class Anchored(nn.Sequential):
        def forward(self, q):
            return 1 + (q + 1) * super().forward(q)

    u = Field(Anchored(*network()), [(0, 4)])
    terms = {
        "decay": (lambda t: slope(u(t), t) + u(t), [(0, 4)]),
        "start": (lambda t: u(t) - 1, [(0, 0)]),
    }
    with pytest.raises(ValueError, match="around the Field"):
        march(u, terms)


def test_a_warning_is_given_once_for_all_windows_at_the_users_line():
    u = Field(network(), [(0, 1)])
    terms = {
        "still": (lambda t: slope(u(t), t), [(0, 1)]),
        "energy": (lambda t: slope(u(t), t) ** 2, [(0, 1)]),
        "start": (u, [(0, 0)]),
    }
    with pytest.warns(RuntimeWarning, match="energy density") as caught:
        assert march(u, terms, tolerance=1e-2, callback=lambda r: r.windows == 2).windows == 2
    assert [each.filename for each in caught] == [__file__]
