"""L-BFGS with one or two pairs, where it meets conjugate gradients."""

from torch_lbfgs.curvature.lbfgs.scaling import Scalar, Scaling
from torch_lbfgs.curvature.lbfgs.two_loop import TwoLoop
from torch_lbfgs.linalg.space import Space
from torch_lbfgs.objective.point import Pair
from torch_lbfgs.storage.stateful import keys

# Powell's test: conjugacy is lost once |g_new'g_old| exceeds this fraction of g_new'g_new.
_POWELL = 0.2


def lost_conjugacy(pair: Pair) -> bool:
    """Whether successive gradients are too far from orthogonal to go on without a restart."""
    if pair.start is None or pair.end is None:
        return True
    overlap = (pair.end.gg + pair.start.gg - pair.yy) / 2  # g_new'g_old, at no further cost
    return abs(overlap) > _POWELL * pair.end.gg


class MemorylessBFGS(TwoLoop):
    """One BFGS update of the identity. After an exact search, this is Hestenes-Stiefel."""

    # Like conjugate gradients, it needs close searches and says nothing of the step's length.
    c2 = 0.1

    def __init__(self, space: Space) -> None:
        super().__init__(space, 1, Scaling(space))

    @property
    def knows_length(self) -> bool:
        return False


class Shanno(TwoLoop):
    """Shanno's double update (CONMIN): two pairs, the older pinned at the last restart.

    gamma is pinned with it. Restarts come after n iterations (Beale) or by Powell's test.
    """

    saved = keys("age", **TwoLoop.saved)
    # Shanno forces a second trial to keep conjugacy. A close search does so only when needed.
    c2 = 0.2

    def __init__(self, space: Space) -> None:
        super().__init__(space, 2, Scalar(space))
        self.age = 0

    @property
    def knows_length(self) -> bool:
        return self.history.count == 1

    def update(self, pair: Pair) -> None:
        if not pair.is_convex(self.space):
            return
        if self.history.count == 0 or self.age >= self.space.dimension or lost_conjugacy(pair):
            self.reset()
            super().update(pair)
        else:
            self.history.head = 1
            self.history.push(pair)
        self.age += 1

    def reset(self) -> None:
        super().reset()
        self.age = 0
