"""The ``NewtonCG`` class."""

from collections.abc import Mapping
from typing import Any, ClassVar

from torch import Tensor
from torch.optim.optimizer import ParamsT

from torch_lbfgs.closures.closure import Errors
from torch_lbfgs.closures.returns import LossWithGraph
from torch_lbfgs.curvature.hessians.newton import Newton
from torch_lbfgs.curvature.lbfgs.growing import rows_for
from torch_lbfgs.frontend.options import DEFAULT_RECOVER, FLAG, Allowed, arguments, whole_from
from torch_lbfgs.frontend.quasi_newton import QuasiNewton
from torch_lbfgs.linalg.space import Space
from torch_lbfgs.objective.objective import Objective
from torch_lbfgs.search.base import Search
from torch_lbfgs.search.line import LineSearch
from torch_lbfgs.search.trust_region import TrustRegionSearch
from torch_lbfgs.storage.capacity import check_history


class NewtonCG(QuasiNewton):
    """Inexact Newton: conjugate gradients on B p = -g, with B the true Hessian.

    They stop at negative curvature, or once |B p + g| <= min(0.5, sqrt(|g| / |g_first|)) |g|.

    Products with B come from autograd if the closure leaves its graph alive: return the loss
    without calling ``backward``, or pass it ``retain_graph=True``. Otherwise each is a finite
    difference, and costs a closure call. ``result.n_hvp`` counts both kinds.

    Args:
        trust_region: Use a trust region in place of the line search.
        history: Precondition with so many L-BFGS pairs.

    The other arguments are those of ``LBFGS``.

    Examples:
        >>> import torch
        >>> x = torch.zeros(3, dtype=torch.float64, requires_grad=True)
        >>> result = NewtonCG([x], trust_region=True).minimize(lambda: (x - 2).cosh().sum())
        >>> result.converged, round(result.loss, 6)
        (True, 3.0)

    Reference:
        T. Steihaug, "The conjugate gradient method and trust regions in large scale
        optimization", SIAM Journal on Numerical Analysis 20 (1983).
    """

    _method_options: ClassVar[Mapping[str, Allowed]] = {
        "trust_region": FLAG,
        "history": whole_from(0),
    }

    def __init__(
        self,
        params: ParamsT,
        lr: float | Tensor = 1,
        max_iter: int = 20,
        max_eval: int | None = None,
        tolerance_grad: float | None = None,
        tolerance_change: float | None = None,
        *,
        trust_region: bool = False,
        history: int = 0,
        weight_decay: float = 0,
        maximize: bool = False,
        recover: Errors = DEFAULT_RECOVER,
        freeze_random: bool = False,
        c1: float = 1e-4,
        c2: float | None = None,
    ) -> None:
        super().__init__(params, arguments(locals()))

    def _check(self, space: Space, options: dict[str, Any]) -> None:
        check_history(space, rows_for(0, int(options["history"]), space))

    def _build(self, objective: Objective, options: dict[str, Any]) -> Search:
        model = Newton(objective, int(options["history"]))
        return TrustRegionSearch(model) if options["trust_region"] else LineSearch(model)

    def _calls_per_iteration(self, options: dict[str, Any]) -> float:
        return 25  # room for finite differences

    def _new_returns(self) -> LossWithGraph:
        return LossWithGraph()
