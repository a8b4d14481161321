"""Training in spells, each by the optimizer that gained faster when it was last tried.

The loss falls by about a power of the work, so an optimizer's rate is that power. Work is counted
in closure calls, and other arithmetic by its operations. No clock is read, so a run repeats.
"""

import math
from collections.abc import Sequence
from contextlib import suppress
from statistics import linear_regression
from typing import Any

from torch import Tensor

from torch_lbfgs.closures.eager import eagerly
from torch_lbfgs.optimizers.gauss_newton import GaussNewton
from torch_lbfgs.optimizers.lbfgs import LBFGS
from torch_lbfgs.physics.closure import Collocation
from torch_lbfgs.solver.result import Result, Status

# A closure call takes as long as so many operations of a matrix product, and more for each pair of
# a row and a weight.
_A_CALL, _A_PAIR = 1e8, 100
_A_JACOBIAN = 5  # calls
_SHORTEST_SPELL, _SPELLS = 300, 4  # later ones are this part of all the work so far
_HELD = 1 / 3  # of the first round, for which the coefficients keep their guesses
_LR = 100  # of GaussNewton. The network has been trained, so it needs less damping at first


class Training:
    """Two optimizers on one closure.

    Args:
        told: The warnings that the optimizers need not give, to which they add.
        networks: Those of the ``params`` that go first, if the rest are coefficients. An untrained
            network would drive those far from their guesses.
        readings: How many rows the terms of no arguments have.
        is_warm: Whether the weights are near a solution, so that ``GaussNewton`` goes first.

    Attributes:
        calls: Of the closure, by this object.
        work: In all, counting what it has loaded.
        has_ended: Whether neither optimizer can go on.
    """

    def __init__(
        self,
        closure: Collocation,
        params: Sequence[Tensor],
        told: set[Any],
        networks: Sequence[Tensor] = (),
        readings: int = 0,
        is_warm: bool = False,
    ) -> None:
        self._readings = readings
        self.closure, self._weights = closure, sum(map(Tensor.numel, params))
        self._optimizers: list[LBFGS | GaussNewton] = [
            LBFGS(params),
            GaussNewton(params, _LR ** (1 + is_warm)),
        ]
        self._first = [LBFGS(networks)] if 0 < len(networks) < len(params) else []
        for optimizer in (*self._optimizers, *self._first):
            optimizer._run_state.warned = told
        self._rates = [0.0 if is_warm else math.inf, math.inf]
        self.calls, self.work, self.loss = 0, 0.0, math.inf
        self._spell_end, self._is_prepared = 0.0, False
        self._trace: list[tuple[float, float]] = []  # the logarithms of this spell's work and loss

    @property
    def has_ended(self) -> bool:
        return max(self._rates) == -math.inf

    @property
    def rows(self) -> float:
        return sum(term.rows for term in self.closure.terms)

    def as_work(self, operations: float) -> float:
        return operations / (_A_CALL + _A_PAIR * (self.rows + self._readings) * self._weights)

    def prepare(self) -> None:
        """Check the terms, and give them their first weights."""
        if not self._is_prepared:
            with eagerly():
                self.closure()
            self._is_prepared = True

    def run(self, until: float, max_eval: float) -> None:
        """Train until the work or the calls have come to these."""
        for optimizer in self._first:
            if self.work < (end := _HELD * min(until, _SHORTEST_SPELL)) and self.calls < max_eval:
                self._train(optimizer, end, max_eval - self.calls)
        while self.work < until and self.calls < max_eval and not self.has_ended:
            if self.work >= self._spell_end:
                self._spell_end = self.work + max(_SHORTEST_SPELL, self.work / _SPELLS)
                self._trace = []
            chosen = self._rates.index(max(self._rates))
            end = min(until, self._spell_end)
            result = self._train(self._optimizers[chosen], end, max_eval - self.calls)
            if result.status not in (Status.CALLBACK, Status.MAX_EVAL) or not result.loss:
                self._rates[chosen], self._spell_end = -math.inf, 0.0
            elif self.work >= self._spell_end:
                self._rates[chosen] = _power(self._trace)
            if result.status is Status.MAX_EVAL:
                return

    def state(self, with_optimizers: bool) -> dict[str, Any]:
        """As plain data, which holds none of the user's functions."""
        optimizers = [each.state_dict() for each in self._optimizers if with_optimizers]
        progress = self._rates, self.work, self._spell_end, [*self._trace]
        return {"closure": self.closure.state_dict(), "optimizers": optimizers, "own": progress}

    def load(self, state: dict[str, Any]) -> bool:
        """Go on from a ``state``, and return whether it fits these terms and parameters."""
        with suppress(ValueError):
            self.closure.load_state_dict(state["closure"])
            for optimizer, saved in zip(self._optimizers, state["optimizers"], strict=False):
                optimizer.load_state_dict(saved)
            rates, self.work, self._spell_end, trace = state["own"]
            self._trace = [*trace]
            self._rates = [max(each, -1.0) for each in rates]  # each gets another chance
            return True
        return False

    def _train(self, optimizer: LBFGS | GaussNewton, until: float, max_eval: float) -> Result:
        calls, iterations = 0, 0

        def is_done(result: Result) -> bool:
            nonlocal calls, iterations
            self.calls += result.n_eval - calls
            self.work += result.n_eval - calls
            if isinstance(optimizer, GaussNewton):
                short, long = sorted([self.rows + self._readings, self._weights])
                each = _A_JACOBIAN + self.as_work(2 * short**2 * (long + short / 3))
                self.work += (result.n_iter - iterations) * each
            calls, iterations, self.loss = result.n_eval, result.n_iter, result.loss
            if self.work and 0 < result.loss < math.inf:
                self._trace.append((math.log(self.work), math.log(result.loss)))
            return self.work >= until

        budget = int(min(max_eval, 10**9))
        with eagerly():  # a compiled network has no second derivatives
            result = optimizer.minimize(self.closure, max_eval=budget, callback=is_done)
        is_done(result)
        return result


def _power(trace: Sequence[tuple[float, float]]) -> float:
    """By a line through the spell's later part. The loss also jumps when the closure is revised."""
    later = dict(trace[len(trace) // 3 :])
    return -linear_regression([*later], [*later.values()]).slope if len(later) > 1 else 0.0
