"""BatchNorm's running statistics: as under torch, and weighed by size in ``full_batch``."""

import copy
import threading
from functools import partial

import pytest
import torch
from torch import nn
from torch.nn import functional
from torch.optim.swa_utils import update_bn
from torch.testing import assert_close

from tests.helpers import OPTIMIZERS, flat, train
from torch_lbfgs import LBFGS, full_batch

X = torch.randn(400, 6, generator=torch.Generator().manual_seed(0)) + 1
Y = X[:, :2].sin()


def network(**options):
    return nn.Sequential(nn.Linear(6, 4), nn.BatchNorm1d(4, **options), nn.Tanh(), nn.Linear(4, 2))


def loss_of(net, rows=slice(None)):
    return functional.mse_loss(net(X[rows]), Y[rows])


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
def test_only_the_closures_own_calls_change_the_statistics(make):
    net, twin = network(), nn.BatchNorm1d(4)

    def loss():
        twin(net[0](X).detach())
        return loss_of(net)

    train(make(net.parameters(), max_iter=6), loss, steps=2)
    assert_close(dict(net[1].named_buffers()), dict(twin.named_buffers()), atol=0, rtol=0)


def test_update_bn_gives_those_of_the_returned_point():
    net = network()
    LBFGS(net.parameters(), max_iter=4).step(partial(loss_of, net))
    update_bn([X], net)
    assert_close(net[1].running_var, net[0](X).detach().var(0))


def test_a_sibling_that_another_thread_trains_keeps_its_own():
    members, left = nn.ModuleList([network(), network()]), {}

    def train_second():
        train(LBFGS(members[1].parameters(), max_iter=2), lambda: members[1](X + 3).std())

    def loss():
        (thread := threading.Thread(target=train_second)).start()
        thread.join()
        left.update(copy.deepcopy(members[1].state_dict()))
        return loss_of(members[0])

    train(LBFGS(members[0].parameters(), max_iter=2), loss)
    assert_close(members[1].state_dict(), left)


def test_a_short_step_on_a_few_examples_keeps_pretrained_statistics():
    net = network()
    LBFGS(net.parameters()).minimize(partial(loss_of, net), max_iter=60)
    update_bn([X], net)
    net[1].momentum, start = 0.01, flat(net[1].parameters())
    before = loss_of(net.eval()).item()

    def loss():
        distance = torch.cat([net[1].weight, net[1].bias]) - start
        return loss_of(net.train(), slice(6)) + 100 * distance.square().sum()

    train(LBFGS(net[1].parameters(), max_iter=3), loss)
    assert loss_of(net.eval()) < 0.01 + 2 * before


@pytest.mark.parametrize("in_chunks", [False, True])
def test_bfloat16_variances_stay_positive(in_chunks):
    net, x = network(momentum=0.01).bfloat16(), (0.3 * X).bfloat16()

    def loss(rows=slice(None)):
        return functional.mse_loss(net(x[rows]).float(), Y[rows])

    closure = full_batch(net, loss, torch.arange(400).split(150)) if in_chunks else loss
    LBFGS(net.parameters(), max_iter=5).step(closure)
    assert (net[1].running_var > net[0](x).var(0) / 2).all()


def test_two_spare_rows_do_not_shrink_the_running_variance():
    inputs = torch.cat([torch.randn(128, 1), torch.tensor([[0.1], [-0.1]])])
    net = nn.Sequential(nn.BatchNorm1d(1), nn.Linear(1, 1))
    closure = full_batch(net, lambda x: functional.mse_loss(net(x), x), inputs.split(64))
    LBFGS(net.parameters()).minimize(closure, max_eval=10)
    assert net[0].running_var.item() == pytest.approx(inputs.var().item(), rel=0.1)


@pytest.mark.parametrize("momentum", [0.3, 1, None])
@pytest.mark.parametrize("sizes", [[300, 97, 3], [3, 97, 300]])
def test_passes_lead_to_the_chunks_mean_by_size_in_any_order(sizes, momentum):
    net, chunks = network(momentum=momentum), torch.arange(400).split(sizes)
    closure = full_batch(net, partial(loss_of, net), chunks)
    for _ in range(15):
        closure()
    hidden = net[0](X).detach()
    assert_close(net[1].running_mean, hidden.mean(0))
    assert_close(net[1].running_var, sum(len(rows) * hidden[rows].var(0) for rows in chunks) / 400)


def test_one_chunk_moves_them_as_a_plain_call_does():
    twin = copy.deepcopy(net := network())
    full_batch(net, partial(loss_of, net), [torch.arange(400)])()
    loss_of(twin)
    assert_close(net.state_dict(), twin.state_dict())


def test_a_pass_that_is_interrupted_leaves_no_trace():
    before = copy.deepcopy((net := network()).state_dict())

    def loss_fn(rows):
        loss = loss_of(net, rows)
        if rows[0]:
            raise KeyboardInterrupt
        return loss

    with pytest.raises(KeyboardInterrupt):
        full_batch(net, loss_fn, torch.arange(400).split(200))()
    assert_close(net.state_dict(), before, atol=0, rtol=0)


def test_layers_in_eval_mode_or_without_buffers_are_left_alone():
    net = network().append(frozen := nn.BatchNorm1d(2).eval())
    net[1].running_mean = net[1].running_var = None
    closure = full_batch(net, partial(loss_of, net), torch.arange(400).split(300))
    assert LBFGS(net.parameters()).minimize(closure, max_iter=3).n_iter == 3
    assert_close(frozen.running_var, torch.ones(2), atol=0, rtol=0)


@pytest.mark.parametrize("in_chunks", [False, True])
@pytest.mark.parametrize("state", ["train", "eval", "untracked"])
def test_only_running_statistics_keep_the_default_to_the_scalar(state, in_chunks):
    first, ends = network(track_running_stats=state != "untracked").train(state != "eval"), []
    for scaling in ("auto", "scalar"):
        net = copy.deepcopy(first)
        loss = partial(loss_of, net)
        closure = full_batch(net, loss, torch.arange(400).split(200)) if in_chunks else loss
        LBFGS(net.parameters(), scaling=scaling).minimize(closure, max_iter=10)
        ends.append(flat(net.parameters()))
    assert torch.allclose(*ends, atol=1e-3) == (state == "train")
