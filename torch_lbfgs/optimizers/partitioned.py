"""The ``Partitioned`` class."""

from collections.abc import Callable, Mapping
from typing import Any, ClassVar

from torch import Tensor
from torch.optim.optimizer import ParamsT

from torch_lbfgs.closures.closure import Closure, Errors
from torch_lbfgs.closures.elements import EXAMPLE, Elements
from torch_lbfgs.curvature.hessians.partitioned import Elementwise
from torch_lbfgs.frontend.options import DEFAULT_RECOVER, Allowed, arguments, one_of
from torch_lbfgs.frontend.plan import find_active
from torch_lbfgs.frontend.quasi_newton import QuasiNewton
from torch_lbfgs.frontend.structure import among_moving, as_elements, check_range, flat_length
from torch_lbfgs.objective.objective import Objective
from torch_lbfgs.search.base import Search
from torch_lbfgs.search.trust_region import TrustRegionSearch


class Partitioned(QuasiNewton):
    """A trust region for a sum of small terms: f(x) = sum over e of f_e(x[elements[e]]).

    Each term has its own k-by-k SR1 or BFGS matrix, updated from its own gradient. The closure
    takes the (E, k) tensor ``x[elements]`` and returns the E values; row e of its result must
    depend on row e of its argument alone.

    Args:
        elements: (E, k) indices into x, which joins all the parameters, each flattened. Frozen
            parameters count too, which is how to give boundary values.
        lr: Scales the first trial, a short move down the gradient.
        update: "sr1", "bfgs" (which skips terms that are not convex), or "auto": SR1, except that
            a convex term takes BFGS where SR1 would lower its curvature or add more than BFGS.

    The other arguments are those of ``LBFGS``.

    Examples:
        >>> import torch
        >>> ends, middle = torch.tensor([0.0, 3.0]), torch.zeros(2, requires_grad=True)
        >>> springs = Partitioned([ends, middle], elements=[[0, 2], [2, 3], [3, 1]])
        >>> _ = springs.minimize(lambda z: (z[:, 0] - z[:, 1]) ** 2)
        >>> middle.detach().round(decimals=3)
        tensor([1., 2.])

    Reference:
        A. Griewank and Ph. L. Toint, "Partitioned variable metric updates for large structured
        optimization problems", Numerische Mathematik 39 (1982).
    """

    _adapts_every = 0
    _method_options: ClassVar[Mapping[str, Allowed]] = {"update": one_of("auto", "sr1", "bfgs")}

    def __init__(
        self,
        params: ParamsT,
        lr: float | Tensor = 1,
        max_iter: int = 20,
        max_eval: int | None = None,
        tolerance_grad: float | None = None,
        tolerance_change: float | None = None,
        *,
        elements: Any,
        update: str = "auto",
        weight_decay: float = 0,
        maximize: bool = False,
        recover: Errors = DEFAULT_RECOVER,
        freeze_random: bool = False,
    ) -> None:
        super().__init__(params, arguments(locals(), "elements"), as_elements(elements))
        check_range(self._structure, flat_length(self._params, "elements"))

    def _build(self, objective: Objective, options: dict[str, Any]) -> Search:
        places = among_moving(self._structure, self._params, objective.parameters.params)
        return TrustRegionSearch(Elementwise(objective, self._returns, places, options["update"]))

    def _calls_per_iteration(self, options: dict[str, Any]) -> float:
        return 2

    def _new_returns(self) -> Elements:
        return Elements(self._structure)

    def _wrap(self, function: Callable[..., Any]) -> Closure:
        if not callable(function):
            raise TypeError(f"Partitioned needs a closure. {EXAMPLE}")
        params = self._params
        self._returns.bind(params, [params[index] for index in find_active(self.param_groups)])
        return super()._wrap(function)
