"""Telling noise in fixed data from a misfit that training could cure."""

from collections.abc import Sequence
from contextlib import nullcontext

import torch
from torch import Tensor

from torch_lbfgs.physics.layers import FirstInputs
from torch_lbfgs.physics.terms import Term

# Fewer rows cannot show noise, and the distances between more would take too much memory.
_FEWEST_ROWS, _MOST_ROWS = 8, 1024
# Two rows are neighbours within this share of the usual distance between rows. Over more, a smooth
# misfit can change as much as noise does.
_NEAR = 0.1
# Fewer neighbours than this may all differ by chance.
_FEWEST_PAIRS = 6


def with_places(term: Term, like: Tensor) -> tuple[list[Tensor], list[Tensor]]:
    """Its residuals, and for fixed data the networks' inputs, which show where the rows lie."""
    inputs = FirstInputs()
    with nullcontext() if term.region else inputs.watching():
        return term.evaluate(like), [x for own in inputs.found.values() for x in own]


def is_noise(r: Tensor, inputs: Sequence[Tensor], change: Tensor | None = None) -> bool:
    """Whether neighbouring rows have unrelated residuals. With too few neighbours, they are exact.

    Args:
        change: How each row changes as the parameters move. Rows that are near change alike, so
            this stands in if no input matches the rows.
    """
    where = next((each.flatten(1) for each in inputs if len(each) == len(r)), change)
    if len(r) < _FEWEST_ROWS or where is None:
        return False
    every = -(-len(r) // _MOST_ROWS)
    r, where = r[::every], where[::every]
    scaled = ((where - where.mean(0)) / where.std(0)).nan_to_num(0, 0, 0)
    apart = torch.cdist(scaled, scaled)
    usual = apart.square().mean().sqrt()
    distance, neighbour = apart.fill_diagonal_(torch.inf).min(1)
    near = distance <= _NEAR * usual
    own, other = r[near], r[neighbour[near]]
    differ = (own - other).square().sum() > (own.square() + other.square()).sum() / 2
    return bool(differ and near.sum() >= _FEWEST_PAIRS)
