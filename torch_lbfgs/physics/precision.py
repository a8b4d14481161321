"""Whether torch's flags make a float32 network compute with fewer digits than float32 has.

They belong to the whole process, so they are named and never changed.
"""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor
from torch.nn import functional

from torch_lbfgs.linalg.tensors import graph_nodes

_SIDE = 64  # smaller products may not go to the tensor cores
_FINE = 1 + 2**-12  # which TF32 and bfloat16 round to 1
_MESSAGE = (
    "This device rounds the inputs of float32 {} to about three digits, as TF32 does, so the "
    "equation cannot be solved much further than that. Use float64, or before training, {}."
)


def coarse_flags(like: Tensor, residuals: Sequence[Tensor]) -> list[str]:
    """A message for each flag that is on, and that has an effect on this device and this model."""
    if like.dtype is not torch.float32:
        return []
    found = []
    if _is_on(lambda: torch.get_float32_matmul_precision() != "highest") and _rounds(
        like, torch.mm
    ):
        cure = (
            'call torch.set_float32_matmul_precision("highest"), which turns off '
            "torch.backends.cuda.matmul.allow_tf32"
        )
        found.append(_MESSAGE.format("matrix products", cure))
    uses_cudnn = any(
        node.name().startswith(("Conv", "CudnnRnn")) for node in graph_nodes(residuals)
    )
    if uses_cudnn and _is_on(lambda: torch.backends.cudnn.allow_tf32) and _rounds(like, _convolve):
        found.append(_MESSAGE.format("convolutions", "set torch.backends.cudnn.allow_tf32 = False"))
    return found


def _is_on(read: Callable[[], bool]) -> bool:
    try:
        return read()
    except RuntimeError:  # torch refuses to say once its newer fp32_precision has been set
        return True


def _rounds(like: Tensor, product: Callable[[Tensor, Tensor], Tensor]) -> bool:
    identity = torch.eye(_SIDE, dtype=like.dtype, device=like.device)
    result = product(torch.full_like(identity, _FINE), identity)  # autocast would change its dtype
    return result.dtype is like.dtype and result.min().item() < (1 + _FINE) / 2


def _convolve(pixels: Tensor, kernel: Tensor) -> Tensor:
    return functional.conv2d(pixels.view(1, _SIDE, 8, -1), kernel[..., None, None])
