"""What happens when a search fails or a run stalls. Nothing else resets a model or judges a stall.

    SEARCHING -- a search fails --> MEASURING --> CHECKING --> ENDED
    SEARCHING -- progress stops --> CHECKING
    SEARCHING -- nothing seems left to gain --> CONFIRMING --> ENDED
    SEARCHING -- a network's weights only run off --> ENDED

Each phase that finds a way on goes back to SEARCHING. Every event is logged at the level INFO.
"""

import logging
import math
from enum import Enum, auto

from torch_lbfgs.objective.objective import Objective
from torch_lbfgs.objective.point import Pair
from torch_lbfgs.search.base import Failure, Search
from torch_lbfgs.solver import diagnosis, escape, probes
from torch_lbfgs.solver.newton_check import newton_check
from torch_lbfgs.solver.result import Status
from torch_lbfgs.solver.stopping import PATIENCE, Limits, StoppingTests
from torch_lbfgs.storage.stateful import Stateful, keys

log = logging.getLogger(__name__)

# Curvature is kept when the objective changes, unless it proves this many times too high.
# Updates correct a model that is too flat at once, but one that is too stiff only slowly.
_STALE = 1e3
_FAULTS = (Status.WRONG_GRADIENT, Status.NOT_FINITE, Status.RANDOM_LOSS)
TOLERANCES = (Status.GRADIENT_TOLERANCE, Status.CHANGE_TOLERANCE)


class Phase(Enum):
    SEARCHING = auto()  # the method is at work
    CONFIRMING = auto()  # is this an ordinary minimum? A call or two can tell
    MEASURING = auto()  # does the loss repeat, and how coarsely does it round?
    CHECKING = auto()  # is this a minimum, or are the variables badly scaled?
    ENDED = auto()  # until the objective changes


class Recovery(Stateful):
    """Its memory spans steps, so that many short steps end as one long run does.

    Attributes:
        cause: What a stall is blamed on.
        at_minimum: Whether the run has ended at one.
    """

    phase: Phase
    cause: Status | None
    saved = keys(
        *("phase", "cause", "at_minimum"),
        **{key: f"stopping.{name}" for key, name in StoppingTests.saved.items()},
    )
    saved_in_run = keys(
        changed="_changed",
        drifts="_drifts",
        worth_confirming="_worth_confirming",
        reset_at="_reset_at",
    )

    def __init__(self, objective: Objective, search: Search, stopping: StoppingTests) -> None:
        self.objective, self.search, self.stopping = objective, search, stopping
        self.faults, self._changed = diagnosis.FaultDetector(objective, stopping), False
        self._forget_run()
        self._enter(Phase.SEARCHING)

    def reset(self) -> None:
        self.search.model.reset()
        self.search.restart()
        self.stopping.reset()
        self.objective.space.metric.scales, self.objective.scatter = None, 0.0
        self._enter(Phase.SEARCHING)

    def begin(self, limits: Limits) -> bool:
        """Start a run, and return whether the objective has changed since the last."""
        objective, is_new = self.objective, not self.stopping.first_grad
        self._limits = limits
        self.faults.begin(objective.closure.calls - objective.closure.products)
        self._forget_run()
        self._keep_in_range(is_new)
        if is_new:
            objective.set_scales(self.search.model.first_scales(objective.point))
        if abs(objective.user_loss(objective.point)) > 4 * abs(self.stopping.last_loss):
            objective.scatter = 0.0  # it was a share of a far smaller loss
        was_on_batches = self.stopping.batch_steps > 0
        self._changed = self.stopping.start(objective)
        objective.first_slope = self.stopping.first_grad
        if self._changed or self.phase is Phase.MEASURING:
            self._enter(Phase.SEARCHING)
        self.search.begin(self._changed, on_batches=self.stopping.batch_steps > 0)
        if self.search.initial_step.damps and not was_on_batches:
            self.search.model.reset()  # the search has fitted one batch, along its flattest ways
        return self._changed

    def _forget_run(self) -> None:
        self._drifts, self._worth_confirming, self._reset_at = False, math.inf, math.inf
        self._stopped_by: Status | None = None

    @property
    def verdict(self) -> Status | None:
        """Why the present run must stop, once it must."""
        return self.cause if self.phase is Phase.ENDED else self._stopped_by

    @property
    def fault(self) -> Status | None:
        """What this run found wrong with the closure, if anything."""
        return self.verdict if self.verdict in _FAULTS else self.faults.fault

    def is_converged(self, status: Status | None) -> bool:
        if status is Status.PRECISION_LIMIT:
            return self.at_minimum and not self._limits.grad_goal
        return status in TOLERANCES

    def verify(self, status: Status | None) -> Status | None:
        """Every test of convergence trusts a slope of 0. Try such variables before the run ends."""
        objective = self.objective
        if not self.is_converged(status):
            return status
        if objective.closure.calls > 1 and objective.point.loss:
            if escape.try_flat_variables(objective):
                self._start_afresh("the loss is lower off a bound or a plateau")
                return None
            if diagnosis.has_cut_variables(objective):
                self._enter(Phase.ENDED, Status.WRONG_GRADIENT, why="a variable has no gradient")
            elif status is Status.PRECISION_LIMIT and self.search.model.sees_flat_descent():
                self._enter(Phase.ENDED, status, why="the parameters are running off")
        return self.cause if self.cause is Status.WRONG_GRADIENT else status

    def admits(self, pair: Pair) -> bool:
        """Whether the model may learn from a pair. First resets one that the pair shows stale."""
        changed, self._changed = self._changed, False
        if self.stopping.is_rounding(self.objective, pair):
            return False
        if changed and pair.predicted > _STALE * abs(pair.sy):
            self._reset_model("the objective has changed, and is far flatter")
        return True

    def review(self, outcome: Pair | Failure | None) -> None:
        """Choose the next phase, from what a turn of the loop has brought."""
        objective, stopping = self.objective, self.stopping
        if isinstance(outcome, Failure):
            self._failure, trials = outcome, len(outcome.trials)
            if objective.calls_left:
                self._enter(Phase.MEASURING, why=f"a search failed in {trials} trials")
            else:
                self._search_again("the budget cut a search short", trials)
        if not isinstance(outcome, Pair) or self.phase is Phase.ENDED:
            return
        if hopeless := self.faults.inspect(outcome):
            self._stop(hopeless)
        elif stopping.has_vanished:
            self._enter(Phase.CONFIRMING, why="the loss seems to fall toward 0 for ever")
        elif stopping.is_stalled(objective, outcome, self._limits):
            if outcome.held_back:
                self._enter(Phase.ENDED, Status.PRECISION_LIMIT, why="the weights are running off")
            else:
                self._enter(Phase.CHECKING, Status.PRECISION_LIMIT, why="progress has stopped")
        elif probes.seems_converged(objective, outcome, stopping.first_grad) and self._may_confirm:
            self._enter(Phase.CONFIRMING, why="nothing seems left to gain")
        self._keep_in_range(is_new=False)

    def act(self) -> Pair | None:
        """Do what the present phase calls for. That may move the point."""
        if self.phase is Phase.CHECKING:
            return self._check()
        (self._confirm if self.phase is Phase.CONFIRMING else self._measure)()
        return None

    @property
    def _may_confirm(self) -> bool:
        return self.objective.point.gg < self._worth_confirming and not self._limits.grad_goal

    def _confirm(self) -> None:
        if self.stopping.has_vanished:
            confirmed, self.stopping.on_tail = probes.is_flat_all_round(self.objective), 0
        else:
            excess = probes.excess_gain(self.objective)  # which goes as the gradient's square
            confirmed, self._worth_confirming = excess <= 1, self.objective.point.gg / (excess + 1)
        if confirmed:
            self._enter(Phase.ENDED, Status.PRECISION_LIMIT, True, "a probe agrees")
        else:
            self._enter(Phase.SEARCHING, why="a probe disagrees")

    def _measure(self) -> None:
        objective, failure, noise = self.objective, self._failure, self.objective.noise
        found = probes.repeat(objective, failure, self._drifts)
        if found is probes.Repeat.RANDOM:
            return self._stop(Status.RANDOM_LOSS)
        self.search.initial_step.unfinished = 0.0
        if found is not probes.Repeat.SAME:
            self._drifts |= found is probes.Repeat.DRIFTS
            self.stopping.note_drift(objective)
            self.search.model.note_drift()
            return self._search_again("the loss has changed by itself", PATIENCE // 6)
        # The shortest trial that changed the loss shows whether there was room to move.
        if failure.trials and min(failure.trials, key=lambda t: (not t.change, t.step)).finite:
            probes.measure_rounding(objective)
            if objective.noise > 2 * noise:
                return self._search_again(f"rounding scatters it by {objective.scatter:.2%}", 0)
        elif self._reset_at != objective.point.loss:
            self._reset_at = objective.point.loss
            self._reset_model("its direction led nowhere", lengths_too=True)
            return self._search_again("steepest descent may do better", 0)
        elif failure.trials or not math.isfinite(failure.slope):
            return self._stop(Status.NOT_FINITE)
        self._enter(Phase.CHECKING, Status.PRECISION_LIMIT, why="the loss repeats")

    def _search_again(self, why: str, cost: int) -> None:
        """The ``cost`` in iterations counts against the run's patience, so short steps end too."""
        if self.stopping.note_failure(cost):
            self._enter(Phase.SEARCHING, why=why)
        else:
            self._enter(Phase.CHECKING, Status.PRECISION_LIMIT, why=why)

    def _check(self) -> Pair | None:
        """Take the Newton step if it is worth a call. If it gains clearly, the stall was false."""
        objective, had_whole_budget = self.objective, self.objective.closure.calls == 1
        if pair := escape.try_origin(objective, self.stopping.extent):
            return pair
        loss, found = objective.point.loss, newton_check(objective)
        pair = escape.try_steps(objective, found)
        fall = loss - objective.point.loss
        if pair:  # the next trials reuse its buffers
            pair.s, pair.y = pair.s.clone(), pair.y.clone()
        fell_short = not found.at_minimum and fall < found.promise / 10
        if fell_short and diagnosis.gradient_is_wrong(objective, found.step):
            self._enter(Phase.ENDED, Status.WRONG_GRADIENT, why="the slopes are wrong")
        elif pair and fall > found.negligible:
            objective.set_scales(found.scales)
            self._start_afresh("the variables were badly scaled")
            pair.moved_yy = None
            (pair.yy,) = objective.space.measure([(pair.y, objective.space.metric.weighed(pair.y))])
        elif found.at_minimum:
            self._enter(Phase.ENDED, Status.PRECISION_LIMIT, True, "a Newton step gains nothing")
        elif (found.complete and objective.calls_left) or had_whole_budget:  # or check again
            cause = Status.NOT_SMOOTH if diagnosis.has_kink(objective) else Status.PRECISION_LIMIT
            self._enter(Phase.ENDED, cause, why="a Newton step fails too")
        else:
            self._stopped_by = Status.MAX_EVAL
        return pair

    def _keep_in_range(self, is_new: bool) -> None:
        if self.objective.rescale(is_new) and not is_new:
            self._reset_model("the loss was rescaled to stay within its dtype", lengths_too=True)

    def _start_afresh(self, why: str) -> None:
        self._reset_model(why, lengths_too=True)
        self.stopping.restart(self.objective)
        self._enter(Phase.SEARCHING)

    def _reset_model(self, why: str, lengths_too: bool = False) -> None:
        log.info("The curvature is forgotten: %s.", why)
        self.search.model.reset()
        if lengths_too:
            self.search.reset()

    def _enter(
        self, phase: Phase, cause: Status | None = None, at_minimum: bool = False, why: str = ""
    ) -> None:
        self.phase, self.cause, self.at_minimum, self._stopped_by = phase, cause, at_minimum, None
        if why:
            loss = self.objective.user_loss(self.objective.point)
            log.info("%s at a loss of %.6g: %s.", phase.name.capitalize(), loss, why)

    def _stop(self, status: Status) -> None:
        """End this run. The next may fare better, so it starts by searching."""
        self._enter(Phase.SEARCHING)
        self._stopped_by = status
        log.info("Stopping: %s.", status.name)
