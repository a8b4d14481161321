"""A small run for each kind of closure, with a hook in all of the user's code."""

import itertools
from contextlib import suppress
from unittest.mock import patch

import torch
from torch import nn

from tests.helpers import flat, through_a_file
from tests.pinns import network, slope
from torch_lbfgs import LBFGS, GaussNewton, collocation, full_batch
from torch_lbfgs.search import subsampled

ERRORS = (KeyboardInterrupt, MemoryError, OSError)


def brief_cycles():
    """A run on samples then goes through all its stages in a few passes."""
    return patch.object(subsampled, "_CYCLES", (1, 1, 1))


def _plain(run):
    return lambda: run.residuals(run.data).square().mean()


def _residuals(run):
    return lambda: run.residuals(run.data)


def _chunks(run, parts=2, **options):
    class Loader:
        def __iter__(self):
            run.hook()
            return iter(run.data.tensor_split(parts))

    return full_batch(run.net, lambda x: run.residuals(x).square().mean(), Loader(), **options)


def _physics(run, **options):
    def equation(t):
        run.hook()
        return slope(u := run.net(t), t) + u - 5 * torch.cos(7 * t)

    def region(count):
        run.hook()
        return 3 * torch.rand(count)

    terms = {"equation": (equation, region), "start": (lambda t: run.net(t) - 1, [(0, 0)])}
    return collocation(run.net, terms, points=6, **options)


def _dropout(run):
    return lambda: nn.functional.dropout(run.residuals(run.data), 0.1).square().mean()


class OftenRevised(LBFGS):
    _adapts_every = 3


# Each is an optimizer, its options, and what builds its closure.
KINDS = {
    "plain": (LBFGS, {}, _plain),
    "cautious": (LBFGS, {"lr": 0.1, "bounds": (-1, 1)}, _plain),
    "dropout": (LBFGS, {"freeze_random": True}, _dropout),
    "chunks": (LBFGS, {}, _chunks),
    "samples": (LBFGS, {}, lambda run: _chunks(run, 4, subsample=True)),
    "collocation": (OftenRevised, {}, _physics),
    "fixed weights": (OftenRevised, {}, lambda run: _physics(run, weights={})),
    "residuals": (GaussNewton, {}, _residuals),
    "collocation by GaussNewton": (GaussNewton, {}, _physics),
}


class Run:
    """``hook`` counts the calls of the user's code, and raises ``error`` at number ``at``."""

    def __init__(self, kind, error=None, at=None, rank=0, make=None, **options):
        default, own_options, build = KINDS[kind]
        self.net, self.error, self.at, self.calls = network(width=4), error, at, 0
        self.data = 2 * torch.randn(2, 24, 1, dtype=torch.float64)[rank, : 24 - rank]
        self.closure, self.calls = build(self), 0
        self.optimizer = (make or default)(self.net.parameters(), **own_options, **options)
        self.parts = [self.net, self.optimizer, *[self.closure] * hasattr(self.closure, "adapt")]

    def hook(self):
        self.calls += 1
        if self.calls == self.at and hasattr(self, "optimizer"):
            raise self.error

    def residuals(self, x):
        self.hook()
        return self.net(x) - (3 * x).sin()

    def go(self, iterations, **options):
        return self.optimizer.minimize(self.closure, max_iter=iterations, **options)

    def save(self):
        return through_a_file([torch.get_rng_state(), *(part.state_dict() for part in self.parts)])

    def load(self, saved):
        torch.set_rng_state(saved[0])
        for part, state in zip(self.parts, saved[1:], strict=True):
            part.load_state_dict(state)
        return self

    @property
    def point(self):
        return flat(self.net.parameters()).tolist()


def interrupted_runs(kind, iterations, errors, fails=True, **options):
    """Yield a run that was cut short at each call in turn, with the last point that it showed."""
    for at in itertools.count(1):
        error = errors[at % len(errors)]
        run = Run(kind, error, at if fails else None, **options)
        shown = [run.point]
        with suppress(error, RuntimeError):
            run.go(iterations, callback=lambda _, run=run, shown=shown: shown.append(run.point))
            return
        yield run, shown[-1]


def assert_going_on_equals_loading(kind, run, **options):
    saved = run.save()
    result = run.go(2)
    loaded = Run(kind, **options).load(saved)
    assert loaded.go(2) == result
    assert result.n_iter == 2
    assert loaded.point == run.point
