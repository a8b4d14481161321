"""What is known of each problem."""

import math

import torch
from torch import Tensor

from torch_lbfgs.linalg.space import Space
from torch_lbfgs.solver.result import Status
from torch_lbfgs.storage.stateful import Stateful, keys

# A status is kept as its place here, also in checkpoints.
STATUSES = (
    *(Status.RUNNING, Status.GRADIENT_TOLERANCE, Status.CHANGE_TOLERANCE, Status.PRECISION_LIMIT),
    *(Status.NOT_FINITE, Status.MAX_ITER, Status.MAX_EVAL, Status.CALLBACK, Status.SKIPPED),
)
CODE = {status: code for code, status in enumerate(STATUSES)}

_VECTORS = ("x", "g", "direction", "diagonal", "scales", "residual", "newton")
_NUMBERS = (
    *("loss", "loss_scale", "grad_norm", "step", "slope", "gain", "rounding"),
    *("best_loss", "best_grad", "first_grad", "extent", "change"),
)
_COUNTS = ("count", "trials", "stage", "idle", "status")
_EXPONENTS = {torch.float32: (torch.int32, 0xFF << 23), torch.float64: (torch.int64, 0x7FF << 52)}
_FLAGS = ("needs_direction", "at_minimum", "met_nan")


class Problems(Stateful):
    """Tensors with a row for each problem. Single numbers are columns, so that they broadcast."""

    saved = keys(
        *(*_VECTORS, *_NUMBERS, *_COUNTS, *_FLAGS, "S", "Y", "sy", "low", "high"),
        surveyed_loss="checked_loss",
    )

    # The accepted point. The loss, g and all that derives from them are multiplied by loss_scale,
    # a power of two that keeps their squares in range.
    x: Tensor
    g: Tensor
    loss: Tensor
    loss_scale: Tensor
    # The model: pairs in a ring, how many were ever stored, H0, and the weights that H0 follows.
    count: Tensor
    diagonal: Tensor
    scales: Tensor
    # The next trial is x + step * direction. ``slope`` is at x.
    direction: Tensor
    step: Tensor
    slope: Tensor
    trials: Tensor
    needs_direction: Tensor
    met_nan: Tensor
    # The Newton check. Its stage is 0 while a problem is searching.
    stage: Tensor
    residual: Tensor
    newton: Tensor
    gain: Tensor
    rounding: Tensor
    at_minimum: Tensor
    # The stopping tests, in the user's units.
    checked_loss: Tensor
    grad_norm: Tensor
    best_loss: Tensor
    best_grad: Tensor
    first_grad: Tensor
    extent: Tensor
    change: Tensor
    idle: Tensor
    status: Tensor
    # For one run only: each row's place in the batch, its iterations, and its bounds if any.
    rows: Tensor
    n_iter: Tensor
    lower: Tensor | None = None
    upper: Tensor | None = None

    def __init__(self, space: Space, size: int, history: int) -> None:
        n = space.n // size
        for names, width, dtype in [
            (_VECTORS, n, space.dtype),
            ((*_NUMBERS, "checked_loss"), 1, space.dtype),
            ((*_COUNTS, "n_iter"), 1, torch.long),
            (_FLAGS, 1, torch.bool),
        ]:
            for name in names:
                setattr(self, name, space.matrix(size, width).to(dtype))
        self.S, self.Y = space.matrix(size, history, n), space.matrix(size, history, n)
        self.sy = space.matrix(size, history, 1)
        # The ends of the search's bracket, as step, change in loss and slope.
        self.low, self.high = space.matrix(size, 3), space.matrix(size, 3)
        self.rows = torch.arange(size, device=space.device)

    def set(self, chosen: Tensor, **values: Tensor | float) -> None:
        """Change the chosen problems alone. The tensors are replaced, and never written to."""
        for name, value in values.items():
            setattr(self, name, torch.where(chosen, value, getattr(self, name)))

    def take(self, rows: Tensor, *names: str) -> "Problems":
        """Return a copy of these rows, in the named tensors or else in all."""
        part = Problems.__new__(Problems)
        for name in names or vars(self):
            value = getattr(self, name)
            setattr(part, name, None if value is None else value.index_select(0, rows))
        return part

    def put(self, part: "Problems") -> None:
        """Take back the rows that ``take`` gave out."""
        if part is not self:
            for name in (*self.saved.values(), "n_iter"):
                put_rows_(getattr(self, name), part.rows, getattr(part, name))

    def projected(self, x: Tensor) -> Tensor:
        return x if self.lower is None else x.clamp(self.lower, self.upper)

    def to_bound(self) -> Tensor:
        """How far each variable can move against its gradient."""
        if self.lower is None or self.upper is None:
            return torch.full_like(self.x, math.inf)
        return torch.where(self.g > 0, self.lower, self.upper).sub_(self.x)

    def free(self, vector: Tensor) -> Tensor:
        """The vector, with 0 wherever the gradient presses a variable against its bound."""
        return vector if self.lower is None else vector * self.to_bound().sign_().abs_()


def put_rows_(whole: Tensor, rows: Tensor, values: Tensor) -> Tensor:
    if whole.is_cpu:
        return whole.index_copy_(0, rows, values)
    return whole.index_put_((rows,), values)  # in torch 2.6, MPS has no index_copy_


def dot(left: Tensor, right: Tensor) -> Tensor:
    return (left * right).sum(1, keepdim=True)


def max_norm(vector: Tensor) -> Tensor:
    return vector.abs().amax(1, keepdim=True)


def is_finite(tensor: Tensor) -> Tensor:
    return tensor.abs() < math.inf  # half the operations of isfinite


def scale_for(loss: Tensor, g: Tensor) -> Tensor:
    """The power of two that brings the gradient near 1, short of overflowing the loss."""
    info = torch.finfo(g.dtype)
    size = torch.maximum(max_norm(g), loss.abs() * info.eps**2).clamp(info.tiny * 4, info.max / 4)
    whole, exponent_bits = _EXPONENTS[g.dtype]  # MPS has no frexp
    return 0.5 / (size.nan_to_num_(0.5).view(whole) & exponent_bits).view(g.dtype)
