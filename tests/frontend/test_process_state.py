"""A fit touches nothing that belongs to the whole process, so it disturbs no other thread."""

import faulthandler
import gc
import random
import signal
import sys
import threading
import warnings
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from unittest import mock

import numpy as np
import pytest
import torch
from torch import nn

from tests.helpers import flat, train
from tests.pinns import network, slope
from tests.runs import Run
from torch_lbfgs import LBFGS, Field, GaussNewton, collocation, march
from torch_lbfgs.closures import eager

# What draws no random number of its own, and so gives no reason to borrow the generators.
KINDS = ["plain", "chunks", "samples", "residuals"]


def decay(u):
    return {
        "decay": (lambda t: slope(u(t), t) + u(t), [(0, 1)]),
        "start": (lambda t: u(t) - 1, [(0, 0)]),
    }


def solver(kind):
    """Return what runs a fit and gives its weights. All that is random is done by then."""
    if kind in KINDS:
        run = Run(kind)
        return lambda: run.go(5) and run.point
    u = Field(network(width=4), [(0, 1)])
    closure = collocation(u, decay(u), points=8)

    def solve():
        LBFGS(u.parameters()).minimize(closure, max_eval=20)
        GaussNewton(u.parameters()).minimize(closure, max_iter=2)
        return [closure.estimate_error(), *flat(u.parameters()).tolist()]

    return solve


def marcher():
    u = Field(network(width=4), [(0, 1)])
    return lambda: march(u, decay(u), tolerance=1e-2, max_eval=40)


@pytest.mark.parametrize("kind", [*KINDS, "collocation", "march"])
def test_no_switch_of_the_process_is_touched(kind):
    solver("residuals")()  # torch's own first imports set filters
    work = marcher() if kind == "march" else solver(kind)
    switches = [
        *((gc, name) for name in ("get_objects", "get_referrers", "collect", "disable", "freeze")),
        *((warnings, name) for name in ("catch_warnings", "simplefilter", "filterwarnings")),
        *((torch, name) for name in ("manual_seed", "set_rng_state")),
        *((signal, "signal"), (np.random, "seed"), (random, "seed")),
    ]
    if eager.eagerly is not eager._in_all_threads:
        switches.append((torch.compiler, "set_stance"))
    with ExitStack() as stack:
        spies = {
            name: stack.enter_context(mock.patch.object(owner, name, wraps=getattr(owner, name)))
            for owner, name in switches
        }
        work()
    assert [name for name, spy in spies.items() if spy.called] == []


def test_fits_in_threads_end_as_they_do_alone_and_leave_the_random_numbers():
    def solvers():
        torch.manual_seed(0)
        return [solver(kind) for kind in [*KINDS, "collocation", "collocation"]]

    alone, together = [solve() for solve in solvers()], solvers()
    twin, drawn = torch.Generator().set_state(torch.get_rng_state()), []
    with ThreadPoolExecutor(len(together)) as pool:
        futures = [pool.submit(solve) for solve in together]
        while not all(future.done() for future in futures):
            drawn.append(torch.rand(()))
            threading.Event().wait(0.002)
    assert [future.result() for future in futures] == alone
    assert drawn == [torch.rand((), generator=twin) for _ in drawn]


def test_a_thread_that_builds_models_survives_fits_with_batch_norm():
    done = threading.Event()

    def build():
        while not done.is_set():
            nn.Sequential(*(nn.Linear(9, 9) for _ in range(30)))

    with ThreadPoolExecutor(1) as pool:
        builder = pool.submit(build)
        try:
            for x in torch.randn(4, 32, 4):
                net = nn.Sequential(nn.Linear(4, 8), nn.BatchNorm1d(8), nn.Linear(8, 1))
                train(LBFGS(net.parameters(), max_iter=1), lambda n=net, x=x: n(x).cosh().mean())
        finally:
            done.set()
    assert builder.exception() is None


def compiles():
    graphs = []
    torch.compiler.reset()
    torch.compile(lambda x: x.sin(), backend=lambda g, _: graphs.append(g) or g)(torch.ones(2))
    return len(graphs) == 1


def overlapping(run):
    """Start ``run(pause)`` twice. The second begins within the first, and ends after it."""
    inside, first_ended = [threading.Event(), threading.Event()], threading.Event()

    def pause(at):
        if not inside[at].is_set():
            inside[at].set()
            (first_ended if at else inside[1]).wait(30)

    with ThreadPoolExecutor(2) as pool:
        first = pool.submit(run, lambda: pause(0))
        inside[0].wait(30)
        second = pool.submit(run, lambda: pause(1))
        first.result()
        compiles_meanwhile = compiles()
        first_ended.set()
        second.result()
    return compiles_meanwhile


def test_torch_compile_works_beside_and_after_fits_in_threads():
    def run(pause):
        x = torch.zeros(2, requires_grad=True)
        GaussNewton([x]).minimize(lambda: pause() or x - 1, max_iter=1)

    assert overlapping(run) == (eager.eagerly is not eager._in_all_threads)
    assert compiles()


def test_the_way_for_an_older_torch_puts_the_stance_back():
    def run(pause):
        with eager._in_all_threads():
            pause()

    assert not overlapping(run)
    assert compiles()


@pytest.mark.skipif(sys.platform == "win32", reason="faulthandler.register is for Unix")
def test_a_ctrl_c_handler_that_was_set_from_c_stays(tmp_path):
    x, path = torch.ones(2, requires_grad=True), tmp_path / "stack"
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    with path.open("w") as file:
        faulthandler.register(signal.SIGINT, file, chain=True)
        try:
            LBFGS([x]).step(lambda: x.square().sum())
            with pytest.raises(KeyboardInterrupt):
                signal.raise_signal(signal.SIGINT)
        finally:
            faulthandler.unregister(signal.SIGINT)
            signal.signal(signal.SIGINT, before)
    assert "most recent call first" in path.read_text()
