"""The floor in H0 = gamma / (v + floor), which says how far the variances v are believed.

Where v predicts new pairs well the floor sinks. Where v is noise it rises, and H0 tends to a
multiple of the identity.
"""

import math

import torch
from torch import Tensor

from torch_lbfgs.linalg.space import Space
from torch_lbfgs.storage.stateful import Stateful, keys

# The floor, as a multiple of the mean variance. It starts so high that H0 is nearly scalar.
_FIRST, _LOWEST, _HIGHEST = 3.0, 1e-10, 100.0
# Trust in the fine detail grows from none to full as the floor falls between these. From few
# pairs that detail is noise, and H0 would amplify it.
_NOISY, _TRUSTED = 1e-2, 3e-4
# H0's condition number may be (kappa / 7)^3, and always 1e4. kappa is averaged over ten pairs.
# ``limit`` says what that guards against.
_MILD, _POWER, _ALWAYS_ALLOWED, _KAPPA_RATE = 7.0, 3.0, 1e4, 0.1


class Floor(Stateful):
    """Takes one step toward a better score with each pair that it is shown.

    If it is shown only one pair in each ``interval``, its steps are longer by the root of that.

    Args:
        length: How many variances there are on this rank.
    """

    saved = keys("log_height", "log_kappa")

    def __init__(self, space: Space, length: int) -> None:
        self.space = space
        self.log_height, self.log_kappa = space.scalar(), space.scalar()
        self._length = space.scalar().fill_(length)
        self.reset()

    def reset(self) -> None:
        self.log_height.fill_(math.log(_FIRST))
        self.log_kappa.zero_()

    def lift(self) -> None:
        self.log_height.clamp_(min=math.log(_HIGHEST))

    def factors(self, variance: Tensor) -> tuple[Tensor, Tensor]:
        """The mean variance and the height, whose product is the floor."""
        total, length = self.space.totals(variance.sum(), self._length)
        return total.div_(length), self.log_height.exp()

    def shrinkage(self) -> Tensor:
        """From 1 while the fine detail of v is taken for noise, to 0 once it is trusted."""
        span = math.log(_NOISY / _TRUSTED)
        return torch.rsub(self.log_height, -math.log(_TRUSTED) / span, alpha=-1 / span).clamp_(0, 1)

    def follow_likelihood(
        self, share: Tensor, squares: Tensor, padding: int, interval: int
    ) -> None:
        """For weight matrices: score log(u'P u) - mean(log P), with P = 1 / (v + floor).

        That is the negative log-likelihood of u as a Gaussian sample. It rewards any structure
        that v predicts, even before that shortens the run.

        Args:
            share: floor / (v + floor). It is overwritten.
            squares: u^2.
        """
        top = share.sum().sub_(padding) if padding else share.sum()
        self._descend(1.5 * interval**0.5, top, self._length, share, squares)

    def follow_secant(self, share: Tensor, squares: Tensor, moves: Tensor, interval: int) -> None:
        """For plain vectors: score log(y'P y s'inv(P) s), least when P y is parallel to s.

        Args:
            moves: s^2. It is overwritten.
        """
        self._descend(5.0 * interval**0.5, moves.sum(), moves.div_(share).sum(), share, squares)

    def limit(self, kappa: Tensor, count: int, interval: int) -> None:
        """Keep H0 no worse conditioned than the pairs have shown the loss to be.

        kappa = s's y'y / (s'y)^2 is a lower bound on the Hessian's condition number. On a
        physics-informed network it soon passes 1e4. In fine-tuning on few examples it stays
        near 1e2: that Hessian is of low rank, plus the penalty's multiple of the identity. There
        a strong H0 moves the weights in directions that no example sees, and the penalty must
        undo each such move. H0's condition number is at most sum(v) / floor, so that is limited.
        """
        rate = max(_KAPPA_RATE * interval**0.5, 1 / count)
        self.log_kappa.lerp_(kappa.log_().nan_to_num_(0, 0, 0), rate)
        least = math.log(self.space.dimension / _ALWAYS_ALLOWED)
        start = math.log(self.space.dimension) + _POWER * math.log(_MILD)
        lowest = torch.rsub(self.log_kappa, start, alpha=_POWER).clamp_(max=least)
        self.log_height.clamp_(min=lowest)

    def _descend(
        self, rate: float, top: Tensor, bottom: Tensor, share: Tensor, squares: Tensor
    ) -> None:
        """Each score's derivative by log(floor) is a difference of two averages of ``share``."""
        norm = squares.dot(share)
        top, bottom, seen, norm = self.space.totals(top, bottom, squares.dot(share.square_()), norm)
        slope = seen.div_(norm).addcdiv_(top, bottom, value=-1).nan_to_num_(0, 0, 0)
        self.log_height.add_(slope, alpha=rate)
        self.log_height.clamp_(math.log(_LOWEST), math.log(_HIGHEST))
