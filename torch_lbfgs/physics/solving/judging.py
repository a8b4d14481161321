"""The error that a correction leaves.

Its residual is what the basis could not cancel, so solving for that again would give nothing. But
the factorisation also holds the answer of every smaller basis, as an embedded Runge-Kutta pair
does. Each such answer has a known error and a known residual, and their ratio carries over. To that
are added what one more Newton step would change, the effect of the residuals that the fit has
discounted as outliers, and the rounding of the correction, whose parts may be large and cancel.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from torch_lbfgs.linalg.tensors import on_host_as
from torch_lbfgs.physics.domain import as_rows, domain_terms
from torch_lbfgs.physics.field import Field
from torch_lbfgs.physics.linearised import unweighted
from torch_lbfgs.physics.solving.fitting import Fit
from torch_lbfgs.physics.solving.sample import Part
from torch_lbfgs.physics.solving.spread import Spread
from torch_lbfgs.physics.terms import placed

DRAWS, _LOOSE_DRAWS = 8, 32
MARGIN = 1.5  # in a verdict, where an estimate that is too low does more harm than one too high
_POINTS = 1024
_ABOVE_ROUNDING = 10
# An estimate sees only the errors that its basis can form. Where a solution dips to nothing and
# grows again, a better basis keeps showing more. So two must agree within this factor.
AGREE = 5
PROBED = 200  # weights in the second, beside its steep features
MOST_MAGNIFIED = 3e3  # beyond which they may agree only in being too poor to show more
_MOST_SEEN = 3e-5  # over epsilon. Near that, the damping hides any larger magnification
# An output is constant if it varies by less than so many times its error, and that is this small.
_VARIES, _SMALL, _EPSILONS = 10, 1e-6, 100
Solution = Callable[[Tensor], Any]
Inherited = Callable[[Part], list[list[Tensor]] | None]


class Errors(NamedTuple):
    """Each tensor has an entry for each output, on the host.

    Attributes:
        own, rounding: Mean squares of the error, and of that part of it.
        inherited: That of the answer to the caller's other right-hand sides.
        noise: That which noise in the readings causes, and that which they leave open.
        mean, variance: Of the solution.
        radii: Half of its ranges in ``outputs``.
        draws: Likely errors, inherited ones included, a row for each, as moves of the correction.
        spread: For standard errors, if there are readings or coefficients.
        magnification: The relative change in the solution for each unit of a random residual.
    """

    own: Tensor
    rounding: Tensor
    inherited: Tensor
    noise: Tensor
    mean: Tensor
    variance: Tensor
    radii: Tensor
    draws: Tensor
    spread: Spread | None
    magnification: float

    @property
    def squares(self) -> Tensor:
        return self.mean**2 + self.variance

    def sizes(self, eps: float) -> Tensor:
        """How far each output varies, or 0 if it is constant."""
        error, spread = self.own.sqrt(), self.variance.sqrt()
        is_small = error < max(_SMALL, _EPSILONS * eps) * self.radii.maximum(self.mean.abs())
        return spread.masked_fill(is_small & (spread < _VARIES * error), 0)

    def relative(self, squares: Tensor, sizes: Tensor) -> float:
        shares = squares.sqrt() / sizes.where(sizes > 0, self.radii)
        return float(shares.nan_to_num(math.inf, math.inf).max())


class _Moves(NamedTuple):
    """Each as columns. All but the first and the last have ``DRAWS``.

    Attributes:
        coarse: The errors of smaller bases, scaled to the residual that is left.
        outlying: The answers to what discounts hide of the residuals, with random signs.
        white: The answers to random residuals of unit size.
    """

    newton: Tensor
    coarse: Tensor
    outlying: Tensor
    inherited: Tensor
    white: Tensor
    noise: Tensor


def judge(fit: Fit, judged: Sequence[Solution], inherited: Inherited | None) -> Errors:
    """Estimate the error of each of the ``judged``: the model, or else its Fields.

    Args:
        inherited: Gives ``DRAWS`` changes in a part's residuals, or None if it has none.
    """
    moves, data, columns = _moves(fit, inherited), fit.data, fit.basis.subspace.size
    places = _places(fit, judged, _inner_sample(fit))
    found = [_effects(fit, torch.cat(moves, 1), *each) for each in places]
    squares, rounding, mean, variance, radii = map(torch.cat, zip(*found, strict=True))
    effects = _Moves(*squares.split([each.shape[1] for each in moves], 1))
    white, noise, size = effects.white.mean(1), effects.noise.sum(1), fit.size * fit.excess
    # A shift of a front is a single number, which any one draw may miss or overstate.
    own = effects.coarse.sqrt().mean(1) ** 2 + effects.outlying.quantile(0.5, 1)
    own += effects.newton[:, 0] + rounding
    # If the fit has cancelled little, what is left may be as harmful as any residual can be, unless
    # it is only rounding.
    share = 1 / (1 + (fit.triangle.length(fit.basis.damped()) / (size or 1)) ** 2)
    worst = size**2 * white * columns * (size**2 * white > _ABOVE_ROUNDING**2 * rounding)
    own += min(share / fit.stuck_at, 1) ** 3 * worst
    # The equation gives way a little, which adds to the variance and hardly to the bias.
    bending = data.level**2 * white * columns
    own += noise.minimum(bending / 100)
    own += noise * (not fit.has_settled)
    scales = (own.sum() / effects.coarse.sum(0)).nan_to_num(0, 0).sqrt()
    likely, draws, spread = moves.inherited + scales.to(moves.coarse) * moves.coarse, own[:0], None
    if inherited:
        draws = torch.stack([torch.cat(fit.basis.subspace.spread(each)).cpu() for each in likely.T])
    if len(data.rows):
        numerical = likely + data.is_soft * data.level * columns**0.5 * moves.white
        independent = torch.cat([numerical / DRAWS**0.5, moves.noise], 1)
        spread = Spread(fit.basis.subspace, independent, data.guesses())
    # What hides within the noise does no harm, however far it is magnified.
    gain = _magnification(white * (bending >= noise * data.is_soft), variance, radii)
    carried = effects.inherited.mean(1)
    return Errors(own, rounding, carried, noise, mean, variance, radii, draws, spread, gain)


def magnification(fit: Fit, judged: Sequence[Solution], seen: float) -> float:
    """The same as that of ``Errors``, from a fit that has not been run.

    A steep feature may cut off a corner in which only the solution has a point, and seem to be
    free. So if it is far above the one ``seen``, the terms are read at those points too.
    """

    def of(moves: Tensor) -> float:
        found = [_effects(fit, moves, *each) for each in _places(fit, judged, sample)]
        squares, _, _, variance, radii = map(torch.cat, zip(*found, strict=True))
        return _magnification(squares.mean(1), variance, radii)

    draw = partial(fit.loose_moves, fit.triangle, fit.data.rows, _LOOSE_DRAWS)
    moves, sample = draw(), _inner_sample(fit)
    if (first := of(moves)) <= AGREE * seen:
        return first
    return of(draw(also=[part for part in sample if any(part.term.weights)]))


def agrees(seen: float, known: float, eps: float, most: float = MOST_MAGNIFIED) -> bool:
    """Whether a basis that has seen this magnification has seen all, if another has shown that."""
    return max(seen, known) <= min(AGREE * seen, most, _MOST_SEEN / eps)


def _magnification(squares: Tensor, variance: Tensor, radii: Tensor) -> float:
    return math.sqrt(float((squares / variance.maximum(radii**2)).max()))


def _moves(fit: Fit, inherited: Inherited | None) -> _Moves:
    subspace, stream, triangle = fit.basis.subspace, fit.sampler.stream, fit.triangle
    right, outlying = subspace.space.small_zeros(2, subspace.size, DRAWS)
    for rows in fit.fitted:
        hidden = (rows.r * (rows.whole / rows.scales - 1)).nan_to_num(0, 0, 0)[:, None]
        outlying.addmm_(rows.J.T, hidden * stream.normal(hidden.expand(-1, DRAWS)).sign())
        if changes := inherited and inherited(rows.part):
            right.addmm_(rows.J.T, torch.stack([fit.weighted(rows, each) for each in changes], 1))
    white = triangle.inverse_root_times(stream.normal(right)) / len(right) ** 0.5
    coarse = triangle.truncations(fit.basis.damped(), [fit.size * 2**k / 2 for k in range(DRAWS)])
    lost = torch.cat([J @ coarse for J in (fit.data.rows, *(rows.J for rows in fit.fitted))])
    coarse *= (fit.size * fit.excess / lost.norm(dim=0)).nan_to_num(0, 0)
    others = triangle.inverse_times(right), fit.data.without_noise(white), fit.data.spread()
    return _Moves(fit.next_step()[:, None], coarse, triangle.inverse_times(outlying), *others)


def _inner_sample(fit: Fit) -> list[Part]:
    inside = domain_terms(fit.sampler.terms)
    return fit.sampler.draw(max(_POINTS, 2 * fit.basis.subspace.size) * inside[0].width, inside)


def _places(
    fit: Fit, judged: Sequence[Solution], sample: Sequence[Part]
) -> Iterator[tuple[Solution, Tensor, Tensor]]:
    """Each module with its points and their shares. A Field has those that the terms call it at."""
    seen: dict[Any, list[tuple[Tensor, Tensor]]] = {each: [] for each in judged}
    if len(judged) == 1 and not isinstance(judged[0], Field):
        seen[judged[0]] = [(part.points, part.shares) for part in sample if part.points is not None]
    else:
        for parts in (sample, [rows.part for rows in fit.fitted]):
            if missing := [each for each in judged if not seen[each]]:
                _note_inputs(fit, parts, missing, seen)
    for module, own in seen.items():
        if own:
            points, shares = map(torch.cat, zip(*own, strict=True))
            yield module, points, shares / shares.sum()


def _note_inputs(
    fit: Fit,
    sample: Sequence[Part],
    fields: Sequence[Any],
    seen: dict[Any, list[tuple[Tensor, Tensor]]],
) -> None:
    given: dict[Solution, Tensor] = {}
    with ExitStack() as hooks:
        for field in fields:
            hooks.enter_context(
                field.register_forward_pre_hook(lambda f, p: given.update({f: p[0]}))
            )
        for part, _ in fit.sampler.evaluate(sample):
            while given:
                field, p = given.popitem()
                p = on_host_as(p, torch.float64).reshape(-1, p.shape[-1])
                shares = part.shares if len(p) == len(part.shares) else part.shares.sum() / len(p)
                seen[field].append((p, shares.expand(len(p))))


def _effects(
    fit: Fit, moves: Tensor, module: Solution, points: Tensor, shares: Tensor
) -> tuple[Tensor, ...]:
    """By output: the mean square of each move's effect and of rounding, and the solution's size."""
    subspace, like = fit.basis.subspace, fit.sampler.like
    u = as_rows(module(placed(points, like).requires_grad_()), len(points))
    unknowns = fit.basis.magnitudes()
    effects = [
        torch.cat([(J @ moves).square(), J.square_() @ unknowns.square()[:, None]], 1)
        for _, J in subspace.bands(unweighted([u]))
    ]
    shares, values = shares[: len(u)] / shares[: len(u)].sum(), on_host_as(u, torch.float64)
    squares = torch.tensordot(shares, torch.cat(effects).view(*u.shape, -1).cpu(), 1)
    mean = shares @ values
    eps, variance = torch.finfo(like.dtype).eps, shares @ (values - mean).square()
    rounding = eps**2 / 2 * (squares[:, -1] + shares @ values.square())
    parts = module.modules() if isinstance(module, nn.Module) else ()
    ranges = [pair for e in parts if isinstance(e, Field) for pair in e.outputs or [(-1, 1)]]
    radii = mean.new_tensor(ranges or [(-1, 1) if parts else (0, 0)]).diff()[:, 0] / 2
    if isinstance(module, Field):
        return squares[:, :-1], rounding, mean, variance, radii.repeat(len(mean) // len(radii))
    # A model has no ranges. An output that is one number, as a coefficient is, goes by its size.
    is_number = variance < (_EPSILONS * eps * mean) ** 2
    radii = mean.abs().where(is_number, radii.min())
    return squares[:, :-1], rounding, mean, variance.masked_fill(is_number, 0), radii
