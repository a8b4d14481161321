"""Thousands of tensors, limits on memory, and data loaders."""

import copy
import logging
import os
import sys
import weakref
from pathlib import Path

import pytest
import torch
from torch import nn
from torch.testing import assert_close
from torch.utils._pytree import tree_leaves
from torch.utils.data import DataLoader, TensorDataset

from tests import stand_in
from tests.helpers import as_matrix, flat, through_a_file, variable
from torch_lbfgs import LBFGS, BatchedLBFGS, GaussNewton, Status, full_batch
from torch_lbfgs.curvature.lbfgs import growing, history
from torch_lbfgs.curvature.learned import layout
from torch_lbfgs.linalg.space import Space
from torch_lbfgs.storage import capacity, memory

on_linux = pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")


def bowl(params):
    curvatures = [(1e5 ** torch.rand(p.shape)).to(p) for p in params]
    return lambda: sum((c * p * p).sum() for c, p in zip(curvatures, params, strict=True))


def lines_run(work):
    """A measure of time that is the same on every machine."""
    count, before = 0, sys.gettrace()

    def trace(*_):
        nonlocal count
        count += 1
        return trace

    sys.settrace(trace)
    try:
        work()
    finally:
        sys.settrace(before)
    return count


@pytest.mark.parametrize("grouped", [False, True])
def test_each_stage_is_linear_in_tensors_shapes_and_groups(grouped):
    def costs(count):
        params = [torch.randn(2 + at % 9, 2 + at // 9, requires_grad=True) for at in range(count)]
        groups, loss, made = (
            [{"params": [p]} for p in params] if grouped else params,
            bowl(params),
            [],
        )
        stages = [
            lambda: made.append(LBFGS(groups, max_iter=1, history=2)),
            lambda: made[0].step(loss),
            lambda: made.append(made[0].state_dict()),
            lambda: made[0].load_state_dict(made[1]),
        ]
        return torch.tensor([lines_run(stage) for stage in stages])

    costs(2)
    assert (costs(300) < 11 * costs(30)).all()


def test_a_parameter_in_two_groups_is_refused():
    x = variable([1.0])
    with pytest.raises(ValueError, match="more than one parameter group"):
        LBFGS([{"params": [x]}, {"params": [x]}])


def test_padding_keeps_to_the_stated_memory_and_older_padding_still_loads(monkeypatch):
    params = [torch.randn(shape, requires_grad=True) for shape in [(3, 3)] * 800 + [(70, 70)]]
    saved = LBFGS(params, history=1).state_dict()
    assert sum(each.nbytes for each in tree_leaves(saved) if torch.is_tensor(each)) < 2e6

    params = params[-4:]
    padded = LBFGS(params, max_iter=3)
    padded.step(bowl(params))
    saved, v = padded.state_dict(), torch.randn(len(flat(params)))
    product = padded.inverse_hessian() @ v
    monkeypatch.setattr(layout, "_MEMORY_BYTES", 0)
    resumed = LBFGS(params)
    assert len(resumed._current()[1].model.scaling.stacks) == 2
    resumed.load_state_dict(saved)
    assert torch.equal(resumed.inverse_hessian() @ v, product)


@on_linux
def test_a_refusal_heeds_the_ulimit():
    import resource

    optimizer = GaussNewton([x := torch.ones(12_000, requires_grad=True)])
    used = int(Path("/proc/self/statm").read_text().split()[0]) * resource.getpagesize()
    before = resource.getrlimit(resource.RLIMIT_AS)
    resource.setrlimit(resource.RLIMIT_AS, (used + 2**30, before[1]))
    try:
        with pytest.raises(MemoryError, match=r"Gauss-Newton.*ulimit"):
            optimizer.step(lambda: x * x - 2)
    finally:
        resource.setrlimit(resource.RLIMIT_AS, before)


@on_linux
@pytest.mark.parametrize(
    ("line", "file"),
    [
        ("0::/job/step", "job/memory.max"),
        ("0::/outside/the/container", "memory.max"),
        ("4:memory:/job", "memory/job/memory.limit_in_bytes"),
    ],
)
def test_a_refusal_heeds_the_cgroup_and_what_is_in_use(line, file, tmp_path, monkeypatch):
    pages = 10**9 // os.sysconf("SC_PAGE_SIZE")
    for name, text in {
        "cgroup": f"3:cpu:/other\n{line}\n",
        "statm": f"{pages} {pages} 0 0 0 {pages} 0",
        "job/step/memory.max": "max",
        file: str(11 * 10**8),
    }.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    for name in ("_PROC", "_CGROUPS"):
        monkeypatch.setattr(memory, name, tmp_path)
    x = torch.ones(10**5, 5, requires_grad=True)
    LBFGS([x], history=10)
    with pytest.raises(MemoryError, match=r"cgroup leaves 0.1 GB of 1.1"):
        BatchedLBFGS([x], history=10)


@pytest.mark.imitates
@pytest.mark.parametrize("failing", [1, 2, "refused"])
def test_a_history_that_cannot_grow_goes_on_as_a_shorter_one(failing, device, monkeypatch, caplog):
    monkeypatch.setattr(growing, "_FEW_NUMBERS", 0)
    monkeypatch.setattr(growing, "_FIRST_ROWS", 4)
    x, twin = (variable(torch.linspace(1, 2, 30)) for _ in range(2))
    curvatures = variable(torch.logspace(0, 4, 30)).detach()
    long, short = (
        LBFGS([x], history=8, scaling="scalar"),
        LBFGS([twin], history=4, scaling="scalar"),
    )
    zeros, requests = Space.zeros, []

    def scarce(space, *rows):
        requests.extend(rows if rows == (8,) else ())
        if rows == (8,) and len(requests) == failing:
            requests.clear()
            raise torch.OutOfMemoryError("CUDA out of memory")
        return zeros(space, *rows)

    long.minimize(lambda: curvatures.dot(x * x), max_iter=2)
    short.minimize(lambda: curvatures.dot(twin * twin), max_iter=2)
    with monkeypatch.context() as patch, caplog.at_level(logging.WARNING):
        patch.setattr(Space, "zeros", scarce)
        if failing == "refused":
            patch.setattr(capacity, "_NEGLIGIBLE", 0)
            patch.setattr(capacity, "limits", lambda _: [memory.Limit(1e9, 1e9, "here")])
        long.minimize(lambda: curvatures.dot(x * x), max_iter=13)
    short.minimize(lambda: curvatures.dot(twin * twin), max_iter=13)
    assert ["lack of memory" in message for message in caplog.messages] == [True]
    assert_close(x.cpu(), twin.cpu())
    long.load_state_dict(through_a_file(long.state_dict()))
    assert_close(*(as_matrix(each.inverse_hessian()).cpu() for each in (long, short)))
    assert long.minimize(lambda: curvatures.dot(x * x), max_iter=6).n_iter == 6


def test_a_growing_history_frees_old_rows_in_turn_and_survives_ctrl_c(monkeypatch):
    monkeypatch.setattr(growing, "_FEW_NUMBERS", 0)
    monkeypatch.setattr(growing, "_FIRST_ROWS", 2)  # the host has twice as many
    x, curvatures = torch.linspace(1, 2, 30).requires_grad_(), torch.logspace(0, 2, 30)
    optimizer = LBFGS([x], history=8, scaling="scalar")
    optimizer.minimize(lambda: curvatures.dot(x * x), max_iter=4)
    before = as_matrix(optimizer.inverse_hessian())
    copy_to, old = history.History._copy_to, {}

    def interrupted(self, new, name):
        old[name] = weakref.ref(getattr(self, name))
        if name == "Y":
            assert old["S"]() is None
            raise KeyboardInterrupt
        return copy_to(self, new, name)

    with monkeypatch.context() as patch:
        patch.setattr(history.History, "_copy_to", interrupted)
        with pytest.raises(KeyboardInterrupt):
            optimizer.minimize(lambda: curvatures.dot(x * x), max_iter=1)
    assert_close(as_matrix(optimizer.inverse_hessian()), before)
    assert optimizer.minimize(lambda: curvatures.dot(x * x), max_iter=8).n_iter == 8


def test_a_checkpoint_copies_a_growing_history_once(monkeypatch):
    x = torch.randn(140_000, requires_grad=True)
    optimizer = LBFGS([x], history=64, scaling="scalar", max_iter=2)
    optimizer.step(bowl([x]))
    cloned, clone = [], torch.Tensor.clone
    monkeypatch.setattr(torch.Tensor, "clone", lambda t: cloned.append(t.numel()) or clone(t))
    values = optimizer.state_dict()["state"][0]["solver"]["values"]["whole"]
    assert values["model.history.S"].shape == (64, len(x))
    assert sum(cloned) <= 2 * len(x)


@pytest.mark.parametrize("dropout", [0, 0.3])
@pytest.mark.filterwarnings("ignore:The loss is random")
def test_a_loaders_seed_does_not_turn_drift_into_randomness(dropout):
    x = torch.randn(64, 3)
    first = nn.utils.spectral_norm(nn.Linear(3, 16))
    model = nn.Sequential(first, nn.Tanh(), nn.Dropout(dropout), nn.Linear(16, 1))
    results = []
    for chunks in ([[x]], DataLoader(TensorDataset(x), batch_size=64)):
        net = copy.deepcopy(model)
        closure = full_batch(
            net, lambda c, n=net: (n(c[0]) - c[0][:, :1].sin()).square().mean(), chunks
        )
        results.append(LBFGS(net.parameters()).minimize(closure, max_eval=80))
    assert [each.status is Status.RANDOM_LOSS for each in results] == [dropout > 0] * 2
    assert dropout or results[1].loss == results[0].loss


@on_linux
@pytest.mark.filterwarnings("ignore:.*fork.*:DeprecationWarning")
def test_a_sample_from_loader_workers_keeps_no_files_open():
    x, model = torch.randn(160, 2), nn.Linear(2, 1)
    loader = DataLoader(TensorDataset(x, x[:, :1]), batch_size=2, num_workers=1)
    closure = full_batch(
        model, lambda c: (model(c[0]) - c[1]).square().mean(), loader, subsample=True
    )
    closure()
    before = len(os.listdir("/proc/self/fd"))
    with closure.samples.chosen(2, 0):
        assert len(list(closure.samples)) == 40
        assert len(os.listdir("/proc/self/fd")) <= before + 4


@pytest.mark.imitates
def test_a_loss_scale_waits_no_more_for_more_tensors(device):
    def waits(count):
        model = nn.ParameterList(nn.Parameter(torch.ones(3).to(device)) for _ in range(count))
        closure = full_batch(model, lambda _: sum(model).sum(), [torch.ones(2)], loss_scale=1024)
        stand_in.Costs.waits.clear()
        with stand_in.counting():
            closure()
        return stand_in.Costs.waits.total()

    assert waits(40) == waits(4)
