"""Measurements of the loss that take a few calls each. ``newton_check.py`` has the thorough one."""

import math
from collections.abc import Iterator
from enum import Enum, auto
from itertools import pairwise

import torch
from torch import Tensor

from torch_lbfgs.objective.objective import Objective
from torch_lbfgs.objective.point import Pair
from torch_lbfgs.search.base import Failure
from torch_lbfgs.solver.near import NEAR, is_flat, jitter, probe, smoothness

# The fewest repeats that tell a drift from noise, and that are unlikely to agree by chance.
_SAMPLES, _MIRRORED_PAIRS = 3, 2
# Noise seldom bends by less than this share of its size, or is smooth or monotone for so long.
_STEADY, _MOST_REPEATS = 0.1, 8
_MOST_SCATTER = 0.01  # so that no search takes a doubled loss for rounding
# A run is level once a step gains less than rounding, or than this share of the loss. An estimate
# of what is left must be so many times smaller still, since it sees nothing of ill conditioning.
LEVEL, MARGIN = 5e-11, 1000
# Beneath a large constant in the loss, x may still have far to go. So the gradient must also meet
# torch's default tolerance, or the next step must change only so many units in the last place.
FLAT, LAST_PLACES = 1e-7, 3000
CANCELLING = 1e8  # x'Dx so far above the loss suggests worse conditioning than that margin allows


class Repeat(Enum):
    SAME = auto()
    JITTERS = auto()  # in its last digits, as sums on a GPU do
    DRIFTS = auto()  # smoothly, by state that each call updates, as in spectral normalisation
    RANDOM = auto()


def repeat(objective: Objective, failure: Failure, known_to_drift: bool) -> Repeat:
    """Call the closure at the point again. A new loss that is not random replaces the old."""
    shortest = min(failure.trials, default=None)
    if shortest is None or abs(shortest.change) <= objective.resolution:
        return Repeat.SAME
    levels = [objective.reevaluate(recovers=False)]  # an error that persists reaches the user
    if not objective.resolution < abs(levels[0]) < math.inf:
        return Repeat.SAME
    found, loss = Repeat.JITTERS, abs(objective.point.loss)
    is_clear = abs(levels[0]) > max(objective.clear_change, math.sqrt(objective.eps) * loss / 10)
    if is_clear and not known_to_drift and objective.calls_left > _SAMPLES:
        levels += [objective.reevaluate() for _ in range(_SAMPLES)]
        while objective.calls_left and len(levels) < _MOST_REPEATS:
            levels.append(objective.reevaluate())
            changes = [b - a for a, b in pairwise(levels[1:])]
            bends = sum(abs(b - a) for a, b in pairwise(changes)) - objective.clear_change
            size, is_one_way = max(map(abs, levels)), max(changes) < 0 or min(changes) > 0
            if not (size < math.inf and (bends <= size / 2 or is_one_way)):
                return Repeat.RANDOM
            if bends <= _STEADY * size:
                break
        found = Repeat.DRIFTS
    objective.adopt()
    return found


def measure_rounding(objective: Objective) -> None:
    """Set ``objective.scatter`` to how far the loss moves when x does in its last digit."""
    if objective.calls_left <= _SAMPLES or not (loss := abs(objective.point.loss)):
        return
    x, eps, draws = objective.point.x, objective.parameters.coarsest_eps, torch.Generator()
    changes = [objective.propose(jitter(x, draws).mul_(x), eps)[0] for _ in range(_SAMPLES)]
    if all(map(math.isfinite, changes)):
        objective.scatter = min(max(map(abs, changes)) / loss, _MOST_SCATTER)


def is_flat_all_round(objective: Objective) -> bool:
    """Whether the loss stays tiny when x grows by 1%. On the floor of a valley, it would leap."""
    loss = objective.point.loss
    return not loss or objective.propose(objective.point.x, NEAR)[0] <= 10 * loss


def seems_converged(objective: Objective, pair: Pair, first_grad: float) -> bool:
    """Whether the last step gained nothing, and its curvature says that the next would too."""
    point, ulp = objective.point, objective.eps * objective.extent
    if not (gamma := pair.gamma) > 0:
        return False
    grad = point.grad_norm / objective.space.metric.loss_scale
    has_fallen = grad <= FLAT or grad <= MARGIN * objective.eps * first_grad
    if has_fallen and gamma * abs(point.loss) <= objective.space.dimension * ulp**2:
        return True  # the whole loss is what the rounding of x would leave
    is_near = grad <= FLAT or gamma * point.grad_norm <= LAST_PLACES * ulp
    return is_near and max(pair.promise, MARGIN * gamma * point.gg) <= _level(objective)


def excess_gain(objective: Objective) -> float:
    """Estimate g'inv(D)g, with D the Hessian's diagonal, as a multiple of a gain that is nothing.

    For any move s, y^2 / s'y is at most D in each entry, and for a random one it is near D / n.
    So a variable cannot hide behind others that are larger, whatever their units.
    """
    space, point = objective.space, objective.point
    x, loss, squares, excess = point.x, abs(point.loss), space.zeros(), math.inf
    for count, (s, y, g) in enumerate(_mirrored_probes(objective), 1):
        sy, slope = space.measure([(s, y), (s, g)])
        parabola = point.loss + slope + sy / 2
        if not (sy > 0 and abs(objective.trial.loss - parabola) <= sy / 4 + objective.noise):
            return math.inf
        diagonal = squares.add_((y / math.sqrt(sy)).square_()) * (space.dimension / count)
        gain, xDx = space.measure([(g, (g / diagonal).where(g != 0, 0)), (x, diagonal * x)])
        if loss <= 4 * objective.eps**2 * xDx:  # the loss may be zero, but xDx can be far too high
            floor = _loss_of_rounding(objective)
            return max(loss, gain) / floor if floor > 0 else math.inf
        if xDx >= CANCELLING * loss or not (level := _level(objective)):
            break
        if (excess := MARGIN * gain / level) <= 1:
            break
    return excess


def _mirrored_probes(objective: Objective) -> Iterator[tuple[Tensor, Tensor, Tensor]]:
    """Yield s, y, and the gradient without the entries that have so far shown themselves flat."""
    space, point = objective.space, objective.point
    root, g = math.sqrt(objective.parameters.coarsest_eps), point.free_g
    slight, smooth = root * abs(point.loss) / (objective.extent or 1.0), space.scalar()
    move = space.metric.weigh_(jitter(point.x, torch.Generator()), 0.5)
    move.mul_(min(root, NEAR) * objective.extent)
    for _ in range(_MIRRORED_PAIRS):
        if not objective.calls_left:
            return
        s, y = probe(objective, move)
        yield s, y, g
        if objective.calls_left:
            first_y, (s, y) = y.clone(), probe(objective, move.neg_())
            smooth = smooth + smoothness(point.free_g, first_y, y)
            g = point.free_g.masked_fill(is_flat(smooth, point.free_g, y, slight), 0)
            yield s, y, g
        move[::2].neg_()  # a new draw of a few signs might repeat the first


def _loss_of_rounding(objective: Objective) -> float:
    """What a move of a few units in the last place of each variable would add to the loss."""
    if not objective.calls_left:
        return 0.0
    x, eps = objective.point.x, objective.parameters.coarsest_eps
    s, y = probe(objective, jitter(x, torch.Generator()).mul_(x).mul_(math.sqrt(eps)))
    return 4 * eps * objective.space.measure([(s, y)])[0]


def _level(objective: Objective) -> float:
    return max(objective.resolution, LEVEL * abs(objective.point.loss))
