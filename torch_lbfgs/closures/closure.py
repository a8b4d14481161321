"""Calling the user's closure, and explaining its mistakes."""

import logging
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_lbfgs.closures.gradients import GradientLookup, Gradients
from torch_lbfgs.closures.randomness import FrozenDraw
from torch_lbfgs.closures.returns import Returns
from torch_lbfgs.closures.revisable import RunContext
from torch_lbfgs.closures.running_statistics import keeps_statistics
from torch_lbfgs.closures.sampler import Sampler
from torch_lbfgs.closures.source import EXAMPLE, Plain, Source

log = logging.getLogger(__name__)

Errors = tuple[type[Exception], ...]
GradientEditor = Callable[[], dict[Tensor, Tensor]]

_NUMBERS = (int, float, np.number, np.ndarray)
_HOOKS = ("_backward_hooks", "_post_accumulate_grad_hooks")  # torch has no public list of them
_GRAPH_FREED = "backward through the graph a second time"
_STALE = (
    "The closure uses a loss or a tensor that was computed outside it, so it cannot follow the "
    f"parameters as they move. (If it replays a CUDA graph, capture that before step.) {EXAMPLE}"
)


class SkippedBatch(Exception):
    """Lightning's ``training_step`` returned None, which asks for no update."""


class Closure:
    """The user's closure, for the length of one ``step`` or ``minimize``.

    Args:
        recover: The exceptions that, at a trial point, mean an infinite loss.
        freeze_random: Whether the calls share their random numbers, which are then ``draw``.
        edit_gradients: If given, returns the gradients to use in place of each ``.grad``.

    Attributes:
        calls: How often it has been called on all its data.
        products: How many Hessian-vector products were taken of it.
        graph: With ``keep_graph``, the last loss if it has an autograd graph.
        first_loss: The loss that its first call returned, unchanged.
    """

    def __init__(
        self,
        source: Source,
        params: Sequence[Tensor],
        returns: Returns,
        context: RunContext,
        recover: Errors,
        freeze_random: bool,
        edit_gradients: GradientEditor | None,
    ) -> None:
        self.source, self.params, self.returns, self.context = source, params, returns, context
        self._recover, self._edit_gradients = recover, edit_gradients
        device = params[0].device if params else torch.device("cpu")
        self.draw = FrozenDraw(device) if freeze_random else None
        self.sampler = Sampler(source.samples, context.ranks, device) if source.samples else None
        self.gradients = Gradients(params)
        self.keep_graph = returns.needs_graph
        self.graph: Tensor | None = None
        self.first_loss: Any = None
        self._sets_gradients = edit_gradients is not None
        self.calls = self.products = self._charged = 0
        self._mark = object()  # left on each loss's graph, to know it again without holding it
        self._device, self._autocast = device.type, is_autocast_on(device.type)
        self._inference = torch.is_inference_mode_enabled()
        self._is_special = self._autocast or self._inference

    @property
    def work(self) -> float:
        """The calls so far, with what samples and changes have cost."""
        return self.calls + self._charged + (self.sampler.passes if self.sampler else 0)

    @property
    def cost(self) -> int:
        """The same in whole calls, which is what budgets count."""
        return self.calls + self._charged + (math.ceil(self.sampler.passes) if self.sampler else 0)

    def charge(self, calls: int) -> None:
        self._charged += calls

    def units(self, calls_left: float) -> Mapping[Tensor, Tensor]:
        with self.user_code():
            units, calls = self.source.units(self.context, calls_left)
        self.charge(calls)
        return units

    def __call__(self) -> Tensor:
        """Return the loss as a detached scalar, leaving its gradient in each ``.grad``."""
        loss = self._call_here()
        if self.sampler:
            self.sampler.note(self.sampler.samples.last_pass)
        return loss

    def attempt(self, recovers: bool = True) -> Tensor | None:
        """Call at a trial point. Return None if the loss does not exist there."""
        try:
            return self()
        except self._expected(recovers) as error:
            log.info("A trial point raised %r, which counts as an infinite loss.", error)
            return None

    def gradient_lookup(self) -> GradientLookup:
        """Return a function from parameters to their gradients in the last call, or None."""
        if self._edit_gradients is None:
            return self.gradients.of
        edited = self._edit_gradients()
        return lambda params: [
            edited[param] if own is not None or edited[param].any() else None
            for param, own in zip(params, self.gradients.of(params), strict=True)
        ]

    def suspects(self, params: Sequence[Tensor], used: Sequence[bool]) -> list[float]:
        """1 for each tensor in whose gradient an exact 0 cannot come from the user's mask."""
        return [
            float(
                not (
                    has_grad
                    and (self._sets_gradients or any(getattr(param, name, None) for name in _HOOKS))
                )
            )
            for param, has_grad in zip(params, used, strict=True)
        ]

    def keeps_statistics(self) -> bool:
        """Whether its first call updated running statistics, on any rank."""
        return self.agree(lambda: keeps_statistics(self.source.module, self.first_loss))

    def agree(self, decide: Callable[[], bool]) -> bool:
        """Whether ``decide`` says yes on any rank."""
        return decide()

    def own_code(self) -> AbstractContextManager[Any]:
        """What a run takes place in: no autograd, no autocast and no inference mode."""
        return self._modes(user=False) if self._is_special else torch.set_grad_enabled(False)

    def user_code(self) -> AbstractContextManager[Any]:
        """Turn autograd on again, and the other two if the caller had them on."""
        return self._modes(user=True) if self._is_special else torch.set_grad_enabled(True)

    @contextmanager
    def callback_code(self) -> Iterator[None]:
        """What a callback must run in, so that it neither sees nor disturbs the call in hand."""
        with self.sampler.samples.suspended() if self.sampler else nullcontext(), self.user_code():
            yield

    def _expected(self, recovers: bool) -> Errors:
        return (SkippedBatch, *(self._recover if recovers else ()))

    @contextmanager
    def _modes(self, user: bool) -> Iterator[None]:
        autocast: AbstractContextManager[Any] = nullcontext()
        if self._autocast:
            torch.clear_autocast_cache()  # cached casts of the weights would outlive our updates
            autocast = torch.autocast(self._device, torch.get_autocast_dtype(self._device), user)
        # Tensors that were made in inference mode can be changed only there.
        infers = self._inference and (
            isinstance(self.source, Plain) if user else any(map(Tensor.is_inference, self.params))
        )
        with torch.inference_mode(infers), torch.set_grad_enabled(user), autocast:
            yield

    def _call_here(self) -> Tensor:
        self.gradients.clear()
        self.graph, draw, sampler = None, self.draw, self.sampler
        if sampler and sampler.samples.are_partial:
            sampler.calls, draw = sampler.calls + 1, draw and (sampler.draw or draw)
        else:
            self.calls += 1
        try:
            with self.user_code():
                return draw.repeat(self._evaluate) if draw else self._evaluate()
        except RuntimeError as error:
            if _GRAPH_FREED in str(error):
                raise RuntimeError(_STALE) from error
            raise

    def _evaluate(self) -> Tensor:
        returned = self.returns.loss(function := self.source.output)
        if returned is None and _is_lightning(function):
            raise SkippedBatch
        loss = _as_scalar(returned)
        if self.first_loss is None:
            self.first_loss = returned
        self._sets_gradients |= (were_set := self.gradients.were_set())
        if not were_set:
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
    if type(loss) is Tensor and not loss.ndim and loss.dtype.is_floating_point:
        return loss
    if isinstance(loss, _NUMBERS):
        loss = torch.tensor(np.array(loss), device="cpu")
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
