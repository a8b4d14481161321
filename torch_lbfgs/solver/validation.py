"""The user's validation score, and the weights that have done best by it."""

import math
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import replace
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from torch_lbfgs.closures.buffers import Buffers
from torch_lbfgs.closures.closure import Closure
from torch_lbfgs.objective.objective import Objective
from torch_lbfgs.solver.result import Result
from torch_lbfgs.storage.stateful import copy_entry, entry_like


class Candidate(NamedTuple):
    """Weights as a flat vector, their buffers and their score, in which NaN is infinite.

    Attributes:
        serial, loss, grad_norm: Those of the accepted point, if it was that.
    """

    x: Tensor
    buffers: list[Tensor]
    score: float
    n_iter: int
    serial: int = 0
    loss: float = math.nan
    grad_norm: float = math.nan

    def noted_in(self, result: Result) -> Result:
        return replace(result, validation=self.score, best_iter=self.n_iter)


class Validation:
    """Scores the model in eval mode and without autograd, and leaves its buffers as they were."""

    best: Candidate

    def __init__(self, closure: Closure, validate: Callable[[], Any]) -> None:
        self._closure, self._validate = closure, validate
        self.buffers, self._needs_grad = Buffers(closure.source.module), False
        self._objective: Objective | None = None

    def first_call(self) -> Tensor:
        """Score the model as it was given, and only then call the closure, and return its loss."""
        self.first_score = self._on_all_ranks(self._first_score)
        with self.buffers.watching(validates=False):
            return self._closure()

    def begin(self, objective: Objective, saved: Mapping[str, Any]) -> None:
        """A checkpoint's best weights are scored again, since ``validate`` may have changed."""
        self.best = self._at_point(objective, self.buffers.first(), self.first_score, 0)
        self._objective = objective
        if saved:
            x = copy_entry(objective.space.zeros(), entry_like(self.best.x, saved, "x"), "best")
            own = self.buffers.copy()
            self.buffers.load([saved.get(f"buffer{at}", each) for at, each in enumerate(own)])
            self.offer(self.trial(x, entry_like(0, saved, "n_iter")))
            self.buffers.load(own)

    def state(self) -> dict[str, Any]:
        buffers = {f"buffer{at}": each for at, each in enumerate(self.best.buffers)}
        return {"x": self.best.x, "n_iter": self.best.n_iter, **buffers}

    def present(self, n_iter: int) -> Candidate:
        """Score the accepted point."""
        assert self._objective is not None
        self._objective.restore()
        return self._at_point(self._objective, *self._score(), n_iter)

    def trial(self, x: Tensor, n_iter: int) -> Candidate:
        self.write(x)
        return Candidate(x, *self._score(), n_iter)

    def offer(self, candidate: Candidate) -> None:
        if candidate.score < self.best.score:
            self.best = candidate

    def write(self, x: Tensor) -> None:
        assert self._objective is not None
        self._objective.note_displaced()
        self._objective.parameters.write(self._objective.space.views(x))

    def abandon(self, result: Result) -> Result:
        """After an exception, go to the best weights without calling any code of the user's."""
        if self._objective is None:
            return result
        best, parameters = self.best, self._objective.parameters
        self.buffers.load(best.buffers)
        if best.serial != self._objective.point.serial:
            self.write(best.x)
            for param in parameters.params:
                param.grad = None
            result = replace(result, loss=best.loss, grad_norm=best.grad_norm)
        return best.noted_in(result)

    @staticmethod
    def _at_point(
        objective: Objective, buffers: list[Tensor], score: float, n_iter: int
    ) -> Candidate:
        point = objective.point
        found = objective.user_loss(point), point.grad_norm / objective.space.metric.loss_scale
        return Candidate(point.x.clone(), buffers, score, n_iter, point.serial, *found)

    def _score(self) -> tuple[list[Tensor], float]:
        buffers = self.buffers.copy()
        try:
            return buffers, self._on_all_ranks(self._call)
        finally:
            self.buffers.load(buffers)

    def _on_all_ranks(self, call: Callable[[], float]) -> float:
        ranks = self._closure.context.ranks
        (scores,) = ranks.exchange(lambda: [call()]) if ranks else [[call()]]
        return math.inf if math.isnan(mean := sum(scores) / len(scores)) else mean

    def _first_score(self) -> float:
        with self.buffers.watching(validates=True):
            with suppress(RuntimeError, ValueError):
                return self._call()
            self._needs_grad = True  # as forces and residuals do. Any other error comes again
            return self._call()

    def _call(self) -> float:
        closure = self._closure
        with (
            closure.callback_code(),
            torch.set_grad_enabled(self._needs_grad),
            _evaluating(closure.source.module),
        ):
            return _as_number(self._validate())


def validation_for(closure: Closure, validate: Callable[[], Any] | None) -> Validation | None:
    if ranks := closure.context.ranks:
        (given,) = ranks.exchange(lambda: [float(validate is not None)])
        if len(set(given)) > 1:
            raise ValueError("Only some ranks have passed validate. Pass it on all, or on none.")
    return None if validate is None else Validation(closure, validate)


@contextmanager
def _evaluating(module: nn.Module | None) -> Iterator[None]:
    modes = {each: each.training for each in module.modules()} if module else {}
    try:
        if module and any(modes.values()):
            module.eval()
        yield
    finally:
        for each, mode in modes.items():  # parents come first, and set their children's too
            if each.training != mode:
                each.train(mode)


def _as_number(score: Any) -> float:
    is_array = isinstance(score, Tensor | np.ndarray)
    number = score.item() if is_array and math.prod(score.shape) == 1 else score
    if isinstance(number, Real) and not isinstance(number, bool):
        return float(number)
    given = f"an array of shape {tuple(score.shape)}" if is_array else repr(score)
    raise TypeError(
        f"validate must return one real number to lower, such as the mean loss on held-out data, "
        f"but returned {given}."
    )
