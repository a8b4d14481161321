"""Whatever happens on one rank, all end alike, and can go on or be saved and loaded."""

import signal
from contextlib import nullcontext
from unittest.mock import patch

import pytest
import torch
import torch.distributed as dist
from torch.nn.parallel import DistributedDataParallel

from tests.distributed.ranks import from_both
from tests.pinns import network, oscillator
from tests.runs import (
    ERRORS,
    KINDS,
    Run,
    assert_going_on_equals_loading,
    brief_cycles,
    interrupted_runs,
)
from torch_lbfgs import LBFGS, collocation, full_batch
from torch_lbfgs.curvature.lbfgs import growing, history
from torch_lbfgs.search import subsampled

SCENARIOS = {}


def scenario(function):
    SCENARIOS[function.__name__] = function
    return function


def shared(rank):
    return {"rank": rank, "process_group": dist.group.WORLD}


def assert_alike(run):
    first, second = from_both(run.point)
    assert first == second


def check_going_on(kind, run, rank):
    assert_alike(run)
    assert_going_on_equals_loading(kind, run, **shared(rank))
    assert_alike(run)


@scenario
@brief_cycles()
def an_exception_at_any_call_on_one_rank_loses_nothing(rank, folder):
    for kind in (kind for kind, (make, *_) in KINDS.items() if issubclass(make, LBFGS)):
        count, iterations = 0, 1 if kind == "samples" else 4
        for run, last_shown in interrupted_runs(
            kind, iterations, ERRORS, rank == 1, **shared(rank)
        ):
            assert run.point == last_shown
            check_going_on(kind, run, rank)
            count += 1
        assert count > 4


@scenario
@brief_cycles()
def so_does_one_on_all_ranks_while_a_sample_is_read_or_used(rank, folder):
    (past_cycles := Run("samples", **shared(rank))).go(3)
    saved = past_cycles.save()
    for at in range(1, 16):
        run = Run("samples", ERRORS[(at + rank) % 3], **shared(rank)).load(saved)
        run.at = run.calls + at if rank or at % 2 else None
        with pytest.raises((*ERRORS, RuntimeError)):
            run.go(9)
        check_going_on("samples", run, rank)


@scenario
def an_error_to_recover_from_does_not_hide_a_worse_one(rank, folder):
    run = Run("plain", [ValueError, OSError][rank], at=3, **shared(rank))
    with pytest.raises(run.error):
        run.go(5)
    check_going_on("plain", run, rank)


@scenario
def a_rank_that_fails_in_the_solvers_own_code_catches_up(rank, folder):
    places = [
        ("plain", history.History, "push"),
        ("collocation", history.History, "active"),
        ("samples", subsampled, "Whitening"),
        ("plain", LBFGS, "_make_solver"),
    ]
    for kind, owner, name in places:
        run = Run(kind, **shared(rank))
        if owner is not LBFGS:
            run.go(1)
        failing = patch.object(owner, name, side_effect=MemoryError) if rank == 0 else nullcontext()
        with failing, pytest.raises([MemoryError, RuntimeError][rank]):
            run.go(3)
        check_going_on(kind, run, rank)


@scenario
def a_history_that_cannot_grow_on_one_rank_stays_short_on_all(rank, folder):
    with patch.multiple(growing, _FEW_NUMBERS=0, _FIRST_ROWS=2):
        run = Run("plain", history=8, **shared(rank))
        with patch.object(growing, "check_growth", side_effect=[MemoryError, None][rank]):
            assert run.go(12).n_iter == 12
        assert_alike(run)


@scenario
def ctrl_c_on_all_ranks_before_backward_does_not_cut_ddp_off(rank, folder):
    signal.signal(signal.SIGINT, signal.default_int_handler)
    run = Run("plain", **shared(rank))
    run.net, run.hook = DistributedDataParallel(run.net), lambda: None
    run.go(2)
    run.hook = lambda: signal.raise_signal(signal.SIGINT)
    with pytest.raises(KeyboardInterrupt):
        run.go(2)
    run.hook = lambda: None
    assert run.go(3).n_iter == 3
    assert_alike(run)


@scenario
@brief_cycles()
def shards_of_any_size_are_subsampled_whoever_has_the_group(rank, folder):
    for owner in ("optimizer", "closure"):
        run, group = Run("plain", rank=rank), {"process_group": dist.group.WORLD}
        run.closure = full_batch(
            run.net,
            lambda x, run=run: run.residuals(x).square().mean(),
            run.data[: [24, 13][rank]].split(2),
            subsample=True,
            **(group if owner == "closure" else {}),
        )
        optimizer = LBFGS(run.net.parameters(), **(group if owner == "optimizer" else {}))
        start = optimizer.minimize(run.closure, max_iter=0).loss
        assert optimizer.minimize(run.closure, max_eval=14, callback=lambda _: None).loss < start
        assert_alike(run)


@scenario
def a_report_on_one_rank_does_not_communicate(rank, folder):
    (net := network()).register_buffer("frequencies", torch.ones(4))
    closure = collocation(ddp := DistributedDataParallel(net), oscillator(ddp), points=5)
    if rank == 0:
        assert len(closure.report()) == 3
    dist.barrier()
    assert LBFGS(net.parameters()).minimize(closure, max_iter=3).n_iter == 3
