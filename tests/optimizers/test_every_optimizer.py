"""What every optimizer promises."""

import copy
import gc
import math
import pickle
import weakref

import pytest
import torch
from torch.testing import assert_close

from tests.helpers import OPTIMIZERS, flat, regression, rosenbrock, through_a_file, variable
from torch_lbfgs import Status

# One way to build each class. ``pytest --device stand-in`` runs them all there.
ON_STAND_IN = [
    pytest.param(name, marks=pytest.mark.stand_in, id=f"{name}-stand-in")
    for name in ["lbfgs", "self-scaled-broyden", "lbroyden", "lsr1", "sr1", "scg", "newton"]
]


@pytest.fixture(params=[*OPTIMIZERS, *ON_STAND_IN])
def make(request, device):
    return OPTIMIZERS[request.param]


def test_solves_rosenbrock(make, device):
    dtype = torch.float32 if device == "mps" else torch.float64
    x = variable([-1.2, 1.0], dtype, device)
    result = make([x]).minimize(lambda: rosenbrock(x))
    assert result.converged
    assert_close(x.detach(), torch.ones_like(x), atol=torch.finfo(dtype).eps ** 0.4, rtol=0)


def test_step_returns_the_first_loss_and_leaves_one_consistent_point(make, device):
    model, loss = regression(torch.float32, device)
    optimizer, first = make(model.parameters(), max_iter=5), loss()
    assert optimizer.result is None
    assert optimizer.step(closure=loss) == first
    result, last = optimizer.result, loss()
    gradient = flat(torch.autograd.grad(last, list(model.parameters())))
    assert (result.n_iter, result.status, result.converged) == (5, Status.MAX_ITER, False)
    assert result.loss == last.item() < first
    assert_close(flat(param.grad for param in model.parameters()), gradient)
    assert result.grad_norm == pytest.approx(gradient.abs().max().item())


@pytest.mark.parametrize("budget", [2, 3, 5, 11])
def test_never_one_call_over_budget(make, budget):
    x, losses = variable([-1.2, 1.0]), []

    def closure():
        losses.append(rosenbrock(x))
        return losses[-1]

    optimizer = make([x], max_eval=budget)
    for _ in range(4):
        losses.clear()
        optimizer.step(closure)
        assert len(losses) == optimizer.result.n_eval <= budget
        assert optimizer.result.status is Status.MAX_EVAL
        assert optimizer.result.loss == rosenbrock(x) <= losses[0]


@pytest.mark.parametrize("options", [{"max_iter": 1}, {"max_eval": 3}], ids=str)
def test_the_shortest_steps_in_a_loop_still_arrive(make, options):
    x = variable([0.0], torch.float32)
    optimizer = make([x], **options)
    for _ in range(10):
        optimizer.step(lambda: (x - 0.1).square().sum())
    assert x.item() == pytest.approx(0.1, abs=1e-6)


@pytest.mark.parametrize(("dtype", "scale"), [(torch.float64, 1e-200), (torch.float32, 1e25)])
def test_extreme_scales_of_the_loss(make, dtype, scale):
    x = variable([2.0, -1.0], dtype)
    optimizer = make([x])
    optimizer.minimize(lambda: scale * ((x - 0.5).cosh().sum() + x.diff().square().sum()))
    assert_close(x.detach(), torch.full_like(x, 0.5), atol=1e-4, rtol=0)
    assert optimizer.result.loss == pytest.approx(2 * scale, rel=1e-5, abs=0)


def test_steps_back_from_nan(make):
    x = variable([0.5])
    make([x]).minimize(lambda: (10 * x - x.log()).sum())
    assert x.item() == pytest.approx(0.1, abs=1e-7)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("function", [lambda x: x.square().sum(), lambda x: (x - 0.3).cosh().sum()])
def test_stepping_long_after_convergence_does_no_harm(make, function, dtype):
    x = variable([1.0, -2.0, 0.5], dtype)
    optimizer = make([x])
    best = optimizer.minimize(lambda: function(x)).loss
    for _ in range(25):
        optimizer.step(lambda: function(x))
    assert function(x) <= best * (1 + 10 * torch.finfo(dtype).eps)


@pytest.mark.parametrize(
    ("error", "at"),
    [(RuntimeError, 1), (KeyboardInterrupt, 2), (RuntimeError, 3), (KeyboardInterrupt, 8)],
)
def test_an_exception_leaves_the_last_accepted_point(make, error, at):
    model, loss = regression()
    optimizer, calls = make(model.parameters(), max_iter=3), iter(range(1, 10**6))
    accepted = [flat(model.parameters())]

    def closure():
        if next(calls) == at:
            raise error
        return loss()

    with pytest.raises(error):
        optimizer.minimize(closure, callback=lambda _: accepted.append(flat(model.parameters())))
    assert torch.equal(flat(model.parameters()), accepted[-1])
    assert optimizer.step(closure) > optimizer.result.loss


def test_groups_weight_decay_and_freezing(make):
    a, b, frozen = variable([1.0, 2.0]), variable([[3.0]]), variable([4.0])
    groups = [
        {"params": [frozen], "lr": 0},
        {"params": [a], "weight_decay": 2.0},
        {"params": [b], "lr": 0.5},
    ]
    result = make(groups).minimize(lambda: sum((p - 5).square().sum() for p in (a, b, frozen)))
    assert_close(flat([a, b]), variable([2.5, 2.5, 5]), atol=1e-6, rtol=0)
    assert frozen.item() == 4
    assert result.loss == pytest.approx(26)


def test_maximize(make):
    x = variable([3.0, -1.0])
    result = make([x], maximize=True).minimize(lambda: 7 - (x - 1).cosh().sum())
    assert result.loss == pytest.approx(5)


def test_the_callback_sees_each_iterate_and_can_stop(make):
    x, seen = variable([-1.2, 1.0]), []

    def callback(result):
        assert result.loss == rosenbrock(x)
        seen.append(result.n_iter)
        return result.n_iter == 3

    assert make([x]).minimize(lambda: rosenbrock(x), callback=callback).status is Status.CALLBACK
    assert seen == [1, 2, 3]


def test_a_reset_optimizer_runs_like_a_new_one(make):
    (model, loss), (twin, twin_loss) = regression(), regression()
    optimizer = make(model.parameters(), max_iter=12)
    optimizer.step(loss)
    for reset in (optimizer.reset, optimizer.state.clear):
        twin.load_state_dict(model.state_dict())
        reset()
        optimizer.step(loss)
        make(twin.parameters(), max_iter=12).step(twin_loss)
        assert torch.equal(flat(model.parameters()), flat(twin.parameters()))


def test_a_checkpoint_changes_no_bit(make, device):
    def go_on(x, optimizer):
        for _ in range(2):
            optimizer.step(lambda: rosenbrock(x.flatten()))

    x = variable(torch.randn(3, 4), torch.float32, device)
    go_on(x, optimizer := make([x], max_iter=7))
    loaded = make([twin := x.detach().clone().requires_grad_()])
    loaded.load_state_dict(through_a_file(optimizer.state_dict()))
    copies = [(twin, loaded), copy.deepcopy((x, optimizer))]
    copies.append(pickle.loads(pickle.dumps((x, optimizer))))
    go_on(x, optimizer)
    for twin, resumed in copies:
        go_on(twin, resumed)
        assert torch.equal(x, twin)
        assert resumed.state[twin] == optimizer.state[x]


def test_nan_at_the_start_is_an_error_that_changes_nothing(make):
    x = variable([1.0, 2.0])
    optimizer = make([x], max_iter=2)
    optimizer.step(lambda: rosenbrock(x))
    before, counts = x.detach().clone(), dict(optimizer.state[x])
    with pytest.raises(ValueError, match="loss is not finite"):
        optimizer.step(lambda: rosenbrock(x) * math.nan)
    assert torch.equal(x, before)
    assert optimizer.state[x] == counts


def test_a_wrong_gradient_gets_bounded_work_and_one_warning(make):
    x = variable([1.0, 2.0])
    optimizer = make([x], max_eval=100)

    def closure():
        x.grad = -2 * x.detach()
        return x.detach().square().sum()

    with pytest.warns(RuntimeWarning, match="does not match") as caught:
        [optimizer.step(closure) for _ in range(3)]
    assert len(caught) == 1
    assert optimizer.result.status is Status.WRONG_GRADIENT
    assert x.tolist() == pytest.approx([1, 2], abs=1e-12)


def test_a_changed_objective_is_followed(make):
    x = variable([0.0, 0.0, 0.0])
    optimizer = make([x], max_iter=40)
    for target, scale in [(1.0, 1.0), (-2.0, 1e4), (0.5, 1e-4)]:
        weights = scale * variable([1.0, 3.0, 10.0]).detach()
        for _ in range(3):
            optimizer.step(lambda w=weights, t=target: (w * (x - t).square()).sum())
        assert_close(x.detach(), torch.full_like(x, target), atol=1e-5, rtol=0)


@pytest.mark.parametrize("bad", [{"lr": -1}, {"lr": math.nan}, {"max_eval": 0}, {"max_iter": 1.5}])
def test_bad_options_are_refused_at_construction(make, bad):
    with pytest.raises(ValueError, match=f"{next(iter(bad))} must be"):
        make([variable([1.0])], **bad)


def test_memory_is_freed_without_the_garbage_collector(make):
    x, batch = variable([-1.2, 1.0]), variable([1.0]).detach()
    optimizer = make([x])
    optimizer.step(lambda batch=batch: rosenbrock(x) * batch)
    state = [each for each in optimizer._run_state.solver.state().values() if torch.is_tensor(each)]
    alive = [weakref.ref(each) for each in [batch, *state]]
    gc.disable()
    try:
        del batch, state
        optimizer.load_state_dict(optimizer.state_dict())  # replaces the solver
        assert [each for each in alive if each() is not None] == []
    finally:
        gc.enable()
