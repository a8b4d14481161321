"""One call from an equation to a tolerance."""

import math
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, nullcontext
from numbers import Integral
from typing import Any

import torch
from torch import Tensor, nn

from torch_lbfgs.closures.randomness import Stream
from torch_lbfgs.physics.closure import Collocation
from torch_lbfgs.physics.collocation import parse_terms, seed_from_torch
from torch_lbfgs.physics.domain import domain_terms, takes_points
from torch_lbfgs.physics.field import Field
from torch_lbfgs.physics.marching.control import PASSING
from torch_lbfgs.physics.marching.march import check_arguments
from torch_lbfgs.physics.marching.whole import WholeMarch
from torch_lbfgs.physics.mistakes import Mistakes
from torch_lbfgs.physics.solving.correcting import Corrector, Subject
from torch_lbfgs.physics.solving.gauge import GAUGE, gauge
from torch_lbfgs.physics.solving.loop import Loop
from torch_lbfgs.physics.solving.readings import sensors_of
from torch_lbfgs.physics.solving.result import (
    SolveResult,
    default_tolerance,
    limit_of,
    limit_of_readings,
    rounding_limit,
)
from torch_lbfgs.physics.solving.training import Training
from torch_lbfgs.physics.terms import template
from torch_lbfgs.solver.bar import new_bar
from torch_lbfgs.solver.result import Status
from torch_lbfgs.solver.watching import asks_to_stop

_FIRST_WORK = 300  # of training, which is enough for an easy problem
_MANY_READINGS = 25_000  # beyond which a call costs so much that a fit is tried sooner
_MOST_WORK = 200 * _FIRST_WORK
_TRIAL_WORK = 5 * _FIRST_WORK  # that one network gets before it may be said not to span the time
_EPSILONS = 300  # below which a march could gain nothing
_MOST_COLUMNS = 4600  # for which J takes about half a gigabyte
# A network of so many weights needs more memory itself, and gets fewer, to stay within 2 GB.
_LARGE, _FEWER_COLUMNS = 20_000, 3400
_MOST_POINTS = 4096  # for a term. GaussNewton on a large network needs their square in memory
_CUT_SHORT = (Status.MAX_EVAL, Status.CALLBACK, Status.RUNNING)


def solve(
    model: nn.Module,
    terms: Mapping[str, Any],
    *,
    tolerance: float | None = None,
    noise: Mapping[str, Any] | None = None,
    time: int = -1,
    max_eval: int | None = None,
    callback: Callable[[SolveResult], bool | None] | None = None,
    progress: bool = False,
) -> SolveResult:
    """Solve an equation to a tolerance, and estimate the error. It ends by itself.

    It trains the network, and then corrects it along its own tangent by least squares:

        u(p) = net(p; w) + J(p; w) d,        J = the derivative of net by its weights w.

    It estimates the error, and stops, trains on, or adds local patches to the correction. An
    initial-value problem that one network cannot span is marched. However the call ends, the model
    holds the best answer so far, and another call goes on from there.

    Args:
        model: A ``Field``, or a module that holds some. Its other parameters are coefficients.
        terms: As for ``collocation``.
        tolerance: For the root mean square error of ``model(points)``, or of each ``Field`` if the
            model cannot be called. It is relative to how far an output varies, and the worst output
            counts. The default is 1e-6, or 1.2e-5 in float32, or what the readings' noise allows.
        noise: By term of no arguments, the standard deviation of its readings: a number, or a
            tensor that broadcasts to them. 0 means exact. Where it is not given, it is estimated.
        time: Which coordinate is the time, if there is one.
        max_eval: A budget of closure calls.
        callback: Gets the result after each estimate, and stops the solve by returning True.
        progress: Show a progress bar, with the estimated error.

    Examples:
        >>> from torch_lbfgs import derivatives
        >>> net = nn.Sequential(nn.Linear(1, 16), nn.Tanh(), nn.Linear(16, 1))
        >>> u = Field(net, [(0, 1)]).double()
        >>> def decay(t):
        ...     return derivatives(u(t), t)[0] + u(t)
        >>> terms = {"decay": (decay, [(0, 1)]), "start": (lambda t: u(t) - 1, [(0, 0)])}
        >>> solve(u, terms, tolerance=1e-10).converged
        True
        >>> round(u(torch.ones(1, 1).double()).item(), 9)  # exp(-1)
        0.367879441
    """
    fields = _fields(model, time)
    check_arguments(fields, tolerance, max_eval, callback)
    with (
        new_bar("solve", max_eval or math.inf, "call") if progress else nullcontext() as bar,
        torch.inference_mode(False),
    ):

        def stops(result: SolveResult) -> bool:
            if bar is not None:
                bar.set_postfix_str(f"estimated error {result.error:.1e}", refresh=False)
                bar.update(result.n_eval - bar.n)
            return bool(callback and asks_to_stop(callback, result))

        budget = max_eval or math.inf
        return _Run(model, fields, terms, tolerance, noise, time, budget, stops).run()


class _Run:
    """Tries one network for all the time, then a march if that fails, and keeps the better."""

    def __init__(
        self,
        model: nn.Module,
        fields: list[Field],
        terms: Mapping[str, Any],
        tolerance: float | None,
        noise: Any,
        time: int,
        max_eval: float,
        stops: Callable[[SolveResult], bool],
    ) -> None:
        self._field, self._max_eval, self._stops = fields[0], max_eval, stops
        copies = {each for field in fields for each in field.windows.parameters()}
        params = [each for each in model.parameters() if each.requires_grad and each not in copies]
        like, told = template(params), set[Any](PASSING)
        self._dtype, self._tolerance = like.dtype, tolerance or default_tolerance(like.dtype)
        self._model, self._params, self._is_default = model, params, tolerance is None
        parsed = parse_terms(terms, max_points=_MOST_POINTS)
        closure = Collocation([*params], parsed, True, None, seed_from_torch(), Mistakes(told))
        domain_terms(parsed)  # which refuses fixed data alone
        with closure.looking():
            is_callable = takes_points(model, parsed, like, Stream(0, like.device))
            subject = Subject(params, fields, fields, [model] if is_callable else fields)
            sensors = sensors_of(parsed, noise, like)
            if held := gauge(parsed, subject.weights, subject.coefficients, like):
                closure.terms = [*parsed, term := parse_terms({GAUGE: held})[0]]
                sensors += sensors_of([term], {GAUGE: 0}, like)
        subject = subject._replace(sensors=sensors)
        self._corrector = Corrector(subject, closure)
        readings = sum(each.rows for each in sensors)
        first_work = _FIRST_WORK * min(max(_MANY_READINGS / (readings or 1), 1 / 4), 1)
        networks = [each for each in subject.weights if each.requires_grad]
        training = Training(closure, params, told, networks, readings)
        columns = _FEWER_COLUMNS if sum(map(Tensor.numel, networks)) > _LARGE else _MOST_COLUMNS
        self._loop = Loop(training, self._corrector, first_work, columns)
        self._march = WholeMarch(fields, subject.judged[0], params, terms, time, told)
        if saved := self._field.progress:
            self._march.load(saved["march"])
            with self._march.set_aside():
                self._loop.load(saved["loop"])

    def run(self) -> SolveResult:
        status = Status.RUNNING
        try:
            status = self._solve()
        finally:
            self._keep_best()
            loop = self._loop.state(with_optimizers=status in _CUT_SHORT)
            self._field.progress = {"loop": loop, "march": self._march.state()}
        best = self._loop.progress.best.outcome
        is_best = status in (Status.FINISHED, Status.NOT_SOLVED) and not self._march_is_best
        if is_best and best and best.is_within(self._tolerance):
            status = Status.FINISHED
            if not self._result(status).converged:
                return self._result(Status.NOT_SOLVED, limit_of_readings(best, self._tolerance))
        if status is Status.NOT_SOLVED:
            return self._result(*self._limit())
        is_coarse = status is Status.FINISHED and self._dtype is not torch.float64
        is_coarse = is_coarse and not (best and best.noise > best.error)
        return self._result(status, rounding_limit(self._dtype) * is_coarse)

    def _solve(self) -> Status:
        march, status = self._march, Status.RUNNING
        if not (march.has_begun or march.is_needed):
            status = self._run_loop(_TRIAL_WORK)
            while status is Status.RUNNING and (until := self._loop.progress.until) <= _MOST_WORK:
                if not self._loop.is_hopeful and march.is_possible:
                    break
                status = self._run_loop(until)
        has_room = self._error > _EPSILONS * torch.finfo(self._dtype).eps
        if status in (Status.RUNNING, Status.NOT_SOLVED) and has_room and march.is_possible:
            was_tried = status is Status.NOT_SOLVED
            status = march.run(self._tolerance, self._max_eval - self._loop.calls, self._shows)
            if status is Status.NOT_SOLVED and not (was_tried or march.error < math.inf):
                status = self._run_loop(_MOST_WORK)
        return Status.NOT_SOLVED if status is Status.RUNNING else status

    def _run_loop(self, most_work: float) -> Status:
        def stops() -> bool:
            return self._stops(self._result(Status.RUNNING))

        with self._march.set_aside():
            return self._loop.run(
                self._tolerance, self._max_eval - self._march.calls, most_work, stops
            )

    def _shows(self) -> bool:
        with self._while_best():
            return self._stops(self._result(Status.RUNNING))

    @contextmanager
    def _while_best(self) -> Iterator[None]:
        held = self._corrector.copy()
        try:
            self._keep_best()
            yield
        finally:
            self._corrector.restore(held)
            self._march.show(self._march.latest)

    @property
    def _march_is_best(self) -> bool:
        """One that is under way counts as better than no answer."""
        return self._march.has_begun and self._march.error <= self._loop.progress.best.error

    def _keep_best(self) -> None:
        if self._march_is_best:
            self._march.show(self._march.best or self._march.latest)
        else:
            self._march.show(None)
            self._corrector.restore(self._loop.progress.best)

    @property
    def _error(self) -> float:
        return min(self._loop.progress.best.error, self._march.error)

    def _limit(self) -> tuple[Status, str]:
        if self._march_is_best:
            return self._march.limit
        return limit_of(self._loop, self._dtype)

    def _result(self, status: Status, limit: str = "") -> SolveResult:
        calls, error, tolerance = self._loop.calls + self._march.calls, self._error, self._tolerance
        best, noise = self._loop.progress.best.outcome, {}
        if best and best.readings:
            error = math.inf if best.conflicts(tolerance) else math.hypot(error, best.noise)
            if self._is_default and best.is_within(tolerance) and error < math.inf:
                tolerance = max(tolerance, error)
            noise = {each.name: each.misfit for each in best.readings if each.stated is None}
        known = self._corrector.uncertainty(best)
        guesses = dict[Any, Any](zip(self._params, self._loop.progress.guess, strict=True))
        found = known.by_name(self._model, guesses) if known else ({}, ())
        return SolveResult(error, tolerance, calls, status, limit, *found, noise, known)


def _fields(model: Any, time: Any) -> list[Field]:
    modules = model.modules() if isinstance(model, nn.Module) else ()
    if not (fields := [each for each in modules if isinstance(each, Field)]):
        raise TypeError(
            f"solve takes a Field, or a module that holds some, but got a {type(model).__name__} "
            "with none. Wrap the network, as in Field(net, [(0, 1)]), and call that in the terms."
        )
    if not (fields := [f for f in fields if any(p.requires_grad for p in f.net.parameters())]):
        raise ValueError("No Field's network has a parameter that requires a gradient.")
    width = max(len(field.domain) for field in fields)
    if not (isinstance(time, Integral) and -width <= int(time) < width):
        raise ValueError(f"time must index one of {width} coordinate(s), not {time!r}.")
    return fields
