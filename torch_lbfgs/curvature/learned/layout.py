"""Choosing, from the parameters' shapes, the stacks and the bases that they can afford."""

import math
from collections.abc import Sequence

from torch_lbfgs.curvature.learned.bases import Basis, FullBasis, LeadingBasis
from torch_lbfgs.curvature.learned.packing import Cut
from torch_lbfgs.curvature.learned.stacks import Stack
from torch_lbfgs.linalg.space import Shape, Space

# The longest side with a full basis, and the rank for longer ones. The first that fits is used.
_TIERS = ((256, 32), (128, 32), (64, 16), (16, 8), (0, 0))
# The bases may hold n numbers, or this many if that is more.
_ALLOWANCE = 2_000_000
# Longer sides, such as a vocabulary, keep their axes.
_LONGEST_SIDE = 8192
# No convolution kernel is this wide, so a tensor that is must be an image or a field.
_IMAGE_SIDE = 32
# Padding may double a matrix, or bring it to this many entries, which cost less than a launch.
_FREE_ENTRIES = 5000
# Past this many entries a stack's arithmetic hides its launches, and its temporaries matter.
_LARGEST_STACK = 2**23

# For each side, the number of leading directions to learn, or None for all.
Ranks = list[int | None]


def diagonal_stacks(space: Space) -> list[Stack]:
    """The whole vector on its own axes."""
    return [_stack(space, {0: Cut(1, [slice(0, space.n)])}, [0, 0])]


def kronecker_stacks(space: Space, spare_images: bool) -> list[Stack]:
    """A matrix for each weight with its bias, and one for all other small parameters.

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
    groups: list[list[int]] = []
    for index in sorted(range(len(cuts)), key=lambda at: -cuts[at].rows * cuts[at].columns):
        for group in groups:
            if ranks[group[0]] == ranks[index] and _can_stack(
                [cuts[at] for at in (*group, index)], ranks[index]
            ):
                group.append(index)
                break
        else:
            groups.append([index])
    stacks = [
        _stack(space, {at: cuts[at] for at in sorted(group)}, ranks[group[0]]) for group in groups
    ]
    return stacks if any(stack.learns for stack in stacks) else diagonal_stacks(space)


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
        elif loose and loose[-1].stop == part.start:
            loose[-1] = slice(loose[-1].start, part.stop)
        else:
            loose.append(part)
        bias_size = cuts[-1].rows if len(sides) >= 2 and cuts[-1].rows > 1 else None
    return [*cuts, Cut(1, loose)] if loose else cuts


def _ranks(cut: Cut, longest_full: int, rank: int) -> Ranks:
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


def _can_stack(cuts: list[Cut], ranks: Ranks) -> bool:
    sides = [cut.rows for cut in cuts], [cut.columns for cut in cuts]
    if any(
        rank is not None and len(set(side)) > 1 for side, rank in zip(sides, ranks, strict=True)
    ):
        return False  # only a full basis can be padded
    padded, least = math.prod(map(max, sides)), min(cut.rows * cut.columns for cut in cuts)
    return padded <= max(2 * least, _FREE_ENTRIES) and padded * len(cuts) <= _LARGEST_STACK


def _stack(space: Space, cuts: dict[int, Cut], ranks: Ranks) -> Stack:
    left = _basis(space, [cut.rows for cut in cuts.values()], ranks[0])
    return Stack(cuts, left, _basis(space, [cut.columns for cut in cuts.values()], ranks[1]))


def _basis(space: Space, sizes: list[int], rank: int | None) -> Basis:
    if rank is None:
        return FullBasis(space, sizes)
    return LeadingBasis(space, sizes, rank) if rank else Basis(space, sizes)
