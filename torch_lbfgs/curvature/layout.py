"""Choosing, from the parameters' shapes, the blocks and the bases that they can afford."""

import math
from collections.abc import Sequence

from torch_lbfgs.curvature.bases import Basis, FullBasis, LeadingBasis
from torch_lbfgs.curvature.blocks import Block, Cut
from torch_lbfgs.space.vectors import Shape, Space

# The longest side with a full basis, and the rank for longer ones. The first that fits is used.
_TIERS = ((256, 32), (128, 32), (64, 16), (16, 8), (0, 0))
# The bases may hold n numbers, or this many if that is more.
_ALLOWANCE = 2_000_000
# Longer sides, such as a vocabulary, keep their axes.
_LONGEST_SIDE = 8192
# No convolution kernel is this wide, so a tensor that is must be an image or a field.
_IMAGE_SIDE = 32


def diagonal_blocks(space: Space) -> list[Block]:
    """The whole vector on its own axes."""
    return [Block(Cut(1, [slice(0, space.n)]), Basis(space, 1), Basis(space, space.n))]


def kronecker_blocks(space: Space, spare_images: bool) -> list[Block]:
    """A block for each weight matrix with its bias, and one for all other small parameters.

    Args:
        spare_images: Keep large images and fields diagonal. Their closures cost a few
            operations an entry, far less than a change of basis.
    """
    cuts = _cut(space.shapes, spare_images)
    allowance = max(space.n, _ALLOWANCE)
    for tier in _TIERS:
        ranks = [_ranks(cut, *tier) for cut in cuts]
        held = sum(
            (2 * size if rank is None else 3 * rank) * size
            for cut, pair in zip(cuts, ranks, strict=True)
            for size, rank in zip((cut.rows, cut.columns), pair, strict=True)
        )
        if held <= allowance:
            break
    blocks = [
        Block(cut, _basis(space, cut.rows, left), _basis(space, cut.columns, right))
        for cut, (left, right) in zip(cuts, ranks, strict=True)
    ]
    return blocks if any(block.learns for block in blocks) else diagonal_blocks(space)


def has_weight_matrices(space: Space, spare_images: bool) -> bool:
    """The answer is the same on every rank, whatever its shards look like."""
    return any(cut.rows > 1 for cut in _cut(space.whole_shapes, spare_images))


def is_one_large_image(space: Space) -> bool:
    first, *others = space.whole_shapes or [()]
    return not others and _is_image(first, alone=True) and math.prod(first) > _LONGEST_SIDE


def _is_image(shape: Shape, alone: bool) -> bool:
    """A matrix among other parameters is taken for a layer's weights."""
    sides = [side for side in shape if side > 1]
    return len(sides) >= 2 and min(sides[-2:]) >= _IMAGE_SIDE and (len(shape) > 2 or alone)


def _cut(shapes: Sequence[Shape], spare_images: bool) -> list[Cut]:
    cuts: list[Cut] = []
    loose: list[slice] = []
    end, bias_size = 0, None
    for shape in shapes:
        size = math.prod(shape)
        part = slice(end, end := end + size)
        if not size:  # a rank may hold nothing of a sharded parameter
            continue
        sides = [side for side in shape if side > 1]
        is_image = _is_image(shape, alone=len(shapes) == 1)
        if len(sides) <= 1 and size == bias_size:
            cuts[-1].slices.append(part)  # a bias is the weight of an input that is always 1
        elif size > _LONGEST_SIDE and (len(sides) == 1 or (is_image and spare_images)):
            cuts.append(Cut(1, [part]))
        elif len(sides) >= 2:
            cuts.append(Cut(size // sides[-1] if is_image else sides[0], [part]))
        else:
            loose.append(part)
        bias_size = cuts[-1].rows if len(sides) >= 2 and cuts[-1].rows > 1 else None
    return [*cuts, Cut(1, loose)] if loose else cuts


def _ranks(cut: Cut, longest_full: int, rank: int) -> list[int | None]:
    """For each side, the number of leading directions to learn, or None for all."""
    # A vector shows one row an iteration: too few to fill a full basis.
    longest_full = longest_full if cut.rows > 1 else 0
    return [
        0
        if size == 1 or size > _LONGEST_SIDE
        else None
        if size <= longest_full
        else min(rank, size)
        for size in (cut.rows, cut.columns)
    ]


def _basis(space: Space, size: int, rank: int | None) -> Basis:
    if rank is None:
        return FullBasis(space, size)
    return LeadingBasis(space, size, rank) if rank else Basis(space, size)
