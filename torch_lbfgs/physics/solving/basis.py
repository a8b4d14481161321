"""The unknowns of the correction, and enlarging it with patches where the residual is large."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager

import torch
from torch import Tensor

from torch_lbfgs.closures.randomness import Stream
from torch_lbfgs.linalg.tensors import copy_each, on_host_as
from torch_lbfgs.physics.correction import Correction, Ends, Patches
from torch_lbfgs.physics.field import Corrected
from torch_lbfgs.physics.linearised import Subspace
from torch_lbfgs.physics.terms import placed

# A bump reaches so many times as far as its nearest neighbours. Overlap is what converges fast.
_OVERLAP, _NEIGHBOURS = 1.5, 3
_RADIANS = 5  # by which a wave typically turns over a bump's radius
_FLATTEST = 1e-3  # the least ratio of the squares of a bump's radii
_FEWEST_POINTS, _LLOYD_STEPS = 8, 5


class Unknowns:
    """What a fit may change, as one vector.

    Attributes:
        tensors: All that the vector is spread over.
    """

    def __init__(
        self, tensors: Sequence[Tensor], subspace: Subspace, coefficients: Sequence[Tensor]
    ) -> None:
        self.tensors, self.subspace, self._coefficients = [*tensors], subspace, set(coefficients)

    def read(self) -> list[Tensor]:
        return [each.detach().clone() for each in self.tensors]

    @torch.no_grad()
    def write(self, origin: Sequence[Tensor], step: Tensor | None = None) -> None:
        """Go to the ``origin``, less a step."""
        copy_each(self.tensors, list(origin))
        if step is not None:
            for tensor, change in zip(self.tensors, self.subspace.spread(step), strict=True):
                tensor.sub_(change.view_as(tensor).to(tensor.dtype))

    def coefficient_rows(self) -> Tensor:
        """Those rows of the identity that pick the coefficients from the vector."""
        own = [torch.full_like(each, each in self._coefficients) for each in self.tensors]
        marks = self.subspace.chosen(own)
        return (marks.nonzero() == torch.arange(len(marks), device=marks.device)).to(marks)

    def damped(self) -> Tensor:
        """That part of the vector which damping keeps small."""
        raise NotImplementedError

    def magnitudes(self) -> Tensor:
        """Of the vector's entries. They set the rounding."""
        return self.subspace.chosen([each.detach().abs() for each in self.tensors])


class Basis(Unknowns):
    """The corrections of these networks as they stand, and the coefficients.

    Args:
        columns: How many entries of the tangents' moves may change.
        more: Tensors that stand in for the patches' heights.
    """

    def __init__(
        self,
        holders: Sequence[Corrected],
        coefficients: Sequence[Tensor],
        units: Mapping[Tensor, Tensor],
        columns: int,
        more: Sequence[Tensor] = (),
    ) -> None:
        self._weights = [w for each in holders for w in each.net.parameters() if w.requires_grad]
        moves, heights = linear_unknowns(holders)
        heights = [] if more else heights
        stream = Stream(0, moves[0].device)  # so that the same entries are chosen each time
        subspace = Subspace([*moves, *coefficients], units, columns, stream, [*heights, *more])
        super().__init__([*moves, *coefficients, *heights, *more], subspace, coefficients)
        self._linear = [*moves, *heights]

    @contextmanager
    def varying(self) -> Iterator[None]:
        """Differentiate by these unknowns, and no longer by the weights."""
        try:
            _require_grad(self._weights, False)
            _require_grad(self._linear, True)
            yield
        finally:
            _require_grad(self._weights, True)
            _require_grad(self._linear, False)

    def damped(self) -> Tensor:
        """The vector, with 0 for the coefficients. Damping keeps it small, and so its rounding."""
        linear = set(self._linear)
        return self.subspace.chosen([each.detach() * (each in linear) for each in self.tensors])

    def magnitudes(self) -> Tensor:
        """A move is rounded along with its weight."""
        sizes = [each.detach().abs() for each in self.tensors]
        for size, weight in zip(sizes, self._weights, strict=False):
            size += weight.detach().abs()
        return self.subspace.chosen(sizes)


def linear_unknowns(holders: Sequence[Corrected]) -> tuple[list[Tensor], list[Tensor]]:
    """The moves of the weights that are trained, and the heights of the patches."""
    pairs = (zip(each.net.parameters(), _own(each).moves, strict=True) for each in holders)
    moves = [move for own in pairs for weight, move in own if weight.requires_grad]
    return moves, [each.heights for each in all_patches(holders) if each.count]


def all_patches(holders: Sequence[Corrected]) -> list[Patches]:
    return [each for holder in holders for each in _own(holder).all_patches]


def layers_seen(
    holders: Sequence[Corrected], call: Callable[[], object]
) -> list[tuple[Patches, Tensor, Tensor]]:
    """The z and h of each perceptron that the call runs. The networks are left uncorrected."""
    seen: list[tuple[Patches, Tensor, Tensor]] = []

    def note(patches: Patches, z: Tensor, h: Tensor) -> float:
        seen.append((patches, z, h))
        return 0.0

    with ExitStack() as stack:
        for holder in holders:
            weights = dict(holder.net.named_parameters())
            stack.enter_context(Ends(_own(holder).all_patches, weights, note))
            stack.enter_context(holder.uncorrected())
        call()
    return seen


def enlarge(
    holders: Sequence[Corrected],
    survey: Sequence[tuple[Callable[[], object], Tensor]],
    columns: int,
    with_waves: bool,
    stream: Stream,
) -> bool:
    """Add about so many columns, and return whether there was any place for them.

    Args:
        survey: Calls of the terms, each with the part of the loss that lies at each of its points.
    """
    found: dict[Patches, list[tuple[Tensor, Tensor, Tensor]]] = {}
    for call, loss in survey:
        for patches, z, h in layers_seen(holders, call):
            if patches.has_waves == with_waves and z.shape[:-1] == loss.shape and loss.any():
                own = on_host_as(z, torch.float64), _steepness(z, h, stream), loss
                found.setdefault(patches, []).append(own)
    for patches, parts in found.items():
        z, steepness, loss = (torch.cat(each) for each in zip(*parts, strict=True))
        # Distances count for more along an axis in which the network is steep where it errs.
        stretch = (loss @ steepness).sqrt()
        stretch = (stretch / stretch.max()).nan_to_num(1.0).clamp(min=_FLATTEST)
        count = max(columns // len(found) // patches.heights.shape[1], _NEIGHBOURS + 1)
        centres = _cluster(z * stretch, loss, count, stream)
        # The exponents are expanded, so their rounding grows with the sharpness.
        sharpest = torch.finfo(patches.centres.dtype).eps ** -0.5
        sharpness = (_sharpness(centres, z * stretch, loss) * stretch**2).clamp(max=sharpest)
        if with_waves and not patches.count:
            patches.waves = placed(_waves(patches.waves.shape, sharpness, stream), patches.waves)
        patches.add(placed(centres / stretch, patches.centres), placed(sharpness, patches.centres))
    return bool(found)


def _steepness(z: Tensor, h: Tensor, stream: Stream) -> Tensor:
    """At each point, about the sum of the squares of h's derivatives by each of z."""
    if not z.requires_grad:
        return on_host_as(torch.ones_like(z), torch.float64)
    (slopes,) = torch.autograd.grad(h, z, stream.normal(h), True, materialize_grads=True)
    return on_host_as(slopes, torch.float64).square()


def _cluster(z: Tensor, mass: Tensor, count: int, stream: Stream) -> Tensor:
    """Weighted k-means, seeded as by Arthur and Vassilvitskii, "k-means++" (2007)."""
    chosen, gaps = list[Tensor](), torch.full_like(mass, float(z.var(0).sum()) * 100)
    while len(chosen) < count and (odds := mass * gaps).any():
        chosen.append(z[torch.multinomial(odds, 1, generator=stream.generator)])
        gaps = gaps.minimum((z - chosen[-1]).square().sum(1))
    centres = torch.cat(chosen or [z[:1]])
    for _ in range(_LLOYD_STEPS):
        owners = torch.cdist(z, centres).argmin(1)
        totals = mass.new_zeros(len(centres)).index_add_(0, owners, mass)[:, None]
        moments = torch.zeros_like(centres).index_add_(0, owners, z * mass[:, None])
        centres = (moments / totals).where(totals > 0, centres)
    return centres


def _sharpness(centres: Tensor, z: Tensor, mass: Tensor) -> Tensor:
    """A bump is as long as its neighbours are far, and as thin as the loss around it."""
    nearest = torch.cdist(centres, centres).sort().values[:, 1 : _NEIGHBOURS + 1]
    reach = nearest.mean(1, keepdim=True).nan_to_num(1.0)
    # One that holds too few points could not be checked.
    gaps = torch.cdist(centres, z)
    reach = reach.maximum(gaps.kthvalue(min(_FEWEST_POINTS, len(z)), keepdim=True).values)
    around = (-(gaps / reach).square()).exp() * mass
    spread = torch.stack([own @ (z - c).square() for own, c in zip(around, centres, strict=True)])
    shape = (spread / spread.amax(1, keepdim=True)).nan_to_num(1.0).clamp(min=_FLATTEST)
    return 1 / (shape * (_OVERLAP * reach) ** 2)


def _waves(shape: torch.Size, sharpness: Tensor, stream: Stream) -> Tensor:
    """Random frequencies that suit the typical bump, each with a phase."""
    waves = stream.normal(sharpness.new_empty(shape))
    waves[:, :-1] *= _RADIANS * (2 * sharpness.median(0).values / sharpness.shape[1]).sqrt()
    waves[:, -1] *= torch.pi
    return waves


def _own(holder: Corrected) -> Correction:
    holder.correction = holder.correction or Correction(holder.net)
    return holder.correction


def _require_grad(tensors: Sequence[Tensor], flag: bool) -> None:
    for each in tensors:
        each.requires_grad_(flag)
