"""The ``BFGS`` class."""

from collections.abc import Mapping
from typing import Any, ClassVar

from torch import Tensor
from torch.optim.optimizer import ParamsT

from torch_lbfgs.closures.closure import Errors
from torch_lbfgs.curvature.directions.dense_broyden import UPDATES, DenseInverse
from torch_lbfgs.frontend.inverse_hessian import WithInverseHessian
from torch_lbfgs.frontend.options import DEFAULT_RECOVER, Allowed, arguments, one_of
from torch_lbfgs.linalg.space import Space
from torch_lbfgs.objective.objective import Objective
from torch_lbfgs.search.base import Search
from torch_lbfgs.search.line import LineSearch
from torch_lbfgs.storage.capacity import check_dense


class BFGS(WithInverseHessian):
    """The Broyden family on a dense inverse Hessian H, for up to some ten thousand parameters.

    With s a move, y the change in the gradient over it, and v = s / s'y - H y / y'H y:

        H <- (H - H y y'H / y'H y + phi y'H y v v') / tau + s s' / s'y

    It takes n^2 numbers, and O(n^2) time an iteration.

    Args:
        update: "bfgs" (phi = tau = 1), "dfp" (phi = 0, tau = 1), "self-scaled-bfgs" (tau
            enlarges H when it proves too small) or "self-scaled-broyden" (phi adapts too).
            DFP needs accurate line searches, and so takes twice the calls.

    The other arguments are those of ``LBFGS``.

    Examples:
        >>> import torch
        >>> x = torch.zeros(3, dtype=torch.float64, requires_grad=True)
        >>> result = BFGS([x]).minimize(lambda: (x - 2).cosh().sum())
        >>> result.converged, round(result.loss, 6)
        (True, 3.0)

    Reference:
        J. F. Urbán, P. Stefanou and J. A. Pons, arXiv 2405.04230, after M. Al-Baali's
        self-scaling methods.
    """

    _method_options: ClassVar[Mapping[str, Allowed]] = {"update": one_of(*UPDATES)}

    def __init__(
        self,
        params: ParamsT,
        lr: float | Tensor = 1,
        max_iter: int = 20,
        max_eval: int | None = None,
        tolerance_grad: float | None = None,
        tolerance_change: float | None = None,
        *,
        update: str = "self-scaled-broyden",
        weight_decay: float = 0,
        maximize: bool = False,
        recover: Errors = DEFAULT_RECOVER,
        freeze_random: bool = False,
        c1: float = 1e-4,
        c2: float | None = None,
    ) -> None:
        super().__init__(params, arguments(locals()))

    def _check(self, space: Space, options: dict[str, Any]) -> None:
        check_dense(space)

    def _build(self, objective: Objective, options: dict[str, Any]) -> Search:
        return LineSearch(DenseInverse(objective.space, UPDATES[options["update"]]))

    def _calls_per_iteration(self, options: dict[str, Any]) -> float:
        return 3 if options["update"] == "dfp" else 1.5
