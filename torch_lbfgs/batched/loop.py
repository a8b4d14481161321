"""The loop for a batch: aim, call the closure once, and let each problem take in its trial."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from torch_lbfgs.batched import history, stopping, wolfe
from torch_lbfgs.batched.flat_variables import FlatVariableTrials
from torch_lbfgs.batched.newton_check import STALLED, BatchCheck
from torch_lbfgs.batched.objective import BatchObjective, Losses
from torch_lbfgs.batched.problems import (
    CODE,
    Problems,
    dot,
    is_finite,
    max_norm,
    put_rows_,
    scale_for,
)
from torch_lbfgs.batched.result import BatchedResult
from torch_lbfgs.closures.closure import Closure
from torch_lbfgs.curvature.lbfgs.bounded import OVERSHOOT
from torch_lbfgs.curvature.lbfgs.typical import typical_scales
from torch_lbfgs.objective.box import Box
from torch_lbfgs.objective.objective import NO_GRADIENT, relative_noise
from torch_lbfgs.search.initial_step import FIRST_SHARE, RETREAT, SearchOptions
from torch_lbfgs.solver.result import Status
from torch_lbfgs.solver.resumable import Resumable
from torch_lbfgs.solver.stopping import Limits
from torch_lbfgs.storage.stateful import keys

SCALINGS = {"scalar": history.scalar, "diagonal": history.diagonal}
_RUNNING = CODE[Status.RUNNING]
# A changed objective keeps its curvature unless its gradient is out of scale by more than this,
# where its squares could leave the dtype.
_RESCALED = 2.0**30


class BatchSolver(Resumable):
    saved = keys("problems")

    def __init__(self, objective: BatchObjective, size: int, scaling: str) -> None:
        self.objective, self.space = objective, objective.space
        self.problems = Problems(self.space, objective.size, size)
        self._scaling = SCALINGS[scaling]

    def reset(self) -> None:
        self.problems.loss_scale = torch.zeros_like(self.problems.loss_scale)

    def configure(self, decays: list[float], sign: float, options: SearchOptions) -> None:
        self.objective.decay.rates, self.objective.sign, self._lr = decays, sign, options.lr

    def start(self, closure: Closure, losses: Losses, box: Box | None, limits: Limits) -> None:
        """Take the parameters as they stand, where the closure has just been called."""
        objective, p = self.objective, self.problems
        if all(grad is None for grad in closure.gradient_lookup()(objective.parameters.params)):
            raise RuntimeError(NO_GRADIENT)
        x, loss, g = objective.start(closure, losses)
        p.lower, p.upper = (
            (self._as_rows(side) for side in (box.lower, box.upper)) if box else (None, None)
        )
        p.n_iter = torch.zeros_like(p.n_iter)
        same = (loss - p.loss / p.loss_scale).abs() <= relative_noise(objective.eps) * loss.abs()
        same &= (x == p.x).all(1, keepdim=True)
        scale = scale_for(loss, g)
        new = ~same & ~((scale / p.loss_scale).log2().abs() < math.log2(_RESCALED))
        p.set(new, loss_scale=scale)
        p.x, p.loss, p.g, last_grad = x, loss * p.loss_scale, g * p.loss_scale, p.grad_norm
        p.grad_norm = stopping.measure_gradient(p)
        self._guess_lengths(p, new)
        stopping.restart(p, ~(same & (p.grad_norm <= 4 * last_grad)))
        by_tolerance = p.status <= CODE[Status.CHANGE_TOLERANCE]  # this run's may be others
        p.set(by_tolerance, status=_RUNNING)
        stopping.apply_tolerances(p, by_tolerance, limits)
        p.set(~is_finite(loss + max_norm(g)), status=CODE[Status.NOT_FINITE], at_minimum=False)

    def run(
        self, limits: Limits, callback: Callable[[BatchedResult], bool] | None
    ) -> BatchedResult:
        objective, closure, stopped = self.objective, self.objective.closure, False
        everyone = p = self.problems
        check = BatchCheck(p.x, objective.eps)
        suspects = closure.suspects(objective.parameters.params, objective.used)
        trials = FlatVariableTrials(p.x, objective.eps, limits, objective.by_variable(suspects))
        self._count(p, p.at_minimum)
        try:
            while closure.calls < limits.max_eval and not stopped:
                running = (p.status == _RUNNING) & (p.n_iter < limits.max_iter)
                (active,) = running[:, 0].nonzero(as_tuple=True)
                if not len(active):
                    break
                indices = p.rows[active]
                if 2 * len(active) <= len(running):  # so that stragglers cost only their own rows
                    everyone.put(p)
                    p, running = p.take(active), running[active]
                self._advance(p, running, indices, check, trials, limits)
                if callback:
                    self._publish(p)
                    stopped = callback(self._result(limits, Status.RUNNING))
        finally:  # also when the closure raises, or on Ctrl-C
            self._publish(p)
        return self._result(limits, Status.CALLBACK if stopped else Status.MAX_EVAL)

    def _advance(
        self,
        p: Problems,
        running: Tensor,
        indices: Tensor,
        check: BatchCheck,
        trials: FlatVariableTrials,
        limits: Limits,
    ) -> None:
        searching, on_trial = running & (p.stage == 0), running & (p.stage < STALLED)
        checked = running & ~searching & ~on_trial
        any_checked, any_on_trial, most = self._counts
        if any_checked:
            check.begin(p)
        self._aim(p, running, min(most, p.S.shape[1]), check if any_checked else None)

        wanted = torch.addcmul(p.x, p.step, p.direction)
        inside, sound = p.projected(wanted), running & is_finite(max_norm(wanted))
        try:
            x, loss, g = self._evaluate(p, inside.where(sound, p.x), indices)
        except Exception:
            p.set(searching, step=RETREAT * p.step)  # or the next step would repeat this trial
            raise
        loss, g = (loss * p.loss_scale).where(sound, math.nan), g * p.loss_scale
        s, y = x - p.x, g - p.g

        eps, tangent, bent = self.objective.eps, p.direction, None
        if p.lower is not None:
            clipped = inside != wanted
            tangent, bent = tangent.masked_fill(clipped, 0), clipped.any(1, keepdim=True)
        noise, promise, size = relative_noise(eps) * p.loss.abs(), -p.step * p.slope, max_norm(s)
        moved, failed = wolfe.advance(p, searching, loss - p.loss, dot(g, tangent), noise, bent)
        # A bracket may narrow until no number of the dtype lies within it.
        failed |= searching & ~moved & (size == 0) & is_finite(p.high[:, :1])
        # H0 acts on the free variables, so it must not be fitted to the y of the held ones.
        sy, free_y = dot(s, y), y if p.lower is None else y * s.sign().abs_()
        # The y of a move that is lost in rounding says nothing of the curvature.
        learns = moved & ((size > 10 * eps * p.extent) | (promise > noise))
        learns &= history.is_convex(sy, dot(free_y, free_y), promise)
        H0 = self._scaling(p, s, free_y, sy)
        p.set(learns & is_finite(max_norm(H0)), diagonal=H0)
        if any_checked:
            learns |= check.advance(p, checked, s, y)
        history.push(p, learns, s, y, sy)

        if any_on_trial:
            moved |= (left := trials.advance(p, on_trial, loss - p.loss, g))
        fall, p.n_iter = p.loss - loss, p.n_iter + moved
        p.set(moved, x=x, loss=loss, g=g, needs_direction=True)
        stopping.check(p, moved, size, fall, limits, eps)
        p.set(failed, stage=STALLED)
        if any_on_trial:
            self._guess_lengths(p, left)
            stopping.restart(p, left)
        ended = running & ~on_trial & (p.status > _RUNNING) & (p.status < CODE[Status.NOT_FINITE])
        if self._count(p, ended):
            trials.begin(p, ended)
            self._count(p, ended)

    def _count(self, p: Problems, chosen: Tensor) -> int:
        """Return how many are chosen. The same wait tells what work the next call will need."""
        stage = p.stage * (p.status == _RUNNING)
        flags = [chosen, (stage > 0) | (stage == STALLED), stage < STALLED]
        found, *self._counts = torch.stack([*map(torch.sum, flags), p.count.max()]).tolist()
        return found

    def _aim(self, p: Problems, running: Tensor, depth: int, check: BatchCheck | None) -> None:
        """Give a new direction to each problem that needs one."""
        chosen, searching = running & p.needs_direction, p.stage == 0
        g = p.g.where(searching, p.residual) if check else p.g
        if p.lower is None:
            direction = history.direction(p, g, None, depth)
        else:  # as in ``BoundedTwoLoop``, a variable that H0 would take to its bound goes there
            to_bound = p.to_bound()
            held = to_bound.abs() <= p.g.abs().mul_(p.diagonal * searching if check else p.diagonal)
            direction = history.direction(p, g, (~held).to(g.dtype), depth)
            direction = to_bound.mul_(OVERSHOOT).where(held, direction)
        wolfe.begin(p, chosen & searching, direction)
        if check:
            check.aim(p, chosen & ~searching, direction)

    def _evaluate(self, p: Problems, x: Tensor, indices: Tensor) -> tuple[Tensor, ...]:
        if p is self.problems:
            return self.objective.evaluate(x, indices)
        found = self.objective.evaluate(put_rows_(self.problems.x.clone(), p.rows, x), indices)
        return tuple(each.index_select(0, p.rows) for each in found)

    def _guess_lengths(self, p: Problems, chosen: Tensor) -> None:
        """Set H0 so that the first trial is that of ``InitialStep.first_trial``."""
        eps = self.objective.eps
        weights, g, extent = (
            self.objective.by_variable(self.space.metric.weights) * typical_scales(p.x, p.g),
            p.free(p.g),
            max_norm(p.x),
        )
        size = extent.where(extent > 0, 1)
        gg, whole, root = dot(g * weights, g), size / max_norm(g * weights), math.sqrt(eps)
        polyak = (p.loss.abs() / gg).where(p.loss != 0, math.inf).maximum(root * whole)
        step = ((root * size).clamp(min=1) / gg.sqrt()).minimum(polyak).minimum(FIRST_SHARE * whole)
        diagonal = weights * (self._lr * step).nan_to_num_(1, 1)
        p.set(
            chosen,
            scales=weights,
            diagonal=diagonal,
            count=0,
            extent=extent,
            first_grad=p.grad_norm,
        )

    def _as_rows(self, side: Tensor) -> Tensor:
        return (
            self.objective.as_rows(self.space.views(side))
            if side.ndim
            else side.expand(self.objective.size, 1)
        )

    def _publish(self, part: Problems) -> None:
        """Put each problem's accepted point, and its gradient, into the parameters."""
        p = self.problems
        p.put(part)
        self.objective.write(p.x, p.g / p.loss_scale)

    def _result(self, limits: Limits, otherwise: Status) -> BatchedResult:
        p = self.problems
        spent = torch.where(p.n_iter >= limits.max_iter, CODE[Status.MAX_ITER], CODE[otherwise])
        status = p.status.where(p.status != _RUNNING, spent)
        columns = (
            self.objective.sign * p.loss / p.loss_scale,
            p.grad_norm,
            p.n_iter,
            stopping.is_converged(p, limits),
            status,
        )
        loss, grad_norm, n_iter, converged, status = (each[:, 0].clone() for each in columns)
        return BatchedResult(
            loss, grad_norm, n_iter, converged, self.objective.closure.calls, status
        )
