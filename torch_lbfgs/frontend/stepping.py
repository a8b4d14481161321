"""The ``step`` and ``minimize`` that all optimizers share."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any, ClassVar, Generic

from torch_lbfgs.closures.closure import Closure, GradientEditor
from torch_lbfgs.closures.returns import Returns
from torch_lbfgs.closures.revisable import RunContext
from torch_lbfgs.closures.shared import SharedClosure
from torch_lbfgs.closures.source import Source, as_source
from torch_lbfgs.closures.warning import warn_at_users_line
from torch_lbfgs.distributed.ranks import Ranks, shard_group
from torch_lbfgs.frontend.bounds import AMBIGUOUS, Bounds, is_ambiguous
from torch_lbfgs.frontend.checkpointed import Checkpointed
from torch_lbfgs.frontend.grouped import SolverT
from torch_lbfgs.frontend.options import COMMON_OPTIONS, merge_groups
from torch_lbfgs.linalg.space import Space
from torch_lbfgs.solver.bar import Bar, ResultT
from torch_lbfgs.solver.stopping import Limits
from torch_lbfgs.solver.watching import Observers

# Where ``minimize`` stops if given no budget, so that it ends on any loss.
_MINIMIZE_MAX_ITER = 15_000
# Calls that a step may make beyond its usual rate: enough for one hard search.
_SPARE_CALLS = 25
_NO_TRIAL = (
    "max_eval allows one closure call a step, which the starting point takes, so the parameters "
    "never move. For one iteration a step, pass max_iter=1 and leave max_eval as None."
)
_NO_ROOM = (
    "max_eval leaves the closure no room to adapt its weights and points. Raise it to at least {}, "
    "or leave it None."
)


def _explains_missing_closure(step: Callable[..., Any]) -> Callable[..., Any]:
    """Trainers pass a closure only if the signature requires one, so it must show no default."""

    @functools.wraps(step)
    def explaining(self: Any, closure: Callable[..., Any] | None = None) -> Any:
        return step(self, closure)

    return explaining


class Stepping(Checkpointed[SolverT], Generic[SolverT, ResultT]):
    """Turns arguments into limits and a wrapped closure, which a subclass runs."""

    # The iterations after which a closure revises itself, or 0 if the method allows no revision.
    _adapts_every: ClassVar[int] = 0

    @property
    def result(self) -> ResultT | None:
        """What the last ``step`` or ``minimize`` did, and why it stopped."""
        return self._run_state.result

    def add_param_group(self, param_group: dict[str, Any]) -> None:
        super().add_param_group(param_group)
        if is_ambiguous(bounds := param_group.get("bounds")):
            self._warn_once(AMBIGUOUS.format(bounds))

    @_explains_missing_closure
    def step(self, closure: Callable[..., Any] | None) -> Any:
        """Take up to ``max_iter`` iterations, and return the loss at their start.

        The closure computes the loss and returns it. It may call ``backward`` or set ``.grad``;
        if it does neither, the loss is differentiated for it. Gradients are cleared before each
        call. Afterwards the parameters, their ``.grad`` and ``result`` belong to the same point.
        """
        if closure is None and not any(group["lr"] for group in self.param_groups):
            return None  # how torch.distributed.checkpoint asks for the state to be created
        options = self._options()
        max_iter = options["max_iter"]
        limits = Limits(
            max_iter,
            _whole(options["max_eval"] or self._usual_calls(options)),
            options["tolerance_grad"],
            options["tolerance_change"],
        )
        wrapped = self._wrap(closure)
        most_calls = max((part.most_calls for part in wrapped.source.revisable), default=0)
        if limits.max_eval == 1 and max_iter:
            self._warn_once(_NO_TRIAL)
        elif limits.max_eval <= most_calls:
            self._warn_once(_NO_ROOM.format(most_calls + 1))
        self._run(wrapped, options, limits, None)
        self._show_defaults(options)
        return wrapped.first_loss

    def minimize(
        self,
        closure: Callable[..., Any],
        *,
        max_iter: int | None = None,
        max_eval: int | None = None,
        tolerance_grad: float | None = None,
        tolerance_change: float | None = None,
        callback: Callable[[ResultT], bool | None] | None = None,
        validate: Callable[[], Any] | None = None,
        progress: bool = False,
    ) -> ResultT:
        """Iterate until the run converges, stalls or spends its budget.

        Args:
            closure: As for ``step``.
            max_iter, max_eval: The budget for this call; the constructor's are for ``step``
                alone. With neither, the limit is 15,000 iterations.
            tolerance_grad, tolerance_change: Replace the constructor's for this call.
            callback: Gets a ``Result`` at each accepted point, which the parameters then hold.
                It stops the run by returning True or raising ``StopIteration``. If it changes the
                parameters, the run goes on from there, at the cost of a closure call. With
                ``subsample=True`` it also runs every two passes within a long iteration.
            validate: Gives a number to lower, such as the loss on held-out data. The run ends when
                that has stopped falling. However it ends, the model then holds the weights that
                scored best, and their buffers. Several ranks use the mean of their scores.
            progress: Show a progress bar.
        """
        options = self._options()
        given = {
            "max_iter": max_iter,
            "max_eval": max_eval,
            "tolerance_grad": tolerance_grad,
            "tolerance_change": tolerance_change,
        }
        chosen = {name: value for name, value in given.items() if value is not None}
        merge_groups([chosen], chosen, COMMON_OPTIONS)
        if callback is not None and not callable(callback):
            raise TypeError(f"callback must be a function of one Result, but is {callback!r}.")
        if validate is not None and not callable(validate):
            raise TypeError(
                f"validate must be a function of no arguments that returns a score, such as "
                f"lambda: loss_fn(held_out), but is a {type(validate).__name__}."
            )
        limits = Limits(
            chosen.get("max_iter", math.inf if max_eval else _MINIMIZE_MAX_ITER),
            _whole(max_eval or math.inf),
            chosen.get("tolerance_grad", options["tolerance_grad"]),
            chosen.get("tolerance_change", options["tolerance_change"]),
        )
        wrapped = self._wrap(closure)
        # Few runs reach the default limit, so a bar that ended there would foretell a false time.
        asked = dataclasses.replace(limits, max_iter=chosen.get("max_iter", math.inf))
        bar = self._progress_bar(asked, wrapped) if progress else None
        self._opt_called = True  # or a scheduler would warn that no step came before its own
        try:
            result = self._run(
                wrapped, options, limits, Observers(wrapped, callback, bar, validate)
            )
            if bar:
                bar.show(result)
            return result
        finally:
            if bar:
                bar.close()

    def _calls_per_iteration(self, options: dict[str, Any]) -> float:
        """The rate from which ``step`` takes its default ``max_eval``."""
        return 1.25

    def _usual_calls(self, options: dict[str, Any]) -> int:
        calls = options["max_iter"] * self._calls_per_iteration(options)
        return _SPARE_CALLS + math.ceil(min(calls, 2**53))

    def _chosen(self, options: dict[str, Any], space: Space | None) -> dict[str, int]:
        return {"max_eval": self._usual_calls(options)}

    def _wrap(self, function: Any) -> Closure:
        source, params = as_source(function), self._params
        if source.samples and not self._subsamples:
            raise ValueError(f"{self._name()} does not support subsample=True. Use LBFGS.")
        if source.revisable and not self._adapts_every:
            raise ValueError(f"{self._name()} does not take collocation's closure. Use LBFGS.")
        ranks, editor = self._ranks_for(source), self._gradient_editor()
        self._drop_passing_name()
        return (SharedClosure if ranks else Closure)(
            source,
            params,
            self._returns_for_run(),
            RunContext(ranks, lambda: Bounds(self.param_groups).entered(), params),
            self._run_state.recover,
            bool(params and self.param_groups[0].get("freeze_random")),
            editor,
        )

    def _ranks_for(self, source: Source) -> Ranks | None:
        params, group = self._params, source.process_group
        if not self._distributed:
            if group is not None and not source.averages_ranks:
                raise ValueError(f"{self._name()} does not support several ranks. Use LBFGS.")
            return None
        group = shard_group(params) or self._run_state.process_group or group
        return None if group is None or not params else Ranks(group, params[0].device)

    def _returns_for_run(self) -> Returns:
        return self._returns

    def _gradient_editor(self) -> GradientEditor | None:
        return None

    def _progress_bar(self, limits: Limits, closure: Closure) -> Bar[ResultT]:
        raise NotImplementedError

    def _run(
        self,
        closure: Closure,
        options: dict[str, Any],
        limits: Limits,
        observers: Observers[ResultT] | None,
    ) -> ResultT:
        """Run the solver and record the result. Only ``minimize`` has an audience."""
        raise NotImplementedError

    def _warn_once(self, message: str) -> None:
        if message not in self._run_state.warned:
            self._run_state.warned.add(message)
            warn_at_users_line(message)


def _whole(calls: float) -> float:
    return calls if math.isinf(calls) else math.floor(calls)
