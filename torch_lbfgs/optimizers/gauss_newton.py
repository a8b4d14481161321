"""The ``GaussNewton`` class."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.optim.optimizer import ParamsT

from torch_lbfgs.closures.closure import Closure, Errors
from torch_lbfgs.closures.residuals import EXAMPLE, Residuals
from torch_lbfgs.closures.source import as_source
from torch_lbfgs.curvature.gauss_newton.jacobian import Jacobian
from torch_lbfgs.curvature.gauss_newton.model import NormalEquations
from torch_lbfgs.curvature.gauss_newton.undamped import inverse_root
from torch_lbfgs.frontend.inverse_hessian import InverseHessian
from torch_lbfgs.frontend.options import DEFAULT_RECOVER, arguments
from torch_lbfgs.frontend.quasi_newton import QuasiNewton
from torch_lbfgs.linalg.space import Space
from torch_lbfgs.linalg.tensors import place_of
from torch_lbfgs.objective.objective import Objective
from torch_lbfgs.search.base import Search
from torch_lbfgs.search.levenberg_marquardt import LevenbergMarquardt


class GaussNewton(QuasiNewton):
    """Levenberg-Marquardt, for curve fits and for networks of up to some thousands of weights.

    The closure returns residuals r, as a tensor or a list of them, and the loss is the sum of each
    tensor's mean square. With J the Jacobian of r, each iteration takes the step

        p = -inv(J'J + damping D) J'r,

    bent by the residuals' second derivative along it. The damping adapts by itself. The closure may
    use ``torch.autograd.grad(..., create_graph=True)``, and must not call ``backward``.

    Args:
        lr: The first damping is divided by it. A group's ``lr`` divides its part of D.
        bounds: As for ``LBFGS``. A variable that p would take past a bound stops on it, and p is
            found again for the others.

    The other arguments are those of ``LBFGS``.

    Examples:
        >>> import torch
        >>> t, b = torch.linspace(0, 4, 20), torch.ones(2, requires_grad=True)
        >>> data = 3 * (-t / 2).exp()
        >>> GaussNewton([b]).minimize(lambda: b[0] * (-b[1] * t).exp() - data).converged
        True
        >>> b.detach().round(decimals=3)
        tensor([3.0000, 0.5000])

    Reference:
        D. W. Marquardt, "An algorithm for least-squares estimation of nonlinear parameters",
        Journal of the Society for Industrial and Applied Mathematics 11 (1963).
    """

    _optional = ("bounds",)
    _adapts_every = 4  # an iteration costs and gains as much as many of a quasi-Newton method's

    def __init__(
        self,
        params: ParamsT,
        lr: float | Tensor = 1,
        max_iter: int = 20,
        max_eval: int | None = None,
        tolerance_grad: float | None = None,
        tolerance_change: float | None = None,
        *,
        weight_decay: float = 0,
        recover: Errors = DEFAULT_RECOVER,
        freeze_random: bool = False,
        bounds: tuple[float | Tensor | None, float | Tensor | None] | None = None,
    ) -> None:
        # A distributed checkpoint must hold each key of the groups, and older ones lack this.
        super().__init__(params, arguments(locals(), *["bounds"] * (bounds is None)))

    def inverse_hessian(self, closure: Callable[..., Any] | None = None) -> InverseHessian:
        """Return H = inv(J'J), with J weighted so that J'J approximates the loss's Hessian.

        For one tensor of m residuals and n parameters, the covariance of a fit is
        2 loss H / (m - n). Weight decay is included, and bounds are not.

        Args:
            closure: If given, J is computed from it at the parameters as they stand. Otherwise it
                is the last iteration's, which serves once a run has converged.
        """
        objective = (solver := self._current()[1]).objective
        jacobian = getattr(solver.model, "jacobian", None)
        if closure is not None:
            with torch.enable_grad():
                (residuals := Residuals()).loss(as_source(closure).output)
            jacobian = Jacobian(objective.space, residuals, objective.parameters.params)
        if jacobian is None:
            raise RuntimeError(
                "GaussNewton has no Jacobian before its first iteration, and a checkpoint holds "
                "none. Call inverse_hessian(closure)."
            )
        space = objective.space
        F = inverse_root(jacobian, space.to_small(objective.decay.diagonal()))
        return InverseHessian(lambda v: F.mv(F.T.mv(space.to_small(v))).to(v), space)

    def _check(self, space: Space, options: dict[str, Any]) -> None:
        if any(param.is_complex() for param in self._params):
            raise ValueError("GaussNewton takes no complex parameters. Use torch.view_as_complex.")
        if len(set(map(place_of, self._params))) < len(set(self._params)):
            raise ValueError("GaussNewton cannot tie parameters by .data. Share the Parameter.")

    def _new_returns(self) -> Residuals:
        return Residuals()

    def _wrap(self, function: Callable[..., Any]) -> Closure:
        if not callable(function):
            raise TypeError(f"GaussNewton needs a closure. {EXAMPLE}")
        return super()._wrap(function)

    def _build(self, objective: Objective, options: dict[str, Any]) -> Search:
        return LevenbergMarquardt(NormalEquations(objective, self._returns))

    def _calls_per_iteration(self, options: dict[str, Any]) -> float:
        return 4
