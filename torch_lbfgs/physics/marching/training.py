"""Training one window until its error is small, or shows that it will not become so."""

import math
from contextlib import suppress
from dataclasses import replace
from typing import Any

from torch import Tensor

from torch_lbfgs.closures.randomness import Stream
from torch_lbfgs.optimizers.gauss_newton import GaussNewton
from torch_lbfgs.optimizers.lbfgs import LBFGS
from torch_lbfgs.physics.closure import Collocation
from torch_lbfgs.physics.collocation import parse_terms
from torch_lbfgs.physics.field import Field
from torch_lbfgs.physics.marching.errors import Errors, magnifies, measure
from torch_lbfgs.physics.marching.record import Record
from torch_lbfgs.physics.mistakes import Mistakes
from torch_lbfgs.physics.report import FAR
from torch_lbfgs.solver.result import Result, Status

# A window is short, so it starts with few points. GaussNewton's cost is their square at least.
# Each coordinate after the first multiplies them.
_FEWEST_POINTS, _POINTS_A_COORDINATE, _MOST_POINTS = 64, 4, 2048
_MOST_WEIGHTS = 10_000  # for GaussNewton
_BOLDNESS = 1e4  # its lr. It could not lower its usual first damping fast enough for so short a run
_CALLS_AN_ITERATION = 100  # of LBFGS, to gain what one iteration of GaussNewton does
# Effort is counted in such iterations. Windows that take about this many are the cheapest in all.
USUAL_EFFORT = 50
# Beyond this, two windows of half the length would be cheaper.
_MOST_EFFORT = 4 * USUAL_EFFORT
_PATIENCE = 20  # iterations, in which the root of the loss must halve
# Both are so many times longer where halving is no cure. A sharp feature needs points, which come
# slowly, and until they have come a run looks stuck.
_PERSISTENCE = 4
# Once a measurement has failed, the next comes within so many iterations. Points are added in the
# meantime, and they lower the error without lowering the loss.
_BETWEEN_MEASUREMENTS = 12
_PROGRESS = ("effort", "ratio", "_patience", "_most_effort", "_sizes", "_has_measured")


class Training:
    """One try at one window, from the weights that ``field.net`` holds.

    Args:
        told: The warnings that its closure and its optimizer need not give, to which they add.

    Attributes:
        calls, effort: What it has taken so far.
        ratio: See ``Record``.
    """

    def __init__(
        self,
        field: Field,
        terms: dict[str, Any],
        last: Record | None,
        stream: Stream,
        told: set[Any],
    ) -> None:
        self._field, self._last, self._stream = field, last, stream
        params = [each for each in field.net.parameters() if each.requires_grad]
        given = {name: _points(region, len(field.domain)) for name, (_, region) in terms.items()}
        counts = {name: count for name, count in given.items() if count}
        self._is_small = sum(map(Tensor.numel, params)) <= _MOST_WEIGHTS
        most = _MOST_POINTS if self._is_small else None
        parsed = parse_terms(terms, counts, most)
        self._closure = Collocation(field.net, parsed, True, None, stream.seed(), Mistakes(told))
        self._optimizer = GaussNewton(params, _BOLDNESS) if self._is_small else LBFGS(params)
        self._optimizer._run_state.warned = told
        self.calls, self.effort, self.ratio = 0, 0.0, last.ratio if last else 1.0
        self._patience, self._most_effort = _PATIENCE, _MOST_EFFORT
        self._has_measured = False
        self._sizes: list[tuple[float, float]] = []  # the effort, and the root of the loss

    def run(self, goal: float, max_eval: float) -> Errors | None:
        """Return the errors once they meet the goal or will not, or None if the budget is spent.

        The budget includes the calls of earlier runs.
        """
        while self.calls < max_eval:
            # Aim a little lower, since measuring costs as much as several iterations.
            result = self._train(goal / self.ratio / 1.5, max_eval - self.calls)
            if result.status is Status.MAX_EVAL:
                return None
            errors = measure(self._field, self._closure.terms, self._last, self._stream)
            size, self._has_measured = result.loss**0.5, True
            if not size < FAR:  # the root of the loss is about the report's distance
                errors = errors._replace(added=math.inf)
            if size:
                self.ratio = max(min(errors.added, 1) / size, FAR)
            is_hopeful = result.status is Status.CALLBACK and not self._is_stuck()
            if errors.added <= goal or not is_hopeful:
                is_blind = errors.added < FAR and magnifies(
                    self._field, self._closure.terms, errors.gain, self._stream
                )
                return errors._replace(added=math.inf) if is_blind else errors
        return None

    def state(self) -> dict[str, Any]:
        """All but the weights, as plain data. It holds none of the user's functions."""
        parts = {"closure": self._closure.state_dict(), "optimizer": self._optimizer.state_dict()}
        return parts | {name: getattr(self, name) for name in _PROGRESS}

    def load(self, state: dict[str, Any]) -> None:
        """Go on from a ``state``. Of one for other terms, only the weights serve."""
        with suppress(ValueError):
            self._closure.load_state_dict(state["closure"])
            self._optimizer.load_state_dict(state["optimizer"])
            vars(self).update({name: state[name] for name in _PROGRESS})

    def persist(self) -> None:
        """Let the next ``run`` go on for far longer before it gives up."""
        self._patience, self._most_effort = _PERSISTENCE * _PATIENCE, _PERSISTENCE * _MOST_EFFORT

    def _train(self, size: float, max_eval: float) -> Result:
        before = self.effort

        def is_done(result: Result) -> bool:
            spent = result.n_iter if self._is_small else result.n_eval / _CALLS_AN_ITERATION
            self.effort = before + spent
            self._sizes.append((self.effort, result.loss**0.5))
            is_due = self._has_measured and spent >= _BETWEEN_MEASUREMENTS
            return result.loss**0.5 <= size or is_due or self._is_stuck()

        budget = int(min(max_eval, self._most_effort * _CALLS_AN_ITERATION))
        result = self._optimizer.minimize(self._closure, max_eval=budget, callback=is_done)
        self.calls += result.n_eval
        is_spent = result.status is Status.MAX_EVAL and budget < max_eval
        return replace(result, status=Status.NOT_SOLVED) if is_spent else result

    def _is_stuck(self) -> bool:
        earlier = [size for effort, size in self._sizes if effort <= self.effort - self._patience]
        is_slow = bool(earlier) and self._sizes[-1][1] > min(earlier) / 2
        return is_slow or self.effort > self._most_effort


def _points(region: Any, coordinates: int) -> int | None:
    """How many a region starts with. None leaves a point or a line of a face to ``collocation``."""
    free = coordinates if callable(region) else sum(low < high for low, high in region)
    if free < min(coordinates, 2):
        return None
    return min(_FEWEST_POINTS * _POINTS_A_COORDINATE ** (free - 1), _MOST_POINTS)
