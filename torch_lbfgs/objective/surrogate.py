"""The loss on a sample of the data, as a stand-in for the full loss."""

import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

from torch import Tensor

from torch_lbfgs.objective.objective import Objective
from torch_lbfgs.objective.point import Point


class Surrogate(Objective):
    """The sample's loss f(x), or within ``on_sample``, the corrected f(x) + (G - g)'(x - x0).

    G and g are the gradients of the full loss and of f at the accepted point x0. The corrected
    loss has the gradient G there, so its moves lead to the full loss's minimum and not the
    sample's (Shamir, Srebro and Zhang, "Communication-efficient distributed optimization using
    an approximate Newton-type method", 2014).
    """

    _tilt: Tensor | None

    def __init__(self, full: Objective) -> None:
        super().__init__(full.parameters)
        assert full.closure.sampler is not None
        self._full, self._tilt, self.sampler = full, None, full.closure.sampler
        self.closure, self.extent = full.closure, full.extent
        self.set_eps(full.eps)
        self.box, self.sign, self.decay = full.box, full.sign, full.decay
        self.point.x.copy_(full.point.x)
        self._take_full_gradient()
        self.point.loss = full.point.loss

    @property
    def calls_left(self) -> float:
        return self.max_eval - self.sampler.calls

    def note_displaced(self) -> None:
        self._full.note_displaced()

    @contextmanager
    def on_sample(self, parts: int, turn: int, calls: int, passes: float) -> Iterator[None]:
        """Set up a corrected sample at x0, with a budget in calls and one in passes."""
        with self.sampler.chosen(parts, turn):
            self.reevaluate()
            self.adopt()
            self._tilt = self._full.point.g - self.point.g
            self._take_full_gradient()
            self.max_eval = math.floor(
                min(calls, passes * self.sampler.whole / self.sampler.weight)
            )
            yield

    def propose_on_chunk(self, direction: Tensor, step: float) -> tuple[float, float]:
        self._full.announce(self.sampler.largest / self.sampler.whole)
        return self.propose(direction, step)

    def finish(self) -> Tensor:
        """Return the move from x0."""
        if self.box:  # its buffers have held this objective's distances
            self.box.restrict(self._full.point)
        return self.point.x.sub_(self._full.point.x)

    def _take_full_gradient(self) -> None:
        self.point.g.copy_(self._full.point.g)
        self._measure(self.point)

    def _read_gradient(self, point: Point) -> None:
        super()._read_gradient(point)
        if self._tilt is not None:
            point.g.add_(self._tilt)

    def _read_loss(
        self,
        point: Point,
        loss: Tensor,
        dots: Sequence[tuple[Tensor, Tensor]],
        max_norms: Sequence[Tensor] = (),
    ) -> list[float]:
        if self._tilt is None:
            return super()._read_loss(point, loss, dots, max_norms)
        term, *rest = super()._read_loss(
            point, loss, [(self._tilt, point.x - self._full.point.x), *dots], max_norms
        )
        point.loss += term
        return rest
