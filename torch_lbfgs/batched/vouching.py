"""The trials of ``solver/unfelt.py``, for each problem that has just been found converged."""

import torch
from torch import Tensor

from torch_lbfgs.batched import stopping
from torch_lbfgs.batched.problems import CODE, Problems, is_finite, max_norm
from torch_lbfgs.solver import unfelt
from torch_lbfgs.solver.result import Status
from torch_lbfgs.solver.stopping import Limits
from torch_lbfgs.solver.survey import jitter, slight_share

OFF_BOUNDS, ZERO_SLOPES = -2, -3  # stages, in the order that they are tried


class Vouching:
    def __init__(self, like: Tensor, eps: float, limits: Limits) -> None:
        self._eps, self._limits = eps, limits
        self._jitters = jitter(like[0], torch.Generator().manual_seed(0))
        self._steps = like.new_tensor([*unfelt.OFF_BOUNDS_STEPS, 0])

    def begin(self, p: Problems, chosen: Tensor) -> None:
        """Keep those running that have such variables. Few do, so only their rows are read."""
        (rows,) = chosen[:, 0].nonzero(as_tuple=True)
        x, g = p.x[rows], p.g[rows]
        doubted = (g == 0).any(1, keepdim=True)
        if p.lower is not None and p.upper is not None:
            move = unfelt.off_bounds(x, g, p.lower[rows], p.upper[rows], self._slight(p)[rows])
            doubted |= max_norm(move) > 0
        if not (doubted := doubted & (p.loss[rows] != 0)).any():
            return
        chosen = chosen.index_copy(0, rows, doubted)
        p.set(chosen, status=CODE[Status.RUNNING], at_minimum=False, needs_direction=False)
        p.set(chosen, stage=OFF_BOUNDS, trials=0, step=self._steps[0], direction=0.0)
        if p.lower is not None:
            p.direction = p.direction.index_copy(0, rows, move.where(doubted, p.direction[rows]))
        self._move_on(p, chosen & (max_norm(p.direction) == 0))

    def advance(self, p: Problems, chosen: Tensor, change: Tensor, g: Tensor) -> Tensor:
        """Take in each problem's trial, with its gradient. Return which have found a way on."""
        leaving, probing = chosen & (p.stage == OFF_BOUNDS), chosen & (p.stage == ZERO_SLOPES)
        is_clear = (change.abs() > self._slight(p)) & is_finite(change + max_norm(g))
        left = leaving & is_clear & (change < 0)
        # Variables that have a slope now were simply at their best. The others get another trial.
        rest = p.direction.masked_fill(g != 0, 0)
        is_cut = is_clear & (rest == p.direction).all(1, keepdim=True)
        p.set(probing, direction=rest)
        self._end(p, probing & (is_cut | ~is_clear | (max_norm(rest) == 0)), ~is_cut)
        p.set(leaving, trials=p.trials + 1)
        p.set(leaving, step=self._steps[p.trials.clamp(max=len(self._steps) - 1)])
        self._move_on(p, leaving & ~left & (p.step == 0))
        return left

    def _move_on(self, p: Problems, chosen: Tensor) -> None:
        move = unfelt.along_zero_slopes(p.x, p.g, self._jitters, self._eps)
        move = p.projected(p.x + move) - p.x
        p.set(chosen, stage=ZERO_SLOPES, direction=move, step=1.0)
        self._end(p, chosen & (max_norm(move) == 0), chosen)

    def _end(self, p: Problems, chosen: Tensor, converged: Tensor) -> None:
        p.set(chosen, status=CODE[Status.PRECISION_LIMIT], at_minimum=converged)
        p.set(chosen, stage=0, needs_direction=True)
        stopping.apply_tolerances(p, chosen & converged, self._limits)

    def _slight(self, p: Problems) -> Tensor:
        return slight_share(self._eps) * p.loss.abs()
