"""Choosing, from the parameters' shapes, the stacks and the bases that they can afford."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field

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
_SLIGHT = 1.25  # padding that adds no more than this factor is not worth saving
# Padding may multiply a matrix's entries by the first number, or bring them to the second, which
# cost less than a launch. The first pair is used that keeps H0 within one of the limits below.
_PADDINGS = ((2.0, 5000), (2.0, 0), (_SLIGHT, 0), (1.0, 0))
# So that H0 takes less than the shortest history, unless both are small.
_MEMORY_VECTORS, _MEMORY_BYTES = 8, 64_000_000
# Past this many entries a stack's arithmetic hides its launches, and its temporaries matter.
_LARGEST_STACK = 2**23

# For each side, the number of leading directions to learn, or None for all.
Ranks = list[int | None]


def diagonal_stacks(space: Space) -> list[Stack]:
    """The whole vector on its own axes."""
    return [_stack(space, {0: Cut(1, [slice(0, space.n)])}, [0, 0])]


def kronecker_stacks(space: Space, spare_images: bool, entries: int | None = None) -> list[Stack]:
    """A matrix for each weight with its bias, and one for all other small parameters.

    Args:
        spare_images: Keep large images and fields diagonal. Their closures cost a few
            operations an entry, far less than a change of basis.
        entries: Pad so that the stacks have so many in all, as in a checkpoint, if that can be.
    """
    cuts = _cut(space.shapes, spare_images)
    allowance = max(space.n, _ALLOWANCE)
    for tier in _TIERS:
        ranks = [_ranks(cut, *tier) for cut in cuts]
        held = sum(map(_basis_numbers, ((cut.rows, cut.columns) for cut in cuts), ranks))
        if held <= allowance:
            break
    limit = max(_MEMORY_VECTORS * space.n, _MEMORY_BYTES // space.dtype.itemsize)
    choices = [_group(cuts, ranks, *padding) for padding in _PADDINGS]
    most = max(limit, _SLIGHT * _memory(choices[-1]))
    groups = next(each for each in choices if _memory(each) <= most)
    groups = next((each for each in choices if sum(g.entries for g in each) == entries), groups)
    stacks = [
        _stack(space, {at: cuts[at] for at in sorted(group.members)}, group.ranks)
        for group in groups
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


@dataclass
class _Group:
    """Matrices that will share a stack, and the sides that they are padded to."""

    ranks: Ranks
    sides: tuple[int, ...]
    members: list[int] = field(default_factory=list)

    @property
    def entries(self) -> int:
        widths = (side + (rank or 0) for side, rank in zip(self.sides, self.ranks, strict=True))
        return len(self.members) * math.prod(widths)

    @property
    def bases(self) -> int:
        return len(self.members) * _basis_numbers(self.sides, self.ranks)

    def take(self, index: int, sides: tuple[int, ...], largest: float) -> bool:
        """Add a matrix, unless that would pad it to more than ``largest`` entries."""
        both = list(zip(self.sides, sides, self.ranks, strict=True))
        if any(rank is not None and own != other for own, other, rank in both):
            return False  # only a full basis can be padded
        padded = tuple(max(own, other) for own, other, _ in both)
        if math.prod(padded) > min(largest, _LARGEST_STACK / (len(self.members) + 1)):
            return False
        self.sides = padded
        self.members.append(index)
        return True


def _group(cuts: list[Cut], ranks: list[Ranks], factor: float, free: int) -> list[_Group]:
    """From the largest down, each matrix joins the first group that will take it."""
    shapes = [(cut.rows, cut.columns) for cut in cuts]
    groups: list[_Group] = []
    # Groups only grow and matrices only shrink, so one that has refused a shape need not be asked.
    first_open, asked = 0, dict.fromkeys(shapes, 0)
    for index in sorted(range(len(cuts)), key=lambda at: -math.prod(shapes[at])):
        sides, own = shapes[index], ranks[index]
        largest = max(factor * math.prod(sides), free)
        while first_open < len(groups) and math.prod(groups[first_open].sides) > largest:
            first_open += 1
        at = max(first_open, asked[sides])
        while at < len(groups) and not (
            groups[at].ranks == own and groups[at].take(index, sides, largest)
        ):
            at += 1
        if at == len(groups):
            groups.append(_Group(own, sides, [index]))
        asked[sides] = at
    return groups


def _memory(groups: list[_Group]) -> int:
    """Three vectors of coordinates, the bases, and two temporaries of the largest stack."""
    sizes = [group.entries for group in groups]
    return 3 * sum(sizes) + sum(group.bases for group in groups) + 2 * max(sizes, default=0)


def _basis_numbers(sides: Sequence[int], ranks: Ranks) -> int:
    pairs = zip(sides, ranks, strict=True)
    return sum((2 * side if rank is None else 3 * rank) * side for side, rank in pairs)


def _stack(space: Space, cuts: dict[int, Cut], ranks: Ranks) -> Stack:
    left = _basis(space, [cut.rows for cut in cuts.values()], ranks[0])
    return Stack(cuts, left, _basis(space, [cut.columns for cut in cuts.values()], ranks[1]))


def _basis(space: Space, sizes: list[int], rank: int | None) -> Basis:
    if rank is None:
        return FullBasis(space, sizes)
    return LeadingBasis(space, sizes, rank) if rank else Basis(space, sizes)
