"""A strong Wolfe line search on plain floats.

It follows Moré and Thuente, "Line search algorithms with guaranteed sufficient decrease"
(1994). Where the change in loss is lost in rounding it goes by slopes alone, as in Hager and
Zhang, "A new conjugate gradient method with guaranteed descent and an efficient line search"
(2005).
"""

import math
from typing import NamedTuple

# Until a minimum is bracketed, each advance is between these multiples of the one before.
_MIN_GROWTH, _MAX_GROWTH = 1.1, 10.0
# It may be this long if the slopes point that far, which saves an eighth of a curve fit's calls.
_PREDICTED_GROWTH = 100.0
# A bracket must shrink to this fraction in two trials, or it is bisected.
_SHRINK = 0.66


class Trial(NamedTuple):
    """A step along the line, the change in loss from step 0, and the slope there."""

    step: float
    change: float
    slope: float

    @property
    def finite(self) -> bool:
        return math.isfinite(self.change) and math.isfinite(self.slope)


class WolfeSearch:
    """Seeks a step t with change <= c1 t slope(0) and |slope(t)| <= c2 |slope(0)|.

    The caller evaluates ``step`` and passes the trial to ``accepts``, until that returns True
    or ``stuck`` is set.

    Args:
        slope: The slope at 0, which is negative.
        step: The first trial.
        noise: Changes in loss up to this size are taken for rounding error.
        growth: No trial is more than this many times as long as the best before it.
    """

    def __init__(
        self,
        slope: float,
        step: float,
        noise: float,
        c1: float,
        c2: float,
        growth: float = math.inf,
    ) -> None:
        self.slope, self.step, self.noise, self.c1, self.c2 = slope, step, noise, c1, c2
        self.growth, self.stuck = growth, False
        self._low = Trial(0.0, 0.0, slope)  # the best trial; its slope points into the bracket
        self._far: Trial | None = None  # the bracket's other end, once there is one
        self._widths = (math.inf, math.inf)

    def accepts(self, trial: Trial) -> bool:
        """Whether the trial meets the conditions. If it does not, ``step`` is the next to try."""
        if not trial.finite:
            self._far = trial
            # With nothing known of the distance to safety, retreat fast.
            self.step = _between(self._low, trial, 0.5 if self._low.step else 0.1)
            return False
        if abs(trial.change) <= self.noise:
            # The trapezoid rule is exact on a quadratic, and slopes keep their digits.
            trial = trial._replace(change=trial.step * (self.slope + trial.slope) / 2)
        decreases = trial.change <= self.c1 * trial.step * self.slope
        if decreases and abs(trial.slope) <= -self.c2 * self.slope:
            return True
        # A trial that is lower, but not by enough, must count as too far. Subtracting the line
        # of sufficient decrease makes it so.
        lower = trial.change <= self._low.change
        self._advance(trial, tilt=self.c1 * self.slope if lower and not decreases else 0.0)
        return False

    def _advance(self, trial: Trial, tilt: float) -> None:
        ends = (self._low, self._far)
        repeats = self._far is not None and any(end and end.slope == trial.slope for end in ends)
        low, new = _tilted(self._low, tilt), _tilted(trial, tilt)
        step = _interpolate(low, new, self._far and _tilted(self._far, tilt))
        if new.change > low.change:
            self._far = trial
        elif (new.slope > 0) != (low.slope > 0):
            self._low, self._far = trial, self._low
        else:
            self._low = trial
        if self._far is None:
            self.step = min(step, self.growth * trial.step)
        else:
            self.step = self._confine(step, self._far, repeats)

    def _confine(self, step: float, far: Trial, repeats: bool) -> float:
        """Keep the step inside a bracket that shrinks, and notice when that is futile."""
        low = self._low
        width = abs(far.step - low.step)
        inside = min(low.step, far.step) < step < max(low.step, far.step)
        if not inside or width > _SHRINK * self._widths[0]:
            step = _between(low, far, 0.5)
        self._widths = (self._widths[1], width)
        # Once the loss cannot resolve the bracket, only a slope that changes sign can guide us.
        guided = (far.slope > 0) != (low.slope > 0) and not repeats
        unresolved = width * abs(low.slope) <= self.noise
        self.stuck = step in (low.step, far.step) or (unresolved and not guided)
        return step


class Halving:
    """In place of a search: takes the step as given, and halves it only if the loss would rise."""

    stuck = False

    def __init__(self, step: float, noise: float) -> None:
        self.step, self.noise = step, noise

    def accepts(self, trial: Trial) -> bool:
        self.step /= 2
        return trial.finite and trial.change <= self.noise


def _interpolate(low: Trial, new: Trial, far: Trial | None) -> float:
    """Choose the next step by Moré and Thuente's four cases. NaN asks for a bisection."""
    cubic, secant = _cubic_minimum(low, new), _secant_minimum(low, new)
    if new.change > low.change:  # too far: stay near the low end
        quadratic = _quadratic_minimum(low, new)
        if math.isnan(cubic):
            return quadratic
        nearer = abs(cubic - low.step) < abs(quadratic - low.step)
        return cubic if nearer else (cubic + quadratic) / 2
    if (new.slope > 0) != (low.slope > 0):  # the slope changed sign
        return cubic if abs(cubic - new.step) > abs(secant - new.step) else secant
    advance = new.step - low.step
    limit = new.step + _MAX_GROWTH * advance if far is None else _between(new, far, _SHRINK)
    if abs(new.slope) >= abs(low.slope):  # getting steeper: no model has a minimum ahead
        return limit if far is None else _cubic_minimum(new, far)
    if not (cubic - new.step) * advance > 0:  # flattening, but the cubic has no minimum ahead
        cubic = limit
    if far is None:
        limit = max(limit, min(secant, new.step + _PREDICTED_GROWTH * advance))
        return min(max(cubic, secant, new.step + _MIN_GROWTH * advance), limit)
    return min(cubic, secant, limit, key=lambda step: abs(step - new.step))


def _cubic_minimum(a: Trial, b: Trial) -> float:
    """The local minimum of the cubic through both values and both slopes, or NaN."""
    width = b.step - a.step
    if not width or not b.finite:
        return math.nan
    chord = (b.change - a.change) / width
    scale = max(abs(a.slope), abs(b.slope), abs(chord)) or 1.0  # so that squares stay in range
    left, right, chord = a.slope / scale, b.slope / scale, chord / scale
    bend = left + right - 3 * chord
    if not bend * bend >= left * right:
        return math.nan
    root = math.copysign(math.sqrt(bend * bend - left * right), width)
    return a.step + width * _ratio(root + bend - left, 2 * root + right - left)


def _quadratic_minimum(a: Trial, b: Trial) -> float:
    """The minimum of the parabola through both values and the slope at ``a``."""
    tangent = a.slope * (b.step - a.step)
    return _between(a, b, _ratio(tangent, 2 * (tangent - (b.change - a.change))))


def _secant_minimum(a: Trial, b: Trial) -> float:
    """Where the slope, taken as linear, is zero."""
    return _between(a, b, _ratio(a.slope, a.slope - b.slope))


def _between(a: Trial, b: Trial, fraction: float) -> float:
    return a.step + fraction * (b.step - a.step)


def _tilted(trial: Trial, tilt: float) -> Trial:
    return Trial(trial.step, trial.change - tilt * trial.step, trial.slope - tilt)


def _ratio(top: float, bottom: float) -> float:
    return top / bottom if bottom else math.nan
