"""The learned H0: how it multiplies a vector, and how a pair updates it."""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from torch_lbfgs.curvature.lbfgs.scaling import Scalar, Scaling
from torch_lbfgs.curvature.learned import layout
from torch_lbfgs.curvature.learned.floor import Floor
from torch_lbfgs.curvature.learned.schedule import ALWAYS, SPARING, THINNING
from torch_lbfgs.curvature.learned.stacks import Stack, by_stack
from torch_lbfgs.linalg.space import Space
from torch_lbfgs.objective.point import Pair
from torch_lbfgs.storage.stateful import entry_like, keys

# No direction is taken to be flatter than this multiple of the curvature along the last step.
# Otherwise converged directions get long steps, and a curve fit takes a tenth more calls.
_FLATTEST = 3.0
# v remembers the last quarter of the run, within these numbers of pairs: the curvature changes
# quickly at first, and later a longer sum has less noise. A shorter one suits fine-tuning a little
# better, but often fails to learn an input in tiny units.
_SHORTEST_MEMORY, _LONGEST_MEMORY = 20, 150
# How much of its last value gamma keeps. A steadier H0 keeps the steps closer to conjugate.
_INERTIA = 0.8
# Samples between refreshes of the bases. Each costs several samples' work, but with much older
# bases a run needs more calls.
_PERIOD = 3
# Past this length, passes over the vector cost enough to be worth saving, as with weight matrices.
_LARGE = 200_000
_HUGE = 2**23
# Learning would take most of a tiny problem's time, and many are solved before it could help.
_WAIT = 24


def automatic(space: Space) -> Scaling:
    """The default. Pixels are alike and their closures cheap, so a lone image gets the scalar."""
    return Scalar(space) if layout.is_one_large_image(space) else Learned(space, "auto")


class Learned(Scaling):
    """H0 = gamma / (v + floor), as a diagonal in the learned bases.

    For conjugate steps on a quadratic, the sum of u u' with u = y / sqrt(s'y) is the Hessian.
    So the u of all pairs, long after the history has dropped them, estimate it. Each weight matrix
    learns the eigenvectors of its Kronecker factors, and v is a decaying sum of u^2 in that
    basis. gamma is a running average of the value that makes y'H0 y = s'y. Each new pair tests v
    before it joins the sum, and the floor adapts to the result.

    All of this stays on the device.

    Args:
        kind: "diagonal", "kronecker", or "auto", which leaves large images diagonal.
    """

    saved = keys("stacks", "variance", "inverse", "touched", "floor", "level", "scalar", "count")
    is_learned = True
    stacks: list[Stack]  # empty until they are needed

    def __init__(self, space: Space, kind: str) -> None:
        super().__init__(space)
        self._is_default, self._is_factored = kind == "auto", kind != "diagonal"
        self._wait = _WAIT if self._is_default and space.is_tiny else 0
        self.reset()
        if not self._wait:
            self._lay_out()

    @property
    def gamma(self) -> float:
        return 1.0 if self._is_learning else self.scalar  # or else it is folded into ``inverse``

    @property
    def is_uniform(self) -> bool:
        return not self._is_learning and super().is_uniform

    @torch.inference_mode(False)  # a checkpoint may be what first needs them
    def _lay_out(self, entries: int | None = None) -> None:
        space = self.space
        self._has_matrices = self._is_factored and layout.has_weight_matrices(
            space, self._is_default
        )
        self.stacks = (
            layout.kronecker_stacks(space, self._is_default, entries)
            if self._is_factored
            else layout.diagonal_stacks(space)
        )
        self._mixes = any(stack.learns for stack in self.stacks)
        length = sum(math.prod(stack.shape) for stack in self.stacks)
        self._padding = sum(stack.padding for stack in self.stacks)
        flat = self.variance, self.inverse, self._squares = [space.matrix(length) for _ in range(3)]
        self._variances, self._inverses, self._scratches = (by_stack(self.stacks, v) for v in flat)
        self.touched = space.matrix(space.n if self._mixes else 0).bool()
        self.level = space.scalar()
        self._schedule = THINNING if self._has_matrices or space.dimension > _LARGE else ALWAYS
        self._schedule = SPARING if space.dimension > _HUGE else self._schedule
        self.floor = Floor(space, len(self.variance) - self._padding)
        self.inverse.fill_(1)

    def reset(self) -> None:
        self.count, self.scalar, self.stacks = 0, 1.0, []
        self._is_learning = self._all_touched = False

    def _prepare(self, incoming: Mapping[str, Any] | None = None, prefix: str = "") -> None:
        if not self.stacks:
            self._lay_out()
        if incoming is not None:
            saved = entry_like(self.variance, incoming, prefix + "variance")
            if saved.shape != self.variance.shape:  # its padding is for another dtype or release
                self._lay_out(saved.numel())
            self._is_learning = bool(saved.any())

    def apply_(self, vector: Tensor) -> Tensor:
        if not self._is_learning:
            return super().apply_(vector)
        # It would fit a batch closely even by short steps, and outrun running statistics.
        if self.damped and self._is_default:
            return self.space.metric.weigh_(vector.mul_(self.scalar))
        if not self._mixes:
            return self.space.metric.weigh_(vector.mul_(self.inverse))
        # Entries whose gradient never changed stay out of the mixing, so that masked or pinned
        # values do not move.
        self.space.metric.weigh_(vector, 0.5)
        mixed = vector if self._all_touched else vector.where(self.touched, 0)
        for stack, inverse, scratch in zip(
            self.stacks, self._inverses, self._scratches, strict=True
        ):
            stack.synthesise(stack.analyse(mixed, 1.0, scratch).mul_(inverse), mixed)
        if not self._all_touched:
            torch.where(self.touched, mixed, vector.mul_(self.scalar), out=vector)
        return self.space.metric.weigh_(vector, 0.5)

    def update(self, pair: Pair) -> None:
        if self.damped and self._is_default:
            self.scalar = pair.gamma
            return
        if not self._is_learning and self.count >= self._wait:
            self._prepare()
            self.count, self._is_learning = 0, True
        self.count, self.scalar = self.count + 1, pair.gamma
        if not self._is_learning:
            return
        if self._schedule.is_due(self.count):
            return self._learn(self._rescaled(pair))
        if not self._mixes:  # an entry on its own has no neighbours to average its noise with
            y = self._rescaled(pair).y
            self.variance.mul_(self._decay).addcmul_(y, y, value=1 / pair.sy)
        if pair.shortened < 1:
            self._shorten(pair)
            self.inverse.mul_(math.sqrt(pair.shortened))

    def note_drift(self) -> None:
        """Long steps along flat directions outrun the state that drifts, so trust v less."""
        self._prepare()
        self.floor.lift()

    @property
    def _interval(self) -> int:
        return self._schedule.interval(self.count)

    @property
    def _decay(self) -> float:
        # In steps of ten, since MPS compiles a product anew for each value of its beta.
        memory = min(max(round(self.count / 4, -1), _SHORTEST_MEMORY), _LONGEST_MEMORY)
        return 1 - 1 / min(memory, max(self.space.dimension, 10))  # n pairs already span the space

    def _rescaled(self, pair: Pair) -> Pair:
        """H0 is a matrix in the rescaled variables."""
        if self.space.metric.scales is None:
            return pair
        roots = self.space.metric.scales.sqrt()
        return replace(pair, s=pair.s / roots, y=pair.y * roots)

    def _learn(self, pair: Pair) -> None:
        decay = self._decay ** (self._interval if self._mixes else 1)
        self._refresh_bases()
        self._square(pair.y, pair.sy, self._squares, decay)
        if self.count > 2:
            self._test_variance(pair)
        torch.add(self._squares, self.variance, alpha=decay, out=self.variance)
        self._rebuild(pair)
        self._set_gamma(pair)
        if self._mixes:
            self._note_touched(pair)

    def _square(self, vector: Tensor, sy: float, out: Tensor, decay: float | None = None) -> Tensor:
        """Set ``out`` to the squares of vector / sqrt(s'y) in the bases."""
        if not self._mixes:
            return torch.mul(vector, sy**-0.5, out=out).square_()
        parts = self._scratches if out is self._squares else by_stack(self.stacks, out)
        for stack, part in zip(self.stacks, parts, strict=True):
            coordinates = stack.analyse(vector, sy**-0.5, part, decay)
            torch.mul(coordinates, coordinates, out=part)
        return out

    def _refresh_bases(self) -> None:
        samples = self._schedule.samples(self.count)
        for index, (stack, variance) in enumerate(zip(self.stacks, self._variances, strict=True)):
            # Stacks take turns, so that no iteration pays for all.
            period = _PERIOD * stack.slowness
            if stack.learns and samples >= period and (samples + index) % period == 0:
                stack.refresh(variance, 1 - self.floor.shrinkage())

    def _test_variance(self, pair: Pair) -> None:
        floor = torch.mul(*self.floor.factors(self.variance))
        share = torch.div(
            floor, torch.add(self.variance, floor, out=self.inverse), out=self.inverse
        )
        if self._has_matrices:
            self.floor.follow_likelihood(share, self._squares, self._padding, self._interval)
        else:
            moves = self._square(pair.s, pair.sy, torch.zeros_like(share))
            self.floor.follow_secant(share, self._squares, moves, self._interval)

    def _rebuild(self, pair: Pair) -> None:
        flatness = self.space.dot(pair.s, pair.s).div_(pair.sy)
        if self._has_matrices:
            self.floor.limit(flatness * (pair.yy / pair.sy), self.count, self._interval)
        inverse = torch.addcmul(self.variance, *self.floor.factors(self.variance), out=self.inverse)
        if self._mixes:
            shrinkage = self.floor.shrinkage()
            for stack, variance in zip(self.stacks, self._inverses, strict=True):
                stack.pool(variance, shrinkage)
        # Directions that have converged show no y, and would pass for flat. The step itself
        # lies along the flat ones, so its curvature s'y / s's is a second floor.
        uPu = self.space.dot(self._squares, inverse.reciprocal())
        second = flatness.mul_(uPu).reciprocal_().nan_to_num_(0, 0)
        inverse.add_(second, alpha=_FLATTEST).reciprocal_()

    def _set_gamma(self, pair: Pair) -> None:
        space = self.space
        if space.metric.groups_differ:
            self._square(space.metric.weigh_groups_(pair.y.clone(), 0.5), pair.sy, self._squares)
        # The average is of log(v'H0), which a change of the floor or of the bases disturbs little.
        present, uPu = space.totals(
            self.variance.dot(self.inverse), self._squares.dot(self.inverse)
        )
        wanted = (present / uPu).log_()
        is_steady = self.count > 4 and self._has_matrices
        self.level.lerp_(wanted, 1 - is_steady * _INERTIA**self._interval)
        if pair.shortened < 1:
            self._shorten(pair)
        self.inverse.mul_(self.level.exp().div_(present))

    def _shorten(self, pair: Pair) -> None:
        """Overshoots come in runs, and each costs a closure call."""
        self.level.add_(math.log(pair.shortened) / 2)

    def _note_touched(self, pair: Pair) -> None:
        if not self._all_touched:
            self.touched.logical_or_(pair.y.bool())
            if self.count.bit_count() == 1:  # asking waits for the device, so ask ever more rarely
                self._all_touched = bool(self.touched.all())
