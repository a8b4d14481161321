"""An eigenvalue problem, whose answer is the mode that is nearest to the guess.

Training prefers the smoothest mode, and Newton's method goes where its start leads. So the start
comes from inverse iteration: with the terms as (A + e B) u = 0 for a change e in the guess, the
nearest modes are those that inv(A) B magnifies most.
"""

import math
from collections.abc import Iterator, Sequence
from contextlib import ExitStack

import torch
from torch import Tensor

from torch_lbfgs.closures.randomness import Stream
from torch_lbfgs.physics.field import Field
from torch_lbfgs.physics.solving.basis import Basis
from torch_lbfgs.physics.solving.fitting import linearised
from torch_lbfgs.physics.solving.sample import Sampler
from torch_lbfgs.physics.solving.triangle import Triangle, floor_for
from torch_lbfgs.physics.terms import Term, on_host

_ROWS_A_COLUMN, _FEWEST_ROWS = 3, 512
_EPSILON = 1e-11  # its damping is as for this rounding, since it solves normal equations
_MODES, _ITERATIONS, _SECANT_STEPS = 8, 20, 20
_NUDGE = 1e-2  # of the guess, for B
_NODE = 1e3  # a mode that would have to be so many times as large as the range cannot have the size


def size_term(terms: Sequence[Term], fields: Sequence[Field], like: Tensor) -> Term | None:
    """If all the terms are linear in the fields but for one number, return the term of that."""
    found, closeness = [], torch.finfo(like.dtype).eps ** 0.5
    for term in terms:
        once, twice = (_scaled(term, fields, like, factor) for factor in (1, -2))
        if not (twice + 2 * once).norm() <= closeness * once.norm():
            found.append((term, len(once)))
    return found[0][0] if [count for _, count in found] == [1] else None


def go_to_nearest(
    basis: Basis, sampler: Sampler, size: Term, eigenvalue: Tensor, guess: float
) -> None:
    """Move the corrections and the eigenvalue to the nearest mode that can have the given size."""
    origin, like = basis.read(), sampler.like
    count = max(_ROWS_A_COLUMN * basis.subspace.size, _FEWEST_ROWS)
    sample = [part for part in sampler.draw(count) if part.term is not size]
    nudge = _NUDGE * (abs(guess) or 1)

    def rows(value: float) -> Tensor:
        eigenvalue.detach().fill_(value)
        each = linearised(basis, sampler, sample)
        return torch.cat([torch.cat([rows.J, rows.r[:, None]], 1) for rows in each])

    B = (rows(guess + nudge) - (A := rows(guess))) / nudge
    for each in (A, B):
        each[:, :-1] *= 1 - basis.coefficient_rows().sum(0)
    eps = max(basis.subspace.space.eps, _EPSILON)
    triangle = Triangle(floor_for([A[:, :-1]], eps), basis.damped())
    triangle.add(A[:, :-1], A[:, -1])
    to_zero, at_guess = triangle.solution()[0], basis.read()
    for change, mode in _modes(A[:, :-1], B[:, :-1], triangle, sampler.stream):
        mode *= B[:, -1].norm() / (B[:, :-1] @ mode).norm()
        basis.write(at_guess, to_zero - mode)
        if abs(factor := _factor(size, sampler.fields, like)) < _NODE:
            basis.write(at_guess, to_zero - factor * mode)
            eigenvalue.detach().add_(change)
            return
    basis.write(origin)


def _modes(
    A: Tensor, B: Tensor, triangle: Triangle, stream: Stream
) -> Iterator[tuple[float, Tensor]]:
    """From the nearest: the change in the eigenvalue, and the move that forms the mode."""
    images = B @ triangle.inverse_times(A.T @ stream.normal(A[:, :1].expand(-1, _MODES)))
    for _ in range(_ITERATIONS):
        sources = torch.linalg.qr(images).Q
        images = B @ (moves := triangle.inverse_times(A.T @ sources))
    gains, mixes = torch.linalg.eig((sources.T @ images).nan_to_num(0, 0, 0).cpu())
    for at in gains.abs().argsort(descending=True):
        yield float((-1 / gains[at]).real), moves @ mixes[:, at].real.to(moves)


def _factor(size: Term, fields: Sequence[Field], like: Tensor) -> float:
    """By which the fields must be multiplied to have their size, by the secant method."""

    def misfit(factor: float) -> float:
        return float(_scaled(size, fields, like, factor))

    old, before, new, first = 2.0, misfit(2), 1.0, abs(misfit(0))
    for _ in range(_SECANT_STEPS):
        if abs(now := misfit(new)) < 1e-3 * first:
            return new
        old, before, new = new, now, new - now * (new - old) / (now - before or math.nan)
    return math.inf


def _scaled(term: Term, fields: Sequence[Field], like: Tensor, factor: float) -> Tensor:
    """Its residuals, with the fields multiplied by a factor."""
    with ExitStack() as hooks:
        for field in fields:
            hooks.enter_context(field.register_forward_hook(lambda _, __, u: factor * u))
        return torch.cat([r.flatten() for r in on_host(term.evaluate(like))])
