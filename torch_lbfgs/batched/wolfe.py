"""A strong Wolfe search for each problem: lengthen until a minimum is bracketed, then narrow in.

Reference: J. Nocedal and S. J. Wright, Numerical Optimization, algorithms 3.5 and 3.6.
"""

import math

import torch
from torch import Tensor
from torch.nn.functional import pad

from torch_lbfgs.batched.problems import Problems, dot, is_finite
from torch_lbfgs.search.line import MAX_TRIALS

# Nocedal and Wright's constants of the Wolfe conditions, for quasi-Newton methods.
_C1, _C2 = 1e-4, 0.9
# Until a minimum is bracketed, each trial is between these multiples of the one before.
_MIN_GROWTH, _MAX_GROWTH = 2.1, 30.0
# In a bracket, a trial keeps these fractions of it from the low end and the high end.
_NEAREST, _FARTHEST = 0.01, 0.7


def begin(p: Problems, chosen: Tensor, direction: Tensor) -> None:
    slope = dot(p.g, direction)
    p.set(chosen, direction=direction, slope=slope, step=1.0, low=pad(slope, (2, 0)))
    p.set(chosen, high=math.inf, trials=0, needs_direction=False)


def advance(
    p: Problems, chosen: Tensor, change: Tensor, slope: Tensor, noise: Tensor, bent: Tensor | None
) -> tuple[Tensor, Tensor]:
    """Take in each problem's trial. Return which accept it, and which have failed.

    Args:
        bent: Which trials the bounds have projected. Their paths have kinks, where no slope is 0.
    """
    step, finite = p.step, is_finite(change + slope)
    # As in the single search, the trapezoid rule stands in for a change that rounding hides.
    change = change.where(change.abs() > noise, step * (p.slope + slope) / 2)
    decreases = finite & (change <= _C1 * step * p.slope) & (p.slope < 0)
    steepness = slope.abs() if bent is None else slope.abs().where(~bent, -slope)
    returning = p.trials >= MAX_TRIALS
    accepted = chosen & decreases & ((steepness <= -_C2 * p.slope) | returning)

    new, old = torch.cat([step, change, slope], 1), p.low
    lower = decreases & (change < old[:, 1:2])
    turned = lower & ((slope > 0) != (old[:, 2:] > 0))
    low, high = new.where(lower, old), old.where(turned, p.high.where(lower, new))
    bracketed = high[:, :1] < math.inf
    start, width = low[:, :1], high[:, :1] - low[:, :1]
    # One cubic serves both cases: within the bracket, or on from the last two trials.
    first, second = low.where(bracketed, old), high.where(bracketed, new)
    fraction = _cubic_minimum(first, second)
    retreat = torch.full_like(start, 0.5).masked_fill_((start == 0) & ~finite, 0.1)
    inside = start + width * fraction.where(is_finite(fraction), retreat).clamp(_NEAREST, _FARTHEST)
    beyond = fraction.where(fraction > 1, _MAX_GROWTH).clamp(_MIN_GROWTH, _MAX_GROWTH)
    following = inside.where(bracketed, old[:, :1] + beyond * (step - old[:, :1]))

    # Once the loss cannot resolve the bracket, only a slope that changes sign can guide us.
    guided = (high[:, 2:] > 0) != (low[:, 2:] > 0)
    stuck = (width.mul(low[:, 2:]).abs() <= noise) & ~guided | (p.trials + 1 >= MAX_TRIALS)
    failed = chosen & ~accepted & (returning | stuck & (start == 0) | ~(p.slope < 0))
    # A search that is stuck after some progress goes back to its best trial.
    trials = (p.trials + 1).masked_fill_(stuck, MAX_TRIALS)
    p.set(chosen, low=low, high=high, step=start.where(stuck, following), trials=trials)
    p.set(chosen, met_nan=~finite)
    return accepted, failed


def _cubic_minimum(a: Tensor, b: Tensor) -> Tensor:
    """Where the cubic through two trials is least, with a at 0 and b at 1. NaN if nowhere."""
    width = b[:, :1] - a[:, :1]
    left, right, chord = a[:, 2:] * width, b[:, 2:] * width, b[:, 1:2] - a[:, 1:2]
    size = left.abs() + right.abs() + chord.abs()  # so that squares stay in range
    left, right, chord = left / size, right / size, chord / size
    bend = left + right - 3 * chord
    root = (bend * bend - left * right).sqrt()
    return (root + bend - left) / (2 * root + right - left)
