"""Two ranks, against one process with all the data."""

import copy
import time
from contextlib import nullcontext
from functools import partial
from statistics import geometric_mean

import pytest
import torch
import torch.distributed as dist
from torch import nn
from torch.nn.parallel import DistributedDataParallel
from torch.testing import assert_close

from tests import inverse, pinns
from tests.distributed.ranks import from_both
from tests.helpers import flat, solver_values
from torch_lbfgs import BFGS, LBFGS, Status, collocation, full_batch
from torch_lbfgs.distributed import ranks

SCENARIOS = {}


def scenario(function):
    SCENARIOS[function.__name__] = function
    return function


def fsdp_scenario(function):
    if torch.__version__ >= "2.13":  # in torch 2.6, FSDP2 itself does not run on a CPU
        scenario(function)
    return function


def setup(seed=0):
    """Return a model, a copy of it, and unequal shards of data."""
    torch.manual_seed(seed)
    model = nn.Sequential(nn.Linear(3, 7), nn.Tanh(), nn.Linear(7, 1)).double()
    return model, copy.deepcopy(model), torch.randn(50, 3).double().split([13, 37])


def loss(model, data):
    return (model(data) - data[:, :1].sin()).square().mean()


def train(model, closure, iterations=12, **options):
    optimizer = LBFGS(model.parameters(), **options)
    optimizer.minimize(closure, max_iter=iterations)
    return optimizer


def train_alone(model, closure, **options):
    with pytest.warns(RuntimeWarning, match="no process_group"):
        return train(model, closure, **options)


def whole(model):
    return flat(p.full_tensor() if hasattr(p, "full_tensor") else p for p in model.parameters())


def assert_same_everywhere(model):
    first, second = from_both(whole(model).tolist())
    assert first == second


def sharded(model):
    from torch.distributed.fsdp import fully_shard

    mesh = dist.init_device_mesh("cpu", (2,))
    for module in (model[0], model):
        fully_shard(module, mesh=mesh)
    return model


def count_collectives(run):
    before = dist.group.WORLD._get_sequence_number_for_group()
    run()
    return dist.group.WORLD._get_sequence_number_for_group() - before


@scenario
def ranks_minimize_the_mean_of_their_losses(rank, folder):
    for wrap in (DistributedDataParallel, lambda model: model):
        model, twin, data = setup()
        wrapped = wrap(model)
        train(model, lambda w=wrapped, d=data: loss(w, d[rank]), process_group=dist.group.WORLD)
        train_alone(twin, lambda t=twin, d=data: (loss(t, d[0]) + loss(t, d[1])) / 2)
        assert_same_everywhere(model)
        assert_close(whole(model), whole(twin))


@scenario
def chunks_weigh_unequal_shards_and_reduce_once(rank, folder):
    model, twin, data = setup()
    ddp = DistributedDataParallel(model)
    closure = full_batch(ddp, lambda chunk: loss(ddp, chunk), data[rank].split(5))
    train(model, closure, process_group=dist.group.WORLD)
    train_alone(twin, lambda: loss(twin, torch.cat(data)))
    assert_same_everywhere(model)
    assert_close(whole(model), whole(twin))
    assert count_collectives(closure) == 2  # the sizes and losses, then the gradients


def check_several_means(wrap, rank):
    """The second mean is over the rows whose first entry is positive, and some chunks have none."""
    model, twin, data = setup()

    def means(net, x):
        outputs = net(x)
        return outputs.square().mean(), (outputs[x[:, 0] > 0] - 1).square().mean()

    wrapped, chunks = wrap(model), data[rank].tensor_split(6)
    closure = full_batch(
        wrapped, partial(means, wrapped), chunks, size=lambda x: (len(x), (x[:, 0] > 0).sum())
    )
    for _ in range(2):
        assert_close(closure.evaluate(), sum(means(twin, torch.cat(data))).detach())
        train(model, closure, 4, scaling="scalar", process_group=dist.group.WORLD)
        train_alone(twin, lambda: sum(means(twin, torch.cat(data))), iterations=4, scaling="scalar")
    assert_close(whole(model), whole(twin))


@scenario
def several_means_are_counted_over_all_ranks(rank, folder):
    check_several_means(lambda model: DistributedDataParallel(model, static_graph=True), rank)


@fsdp_scenario
def a_sharded_model_may_have_several_means_and_be_evaluated(rank, folder):
    check_several_means(sharded, rank)


def check_unstated_means(wrap, rank):
    model, twin, data = setup()

    def total(net, x):
        outputs = net(x)
        return outputs.square().sum() + (outputs[x[:, 0].abs() > 0.3] - 1).square().mean()

    wrapped = wrap(model)
    closure = full_batch(wrapped, partial(total, wrapped), data[rank].tensor_split(2))
    train(model, closure, 4, scaling="scalar", process_group=dist.group.WORLD)
    train_alone(twin, lambda: total(twin, torch.cat(data)), iterations=4, scaling="scalar")
    assert_close(whole(model), whole(twin))
    with pytest.raises(ValueError, match="size="):  # each rank alone has a single chunk
        full_batch(wrapped, lambda x: wrapped(x).norm(), [data[rank]])()


@scenario
def sums_and_counts_are_found_over_all_ranks(rank, folder):
    check_unstated_means(DistributedDataParallel, rank)


@fsdp_scenario
def so_they_are_in_a_sharded_model(rank, folder):
    check_unstated_means(sharded, rank)


def assert_own_points_and_shared_weights(closure):
    first, second = from_both(closure.state_dict()["terms"])
    assert not torch.isin(first["equation"]["points"], second["equation"]["points"]).any()
    assert all(first[name]["weights"] == second[name]["weights"] != [1] for name in first)


@scenario
def collocation_gives_each_rank_its_own_points(rank, folder):
    for source in ("optimizer", "closure", "ddp"):
        net, group = pinns.network(), {"process_group": dist.group.WORLD}
        model = DistributedDataParallel(net) if source == "ddp" else net
        options = group if source == "closure" else {}
        closure = collocation(model, pinns.oscillator(model, frequency=2), points=3, **options)
        if rank == 0 and source == "optimizer":
            closure()  # these are no collectives, though they weigh the terms on this rank alone
            closure.report()
        train(net, closure, 90, **(group if source == "optimizer" else {}))
        assert_same_everywhere(net)
        assert_own_points_and_shared_weights(closure)
        assert pinns.error(net, frequency=2) < 1e-2
    closure.load_state_dict(from_both(closure.state_dict())[0])
    assert_own_points_and_shared_weights(closure)
    with pytest.raises(ValueError, match="does not support several ranks"):
        BFGS(net.parameters()).step(closure)


@scenario
def collocation_by_hand_averages_and_fails_together(rank, folder):
    net = pinns.network()
    terms = pinns.oscillator(net)
    closure = collocation(net, terms, points=5, process_group=dist.group.WORLD)
    closure.adapt()
    alone = collocation(net, terms)
    alone.load_state_dict(closure.state_dict())
    own, mean = (flat([each(), *(p.grad for p in net.parameters())]) for each in (alone, closure))
    assert_close(mean, sum(from_both(own)) / 2)
    assert_own_points_and_shared_weights(closure)
    terms["pole"] = lambda: net[0].bias / (1 - rank)
    with pytest.raises([RuntimeError, ValueError][rank], match=["Rank 1", "'pole'"][rank]):
        train(net, collocation(net, terms), process_group=dist.group.WORLD)


@scenario
def a_coefficient_has_the_same_unit_on_all_ranks(rank, folder):
    k = torch.zeros((), dtype=torch.float64, requires_grad=True)
    u, terms, _ = inverse.reaction(k, 2e11)
    optimizer = LBFGS([*u.parameters(), k], process_group=dist.group.WORLD)
    optimizer.minimize(collocation(u, terms, points=16), max_eval=250)
    assert from_both(k.item()) == [pytest.approx(2e11, rel=0.05)] * 2


@scenario
def subsampling_on_unequal_shards_finds_the_full_minimum(rank, folder):
    _, _, data = setup()
    model = nn.Linear(3, 1).double()
    twin, ddp = copy.deepcopy(model), DistributedDataParallel(model)
    closure = full_batch(ddp, lambda chunk: loss(ddp, chunk), data[rank].split(3), subsample=True)
    assert train(model, closure, 100, process_group=dist.group.WORLD).result.converged
    train_alone(twin, lambda: loss(twin, torch.cat(data)), iterations=100)
    assert_same_everywhere(model)
    assert_close(whole(model), whole(twin))


@scenario
def chunks_work_under_a_static_graph(rank, folder):
    model, twin, data = setup()
    ddp = DistributedDataParallel(model, static_graph=True)
    closure = full_batch(ddp, lambda chunk: loss(ddp, chunk), data[rank].split(5))
    train(model, closure, process_group=dist.group.WORLD)
    train_alone(twin, lambda: loss(twin, torch.cat(data)))
    assert_close(whole(model), whole(twin))


@fsdp_scenario
def a_forward_pass_in_a_callback_changes_nothing(rank, folder):
    results = []
    for validates in (False, True):
        model, _, data = setup()
        sharded(model)

        @torch.no_grad()
        def callback(result, model=model, data=data, validates=validates):
            return validates and loss(model, data[0]) < 0

        optimizer = LBFGS(model.parameters())
        results.append(
            optimizer.minimize(
                lambda m=model, d=data: loss(m, d[rank]), max_iter=8, callback=callback
            )
        )
    assert results[0] == results[1]


@fsdp_scenario
def one_ranks_shard_is_never_taken_for_the_whole_state(rank, folder):
    model, twin, data = setup()
    saved = [train(sharded(model), lambda: loss(model, data[rank]), 3).state_dict()]
    dist.broadcast_object_list(saved)
    optimizer = LBFGS(sharded(twin).parameters())
    # As torch does with full_state_dict=True, fill in what is missing from the new optimizer.
    solver_values(saved[0]).update(solver_values(optimizer.state_dict()) if rank else {})
    with pytest.raises(ValueError, match="full_state_dict") if rank else nullcontext():
        optimizer.load_state_dict(saved[0])


@scenario
def a_nan_on_one_rank_shortens_the_step_on_all(rank, folder):
    model, _, data = setup()
    ddp, points = DistributedDataParallel(model), []

    def closure():
        points.append(whole(model))
        return loss(ddp, data[rank]) * (torch.nan if (rank, len(points)) == (1, 2) else 1)

    train(model, closure, process_group=dist.group.WORLD)
    assert (points[2] - points[0]).norm() < (points[1] - points[0]).norm() / 2
    assert_same_everywhere(model)


@scenario
def an_exception_or_a_stop_on_one_rank_reaches_all(rank, folder):
    model, _, data = setup()
    ddp, calls = DistributedDataParallel(model), iter(range(100))
    optimizer = LBFGS(model.parameters(), process_group=dist.group.WORLD)

    def closure():
        value = loss(ddp, data[rank])
        value.backward()
        if (rank, next(calls)) == (1, 4):
            raise OSError("disk")
        return value

    with pytest.raises((RuntimeError, OSError), match=["Rank 1 raised", "disk"][rank]):
        optimizer.step(closure)
    assert_same_everywhere(model)
    stop = (lambda result: result.n_iter == 2) if rank == 0 else None
    assert optimizer.minimize(closure, callback=stop).n_iter == 2


@scenario
def an_error_to_recover_from_on_one_rank_shortens_the_step_on_all(rank, folder):
    x = torch.tensor([0.5], requires_grad=True)

    def closure():
        if rank == 1 and x <= 0:
            raise torch.linalg.LinAlgError
        return (10 * x - x.log()).sum()

    LBFGS([x], process_group=dist.group.WORLD).minimize(closure)
    assert x.item() == pytest.approx(0.1, abs=1e-4)


@scenario
def different_parameters_are_refused(rank, folder):
    x = torch.tensor([rank, 1.0 - rank], requires_grad=True)
    with pytest.raises(RuntimeError, match="different parameters"):
        LBFGS([x], process_group=dist.group.WORLD).step(lambda: x.square().sum())


@scenario
def without_a_group_it_warns_once_and_sends_nothing(rank, folder):
    model, _, data = setup()
    optimizer = LBFGS(model.parameters())
    with pytest.warns(RuntimeWarning, match="no process_group") as caught:
        sent = count_collectives(
            lambda: [optimizer.step(lambda: loss(model, data[rank])) for _ in range(2 + rank)]
        )
    assert (sent, sum(each.category is RuntimeWarning for each in caught)) == (0, 1)


@fsdp_scenario
def a_sharded_model_follows_the_single_process(rank, folder):
    choices = [{"scaling": "scalar"}, {"scaling": "diagonal", "weight_decay": 0.01}]
    for options in [
        *choices,
        {"memoryless": "shanno"},
        {"scaling": "scalar", "bounds": (-0.3, 0.4)},
    ]:
        model, twin, data = setup()
        sharded(model)
        chunks = data[rank].tensor_split(2)
        train(model, full_batch(model, lambda c, m=model: loss(m, c), chunks), **options)
        train_alone(twin, lambda t=twin, d=data: loss(t, torch.cat(d)), **options)
        assert_close(whole(model), whole(twin))


@fsdp_scenario
def a_sharded_model_may_be_subsampled(rank, folder):
    model, twin, data = setup()
    sharded(model)
    chunks = data[rank].tensor_split(4)
    both = [torch.cat(each) for each in zip(*(part.tensor_split(4) for part in data), strict=True)]
    for net, own, run in [(model, chunks, train), (twin, both, train_alone)]:
        closure = full_batch(net, lambda c, net=net: loss(net, c), own, subsample=True)
        run(net, closure, iterations=2, scaling="scalar")
    assert_close(whole(model), whole(twin), atol=1e-5, rtol=0)


@fsdp_scenario
def a_sharded_model_learns_h0_and_keeps_only_its_shard(rank, folder):
    """One seed's gain can be anything from 1 to 100 times, so take a geometric mean."""
    gains = []
    for seed in range(4):
        model, twin, data = setup(seed)
        ours = train(sharded(model), partial(loss, model, data[rank]), 100, history=10)
        scalar = train_alone(
            twin,
            lambda t=twin, d=data: (loss(t, d[0]) + loss(t, d[1])) / 2,
            iterations=100,
            history=10,
            scaling="scalar",
        )
        gains.append(scalar.result.loss / ours.result.loss)
    assert geometric_mean(gains) > 3
    values = solver_values(ours.state_dict())[f"rank {rank} of 2"]
    assert values["model.history.S"].shape[1] == [24, 12][rank]
    with pytest.raises(ValueError, match="BFGS does not support sharded"):
        BFGS(model.parameters())


@scenario
def collectives_do_not_grow_with_the_history(rank, folder):
    from torch.distributed.tensor import Shard, distribute_tensor

    for m in (2, 30):
        # The second rank holds nothing at all.
        x = nn.Parameter(
            distribute_tensor(torch.ones(1, 80), dist.init_device_mesh("cpu", (2,)), [Shard(0)])
        )
        optimizer = LBFGS([x], history=m, max_iter=35)

        def closure(x=x):
            return (x.to_local().square() * torch.logspace(0, 4, 80)).sum() / 2

        sent = count_collectives(lambda o=optimizer: o.step(closure))
        assert optimizer.result.n_iter == 35
        assert 2 * 35 < sent <= 2 * optimizer.result.n_eval + 10 * 35


@fsdp_scenario
def checkpoints_go_through_torch_distributed_checkpoint(rank, folder):
    from torch.distributed import checkpoint
    from torch.distributed.checkpoint.state_dict import get_state_dict, set_state_dict

    for wrap in (sharded, DistributedDataParallel):
        ends, path = [], folder / wrap.__name__
        for resumed in (False, True):
            model, _, data = setup()
            model[0].weight.requires_grad_(False)
            model = wrap(model)
            optimizer = LBFGS(model.parameters(), max_iter=13, process_group=dist.group.WORLD)
            if not resumed:
                optimizer.step(lambda m=model, d=data: loss(m, d[rank]))
            state = dict(zip(("model", "optimizer"), get_state_dict(model, optimizer), strict=True))
            (checkpoint.load if resumed else checkpoint.save)(state, checkpoint_id=path)
            if resumed:
                set_state_dict(
                    model,
                    optimizer,
                    model_state_dict=state["model"],
                    optim_state_dict=state["optimizer"],
                )
            optimizer.step(lambda m=model, d=data: loss(m, d[rank]))
            ends.append(whole(model))
        assert torch.equal(*ends)


def check_validation(wrap, rank):
    model, twin, data = setup()
    net, held_out = wrap(model), torch.randn(2, 20, 3).double()
    noisy = data[rank] + torch.randn(50, 3).double()[: len(data[rank])]

    def noisy_loss(rows):
        return (net(data[rank][rows]) - noisy[rows, :1].sin()).square().mean()

    for subsample in (False, True):
        scores, chunks = [], torch.arange(len(noisy)).tensor_split(4)

        def validate(scores=scores):
            scores.append(loss(net, held_out[rank]).item())
            return scores[-1]

        closure = full_batch(net, noisy_loss, chunks, subsample=subsample)
        result = LBFGS(model.parameters()).minimize(closure, validate=validate)
        nn.utils.vector_to_parameters(whole(model), twin.parameters())
        assert_same_everywhere(model)
        assert result.status is Status.VALIDATION
        assert result.validation == pytest.approx(torch.tensor(from_both(scores)).mean(0).min())
        assert result.validation == pytest.approx(loss(twin, held_out.flatten(0, 1)).item())
    with pytest.raises(ValueError, match="Only some ranks"):
        LBFGS(model.parameters()).minimize(closure, validate=validate if rank else None)


@scenario
def validation_goes_by_the_mean_of_the_ranks_scores(rank, folder):
    check_validation(DistributedDataParallel, rank)


@fsdp_scenario
def a_sharded_model_ends_at_its_best_weights(rank, folder):
    check_validation(sharded, rank)


@scenario
def a_rank_that_raises_before_backward_releases_the_others(rank, folder):
    """This comes last, because it ends the process group."""
    ranks._GRACE_SECONDS = 0.5
    assert ranks._longest.pop(dist.group.WORLD) > 0  # remembered from earlier steps
    model, _, data = setup()
    ddp, calls = DistributedDataParallel(model), iter(range(100))

    def closure():
        if (rank, next(calls)) == (1, 4):
            raise OSError("disk")
        return loss(ddp, data[rank])

    with pytest.raises([RuntimeError, OSError][rank]) as caught:
        train(model, closure, process_group=dist.group.WORLD)
    assert "Timed out" not in str(caught.value)
    # The failed rank stays alive, so it is not its exit that frees the other.
    (folder / f"released-{rank}").touch()
    while not (folder / "released-0").exists():
        time.sleep(0.05)
