"""The damped Gauss-Newton equations."""

import math

import torch
from torch import Tensor

from torch_lbfgs.closures.residuals import Residuals
from torch_lbfgs.curvature.gauss_newton.finding import FEW_COLUMNS
from torch_lbfgs.curvature.gauss_newton.general import second_order_diagonal
from torch_lbfgs.curvature.gauss_newton.gram import add_lower_product, cholesky
from torch_lbfgs.curvature.gauss_newton.jacobian import Jacobian
from torch_lbfgs.curvature.gauss_newton.undamped import promised_share
from torch_lbfgs.curvature.learned.layout import has_weight_matrices
from torch_lbfgs.curvature.model import Model
from torch_lbfgs.linalg.tensors import as_floats
from torch_lbfgs.objective.objective import Objective, relative_noise
from torch_lbfgs.objective.point import Pair
from torch_lbfgs.storage.stateful import keys

# A variable's scale follows its curvature up at once, and down by this factor an iteration. With no
# memory, sums of exponentials miss their minimum. With no decay, fits take a quarter more calls.
_SCALE_DECAY = 0.5
# Curvature that the model lacks counts so many times in the scale. Without it, rates and widths run
# off from a rough start, and nearly twice as many such fits fail.
_NONLINEAR = 30
# A fit is doubted if its terms are so many times their sum, and J promises this share of the loss.
_CANCELLING, _WORTH = 100, 1e-3
# Dampings, as multiples of the matrix's largest diagonal entry. Rounding in J'J hides any below
# the first, so there a QR factorisation of J takes over, at about twice the cost.
_NEEDS_QR, _LEAST_FOR_CHOLESKY, _LEAST_FOR_QR = 1e-14, 1e-18, 1e-26


class NormalEquations(Model):
    """Solves (J'J + W + damping D) p = -J'r - w, with W the weight decay and w its gradient.

    In the variables p sqrt(D), the damping is a multiple of the identity. With fewer residuals
    than variables, the same step is -J' inv(J J' + damping) r, whose matrix is smaller.

    For a network D is the identity, since its weights share a unit. For other variables it is
    Marquardt's, the diagonal of J'J. If they are few, the rest of the Hessian's diagonal is added:
    far from a fit, that holds back rates and widths while heights find their size. All of this is
    in float64, and in the units of the user's loss.

    Attributes:
        jacobian: The last J. It outlasts the run, for the sake of ``inverse_hessian``.
        r: The weighted residuals at the accepted point.
        at_bound: Which variables the gradient presses against a bound there, if there are bounds.
        largest: The largest diagonal entry of the last matrix for which it was ``read``.
    """

    saved = keys("norms", "largest")
    jacobian: Jacobian

    def __init__(self, objective: Objective, residuals: Residuals) -> None:
        self.objective, self.space, self._residuals = objective, objective.space, residuals
        self.norms = self.space.small_zeros(self.space.n)
        self.largest = 0.0
        self._has_matrices = has_weight_matrices(self.space, spare_images=True)
        self.release()

    def update(self, pair: Pair) -> None:
        """The next Jacobian says all that a pair could."""

    def reset(self) -> None:
        self.norms.zero_()

    def release(self) -> None:
        self._matrix = self._factor = self.r = self.space.small_zeros(0)

    def linearise(self, damping: float) -> None:
        """Build the matrix from the closure's last call, which was at the accepted point."""
        objective, space, n = self.objective, self.space, self.space.n
        self.r = self.residuals()
        routes = getattr(self.__dict__.pop("jacobian", None), "routes", None)  # never hold two
        self.jacobian = Jacobian(space, self._residuals, objective.parameters.params, routes)
        self._is_network = self._has_matrices and self.jacobian.has_layers
        self._chunks = self.jacobian.chunks()
        decay = objective.decay.diagonal(objective.point.used)
        self._decay, self._is_dual = space.to_small(decay), len(self.r) < n
        self._units = self._choose_units()
        self._residuals.release()
        self._by_qr = not self._is_dual and 0 < damping < _NEEDS_QR * self.largest
        self._free = self._stretch = torch.ones_like(self._units)
        self._unread: Tensor | None = None
        self._held: Tensor | None = None
        self.at_bound = space.to_small(objective.point.to_bound) == 0 if objective.box else None
        if not self._by_qr:
            self._matrix = self._dual_matrix(True) if self._is_dual else self._primal_matrix()
            self._unread = self._matrix.diagonal().max()
        if not damping:
            self.read()

    def read(self, *scalars: Tensor) -> list[float]:
        """Bring these to the host, and ``largest`` with them if that is still to come."""
        if self._unread is None:
            return as_floats(scalars)
        *values, self.largest = as_floats([*scalars, self._unread])
        self._unread = None
        return values

    @property
    def least_damping(self) -> float:
        return self.largest * (_LEAST_FOR_QR if self._by_qr else _LEAST_FOR_CHOLESKY)

    def residuals(self) -> Tensor:
        return self.space.to_small(self._residuals.flat())

    def factorise(self, damping: float, held: Tensor | None = None) -> None:
        """If rounding leaves the damped matrix indefinite, ``solve`` will give NaN.

        Variables that are ``held`` are left out of the equations.
        """
        self._free = torch.ones_like(self._units) if held is None else (~held).to(self._units)
        self._shift = damping + self._decay * self._units**2
        if self._by_qr:  # R'R is the damped matrix, with no square ever formed
            R = self._shift.sqrt().diag()
            for chunk in self._chunks:
                R = torch.linalg.qr(torch.cat([self._rows(chunk).mul_(self._free), R]), mode="r").R
            self._factor = R.T
            return
        if self._is_dual:  # it has room for one shift, so stretch the variables until that serves
            stretch = self._free * (self._shift.min() / self._shift).sqrt()
            # Comparing stretches takes a wait. Only the first variables to be held may be none.
            is_new, is_first, self._held = held is not self._held, self._held is None, held
            may_differ = is_new or self.objective.decay
            if (is_new and not is_first) or (may_differ and not stretch.equal(self._stretch)):
                self._stretch, self._matrix = stretch, self.space.small_zeros(0)
                self._matrix = self._dual_matrix(held is None)
            self._shift = self._shift.min()
        self._factor = self._matrix.clone()
        if held is not None and not self._is_dual:
            self._factor.mul_(self._free).mul_(self._free[:, None])
        self._factor.diagonal().add_(self._shift)
        self._factor = cholesky(self._factor)

    def solve(self, r: Tensor, with_decay: bool = False) -> Tensor:
        """Return the step that best cancels the residuals r."""
        J, units = self.jacobian, self._units * self._free * self._stretch
        w = self._decay * self.space.to_small(self.objective.point.x) * units * with_decay
        if not self._is_dual:
            return -units * self._inverse_times(units * J.transposed_times(r) + w)
        if with_decay and self.objective.decay:  # by the Woodbury identity
            w = w / self._shift
            r = r - J.times(units * w)
        return -units * (units * J.transposed_times(self._inverse_times(r)) + w)

    def sees_flat_descent(self) -> bool:
        """Terms that grow and cancel, as a exp(-bt) + c does toward a line, never reach their best.

        The loss levels out, but J still promises a gain. It may also at a true minimum with a
        singular J, so that alone proves nothing.
        """
        objective, point, small = self.objective, self.objective.point, self.space.to_small
        if not hasattr(self, "jacobian") or self._is_network or objective.decay:
            return False
        x, size = small(point.x), math.sqrt(2 * abs(objective.user_loss(point)))
        terms, total = float((self._columns * x).norm()), float(self.jacobian.times(x).norm())
        cancels = terms > _CANCELLING * max(total, size)
        if not (cancels and size > 3 * objective.eps * terms and objective.calls_left):
            return False
        objective.reevaluate()
        r = self.residuals()
        self.jacobian = Jacobian(self.space, self._residuals, objective.parameters.params)
        free = point.to_bound != 0 if objective.box else torch.ones_like(x, dtype=torch.bool)
        return promised_share(self.jacobian, r, (self._columns > 0) & free.to(x.device)) > _WORTH

    def length(self, step: Tensor) -> Tensor:
        """In the norm that the damping penalises."""
        return (step / self._units).norm()

    def curvature(self, step: Tensor, product: Tensor) -> Tensor:
        """p'(J'J + W) p, given J p."""
        return product.dot(product) + (self._decay * step).dot(step)

    def _inverse_times(self, vector: Tensor) -> Tensor:
        half = torch.linalg.solve_triangular(self._factor, vector[:, None], upper=False)
        return torch.linalg.solve_triangular(self._factor.mT, half, upper=True)[:, 0]

    def _choose_units(self) -> Tensor:
        """Return 1 / sqrt(D). A group's ``lr`` weighs its part."""
        space = self.space
        units = space.to_small(space.metric.weigh_groups_(space.zeros().add_(1), 0.5))
        if self._is_network:
            return units
        squares = sum(
            (self.jacobian.rows(*chunk).square_().sum(0) for chunk in self._chunks), self._decay
        )
        self._columns = squares.sqrt()
        if space.n <= FEW_COLUMNS:
            lacking = second_order_diagonal(self._residuals, self.objective.parameters.params)
            lacking = space.metric.times_units(space.metric.times_units(lacking))
            squares = squares + _NONLINEAR * space.to_small(lacking).abs_().nan_to_num_(0, 0, 0)
        torch.maximum(self.norms * _SCALE_DECAY, squares.sqrt().nan_to_num_(0, 0), out=self.norms)
        self.norms.masked_fill_(self._is_rounding(self._columns), 0)
        return units / self.norms.where(self.norms > 0, math.sqrt(self.space.huge))

    def _is_rounding(self, columns: Tensor) -> Tensor:
        """Which columns could be rounding alone, which Marquardt's scaling would blow up."""
        sizes = self.space.to_small(self.objective.point.x).abs()
        terms = (columns * sizes.where(sizes.any(), 1)).max()
        return columns * sizes.max().clamp(min=1) < relative_noise(self.objective.eps) * terms

    def _primal_matrix(self) -> Tensor:
        matrix = self.space.small_zeros(self.space.n, self.space.n)
        for chunk in self._chunks:
            add_lower_product(matrix, self._rows(chunk).T)
        return matrix

    def _dual_matrix(self, are_all_free: bool) -> Tensor:
        return self.jacobian.gram(self._units * self._stretch, self._is_network and are_all_free)

    def _rows(self, chunk: tuple[int, int]) -> Tensor:
        return self.jacobian.rows(*chunk).mul_(self._units * self._stretch)
