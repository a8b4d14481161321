"""When each problem stops. The tests are those of ``solver/stopping.py``."""

import math

import torch
from torch import Tensor

from torch_lbfgs.batched.newton_check import STALLED
from torch_lbfgs.batched.problems import CODE, Problems, dot, max_norm
from torch_lbfgs.solver.probes import FLAT, LAST_PLACES, LEVEL, MARGIN
from torch_lbfgs.solver.result import Status
from torch_lbfgs.solver.stopping import CLEARLY_LOWER, PATIENCE, Limits


def measure_gradient(p: Problems) -> Tensor:
    return max_norm(p.free(p.g)) / p.loss_scale


def is_converged(p: Problems, limits: Limits) -> Tensor:
    met = (p.status > CODE[Status.RUNNING]) & (p.status <= CODE[Status.CHANGE_TOLERANCE])
    return met if limits.grad_goal else met | p.at_minimum & (p.status != CODE[Status.RUNNING])


def restart(p: Problems, chosen: Tensor) -> None:
    """Measure progress from the present point, where the objective is new."""
    p.set(chosen, best_loss=p.loss / p.loss_scale, best_grad=p.grad_norm, idle=0, change=math.inf)
    p.set(chosen, status=CODE[Status.RUNNING], at_minimum=False, met_nan=False, stage=0)
    p.set(chosen, checked_loss=math.inf, needs_direction=True)


def apply_tolerances(p: Problems, chosen: Tensor, limits: Limits) -> None:
    if limits.tolerance_change is not None:
        p.set(chosen & (p.change < limits.tolerance_change), status=CODE[Status.CHANGE_TOLERANCE])
    p.set(chosen & (p.grad_norm <= limits.grad_goal), status=CODE[Status.GRADIENT_TOLERANCE])


def check(
    p: Problems, moved: Tensor, size: Tensor, fall: Tensor, limits: Limits, eps: float
) -> None:
    """Test the problems that have just moved so far, and lowered their loss by so much."""
    loss, grad = p.loss / p.loss_scale, measure_gradient(p)
    flatter, lower = moved & (grad < CLEARLY_LOWER * p.best_grad), moved & (loss < p.best_loss)
    p.idle = (p.idle + moved).masked_fill_(flatter | lower, 0)
    p.set(flatter, best_grad=grad)
    p.set(lower, best_loss=loss)
    change = torch.minimum(fall.abs() / p.loss_scale, size)
    p.set(moved, grad_norm=grad, extent=p.extent.maximum(size), change=change)
    apply_tolerances(p, moved, limits)
    settled = size <= eps * p.extent
    vanished = (size <= eps**2 * p.extent) | (grad <= (not limits.grad_goal) * eps * p.first_grad)
    stalled = (p.idle >= PATIENCE) | settled & (vanished | (p.idle >= 2))
    if not limits.grad_goal:
        stalled |= _seems_converged(p, fall, eps)
    p.set(moved & stalled, stage=STALLED)


def _seems_converged(p: Problems, fall: Tensor, eps: float) -> Tensor:
    """As ``probes.seems_converged``, with H0 for the curvature."""
    move = (g := p.free(p.g)) * p.diagonal
    is_near = (p.grad_norm <= FLAT) | (max_norm(move) <= LAST_PLACES * eps * p.extent)
    # Ten times stricter than the probe that follows, whose estimate is rough.
    return is_near & (fall.maximum(10 * MARGIN * dot(move, g)) <= LEVEL * p.loss.abs())
