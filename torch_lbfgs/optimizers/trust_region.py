"""The ``TrustRegion`` class."""

from collections.abc import Mapping
from typing import Any, ClassVar

from torch import Tensor
from torch.optim.optimizer import ParamsT

from torch_lbfgs.closures.closure import Errors
from torch_lbfgs.curvature.hessians.secant import DensePSB, DenseSR1
from torch_lbfgs.curvature.hessians.sparse_psb import SparsePSB
from torch_lbfgs.frontend.options import DEFAULT_RECOVER, Allowed, arguments, one_of
from torch_lbfgs.frontend.quasi_newton import QuasiNewton
from torch_lbfgs.frontend.structure import among_moving, as_pattern, flat_length
from torch_lbfgs.linalg.space import Space
from torch_lbfgs.objective.objective import Objective
from torch_lbfgs.search.base import Search
from torch_lbfgs.search.trust_region import TrustRegionSearch
from torch_lbfgs.storage.capacity import check_dense

_UPDATES = {"sr1": DenseSR1, "psb": DensePSB}


class TrustRegion(QuasiNewton):
    """A trust region on a secant model B of the Hessian, which may be indefinite.

    With s a move, y the change in the gradient over it, and r = y - B s:

        SR1:  B <- B + r r' / r's,    skipped if r is nearly orthogonal to s
        PSB:  B <- B + (r s' + s r') / s's - r's s s' / (s's)^2

    Args:
        lr: Scales the first trial, a short move down the gradient.
        update: "sr1", which is nearly as good as BFGS, or Powell's "psb", which is far slower.
        pattern: With "psb", a dense or sparse (n, n) matrix that is nonzero wherever the Hessian
            may be, over all the parameters. B then changes as little as it can while meeting
            B s = y on that pattern, and takes memory for its nonzeros alone.

    The other arguments are those of ``LBFGS``.

    Examples:
        >>> import torch
        >>> x = torch.zeros(3, dtype=torch.float64, requires_grad=True)
        >>> result = TrustRegion([x]).minimize(lambda: (x - 2).cosh().sum())
        >>> result.converged, round(result.loss, 6)
        (True, 3.0)

    Reference:
        J. Nocedal and S. J. Wright, Numerical Optimization, on SR1 and on sparse updates.
    """

    _method_options: ClassVar[Mapping[str, Allowed]] = {"update": one_of(*_UPDATES)}

    def __init__(
        self,
        params: ParamsT,
        lr: float | Tensor = 1,
        max_iter: int = 20,
        max_eval: int | None = None,
        tolerance_grad: float | None = None,
        tolerance_change: float | None = None,
        *,
        update: str = "sr1",
        pattern: Any = None,
        weight_decay: float = 0,
        maximize: bool = False,
        recover: Errors = DEFAULT_RECOVER,
        freeze_random: bool = False,
    ) -> None:
        super().__init__(params, arguments(locals(), "pattern"), pattern)
        if pattern is not None:
            self._structure = as_pattern(pattern, flat_length(self._params, "pattern"))

    def _check(self, space: Space, options: dict[str, Any]) -> None:
        if self._structure is None:
            check_dense(space)
        elif options["update"] != "psb":
            raise ValueError('A pattern needs update="psb": SR1 cannot keep a matrix sparse.')

    def _build(self, objective: Objective, options: dict[str, Any]) -> Search:
        space = objective.space
        if self._structure is None:
            return TrustRegionSearch(_UPDATES[options["update"]](space))
        pattern = among_moving(self._structure, self._params, objective.parameters.params)
        return TrustRegionSearch(SparsePSB(space, pattern[:, (pattern < space.n).all(0)]))

    def add_param_group(self, param_group: dict[str, Any]) -> None:
        if self.state and self._structure is not None:
            raise ValueError("The pattern does not cover a new group. Build a new TrustRegion.")
        super().add_param_group(param_group)

    def _calls_per_iteration(self, options: dict[str, Any]) -> float:
        return 2
