"""The rule that every ending keeps, and the formulas that both loops take from it.

A call can have side effects, as on BatchNorm's running statistics, and most models have directions
that the loss ignores. So:

1. A probe stays near. It moves no variable by more than a hundredth of the largest.
2. A slope that is only rounding is flat. It is not followed, and it does not spoil convergence.
3. The point goes further only for a gain that is clearly above rounding.

A fit's coefficients may be in any units, so there a probe may also go on downhill for as long as
its slope holds, and ``flat_variables.py`` may try its guesses. A network gets neither.
"""

import math

import torch
from torch import Tensor

from torch_lbfgs.objective.objective import Objective
from torch_lbfgs.search.long_moves import NEAR as NEAR

# A slope holds if it is so many times its change over the probe. One of rounding seldom does.
HOLDS = 10.0
# Over a short probe, a true gradient bends by far less than this share of itself.
_ROUGH = 1 / 30


def probe(objective: Objective, move: Tensor) -> tuple[Tensor, Tensor]:
    """Return the move s that was made and the change y in the gradient, until the next call."""
    point, trial = objective.point, objective.trial

    def free(vector: Tensor) -> Tensor:  # a variable that is pressed against a bound stays there
        return vector.masked_fill_(point.to_bound.logical_not(), 0) if objective.box else vector

    # A gradient that stays exactly 0 may be masked, and then the loss would change with no slope.
    move.masked_fill_(point.g.logical_or(trial.g).logical_not_(), 0)
    objective.propose(free(move), 1.0)
    objective.parameters.read(trial.x_views)
    return trial.x.sub_(point.x), free(trial.g.sub_(point.g))


def jitter(like: Tensor, generator: torch.Generator) -> Tensor:
    """Random signs, with sizes that vary so that like variables never cancel exactly."""
    draws = torch.empty(like.shape, dtype=like.dtype, device="cpu")
    draws.uniform_(-0.4, 0.4, generator=generator)
    return draws.add_(draws.sign(), alpha=0.6).to(like.device)


def smoothness(g: Tensor, y: Tensor, mirrored_y: Tensor) -> Tensor:
    """1 where the gradient is signal and -1 where it is rounding, by a probe and its mirror image.

    Signal changes in proportion to the move, so the two changes cancel. Rounding does not. The test
    needs no units, and the votes of several pairs may be added. Rounding changes wholly or not at
    all, so a slope that changes slightly outvotes the longer probes, which may bend it.
    """
    bend = (y + mirrored_y).abs_().div_(_ROUGH)
    change = y.abs() + mirrored_y.abs()
    votes = (g.abs() + change).sub_(bend).nan_to_num_(0, 0, 0).sign_()
    return votes.masked_fill_((change > 0) & (change < _ROUGH * g.abs()), HOLDS)


def is_flat(smooth: Tensor, g: Tensor, y: Tensor, slight_slope: Tensor | float) -> Tensor:
    """Which variables have only rounding for a slope. One at a kink is rough too, but steep."""
    return (smooth <= 0) & (g.abs() + y.abs() <= slight_slope)


def rebalanced(
    lengths: Tensor, x: Tensor, g: Tensor, y: Tensor, rise: Tensor | float, eps: float
) -> Tensor:
    """Return lengths that are closer to those over which each variable raises the loss by ``rise``.

    This is a step of Ruiz's equilibration, with the Hessian's rows sampled by a random probe
    (Bradley and Murray, "Matrix-free approximate equilibration", 2011).
    """
    root = math.sqrt(eps)
    ratios = y.abs().add_(g.abs(), alpha=root).mul_(lengths).reciprocal_().mul_(rise)
    return ratios.sqrt_().clamp_(max=1 / root).mul_(lengths).maximum(4 * eps * x.abs())


def lengthening(
    sy: Tensor, fall: Tensor, room: Tensor, rise: Tensor, *, eps: float, may_go_far: bool
) -> Tensor:
    """By how much to lengthen a probe, so that its curvature s'y comes to ``rise``.

    Args:
        fall: The fall in loss that the slope promised over the probe.
        room: How many times as long it could be, and still be near.
    """
    root, steadiness = math.sqrt(eps), (fall / sy).abs()
    wanted = (rise / (sy.abs() + root * fall.abs())).sqrt().clamp(max=1 / root)
    # Rounding can repeat by chance, so each reach is only as bold as those before have earned.
    earned = steadiness.minimum((1 / room).clamp(min=2 * HOLDS))
    allowed = earned.where((steadiness > HOLDS) & may_go_far, 1).maximum(room)
    factor = wanted.minimum(allowed).where(room < math.inf, 1)  # no direction is left
    return factor.where(sy.abs() < math.inf, root)


def newton_along(sy: Tensor, fall: Tensor, rise: Tensor, noise: Tensor) -> tuple[Tensor, Tensor]:
    """Return the multiple of a probe to move by, and the fall in loss that it promises.

    A curvature that is negative, or far below ``rise``, is trusted only a little past the probe.
    Where it is negative, the probe itself is worth taking however slight the slope, and where it
    is clearly so, no bound on the fall is known.
    """
    length = (fall / sy).abs().where(fall != 0, 0)
    gain = (length * fall.abs() + (-sy).clamp(min=0)) / 2
    length = length.where(sy > rise / HOLDS**2, length.clamp(max=HOLDS)) * fall.sign()
    length = length.where((sy >= 0) | (length.abs() > 1), 1)
    return length.where(gain > noise, 0), gain.where(sy > -rise / HOLDS**3, math.inf)


def is_too_narrow(sy: Tensor, sDs: Tensor, rise: Tensor, *, eps: float) -> Tensor:
    """Whether a probe lies in a true valley, so narrow that rounding hides any flatter one.

    Args:
        sDs: The curvature that the Hessian's diagonal alone would give.
    """
    return (sy > rise / HOLDS**2) & (sy < HOLDS**2 * eps * sDs)
