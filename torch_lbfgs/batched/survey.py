"""The survey of ``solver/survey.py``, a closure call at a time, for each problem that has stalled.

A problem's stage counts its probes. The first ones find a length for each variable. The rest run
conjugate directions on the Newton equations, for which L-BFGS with exact steps serves.
"""

import math

import torch
from torch import Tensor

from torch_lbfgs.batched import wolfe
from torch_lbfgs.batched.problems import CODE, Problems, dot, is_finite, max_norm, scale_for
from torch_lbfgs.solver.probes import CANCELLING, LEVEL, MARGIN
from torch_lbfgs.solver.result import Status
from torch_lbfgs.solver.survey import ATTEMPTS, BALANCING_PROBES, DIRECTIONS, jitter, slight_share

STALLED = -1  # the stage of a problem whose survey has yet to begin


class BatchSurvey:
    def __init__(self, like: Tensor, eps: float) -> None:
        n, self.eps, self.root = like.shape[1], eps, math.sqrt(eps)
        generator = torch.Generator().manual_seed(0)
        self._jitters = jitter(like.new_empty(BALANCING_PROBES, n), generator)
        self._last_stage = BALANCING_PROBES + min(n + 1, DIRECTIONS)
        self._tiny = torch.finfo(like.dtype).tiny

    def begin(self, p: Problems) -> None:
        """Start on the stalled problems. While balancing, ``scales`` holds the lengths."""
        stalled = (p.stage == STALLED) & (p.status == CODE[Status.RUNNING])
        factor = scale_for(p.loss / p.loss_scale, p.g / p.loss_scale) / p.loss_scale
        p.set(stalled, loss=p.loss * factor, g=p.g * factor, loss_scale=p.loss_scale * factor)
        p.set(stalled, diagonal=p.diagonal / factor)
        p.set(stalled, stage=1, count=0, scales=p.x.abs() * self.root, rounding=0.0, gain=0.0)
        p.set(stalled, residual=p.free(p.g), newton=0.0, trials=0, needs_direction=False)
        probes = self._jitters[(p.stage[:, 0] - 1).clamp(0, BALANCING_PROBES - 1)]
        p.set(self._balancing(p), direction=p.free(probes * p.scales), step=1.0)

    def aim(self, p: Problems, chosen: Tensor, direction: Tensor) -> None:
        """Probe along a conjugate direction, as far as the model expects to give ``rise``."""
        step = (self._rise(p) / -dot(p.residual, direction)).sqrt().nan_to_num_(0, 0)
        p.set(chosen, direction=direction, step=step, trials=0, needs_direction=False)

    def advance(self, p: Problems, chosen: Tensor, s: Tensor, y: Tensor) -> Tensor:
        """Take in each problem's probe. Return which have a pair for the history."""
        y, balancing = p.free(y), chosen & self._balancing(p)
        confirmed = balancing & (p.stage <= 2) & self._is_ordinary_minimum(p, s, y)
        p.set(confirmed, status=CODE[Status.PRECISION_LIMIT], at_minimum=True, stage=0)
        balancing &= ~confirmed
        measured = self._measure(p, chosen & (p.stage > BALANCING_PROBES), s, y)
        self._balance(p, balancing, y.abs())
        self._conclude(p, chosen & (p.stage > self._last_stage))
        return measured

    def _is_ordinary_minimum(self, p: Problems, s: Tensor, y: Tensor) -> Tensor:
        """As ``probes.excess_gain``. A probe or two then spare all the others."""
        g, loss = p.free(p.g), p.loss.abs()
        diagonal = y * (y / (sy := dot(s, y))) * y.shape[1]
        gain, xDx = dot(g, (g / diagonal).where(g != 0, 0)), dot(p.x, diagonal * p.x)
        saturated = (g != 0) & (p.x * diagonal * p.x < self._rise(p))
        return (
            (sy > 0)
            & ~saturated.any(1, keepdim=True)
            & (xDx < CANCELLING * loss)
            & (MARGIN * gain <= LEVEL * loss)
        )

    def _balance(self, p: Problems, chosen: Tensor, y: Tensor) -> None:
        lengths, g, near = p.scales, p.free(p.g).abs(), self._near(p)
        total = dot(y, lengths)
        p.set(chosen & (p.stage == 1) & is_finite(total), rounding=self.eps * total / 4)
        share = self._rise(p) / y.shape[1]
        ratios = (share / ((y + self.root * g) * lengths)).sqrt()
        ratios = ratios.where(p.stage < BALANCING_PROBES - 1, ratios.sqrt())  # noisy, so average
        new = lengths * ratios.clamp(max=1 / self.root)
        new = torch.maximum(new.where(y < g / 2, new.minimum(near)), 4 * self.eps * p.x.abs())
        new = new.where(is_finite(total), lengths * self.root)
        new = new.where(new > 0, self.root * near)
        p.set(chosen, scales=new, stage=p.stage + 1)
        scales = (new / max_norm(new)).square().clamp(min=self._tiny**0.75)
        done = chosen & (p.stage > BALANCING_PROBES)
        p.set(
            done,
            scales=scales,
            diagonal=scales * (max_norm(new) / share * max_norm(new)),
            needs_direction=True,
        )

    def _measure(self, p: Problems, chosen: Tensor, s: Tensor, y: Tensor) -> Tensor:
        sy, fall, size = dot(s, y), -dot(s, p.residual), max_norm(s)
        factor = (
            (self._rise(p) / (sy.abs() + self.root * fall.abs())).sqrt().clamp(max=1 / self.root)
        )
        factor = factor.where(
            sy < fall.abs() / 2, factor.minimum((self._near(p) / size).clamp(min=1))
        )
        factor = factor.where(size > 0, 1).where(is_finite(sy), self.root)
        fits = (factor > 0.1) & (factor < 10)
        again = chosen & ~fits & (p.trials + 1 < ATTEMPTS)
        p.set(again, step=p.step * factor, trials=p.trials + 1)

        convex = fits & (sy > (self.eps * fall.abs()).clamp(min=self._tiny))
        # Where no minimum lies this way, the probe itself is as much as can be promised.
        length = (fall / sy).where(convex, fall.sign())
        gain = (length * fall / 2).where(convex, fall.abs() + sy.abs() / 2).where(fits, math.inf)
        done = chosen & ~again
        p.set(done & is_finite(sy), newton=p.newton + length * s)
        p.set(done, gain=p.gain + gain, stage=(p.stage + 1).where(convex, self._last_stage + 1))
        p.set(done & convex, residual=p.residual + length * y, needs_direction=True)
        return done & convex

    def _conclude(self, p: Problems, chosen: Tensor) -> None:
        loss = p.loss.abs()
        negligible = slight_share(self.eps) * loss + 10 * p.rounding
        at_minimum = (p.gain <= negligible) | (loss <= 10 * p.rounding)
        futile = (
            p.surveyed_loss * p.loss_scale - p.loss <= negligible
        )  # the last Newton step failed
        status = torch.where(
            p.met_nan & ~at_minimum, CODE[Status.NOT_FINITE], CODE[Status.PRECISION_LIMIT]
        )
        p.set(chosen & (at_minimum | futile), status=status, at_minimum=at_minimum)
        # The others go on in the new scales, with the probes' pairs, from the Newton step. Floats
        # have no smallest step near 0, so a minimum there must be aimed at exactly.
        to_origin = (p.x + p.newton).abs() <= self.eps**0.25 * p.x.abs()
        wolfe.begin(p, chosen, p.newton.where(~to_origin, -p.x))
        p.set(chosen, stage=0, surveyed_loss=p.loss / p.loss_scale, idle=0, extent=max_norm(p.x))
        p.set(chosen, first_grad=p.grad_norm, best_grad=p.grad_norm)

    def _balancing(self, p: Problems) -> Tensor:
        return (p.stage > 0) & (p.stage <= BALANCING_PROBES)

    def _rise(self, p: Problems) -> Tensor:
        return torch.maximum(self.root * p.loss.abs(), p.rounding / self.root).clamp(min=self._tiny)

    def _near(self, p: Problems) -> Tensor:
        return self.eps**0.25 * max_norm(p.x).clamp(min=1)
