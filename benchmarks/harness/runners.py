"""Every optimizer behind one signature: run on these parameters for so many closure calls."""

import contextlib
import time
import warnings
from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np
import scipy.optimize
import torch
from threadpoolctl import threadpool_limits
from torch import Tensor
from torch.nn.utils import parameters_to_vector

from benchmarks.harness.report import synchronize

Closure = Callable[[], Tensor]  # clears the gradients, calls backward, and returns the loss
Runner = Callable[[list[Tensor], Closure, int], object]


class Finished(Exception):
    """Raised by a closure to end a run."""


class Iterations:
    """Counts the iterations of the run in progress, which may end by an exception."""

    count = 0

    @classmethod
    def tick(cls, _: object, __: object = None) -> None:
        cls.count += 1


def run_until_finished(runner: Runner, params: list[Tensor], closure: Closure, calls: int) -> int:
    """Return the number of iterations, where the optimizer reports them."""
    Iterations.count = 0
    # Failures show in the tables; the optimizers' own warnings about them would garble those.
    with contextlib.suppress(Finished), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        runner(params, closure, calls)
    return Iterations.count


def milliseconds_between_calls(
    runner: Runner, params: list[Tensor], closure: Closure, calls: int
) -> list[float]:
    """The optimizer's own time before each of so many calls."""
    gaps: list[float] = []
    left = time.perf_counter()

    def timed() -> Tensor:
        nonlocal left
        synchronize(params[0].device)
        gaps.append(1e3 * (time.perf_counter() - left))
        if len(gaps) == calls:
            raise Finished
        loss = closure()
        synchronize(params[0].device)
        left = time.perf_counter()
        return loss

    run_until_finished(runner, params, timed, 10**6)
    return gaps


def climb(size: int, error: Callable[[int], float]) -> int:
    """Walk a ladder of settings from its middle, to one that beats both of its neighbours."""
    error, here = cache(error), (size - 1) // 2
    while True:
        best = min((at for at in (here, here - 1, here + 1) if 0 <= at < size), key=error)
        if best == here:
            return here
        here = best


def ours(optimizer: Callable[..., Any], **options: Any) -> Runner:
    """With no callback, which would cost passes over the parameters that the peers do not make."""

    def run(params: list[Tensor], closure: Closure, calls: int) -> object:
        made = optimizer(params, **options)
        try:
            return made.minimize(closure, max_eval=calls)
        finally:
            Iterations.count = made.result.n_iter if made.result else 0

    return run


def stock(history: int = 100) -> Runner:
    """torch.optim.LBFGS with its line search on and its tolerances off."""
    return lambda params, closure, calls: torch.optim.LBFGS(
        params, 1, calls, calls, 0, 0, history, "strong_wolfe"
    ).step(closure)


def adam(lr: float) -> Runner:
    def run(params: list[Tensor], closure: Closure, calls: int) -> None:
        optimizer = torch.optim.Adam(params, lr)
        for _ in range(calls):
            optimizer.step(closure)

    return run


def soap(lr: float) -> Runner:
    """With betas of 0.95, cosine decay and no weight decay."""

    def run(params: list[Tensor], closure: Closure, calls: int) -> None:
        from pytorch_optimizer import SOAP

        optimizer = SOAP(params, lr, betas=(0.95, 0.95), weight_decay=0)
        schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, calls)
        for _ in range(calls):
            closure()
            optimizer.step()
            schedule.step()

    return run


def scipy_method(
    method: str, extra: dict[str, Any] | None = None, threads: int | None = 1, **options: Any
) -> Runner:
    def run(params: list[Tensor], closure: Closure, calls: int) -> object:
        def function(x: np.ndarray) -> tuple[float, np.ndarray]:
            assign(params, torch.from_numpy(x))
            loss = closure().item()
            return loss, flat_gradient(params).cpu().double().numpy()

        start = parameters_to_vector(params).detach().cpu().double().numpy()
        limits = {"maxiter": calls} | ({"maxfun": calls} if method == "L-BFGS-B" else {})
        # Except in large products, SciPy's thread pool fights torch's and slows SciPy down.
        with threadpool_limits({"libscipy_openblas": threads}):
            return scipy.optimize.minimize(
                function,
                start,
                jac=True,
                method=method,
                options=options | limits,
                callback=Iterations.tick,
                **(extra or {}),
            )

    return run


def scipy_lbfgs(history: int = 10, **extra: Any) -> Runner:
    return scipy_method("L-BFGS-B", extra, maxcor=history, ftol=0, gtol=0)


def scipy_sr1() -> Runner:
    def run(params: list[Tensor], closure: Closure, calls: int) -> object:
        extra = {"hess": scipy.optimize.SR1()}
        return scipy_method("trust-constr", extra, gtol=0, xtol=1e-300)(params, closure, calls)

    return run


def pytorch_minimize(history: int) -> Runner:
    class Loss(torch.autograd.Function):
        """It wants a differentiable function of one flat vector."""

        @staticmethod
        def forward(context: Any, x: Tensor, params: list[Tensor], closure: Closure) -> Tensor:
            assign(params, x)
            with torch.enable_grad():
                loss = closure()
            context.gradient = flat_gradient(params)
            return loss.clone()

        @staticmethod
        def backward(context: Any, *outer: Tensor) -> tuple[Tensor, None, None]:
            return outer[0] * context.gradient, None, None

    def run(params: list[Tensor], closure: Closure, calls: int) -> object:
        import torchmin

        options = {"history_size": history, "gtol": 0, "xtol": 0, "gtd_tol": 0}
        start = parameters_to_vector(params).detach()
        return torchmin.minimize(
            lambda x: Loss.apply(x, params, closure), start, "l-bfgs", calls, options=options
        )

    return run


@torch.no_grad()
def assign(params: list[Tensor], x: Tensor) -> None:
    for param, part in zip(params, x.split([param.numel() for param in params]), strict=True):
        param.copy_(part.view_as(param))


def flat_gradient(params: list[Tensor]) -> Tensor:
    return torch.cat([param.grad.reshape(-1) for param in params if param.grad is not None])
