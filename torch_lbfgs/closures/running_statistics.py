"""Noticing that a closure keeps running statistics, as BatchNorm does in train mode.

The loss then ignores the mean and the scale of what is normalised, but the model in eval mode does
not. The statistics lag by some ten calls, so the weights must not drift along those directions.
"""

from typing import Any

import torch
from torch import nn

from torch_lbfgs.linalg.tensors import graph_nodes


def is_tracking(layer: Any) -> bool:
    has_count = layer.training and getattr(layer, "num_batches_tracked", None) is not None
    return has_count and torch.is_tensor(getattr(layer, "running_var", None))


def keeps_statistics(module: nn.Module | None, loss: Any) -> bool:
    """By the model if it is known, and otherwise by the loss's graph. Neither is changed."""
    if module is not None:
        return any(map(is_tracking, module.modules()))
    return torch.is_tensor(loss) and any(map(_updates, graph_nodes([loss])))


def _updates(node: Any) -> bool:
    if "BatchNorm" not in node.name() or not getattr(node, "_saved_training", True):
        return False
    try:
        return getattr(node, "_saved_running_mean", True) is not None
    except RuntimeError:  # backward has freed it, so there was one
        return True
