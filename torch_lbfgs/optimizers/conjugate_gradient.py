"""The ``ConjugateGradient`` class."""

from collections.abc import Mapping
from typing import Any, ClassVar

from torch import Tensor
from torch.optim.optimizer import ParamsT

from torch_lbfgs.closures.closure import Errors
from torch_lbfgs.curvature.directions.conjugate import BETAS, Conjugate
from torch_lbfgs.curvature.lbfgs.growing import rows_for
from torch_lbfgs.frontend.options import DEFAULT_RECOVER, Allowed, arguments, one_of, whole_from
from torch_lbfgs.frontend.quasi_newton import QuasiNewton
from torch_lbfgs.linalg.space import Space
from torch_lbfgs.objective.objective import Objective
from torch_lbfgs.search.base import Search
from torch_lbfgs.search.line import LineSearch
from torch_lbfgs.storage.capacity import check_history


class ConjugateGradient(QuasiNewton):
    """Nonlinear conjugate gradients: d = -g + beta d_old, with y = g - g_old.

        "hestenes-stiefel":  beta = g'y / d_old'y
        "polak-ribiere":     beta = g'y / g_old'g_old
        "fletcher-reeves":   beta = g'g / g_old'g_old

    It restarts every n iterations, when |g'g_old| > 0.2 g'g, and when d does not descend.

    Args:
        beta: The formula.
        history: Precondition with so many L-BFGS pairs, which is Nocedal's SCG.
        c2: Defaults to 0.1, since conjugacy needs close searches.

    The other arguments are those of ``LBFGS``.

    Examples:
        >>> import torch
        >>> x = torch.zeros(3, dtype=torch.float64, requires_grad=True)
        >>> result = ConjugateGradient([x]).minimize(lambda: (x - 2).cosh().sum())
        >>> result.converged, round(result.loss, 6)
        (True, 3.0)

    Reference:
        J. Nocedal, "Updating quasi-Newton matrices with limited storage", Mathematics of
        Computation 35 (1980).
    """

    _method_options: ClassVar[Mapping[str, Allowed]] = {
        "beta": one_of(*BETAS),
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
        beta: str = "hestenes-stiefel",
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
        history = int(options["history"])
        return LineSearch(Conjugate(objective.space, options["beta"], True, history))

    def _calls_per_iteration(self, options: dict[str, Any]) -> float:
        return 3
