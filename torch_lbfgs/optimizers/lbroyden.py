"""The ``LBroyden`` class."""

from collections.abc import Callable, Mapping
from typing import Any, ClassVar

from torch import Tensor
from torch.optim.optimizer import ParamsT

from torch_lbfgs.closures.closure import Errors
from torch_lbfgs.curvature.directions.limited_broyden import LimitedBroyden, hoshino
from torch_lbfgs.frontend.inverse_hessian import WithInverseHessian
from torch_lbfgs.frontend.options import (
    DEFAULT_RECOVER,
    NUMBER,
    Allowed,
    arguments,
    one_of,
    whole_from,
)
from torch_lbfgs.linalg.space import Space
from torch_lbfgs.objective.objective import Objective
from torch_lbfgs.search.base import Search
from torch_lbfgs.search.line import LineSearch
from torch_lbfgs.storage.capacity import check_history


class LBroyden(WithInverseHessian):
    """The Broyden family in limited memory.

    H is (s'y / y'y) I after this update with each of the last m pairs, where s is a move, y the
    change in the gradient over it, a = y'H y and b = s'y:

        H <- H + s s' / b - H y y'H / a + (eta / a) (a s / b - H y) (a s / b - H y)'

    Args:
        history: m.
        eta: A number (1 is L-BFGS, 0 is DFP, and below 0 H may lose definiteness), "hoshino"
            for b / (a + b), or your own function of a and b. None beats 1 in our benchmark.

    The other arguments are those of ``LBFGS``.

    Examples:
        >>> import torch
        >>> x = torch.zeros(3, dtype=torch.float64, requires_grad=True)
        >>> result = LBroyden([x], eta=1.2).minimize(lambda: (x - 2).cosh().sum())
        >>> result.converged, round(result.loss, 6)
        (True, 3.0)

    Reference:
        L. Lukšan and J. Vlček, "A recursive formulation of limited memory variable metric
        methods" (2010).
    """

    _method_options: ClassVar[Mapping[str, Allowed]] = {
        "history": whole_from(1),
        "eta": NUMBER | one_of("hoshino") | Allowed(callable, "a function"),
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
        history: int = 10,
        eta: float | str | Callable[[float, float], float] = 1.0,
        weight_decay: float = 0,
        maximize: bool = False,
        recover: Errors = DEFAULT_RECOVER,
        freeze_random: bool = False,
        c1: float = 1e-4,
        c2: float | None = None,
    ) -> None:
        super().__init__(params, arguments(locals()))

    def _check(self, space: Space, options: dict[str, Any]) -> None:
        check_history(space, options["history"])

    def _build(self, objective: Objective, options: dict[str, Any]) -> Search:
        eta = hoshino if options["eta"] == "hoshino" else options["eta"]
        rule = eta if callable(eta) else lambda a, b: float(eta)
        return LineSearch(LimitedBroyden(objective.space, int(options["history"]), rule))
