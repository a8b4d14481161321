"""Ending a run alike on all ranks, whatever has happened on one of them."""

from torch import Tensor

from torch_lbfgs.closures.closure import Closure
from torch_lbfgs.distributed.ranks import Ending, RankFailed, Ranks, shard_group
from torch_lbfgs.frontend.stepping import Stepping
from torch_lbfgs.linalg.tensors import copy_each
from torch_lbfgs.solver.loop import Solver
from torch_lbfgs.solver.result import Result


class EndsTogether(Stepping[Solver, Result]):
    def _conclude(
        self, closure: Closure, solver: Solver | None, error: BaseException | None
    ) -> None:
        """An error may be the trial's fault, so the search retreats. After Ctrl-C it does not."""
        ranks = closure.context.ranks
        endings = ranks.conclude(error) if ranks else [Ending.of(error)]
        if not any(endings):
            return
        if solver and Ending.INTERRUPTED not in endings:
            solver.search.retreat()
        if ranks:
            self._realign(closure, ranks, source=endings.index(min(endings)))
        if error is None:
            raise RankFailed.of(endings.index(max(endings)))

    def _realign(self, closure: Closure, ranks: Ranks, source: int) -> None:
        """A rank that fails in the solver's own code falls behind, and takes another's state."""
        run_state, counters, revisable = self._run_state, self._counters(), closure.source.revisable
        state = run_state.solver.state() if run_state.solver else {}
        ages = [part.age for part in revisable]
        # Every change to a tensor comes with one to a number.
        if not ranks.differ([ages, *(v for v in state.values() if not isinstance(v, Tensor))]):
            return
        if shard_group(self._params):  # no rank holds another's part of the curvature
            run_state.plan = run_state.solver = None
            return
        params = [param.detach() for param in self._params]
        active = run_state.plan.active if run_state.plan else None
        values, active, state, counts, ages = ranks.broadcast(
            (params, active, state, dict(counters), ages), source
        )
        copy_each(params, values)
        counters.update(counts)
        for part, age in zip(revisable, ages, strict=True):
            part.age = age
        run_state.plan = run_state.solver = None
        if state:
            plan = self._plan(self.param_groups, self._options(), active)
            run_state.solver, run_state.plan = self._new_solver(plan, state), plan
