"""One try at one window, by the loop of ``solve``.

A window starts from the last one's end, and so inherits its error. Each keeps a few likely errors,
and the next solves for their effect with the factorisation that it has anyway.
"""

from functools import cached_property
from typing import Any

import torch
from torch import Tensor, nn

from torch_lbfgs.closures.randomness import Stream
from torch_lbfgs.linalg.tensors import on_host_as
from torch_lbfgs.physics.closure import Collocation
from torch_lbfgs.physics.collocation import parse_terms
from torch_lbfgs.physics.domain import as_rows, domain_points
from torch_lbfgs.physics.field import Field, Window
from torch_lbfgs.physics.marching.problem import Joined
from torch_lbfgs.physics.marching.record import Record
from torch_lbfgs.physics.mistakes import Mistakes
from torch_lbfgs.physics.solving.correcting import Corrector, Subject
from torch_lbfgs.physics.solving.judging import Errors
from torch_lbfgs.physics.solving.loop import Loop
from torch_lbfgs.physics.solving.sample import Part
from torch_lbfgs.physics.solving.training import Training
from torch_lbfgs.physics.terms import placed, template

# A window is short, so it starts with few points. GaussNewton's cost is their square at least.
# Each coordinate after the first multiplies them.
_FEWEST_POINTS, _POINTS_A_COORDINATE, _MOST_POINTS = 64, 4, 2048
FIRST_WORK = 100  # it starts from the last window's weights, so it needs little training
_MOST_COLUMNS = 2400  # beyond which two windows would be cheaper
_MOST_MAGNIFIED = 200  # or the basis might not follow the growth of an inherited error
_POINTS_AT_FIRST = 512


class Attempt:
    """Starts from the weights that ``field.net`` holds. The field must be using only the window.

    Args:
        judged: The field, or the model around it.
        told: The warnings that its closure and its optimizers need not give, to which they add.
    """

    def __init__(
        self,
        field: Field,
        judged: nn.Module,
        window: Window,
        terms: dict[str, Any],
        stream: Stream,
        told: set[Any],
    ) -> None:
        self._field, self._judged, self._seed = field, judged, stream.seed()
        self._last = Record.unpack(field.last_window.notes) if field.last_window else None
        params = [each for each in field.net.parameters() if each.requires_grad]
        given = {name: _points(region, len(field.domain)) for name, (_, region) in terms.items()}
        counts = {name: count for name, count in given.items() if count}
        self._terms, self._like = parse_terms(terms, counts, _MOST_POINTS), template(params)
        closure = Collocation(field.net, self._terms, True, None, stream.seed(), Mistakes(told))
        subject = Subject(
            params, [field], [window], [judged], self.sizes, self._inherited, _MOST_MAGNIFIED
        )
        training = Training(closure, params, told, is_warm=True)
        self.loop = Loop(training, Corrector(subject, closure), FIRST_WORK, _MOST_COLUMNS)

    def sizes(self, errors: Errors, eps: float) -> Tensor:
        """How far each output has varied so far."""
        if self._last is None:
            return errors.sizes(eps)
        first = self._at_first
        variance = (errors.variance + first.var(0)) / 2 + (errors.mean - first.mean(0)) ** 2 / 4
        return errors._replace(variance=variance).sizes(eps).maximum(self._last.sizes)

    def _inherited(self, part: Part) -> list[list[Tensor]] | None:
        if not (self._last and isinstance(part.term.function, Joined) and part.points is not None):
            return None
        return part.term.function.changes(placed(part.points, self._like), self._last.draws)

    @cached_property
    def _at_first(self) -> Tensor:
        stream, first = Stream(self._seed, self._like.device), self._field.solved_windows[0]
        points = domain_points(self._terms, _POINTS_AT_FIRST, stream)
        points[:, first.time] = self._field.domain[first.time][0]
        with self._field.only(first), torch.enable_grad():
            values = self._judged(placed(points, self._like).requires_grad_())
        return on_host_as(as_rows(values, len(points)), torch.float64)


def _points(region: Any, coordinates: int) -> int | None:
    """How many a region starts with. None leaves a point or a line of a face to ``collocation``."""
    free = coordinates if callable(region) else sum(low < high for low, high in region)
    if free < min(coordinates, 2):
        return None
    return min(_FEWEST_POINTS * _POINTS_A_COORDINATE ** (free - 1), _MOST_POINTS)
