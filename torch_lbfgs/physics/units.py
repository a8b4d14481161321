"""The unit of each unknown coefficient, such as a diffusivity of 2e-10 beside weights of size 1.

Sensitivities and optimizers work with a coefficient over its unit. Units are powers of two, so
dividing by them rounds nothing.
"""

from collections.abc import Mapping, Sequence

import torch
from torch import Tensor, nn

from torch_lbfgs.closures.randomness import Stream
from torch_lbfgs.linalg.tensors import on_host_as

_FEW = 32  # entries in a tensor of coefficients, at most
_LAYER_WIDTH = 8  # a vector this long, and as long as a layer is wide, belongs to that layer
# Within this factor of 1 a number has no unit. That covers the logarithm of any coefficient.
_ORDINARY = 32
# A first guess shows no size, as 0 does not, if the move that would matter is so many times larger.
_NO_GUESS = 1e4
_DRAWS = 4  # of v, for one estimate of the sensitivities


def coefficients(trained: Sequence[Tensor]) -> list[Tensor]:
    """The small tensors that are no layer's weight, bias or gain."""
    matrices = [_is_matrix(tensor) for tensor in trained]
    widths = {side for tensor in trained if _is_matrix(tensor) for side in tensor.shape}
    found = []
    for index, tensor in enumerate(trained):
        size, before = tensor.numel(), trained[index - 1]
        follows = index > 0 and matrices[index - 1] and tensor.ndim > 0 and size in before.shape
        is_bias = follows and isinstance(tensor, nn.Parameter) == isinstance(before, nn.Parameter)
        is_layers = matrices[index] or is_bias or (size >= _LAYER_WIDTH and size in widths)
        if 0 < size <= _FEW and not (is_layers or tensor.is_complex()):
            found.append(tensor)
    return found


def _is_matrix(tensor: Tensor) -> bool:
    return tensor.ndim > 1 and tensor.numel() > 1


def sensitivities(residuals: Tensor, trained: Sequence[Tensor], stream: Stream) -> list[Tensor]:
    """For each entry of each tensor, the mean square of the residuals' derivative by it.

    That is the expectation of (J'v)^2 over the number of residuals, for random v. It is on the
    host in float64, and no parameter is moved.
    """
    sums = [torch.zeros(each.shape, dtype=torch.float64, device="cpu") for each in trained]
    for _ in range(_DRAWS if residuals.requires_grad and trained else 0):
        v = stream.normal(residuals)
        products = torch.autograd.grad(residuals, trained, v, retain_graph=True, allow_unused=True)
        for total, product in zip(sums, products, strict=True):
            if product is not None:
                total += on_host_as(product.to_dense().abs(), torch.float64).square()
    return [total / (_DRAWS * residuals.numel()) for total in sums]


def choose_units(
    wanted: Sequence[Tensor], trained: Sequence[Tensor], residuals: Sequence[Tensor], stream: Stream
) -> list[Tensor]:
    """A coefficient's unit is the size of its first guess, if that shows one.

    Otherwise it comes from the move that matters: one that changes some residual by its own size,
    and by as much as moving every weight by 1 does.
    """
    own = set(coefficients(trained))
    matters = {each: torch.full(each.shape, torch.inf).cpu().double() for each in wanted}
    for r in residuals:
        found = dict(zip(trained, sensitivities(r, trained, stream), strict=True))
        by_weights = sum(float(each.sum()) for tensor, each in found.items() if tensor not in own)
        if reference := by_weights + float(on_host_as(r.abs(), torch.float64).square().mean()):
            matters = {k: v.fmin((reference / found[k]).sqrt()) for k, v in matters.items()}
    return [_unit(on_host_as(k, torch.float64).abs(), move) for k, move in matters.items()]


def _unit(guess: Tensor, matters: Tensor) -> Tensor:
    # An untrained network is nearly linear, which makes a coefficient seem to matter too little.
    size = guess.where((guess * _NO_GUESS > matters) | matters.isinf(), matters / _ORDINARY)
    is_ordinary = (size.log2().abs() <= torch.tensor(_ORDINARY).cpu().log2()) | (size == 0)
    return size.log2().round().exp2().masked_fill(is_ordinary | ~size.isfinite(), 1)


class Units:
    """Remembers each coefficient's unit, since the optimizer's curvature is in those."""

    def __init__(self, saved: Sequence[Tensor] | None = ()) -> None:
        """``saved`` is in the order that they were met. None is from before there were units."""
        self._known: dict[Tensor, Tensor] = {}
        self._saved = None if saved is None else list(saved)

    @property
    def unusual(self) -> dict[Tensor, Tensor]:
        """Those that are not 1."""
        return {tensor: unit for tensor, unit in self._known.items() if (unit != 1).any()}

    def lacking(self, trained: Sequence[Tensor]) -> list[Tensor]:
        """Give the saved units to their coefficients, and return those that still have none."""
        new = [each for each in coefficients(trained) if each not in self._known]
        for tensor in new:
            if self._saved is None:
                self._known[tensor] = torch.ones(tensor.shape, dtype=torch.float64, device="cpu")
            elif self._saved and self._saved[0].shape == tensor.shape:
                self._known[tensor] = self._saved.pop(0)
        return [each for each in new if each not in self._known]

    def learn(self, units: Mapping[Tensor, Tensor]) -> None:
        self._known |= units

    def peek(self, trained: Sequence[Tensor]) -> dict[Tensor, Tensor]:
        """All the units that are known or saved for these, without settling any."""
        (copy := Units(self._saved)).learn(self._known)
        copy.lacking(trained)
        return copy._known

    def state(self) -> list[Tensor] | None:
        if self._saved is None:
            return None
        return [unit.clone() for unit in (*self._known.values(), *self._saved)]
