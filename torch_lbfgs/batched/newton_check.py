"""``solver/newton_check.py``, a closure call at a time, for each problem that has stalled.

A problem's stage counts its probes. The first ones find a length for each variable. The rest run
conjugate directions on the Newton equations, for which L-BFGS with exact steps serves.
"""

import math

import torch
from torch import Tensor

from torch_lbfgs.batched import wolfe
from torch_lbfgs.batched.problems import CODE, Problems, dot, is_finite, max_norm, scale_for
from torch_lbfgs.solver import near
from torch_lbfgs.solver.newton_check import ATTEMPTS, BALANCING_PROBES, DIRECTIONS, slight_share
from torch_lbfgs.solver.probes import CANCELLING, LEVEL, MARGIN
from torch_lbfgs.solver.result import Status

STALLED = -1  # the stage of a problem whose check has yet to begin
# An ordinary minimum shows itself within so many probes. Later ones may pass by chance.
_CONFIRMING_PROBES = 3


class BatchCheck:
    def __init__(self, like: Tensor, eps: float) -> None:
        n, self.eps, self.root = like.shape[1], eps, math.sqrt(eps)
        generator = torch.Generator().manual_seed(0)
        draws = near.jitter(like.new_empty(BALANCING_PROBES, n), generator)
        self._jitters = torch.stack([draws, -draws], 1).flatten(0, 1)
        self._last_stage = BALANCING_PROBES + min(n + 1, DIRECTIONS)
        self._tiny = torch.finfo(like.dtype).tiny

    def begin(self, p: Problems) -> None:
        """Start on the stalled problems, and aim those that are balancing.

        While balancing, ``scales`` holds the lengths, ``newton`` the votes on smoothness, and
        ``residual`` the gradient at the probe that is to be mirrored.
        """
        stalled = (p.stage == STALLED) & (p.status == CODE[Status.RUNNING])
        factor = scale_for(p.loss / p.loss_scale, p.g / p.loss_scale) / p.loss_scale
        p.set(stalled, loss=p.loss * factor, g=p.g * factor, loss_scale=p.loss_scale * factor)
        p.set(stalled, diagonal=p.diagonal / factor)
        p.set(stalled, stage=1, count=0, scales=p.x.abs() * self.root, rounding=0.0, gain=0.0)
        p.set(stalled, residual=p.free(p.g), newton=0.0, trials=0, needs_direction=False)
        probes = self._jitters[(p.stage[:, 0] - 1).clamp(0, BALANCING_PROBES - 1)]
        lengths = p.scales.minimum(near.NEAR * self._size(p))
        p.set(self._balancing(p), direction=p.free(probes * lengths), step=1.0)

    def aim(self, p: Problems, chosen: Tensor, direction: Tensor) -> None:
        """Probe along a conjugate direction, as far as the model expects to give ``rise``."""
        step = (self._rise(p) / -dot(p.residual, direction)).sqrt().nan_to_num_(0, 0)
        step = step.minimum(near.NEAR * self._size(p) / max_norm(direction))
        p.set(chosen, direction=direction, step=step, trials=0, needs_direction=False)

    def advance(self, p: Problems, chosen: Tensor, s: Tensor, y: Tensor) -> Tensor:
        """Take in each problem's probe. Return which have a pair for the history."""
        g, y, balancing = p.free(p.g), p.free(y), chosen & self._balancing(p)
        mirrors = balancing & (p.stage % 2 == 0)
        votes = p.newton + near.smoothness(g, p.residual - g, y)
        p.set(balancing, residual=g + y, newton=votes.where(mirrors, p.newton))
        flat = (p.stage > 1) & near.is_flat(p.newton, g, y, self._rise(p) / self._size(p))
        ordinary = self._is_ordinary_minimum(p, s, y, g.masked_fill(flat, 0))
        confirmed = balancing & (p.stage <= _CONFIRMING_PROBES) & ordinary
        p.set(confirmed, status=CODE[Status.PRECISION_LIMIT], at_minimum=True, stage=0)
        measured = self._measure(p, chosen & (p.stage > BALANCING_PROBES), s, y)
        self._balance(p, balancing & ~confirmed, y, flat)
        self._conclude(p, chosen & (p.stage > self._last_stage))
        return measured

    def _is_ordinary_minimum(self, p: Problems, s: Tensor, y: Tensor, g: Tensor) -> Tensor:
        """As ``probes.excess_gain``. A few probes then spare all the others."""
        loss, diagonal = p.loss.abs(), y * (y / (sy := dot(s, y))) * y.shape[1]
        gain, xDx = dot(g, (g / diagonal).where(g != 0, 0)), dot(p.x, diagonal * p.x)
        saturated = (g != 0) & (p.x * diagonal * p.x < self._rise(p))
        return (
            (sy > 0)
            & ~saturated.any(1, keepdim=True)
            & (xDx < CANCELLING * loss)
            & (MARGIN * gain <= LEVEL * loss)
        )

    def _balance(self, p: Problems, chosen: Tensor, y: Tensor, flat: Tensor) -> None:
        g, total, n = p.free(p.g), dot(y.abs(), p.direction.abs()), y.shape[1]
        p.set(chosen & (p.stage == 1) & is_finite(total), rounding=self.eps * total / 3)
        share, usual = self._rise(p) / n, self._size(p) * math.sqrt(self.root / n)
        lengths = p.scales.where(p.scales > 0, self.root * usual)
        new = near.rebalanced(lengths, p.x, g, y, share, self.eps)
        new = new.minimum(usual).where(flat, new).where(is_finite(total), lengths * self.root)
        done = chosen & (p.stage == BALANCING_PROBES)
        p.set(done | chosen & (p.stage % 2 == 0), scales=new)
        p.set(chosen, stage=p.stage + 1)
        scales = (new / max_norm(new)).square().clamp(min=self._tiny**0.75)
        diagonal = (scales * (max_norm(new) / share * max_norm(new))).masked_fill_(flat, 0)
        p.set(done, scales=scales, diagonal=diagonal, residual=g, newton=0.0, needs_direction=True)

    def _measure(self, p: Problems, chosen: Tensor, s: Tensor, y: Tensor) -> Tensor:
        sy, fall, rise = dot(s, y), -dot(s, p.residual), self._rise(p)
        room = near.NEAR * self._size(p) / max_norm(s)
        factor = near.lengthening(sy, fall, room, rise, eps=self.eps, may_go_far=True)
        fits = (factor > 1 / near.HOLDS) & (factor < near.HOLDS)
        again = chosen & ~fits & (p.trials + 1 < ATTEMPTS)
        p.set(again, step=p.step * factor, trials=p.trials + 1)

        convex, done = fits & (sy > (self.eps * fall.abs()).clamp(min=self._tiny)), chosen & ~again
        length, gain = near.newton_along(sy, fall, rise, self.eps * p.loss.abs())
        p.set(done & is_finite(sy), newton=p.newton + length * s)
        sDs = dot(s, (s / p.diagonal).where(s != 0, 0))
        is_last = p.stage >= BALANCING_PROBES + min(s.shape[1], DIRECTIONS)
        hides_more = near.is_too_narrow(sy, sDs, rise, eps=self.eps) & ~is_last
        p.set(done, gain=p.gain + gain.where(fits & ~hides_more, math.inf))
        p.set(done, stage=(p.stage + 1).where(convex, self._last_stage + 1))
        p.set(done & convex, residual=p.residual + fall / sy * y, needs_direction=True)
        return done & convex

    def _conclude(self, p: Problems, chosen: Tensor) -> None:
        loss = p.loss.abs()
        negligible = slight_share(self.eps) * loss + 10 * p.rounding
        at_minimum = (p.gain <= negligible) | (loss <= 10 * p.rounding)
        futile = p.checked_loss * p.loss_scale - p.loss <= negligible  # the last Newton step failed
        status = torch.where(
            p.met_nan & ~at_minimum, CODE[Status.NOT_FINITE], CODE[Status.PRECISION_LIMIT]
        )
        p.set(chosen & (at_minimum | futile), status=status, at_minimum=at_minimum)
        # The others go on in the new scales, with the probes' pairs, from the Newton step. Floats
        # have no smallest step near 0, so a minimum there must be aimed at exactly.
        to_origin = (p.x + p.newton).abs() <= self.eps**0.25 * p.x.abs()
        wolfe.begin(p, chosen, p.newton.where(~to_origin, -p.x))
        p.set(chosen, stage=0, checked_loss=p.loss / p.loss_scale, idle=0, extent=max_norm(p.x))
        p.set(chosen, first_grad=p.grad_norm, best_grad=p.grad_norm)
        # The flat variables were left out of the Newton check alone.
        p.set(chosen, diagonal=p.scales * max_norm(p.diagonal / p.scales))

    def _balancing(self, p: Problems) -> Tensor:
        return (p.stage > 0) & (p.stage <= BALANCING_PROBES)

    def _rise(self, p: Problems) -> Tensor:
        return torch.maximum(self.root * p.loss.abs(), p.rounding / self.root).clamp(min=self._tiny)

    def _size(self, p: Problems) -> Tensor:
        size = max_norm(p.x).maximum(p.extent)
        return size.where(size > 0, 1)
