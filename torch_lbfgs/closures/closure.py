"""Calling the user's closure, and explaining its mistakes."""

import logging
import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_lbfgs.closures.changing import Change, Setting
from torch_lbfgs.closures.gradients import Gradients
from torch_lbfgs.closures.randomness import FrozenDraw
from torch_lbfgs.closures.returns import Returns
from torch_lbfgs.closures.samples import Samples, samples_of
from torch_lbfgs.distributed.ranks import Recoverable, together

log = logging.getLogger(__name__)

Errors = tuple[type[Exception], ...]

EXAMPLE = """A closure computes the loss anew and returns it:

    def closure():
        loss = loss_fn(model(inputs), targets)
        loss.backward()
        return loss

    optimizer.step(closure)"""

_NUMBERS = (int, float, np.number, np.ndarray)
_GRAPH_FREED = "backward through the graph a second time"
_STALE = (
    "The closure uses a loss or a tensor that was computed outside it, so it cannot follow the "
    f"parameters as they move. (If it replays a CUDA graph, capture that before step.) {EXAMPLE}"
)


class SkippedBatch(Exception):
    """Lightning's ``training_step`` returned None, which asks for no update."""


class Closure:
    """The user's function, for the length of one ``step`` or ``minimize``.

    Attributes:
        calls: How often it has been called.
        samples: With ``subsample=True``, the parts of the data that it may be called on.
        changes: How it changes during this run, each with its period in iterations.
        extra: What the samples and the changes have cost, in calls. It is not in ``calls``.
        products: How many Hessian-vector products were taken of it.
        graph: With ``keep_graph``, the last loss if it has an autograd graph.
        first_loss: The loss that its first call returned, unchanged.
        recover: The exceptions that, at a trial point, mean an infinite loss.
        draw: With ``freeze_random``, the random numbers that the calls share.
        has_callback: Whether the user's code runs between calls, and so may move the parameters.
        edit_gradients: If set, gives the gradients to use in place of each ``.grad``.
    """

    def __init__(
        self, function: Callable[..., Any], params: Sequence[Tensor], returns: Returns
    ) -> None:
        if not callable(function):
            given = "none" if function is None else f"a {type(function).__name__}"
            raise TypeError(f"This optimizer needs a closure, and was given {given}. {EXAMPLE}")
        self.function, self.params = function, params
        self.returns, self.keep_graph = returns, returns.needs_graph
        self.graph: Tensor | None = None
        self.calls = self.products = 0
        self.samples: Samples | None = samples_of(function)
        self.changes: dict[Change, int] = {}
        self.setting = Setting()
        self.extra = 0.0
        self.first_loss: Any = None
        self.has_callback = False
        self.recover: Errors = ()
        self.draw: FrozenDraw | None = None
        self.edit_gradients: Callable[[], dict[Tensor, Tensor]] | None = None
        self.gradients = Gradients(params)
        self._mark = object()  # left on each loss's graph, to know it again without holding it
        self._device = params[0].device.type if params else "cpu"
        self._autocast = is_autocast_on(self._device)

    @property
    def cost(self) -> int:
        """The calls so far, with the extra work rounded up to whole ones."""
        return self.calls + math.ceil(self.extra)

    def on_sample(self, parts: int, turn: int) -> AbstractContextManager[Samples]:
        assert self.samples is not None
        return self._sampling(self.samples.chosen(parts, turn), self.draw)

    def chunk_by_chunk(self, seed: int) -> AbstractContextManager[Samples]:
        """Each chunk gets random numbers of its own, since steps would overfit to one draw."""
        assert self.samples is not None
        draw = self.draw and FrozenDraw(self.params[0].device)
        return self._sampling(self.samples.one_by_one(seed), draw)

    def next_chunk(self) -> None:
        assert self.samples is not None
        together(self.setting.ranks, self.samples.move_on)
        if self.draw:
            self.draw.make(self.setting, converged=False)

    @contextmanager
    def _sampling(
        self, choice: AbstractContextManager[None], draw: FrozenDraw | None
    ) -> Iterator[Samples]:
        assert self.samples is not None
        before, self.draw = (self.calls, self.draw), draw
        try:
            with choice:
                yield self.samples
        finally:
            self.extra += self.samples.spent / self.samples.whole
            self.calls, self.draw = before

    def __call__(self) -> Tensor:
        """Return the loss as a detached scalar, leaving its gradient in each ``.grad``."""
        self.gradients.clear()
        self.calls += 1
        self.graph = None
        try:
            with self.modes(user=True), self.draw.repeated() if self.draw else nullcontext():
                return self._evaluate()
        except RuntimeError as error:
            if _GRAPH_FREED in str(error):
                raise RuntimeError(_STALE) from error
            raise

    def attempt(self, recovers: bool = True) -> Tensor | None:
        """Call at a trial point. Return None if the loss does not exist there."""
        errors: Errors = (SkippedBatch, Recoverable, *(self.recover if recovers else ()))
        try:
            return self._call_expecting(errors)
        except errors as error:
            log.info("A trial point raised %r, which counts as an infinite loss.", error)
            return None

    def _call_expecting(self, errors: Errors) -> Tensor:
        return self()

    def gradient_lookup(self) -> Callable[[Tensor], Tensor | None]:
        """Return a function from a parameter to its gradient in the last call, if it had one."""
        if self.edit_gradients is None:
            return self.gradients.of
        edited = self.edit_gradients()
        return lambda p: edited[p] if self.gradients.of(p) is not None or edited[p].any() else None

    def agree(self, decide: Callable[[], bool]) -> bool:
        """Whether ``decide`` says yes on any rank."""
        return decide()

    def callback_context(self) -> AbstractContextManager[None]:
        """What a callback must run in, so that it cannot disturb the next call."""
        return nullcontext()

    def modes(self, user: bool) -> AbstractContextManager[Any]:
        """Turn autograd, and autocast if the caller had it on, on for user code or off for ours."""
        return self._autocast_modes(user) if self._autocast else torch.set_grad_enabled(user)

    @contextmanager
    def _autocast_modes(self, on: bool) -> Iterator[None]:
        torch.clear_autocast_cache()  # cached casts of the weights would outlive our updates
        dtype = torch.get_autocast_dtype(self._device)
        with torch.set_grad_enabled(on), torch.autocast(self._device, dtype, on):
            yield

    def _evaluate(self) -> Tensor:
        returned = self.returns.loss(self.function)
        if returned is None and _is_lightning(self.function):
            raise SkippedBatch
        loss = _as_scalar(returned)
        if self.calls == 1:
            self.first_loss = returned
        if not self.gradients.were_set():
            self._differentiate(loss)
        elif self.returns.no_backward:
            raise ValueError(self.returns.no_backward)
        elif not self.gradients.preset:  # a replayed graph rightly returns one tensor each time
            self._check_new(loss)
        if self.keep_graph and loss.requires_grad:
            self.graph = loss
        return loss.detach().reshape(()) if loss.ndim else loss.detach()

    def _differentiate(self, loss: Tensor) -> None:
        """Call ``backward`` for a closure that seems not to have."""
        if not loss.requires_grad:
            self.gradients.accept_zero()
            return
        self._check_new(loss)
        try:
            loss.backward(retain_graph=self.keep_graph)
        except RuntimeError as error:
            if _GRAPH_FREED not in str(error) or not self.gradients.accept_zero():
                raise

    def _check_new(self, loss: Tensor) -> None:
        if loss.grad_fn is not None:
            if loss.grad_fn.metadata.get(__name__) is self._mark:  # type: ignore[attr-defined]
                raise RuntimeError(_STALE)
            loss.grad_fn.metadata[__name__] = self._mark  # type: ignore[index]


def is_autocast_on(device_type: str) -> bool:
    return torch.amp.is_autocast_available(device_type) and torch.is_autocast_enabled(device_type)


def _as_scalar(loss: Any) -> Tensor:
    if isinstance(loss, _NUMBERS):
        loss = torch.tensor(np.asarray(loss), device="cpu")
    if not isinstance(loss, Tensor):
        given = "None" if loss is None else f"a {type(loss).__name__}"
        raise TypeError(f"The closure returned {given}, and must return the loss. {EXAMPLE}")
    if loss.numel() != 1:
        raise ValueError(
            f"The closure returned a tensor of shape {tuple(loss.shape)}, but the loss must be a "
            "scalar. Reduce it with .mean() or .sum()."
        )
    if loss.is_complex():
        raise ValueError("The closure returned a complex loss. Return its .abs() or its .real.")
    return loss if loss.is_floating_point() else loss.double()


def _is_lightning(function: Callable[[], Any]) -> bool:
    # From anyone else, None is a forgotten return.
    module = getattr(getattr(function, "func", function), "__module__", None) or ""
    return module.split(".")[0] in ("lightning", "pytorch_lightning")
