"""Steep features that widen the basis of the error estimate.

A smooth network's own derivatives cannot form a thin layer, so they cannot show that the terms
leave one free, as they do where a solution dips to nothing and grows again. The features join a
network between its first layer and its last, so that they keep to what is built around it.
"""

from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import torch
from torch import Tensor, nn

from torch_lbfgs.closures.randomness import Stream
from torch_lbfgs.linalg.tensors import on_host_as
from torch_lbfgs.physics.correction import perceptrons
from torch_lbfgs.physics.terms import placed

_FEATURES, _AT_EDGES = 192, 48
_STEEPEST = 100.0  # over half the range of the inputs
_MOST_ROWS = 8192  # in one call. The features of more would take too much memory


@contextmanager
def enriched(
    model: nn.Module | None, evaluate: Callable[[], object], stream: Stream
) -> Iterator[list[Tensor]]:
    """Add sum(c tanh(w'x - b)) to each perceptron's outputs, and yield the c, which are 0.

    Args:
        evaluate: Calls the model where it matters, which shows the range of its inputs x.
    """
    with ExitStack() as hooks:
        model = model or nn.Module()
        layers = (map(model.get_submodule, ends) for ends in perceptrons(model))
        every = [_Features(first, last, hooks) for first, last in layers]
        evaluate()
        yield [each.draw(stream) for each in every if 0 < each.most_rows <= _MOST_ROWS]


class _Features:
    def __init__(self, first: Any, last: Any, hooks: ExitStack) -> None:
        self._last, self._seen, self.most_rows = last, list[Tensor](), 0
        self._x: Tensor | None = None
        self._parts: list[Tensor] = []
        hooks.enter_context(first.register_forward_pre_hook(self._note))
        hooks.enter_context(last.register_forward_hook(self._add))

    def draw(self, stream: Stream) -> Tensor:
        x, like = torch.cat(self._seen), self._last.weight
        draws = torch.rand(2, _FEATURES, generator=stream.generator, dtype=x.dtype, device="cpu")
        steepness, centres = _STEEPEST ** (0.3 + 0.7 * draws[0]), x[(draws[1] * len(x)).long()]
        ways = nn.functional.normalize(stream.normal(centres))
        # What grows without bound is largest at an edge, where tanh's tails are exponentials.
        axes = torch.eye(x.shape[1], dtype=x.dtype, device="cpu")
        ways[:_AT_EDGES] = torch.cat([axes, -axes]).repeat(_AT_EDGES, 1)[:_AT_EDGES]
        centres[:_AT_EDGES] = x[(x @ ways[:_AT_EDGES].T).argmax(0)]
        ways = (2 * ways * steepness[:, None] / (x.amax(0) - x.amin(0))).nan_to_num(0, 0, 0)
        c = like.new_zeros(_FEATURES, len(like)).requires_grad_()
        fixed = ways.T, (centres * ways).sum(1), 1 / steepness
        self._parts = [*(placed(each, like) for each in fixed), c]
        return c

    def _note(self, _: nn.Module, args: Any) -> None:
        self._x = x = args[0]
        if not self._parts:
            self.most_rows = max(self.most_rows, len(rows := x.reshape(-1, x.shape[-1])))
            self._seen.append(on_host_as(rows[:_MOST_ROWS], torch.float64))

    def _add(self, _: nn.Module, __: Any, values: Tensor) -> Tensor:
        x, self._x = self._x, None
        if not self._parts or x is None or x.shape[:-1] != values.shape[:-1]:
            return values
        ways, offsets, heights, c = self._parts
        return values + ((x @ ways - offsets).tanh() * heights) @ c
