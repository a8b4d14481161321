"""The ``LSR1`` class."""

from collections.abc import Mapping
from typing import Any, ClassVar

from torch import Tensor
from torch.optim.optimizer import ParamsT

from torch_lbfgs.closures.closure import Errors
from torch_lbfgs.curvature.hessians.limited_sr1 import LimitedSR1
from torch_lbfgs.frontend.options import DEFAULT_RECOVER, Allowed, arguments, whole_from
from torch_lbfgs.frontend.quasi_newton import QuasiNewton
from torch_lbfgs.linalg.space import Space
from torch_lbfgs.objective.objective import Objective
from torch_lbfgs.search.base import Search
from torch_lbfgs.search.trust_region import TrustRegionSearch
from torch_lbfgs.storage.capacity import check_history


class LSR1(QuasiNewton):
    """Limited-memory SR1 in a trust region. Its Hessian model B may be indefinite.

    It struggles on badly scaled problems.

    B is a multiple of the identity after this update with each of the last m pairs, where s is
    a move, y the change in the gradient over it, and r = y - B s:

        B <- B + r r' / r's,    skipped if r is nearly orthogonal to s

    Args:
        lr: Scales the first trial, a short move down the gradient.
        history: m.

    The other arguments are those of ``LBFGS``.

    Examples:
        >>> import torch
        >>> x = torch.zeros(3, dtype=torch.float64, requires_grad=True)
        >>> result = LSR1([x]).minimize(lambda: (x - 2).cosh().sum())
        >>> result.converged, round(result.loss, 6)
        (True, 3.0)

    Reference:
        R. H. Byrd, J. Nocedal and R. B. Schnabel, "Representations of quasi-Newton matrices and
        their use in limited memory methods", Mathematical Programming 63 (1994).
    """

    _method_options: ClassVar[Mapping[str, Allowed]] = {"history": whole_from(1)}

    def __init__(
        self,
        params: ParamsT,
        lr: float | Tensor = 1,
        max_iter: int = 20,
        max_eval: int | None = None,
        tolerance_grad: float | None = None,
        tolerance_change: float | None = None,
        *,
        history: int = 10,
        weight_decay: float = 0,
        maximize: bool = False,
        recover: Errors = DEFAULT_RECOVER,
        freeze_random: bool = False,
    ) -> None:
        super().__init__(params, arguments(locals()))

    def _check(self, space: Space, options: dict[str, Any]) -> None:
        check_history(space, options["history"])

    def _build(self, objective: Objective, options: dict[str, Any]) -> Search:
        return TrustRegionSearch(LimitedSR1(objective.space, int(options["history"])))

    def _calls_per_iteration(self, options: dict[str, Any]) -> float:
        return 2
