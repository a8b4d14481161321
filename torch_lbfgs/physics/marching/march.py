"""Solving an initial-value problem window by window."""

import math
from collections.abc import Callable, Mapping, Sequence
from contextlib import nullcontext
from numbers import Integral, Real
from typing import Any

import torch

from torch_lbfgs.frontend.options import NONE, whole_from
from torch_lbfgs.physics.field import Field
from torch_lbfgs.physics.marching.control import PASSING, Control
from torch_lbfgs.physics.marching.problem import Problem
from torch_lbfgs.physics.marching.result import MarchResult
from torch_lbfgs.physics.solving.loop import CALLS_A_FIT
from torch_lbfgs.physics.solving.result import default_tolerance
from torch_lbfgs.physics.terms import template
from torch_lbfgs.solver.bar import new_bar
from torch_lbfgs.solver.result import Status
from torch_lbfgs.solver.watching import asks_to_stop


def march(
    field: Field,
    terms: Mapping[str, Any],
    *,
    time: int = -1,
    tolerance: float | None = None,
    max_eval: int | None = None,
    callback: Callable[[MarchResult], bool | None] | None = None,
    progress: bool = False,
) -> MarchResult:
    """Solve an initial-value problem over the field's whole time, in windows that it chooses.

    Each window is a copy of the network, trained and corrected as by ``solve``. With C an initial
    condition, it starts from the last window's solution u:

        C(new) = C(u)  at the window's first time.

    A window that is hard is halved, and one that is easy makes the next longer. Afterwards
    ``field`` holds all the copies. If it has some already, the march goes on from the last, or
    starts afresh if they solve other terms or a looser tolerance.

    Args:
        field: The terms must call it, and its domain gives the first and the last time.
        terms: As for ``collocation``. Those whose time is fixed at the first are the initial
            conditions. There may be no fixed data and no unknown coefficient.
        time: Which coordinate is the time.
        tolerance: The error that one window may add to each output, relative to how far that
            output has varied. The default is 1e-6, or 1.2e-5 in float32.
        max_eval: A budget of closure calls. With none, it still always ends.
        callback: Gets the result after each window, and stops the march by returning True.
        progress: Show a progress bar over the time.

    Examples:
        >>> import torch
        >>> from torch import nn
        >>> from torch_lbfgs import derivatives
        >>> net = nn.Sequential(nn.Linear(1, 16), nn.Tanh(), nn.Linear(16, 1))
        >>> u = Field(net, [(0, 3)]).double()
        >>> def decay(t):
        ...     return derivatives(u(t), t)[0] + u(t)
        >>> terms = {"decay": (decay, [(0, 3)]), "start": (lambda t: u(t) - 1, [(0, 0)])}
        >>> march(u, terms).converged
        True
        >>> round(u(torch.tensor([[3.0]]).double()).item(), 3)  # exp(-3)
        0.05
    """
    _check(field, time)
    check_arguments([field], tolerance, max_eval, callback)
    told: set[Any] = set(PASSING)
    problem = Problem(field, terms, time % len(field.domain), told)
    tolerance = tolerance or default_tolerance(template(field.net.parameters()).dtype)
    control = Control(field, field, problem, tolerance, max_eval or math.inf, told)
    with new_bar("march", 100, "%") if progress else nullcontext() as bar:

        def stops() -> bool:
            now = control.result(Status.RUNNING)
            if bar is not None:
                bar.set_postfix_str(f"time {now.time:.4g}, error {now.error:.1e}", refresh=False)
                bar.update(int(100 * (now.time - problem.start) / problem.span) - bar.n)
            return bool(callback and asks_to_stop(callback, now))

        return control.result(control.run(stops))


def _check(field: Any, time: Any) -> None:
    if not isinstance(field, Field):
        raise TypeError(
            f"march takes a Field, which holds its windows, but got a {type(field).__name__}. Wrap "
            "the network, as in Field(net, [(0, 1), (0, end)]), and call that in the terms."
        )
    if not any(each.requires_grad for each in field.net.parameters()):
        raise ValueError("The Field's network has no parameter that requires a gradient.")
    if not (isinstance(time, Integral) and -len(field.domain) <= int(time) < len(field.domain)):
        raise ValueError(f"time must index one of {len(field.domain)} coordinate(s), not {time!r}.")
    if (last := field.last_window) and last.time != int(time) % len(field.domain):
        raise ValueError(f"This Field was marched along coordinate {last.time}. Pass that as time.")


def check_arguments(fields: Sequence[Field], tolerance: Any, max_eval: Any, callback: Any) -> None:
    """What ``solve`` needs too."""
    if any(isinstance(field.net, torch.jit.ScriptModule) for field in fields):
        raise TypeError(
            "A TorchScript network cannot be corrected. Use the module that it came from."
        )
    weights = [each for field in fields for each in field.net.parameters()]
    if dtypes := {each.dtype for each in weights} - {torch.float32, torch.float64}:
        raise ValueError(
            f"The weights must be in float64 or float32, but some are in {dtypes.pop()}. Call "
            "model.double(), and give a complex solution two real outputs."
        )
    if not (tolerance is None or (isinstance(tolerance, Real) and 0 < float(tolerance) < 1)):
        raise ValueError(f"tolerance must be None or between 0 and 1, but is {tolerance!r}.")
    (whole_from(CALLS_A_FIT) | NONE).check("max_eval", max_eval)
    if not (callback is None or callable(callback)):
        raise TypeError(f"callback must be a function of one result, but is {callback!r}.")
