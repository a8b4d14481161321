"""BatchNorm's running statistics, against the statistics of the data at the point that is kept."""

import copy
from functools import partial

import pytest
import torch
from torch import nn
from torch.nn import functional
from torch.testing import assert_close

from tests.helpers import OPTIMIZERS, flat, train
from torch_lbfgs import LBFGS, GaussNewton, full_batch

X = torch.randn(400, 6, generator=torch.Generator().manual_seed(0)) + 1
Y = X[:, :2].sin()


def network(**options):
    return nn.Sequential(nn.Linear(6, 4), nn.BatchNorm1d(4, **options), nn.Tanh(), nn.Linear(4, 2))


def loss_of(net, rows=slice(None)):
    return functional.mse_loss(net(X[rows]), Y[rows])


def assert_settled(net):
    hidden = net[0](X).detach()
    assert_close(net[1].running_mean, hidden.mean(0), atol=1e-4, rtol=1e-3)
    assert_close(net[1].running_var, hidden.var(0), atol=1e-4, rtol=1e-3)


@pytest.mark.parametrize("seed", range(4))
def test_a_classifier_trained_to_its_end_works_in_eval_mode(seed):
    torch.manual_seed(seed)
    x = torch.randn(1000, 12)
    y = (x[:, :3] + torch.randn(1000, 3)).argmax(1)
    net, seen = nn.Sequential(nn.Linear(12, 4), nn.BatchNorm1d(4), nn.Linear(4, 3)), []

    def loss():
        seen.append(flat(net.parameters()).abs().max())
        return functional.cross_entropy(net(x[:500]), y[:500])

    train(optimizer := LBFGS(net.parameters(), line_search_fn="strong_wolfe"), loss, steps=10)
    assert optimizer.result.n_eval == 1
    assert max(seen) < 5
    assert functional.cross_entropy(net.eval()(x[500:]), y[500:]) < 0.9


@pytest.mark.parametrize("make", OPTIMIZERS.values(), ids=OPTIMIZERS)
def test_every_optimizer_leaves_the_statistics_of_its_point(make):
    net = network()
    train(make(net.parameters(), max_iter=6), partial(loss_of, net), steps=2)
    assert_settled(net)


@pytest.mark.parametrize("in_chunks", [False, True])
def test_a_single_layer_before_the_norm_is_enough(in_chunks):
    net = nn.Sequential(nn.Linear(6, 2), nn.BatchNorm1d(2, affine=False))
    closure = full_batch(net, partial(loss_of, net), [torch.arange(400)])
    LBFGS(net.parameters(), max_iter=4).step(closure if in_chunks else partial(loss_of, net))
    assert_settled(net)


@pytest.mark.filterwarnings("ignore:GaussNewton takes a backward pass")
def test_gauss_newton_does_too():
    net = network()
    GaussNewton(net.parameters()).minimize(lambda: net(X) - Y, max_iter=3)
    assert_settled(net)


@pytest.mark.parametrize("options", [{"momentum": None}, {"momentum": 1}, {"affine": False}])
@pytest.mark.parametrize("passes", [1, 3])
def test_a_callback_sees_them_whatever_the_layer_and_however_often_it_runs(options, passes):
    net = network(**options)

    def closure():
        (loss := sum(loss_of(net) for _ in range(passes))).backward()
        return loss.item()

    result = LBFGS(net.parameters()).minimize(
        closure, max_iter=10, callback=lambda _: assert_settled(net)
    )
    assert result.n_iter == 10


def test_a_compiled_model_is_settled_too():
    net = network()
    compiled = torch.compile(net, backend="aot_eager")
    LBFGS(net.parameters(), max_iter=4).step(partial(loss_of, compiled))
    assert_settled(net)


def test_an_interrupted_trial_leaves_no_trace():
    net, calls = network(), iter(range(100))

    def closure():
        if next(calls) == 6:
            net(1e6 * X)
            raise KeyboardInterrupt
        return loss_of(net)

    with pytest.raises(KeyboardInterrupt):
        LBFGS(net.parameters()).step(closure)
    assert_settled(net)


def test_a_rejected_cycle_leaves_no_trace():
    net, seen = network(), []

    def loss_fn(rows):
        seen.append(rows)
        return loss_of(net, rows) + (len(seen) > 8)  # so that no point is better than the first

    chunks, twin = torch.arange(400).split(50), copy.deepcopy(net)
    result = LBFGS(net.parameters()).minimize(
        full_batch(net, loss_fn, chunks, subsample=True), max_eval=4
    )
    assert (result.n_iter, len(seen) > 24) == (0, True)
    full_batch(twin, partial(loss_of, twin), chunks)()
    assert_close(net.state_dict(), twin.state_dict(), atol=0, rtol=0)


def test_on_mini_batches_the_earlier_ones_still_count():
    net = network()
    optimizer = LBFGS(net.parameters(), lr=1e-3, max_iter=1)
    for rows in torch.randint(400, (60, 8)):
        train(optimizer, partial(loss_of, net, rows))
    errors = [
        (mean - net[0](X).mean(0)).norm() for mean in (net[1].running_mean, net[0](X[rows]).mean(0))
    ]
    assert errors[0] < 0.6 * errors[1]


def test_a_penalty_that_changes_between_steps_leaves_nothing_stale():
    net = network()
    optimizer = LBFGS(net.parameters(), max_iter=10)
    for penalty in (1e-1, 1e-2, 1e-3):
        train(optimizer, lambda p=penalty: loss_of(net) + p * net[0].weight.square().sum())
        assert_settled(net)


def test_a_layer_whose_buffers_were_removed_is_passed_over():
    net = network()
    net[1].running_mean = net[1].running_var = None
    optimizer = LBFGS(net.parameters(), max_iter=3)
    assert optimizer.step(partial(loss_of, net)) > optimizer.result.loss


def test_other_models_and_layers_in_eval_mode_are_left_alone():
    net, other = network(), nn.BatchNorm1d(6)
    frozen = nn.BatchNorm1d(2).eval()
    net.append(frozen)
    optimizer = LBFGS(net.parameters(), max_iter=5)
    optimizer.step(lambda: functional.mse_loss(net(other(X)), Y))
    assert other.num_batches_tracked == optimizer.result.n_eval
    assert_close(frozen.state_dict()["running_var"], torch.ones(2), atol=0, rtol=0)
