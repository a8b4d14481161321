"""Normalisations in plain operations.

torch's fused ones treat their statistics as constants in higher derivatives. So the slope of a
network's tangent would be wrong, with no error raised.
"""

from collections.abc import Sequence
from typing import Any

from torch import Tensor
from torch.nn import functional
from torch.overrides import TorchFunctionMode


class PlainNorms(TorchFunctionMode):
    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if func is functional.layer_norm:
            func = _layer_norm
        elif func is functional.group_norm:
            func = _group_norm
        return func(*args, **(kwargs or {}))


def _layer_norm(
    x: Tensor, shape: Sequence[int], weight: Any = None, bias: Any = None, eps: float = 1e-5
) -> Tensor:
    return _affine(_standardised(x.flatten(-len(shape)), eps).view_as(x), weight, bias)


def _group_norm(
    x: Tensor, groups: int, weight: Any = None, bias: Any = None, eps: float = 1e-5
) -> Tensor:
    scaled = _standardised(x.reshape(len(x), groups, -1), eps).view_as(x)
    return _affine(scaled.movedim(1, -1), weight, bias).movedim(-1, 1)


def _standardised(x: Tensor, eps: float) -> Tensor:
    centred = x - x.mean(-1, keepdim=True)
    return centred * (centred.square().mean(-1, keepdim=True) + eps).rsqrt()


def _affine(x: Tensor, weight: Tensor | None, bias: Tensor | None) -> Tensor:
    scaled = x if weight is None else x * weight
    return scaled if bias is None else scaled + bias
