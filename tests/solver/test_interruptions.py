"""A run that is cut short at any moment can go on, or be saved and loaded, with nothing lost."""

import copy
import itertools
import random
import sys

import pytest
import torch
from torch.distributed import checkpoint
from torch.distributed.checkpoint.state_dict import get_state_dict, set_optimizer_state_dict
from torch.testing import assert_close
from torch.utils._python_dispatch import TorchDispatchMode

from tests.helpers import OPTIMIZERS, flat, solver_values
from tests.runs import (
    ERRORS,
    KINDS,
    Run,
    assert_going_on_equals_loading,
    brief_cycles,
    interrupted_runs,
)
from torch_lbfgs import Status


@pytest.fixture(autouse=True)
def _brief_cycles():
    with brief_cycles():
        yield


@pytest.mark.parametrize("kind", KINDS)
def test_an_exception_at_any_call_loses_nothing(kind):
    count = 0
    for run, last_shown in interrupted_runs(kind, 5, ERRORS):
        assert run.point == last_shown
        assert_going_on_equals_loading(kind, run)
        count += 1
    assert count > 5


@pytest.mark.parametrize("kind", ["plain", "samples", "collocation", "residuals"])
def test_after_ctrl_c_the_run_goes_on_as_if_unbroken(kind):
    iterations = 1 if kind == "samples" else 5  # a later sample would teach the model twice
    (unbroken := Run(kind)).go(iterations)
    for run, _ in interrupted_runs(kind, iterations, [KeyboardInterrupt]):
        result = run.optimizer.result
        run.go(iterations - (result.n_iter if result else 0))
        assert run.point == unbroken.point


def test_the_result_and_the_counts_describe_the_point_that_an_exception_leaves():
    run = Run("plain", OSError, at=6)
    with pytest.raises(OSError):  # noqa: PT011
        run.go(20)
    result, gradient = run.optimizer.result, flat(p.grad for p in run.net.parameters())
    assert (result.status, result.n_eval) == (Status.RUNNING, 6)
    assert run.optimizer.state[run.net[0].weight]["n_iter"] == result.n_iter > 0
    loss = run.closure()
    assert result.loss == loss.item()
    assert_close(gradient, flat(torch.autograd.grad(loss, list(run.net.parameters()))))


def assert_each_checkpoint_resumes_exactly(kind, iterations, **options):
    run, saved = Run(kind, **options), []
    end = run.go(iterations, callback=lambda result: saved.append((result.n_iter, run.save())))
    assert len(saved) >= end.n_iter > 0
    for done, state in saved:
        resumed = Run(kind, **options).load(state)
        result = resumed.go(iterations - done)
        assert resumed.point == run.point
        assert (done + result.n_iter, result.status) == (end.n_iter, end.status)


@pytest.mark.parametrize("kind", KINDS)
def test_a_checkpoint_from_any_callback_resumes_exactly(kind):
    assert_each_checkpoint_resumes_exactly(kind, 7 if kind == "samples" else 9)


@pytest.mark.parametrize("make", OPTIMIZERS.values(), ids=OPTIMIZERS)
def test_it_does_so_for_every_method(make):
    assert_each_checkpoint_resumes_exactly("plain", 6, make=make)


def test_a_copy_made_in_a_callback_resumes_exactly():
    run, copies = Run("cautious"), []
    run.go(6, callback=lambda _: copies.append(copy.deepcopy((run.net, run.optimizer))))
    resumed = Run("cautious")
    resumed.net, resumed.optimizer = copies[2]
    resumed.go(3)
    assert resumed.point == run.point


@pytest.mark.filterwarnings("ignore:torch.distributed is (disabled|unavailable)")
@pytest.mark.filterwarnings("ignore:TypedStorage is deprecated")
def test_a_distributed_checkpoint_from_a_callback_loads_into_a_new_optimizer(tmp_path):
    def state_of(run):
        return dict(zip(("net", "optimizer"), get_state_dict(run.net, run.optimizer), strict=True))

    def save(result):
        if result.n_iter == 3:
            checkpoint.save(state_of(run), checkpoint_id=tmp_path)

    run, resumed = Run("plain"), Run("plain")
    run.go(6, callback=save)
    checkpoint.load(state := state_of(resumed), checkpoint_id=tmp_path)
    set_optimizer_state_dict(resumed.net, resumed.optimizer, state["optimizer"])
    resumed.go(3)
    assert resumed.point == run.point


def test_only_a_checkpoint_from_within_a_run_has_keys_that_a_new_optimizer_lacks():
    def keys(run):
        return set(solver_values(run.optimizer.state_dict())["whole"])

    run, within = Run("plain", OSError, at=9), []
    run.go(3, callback=lambda _: within.append(keys(run)) or True)
    assert keys(run) == keys(Run("plain")) < within[0]
    with pytest.raises(OSError):  # noqa: PT011
        run.go(20)
    assert keys(run) == keys(Run("plain"))


@pytest.mark.parametrize("kind", ["plain", "chunks", "samples", "collocation", "residuals"])
def test_ctrl_c_at_any_line_of_ours_leaves_a_run_that_goes_on(kind):
    def go_until(line):
        (run := Run(kind)).go(2)
        lines = itertools.count(1)

        def trace(frame, event, _):
            if event == "line" and next(lines) == line:
                raise KeyboardInterrupt
            return trace if frame.f_globals["__name__"].startswith("torch_lbfgs") else None

        sys.settrace(trace)
        try:
            run.go(3)
        except KeyboardInterrupt:
            return run
        finally:
            sys.settrace(None)
        return next(lines)

    for line in random.Random(0).sample(range(1, go_until(None)), 12):
        run = go_until(line)
        assert torch.is_grad_enabled()
        assert_going_on_equals_loading(kind, run)


class FailingOperation(TorchDispatchMode):
    """Counts tensor operations, ours and the user's, and runs out of memory at one of them."""

    def __init__(self, at=None):
        super().__init__()
        self.at, self.count = at, 0

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        self.count += 1
        if self.count == self.at:
            raise MemoryError
        return function(*args, **(kwargs or {}))


@pytest.mark.parametrize("kind", ["plain", "samples", "collocation", "residuals"])
def test_a_memory_error_in_any_operation_leaves_a_run_that_goes_on(kind):
    def started():
        (run := Run(kind)).go(2)
        return run

    whole = started()
    with FailingOperation() as operations:
        whole.go(3)
    for at in random.Random(0).sample(range(1, operations.count), 12):
        run = started()
        with pytest.raises(MemoryError), FailingOperation(at):
            run.go(3)
        assert_going_on_equals_loading(kind, run)
