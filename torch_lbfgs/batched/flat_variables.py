"""The trials of ``solver/flat_variables.py``, for each problem that is about to end."""

import math

import torch
from torch import Tensor

from torch_lbfgs.batched import stopping
from torch_lbfgs.batched.problems import CODE, Problems, is_finite, max_norm, put_rows_
from torch_lbfgs.solver import flat_variables
from torch_lbfgs.solver.near import jitter
from torch_lbfgs.solver.result import Status
from torch_lbfgs.solver.stopping import Limits

OFF_BOUNDS, OFF_PLATEAU, ZERO_SLOPES = -2, -3, -4  # stages, in the order that they are tried


class FlatVariableTrials:
    """A problem's ``trials`` counts those of its present stage."""

    def __init__(self, like: Tensor, eps: float, limits: Limits, suspects: Tensor) -> None:
        self._eps, self._limits = eps, limits
        self._jitters = jitter(like[0], torch.Generator().manual_seed(0)) * suspects
        # Each list ends with a trial that does not move, and so ends its stage.
        self._steps = like.new_tensor([*flat_variables.OFF_BOUNDS_STEPS, 0])
        self._factors = like.new_tensor([*flat_variables.PLATEAU_FACTORS, 1])

    def begin(self, p: Problems, chosen: Tensor) -> None:
        """Keep those running that have such variables. Few do, so only their rows are read."""
        (rows,) = (chosen & (p.loss != 0))[:, 0].nonzero(as_tuple=True)
        if not len(rows):
            return
        few = p.take(rows, "x", "g", "loss", "diagonal", "lower", "upper")
        doubts = max_norm(torch.cat(self._moves(few, rows[:, None] * 0), 1))
        if (chosen := put_rows_(torch.zeros_like(chosen), rows, doubts > 0)).any():
            p.set(chosen, status=CODE[Status.RUNNING], needs_direction=False)
            p.set(chosen, stage=OFF_BOUNDS, trials=0, step=1.0)
            self._aim(p, chosen)

    def advance(self, p: Problems, chosen: Tensor, change: Tensor, g: Tensor) -> Tensor:
        """Take in each problem's trial, with its gradient. Return which have found a way on."""
        probing, leaving = chosen & (p.stage == ZERO_SLOPES), chosen & (p.stage > ZERO_SLOPES)
        is_clear = (change.abs() > self._slight(p)) & is_finite(change + max_norm(g))
        # Variables that have a slope now were simply at their best. The others get another trial.
        rest = p.direction.masked_fill(g != 0, 0)
        is_cut = is_clear & (rest == p.direction).all(1, keepdim=True)
        p.set(probing, direction=rest)
        self._end(p, probing & (is_cut | ~is_clear | (max_norm(rest) == 0)), ~is_cut)

        # A move that gains is tried again without the variables that played no part in it.
        gains, felt = leaving & is_clear & (change < 0), p.direction.masked_fill(g == 0, 0)
        left = gains & (felt == p.direction).all(1, keepdim=True)
        p.set(gains, direction=felt)
        p.set(leaving & ~gains & is_clear, direction=rest)
        # On a plateau the slope steepens on the way down. One of rounding does not for long.
        eases = (p.stage == OFF_PLATEAU) & (p.g != 0) & ~(g / p.g >= 1)
        p.set(leaving & ~gains, direction=p.direction.masked_fill(eases, 0))
        is_over = (p.stage == OFF_BOUNDS) & (change.abs() <= self._slight(p))
        p.set(leaving & ~gains, trials=(p.trials + 1) * ~is_over, stage=p.stage - is_over.long())
        self._aim(p, leaving & ~gains)
        return left

    def _aim(self, p: Problems, chosen: Tensor) -> None:
        """Set the next trial, passing over the stages that have none."""
        for place, stage in enumerate([OFF_BOUNDS, OFF_PLATEAU, ZERO_SLOPES]):
            move, here = self._moves(p, p.trials)[place], chosen & (p.stage == stage)
            if stage == OFF_PLATEAU:  # only those that the last trial kept
                move = move.masked_fill((p.trials > 0) & (p.direction == 0), 0)
            p.set(here, direction=move)
            p.set(here & (max_norm(move) == 0), stage=stage - 1, trials=0)
        self._end(p, chosen & (p.stage < ZERO_SLOPES), chosen)

    def _moves(self, p: Problems, trials: Tensor) -> list[Tensor]:
        inward = outward = torch.zeros_like(p.x)
        if p.lower is not None and p.upper is not None:
            step = self._steps[trials.clamp(max=len(self._steps) - 1)]
            inward = step * flat_variables.off_bounds(p.x, p.g, p.lower, p.upper, self._slight(p))
        if not self._limits.grad_goal:
            is_weak = p.x * (p.x / p.diagonal) < self._slight(p)
            saturated = (p.g == 0) | is_weak & (p.free(p.g) != 0)
            factor = self._factors[trials.clamp(max=len(self._factors) - 1)]
            outward = flat_variables.off_plateau(p.x, p.g, saturated, factor)
        aside = flat_variables.along_zero_slopes(p.x, p.g, self._jitters, self._eps)
        return [inward, outward, p.projected(p.x + aside) - p.x]

    def _end(self, p: Problems, chosen: Tensor, is_sound: Tensor) -> None:
        p.set(chosen, status=CODE[Status.PRECISION_LIMIT], at_minimum=p.at_minimum & is_sound)
        p.set(chosen, stage=0, needs_direction=True)
        stopping.apply_tolerances(p, chosen & is_sound, self._limits)

    def _slight(self, p: Problems) -> Tensor:
        return math.sqrt(self._eps) * p.loss.abs()
