"""BatchNorm's running statistics, which must describe the point that the user keeps.

They average over the last ten calls or so. That suits small steps, but our calls include rejected
trials, and ten of our steps may move the activations by many times their spread.
"""

import gc
from itertools import compress

import torch
from torch import Tensor, nn
from torch.nn.modules.batchnorm import _BatchNorm

from torch_lbfgs.closures.closure import Closure
from torch_lbfgs.linalg.tensors import graph_nodes

# The nodes of a graph that show a BatchNorm, or that may hide one.
_SIGNS = ("BatchNorm", "Compiled", "Checkpoint")
_BUFFERS = ("running_mean", "running_var", "num_batches_tracked")


def find_batch_norms(closure: Closure, is_network: bool) -> list[_BatchNorm]:
    """Return the BatchNorm layers of the models that hold the closure's parameters.

    A plain closure does not name its model, so this asks the garbage collector. That can take a
    tenth of a second, and is skipped if the loss's graph rules them out, or a fit has no graph. A
    global forward hook would find them too, but it makes torch.compile warn, and compile again.
    """
    if (model := closure.source.module) is not None:
        return [part for part in model.modules() if isinstance(part, _BatchNorm)]
    loss = closure.first_loss
    names = {node.name() for node in graph_nodes([loss])} if torch.is_tensor(loss) else ()
    if (names or not is_network) and not any(sign in name for name in names for sign in _SIGNS):
        return []
    ours = set(map(id, closure.params))
    layers: dict[int, _BatchNorm] = {}
    everything = gc.get_objects()  # which are too many for a loop in Python
    kinds = {kind for kind in set(map(type, everything)) if issubclass(kind, nn.Module)}
    for each in compress(everything, map(kinds.__contains__, map(type, everything))):
        if "_modules" in vars(each):  # one that is still being built or copied has no parts yet
            parts = list(nn.Module.modules(each))
            if any(id(param) in ours for part in parts for param in part._parameters.values()):
                layers |= {id(part): part for part in parts if isinstance(part, _BatchNorm)}
    return list(layers.values())


def _is_tracking(layer: _BatchNorm) -> bool:
    has_buffers = all(getattr(layer, name) is not None for name in _BUFFERS)
    return layer.training and layer.track_running_stats and has_buffers


class RunningStatistics:
    """Undoes what rejected calls do to the statistics, and completes what accepted ones begin.

    A call moves each statistic r a known share of the way to its value b at that point:
    r' = r + share (b - r). So one call shows b, which endless calls there would give.

    Attributes:
        on_batches: Whether earlier steps may have seen other data. Those keep the weight that
            they have under torch, if it is over half. Longer steps leave them too far behind.
    """

    def __init__(self) -> None:
        self.on_batches = False
        self._found: list[_BatchNorm] | None = None
        self._layers: list[_BatchNorm] = []
        self._first = self._averaged = self._settled = self._read()

    @property
    def has_layers(self) -> bool:
        return bool(self._layers)

    def begin(self, closure: Closure, is_network: bool) -> None:
        """Take the statistics as they stand, after a call at the starting point."""
        if self._found is None:
            self._found = find_batch_norms(closure, is_network)
        self._layers = list(filter(_is_tracking, self._found))
        self._first = self._averaged = self._settled = self._read()

    def undo(self) -> None:
        """Before a trial, go back to the plain average over the accepted calls."""
        self._write(self._averaged)

    def settle(self) -> None:
        """Give the layers the statistics of the accepted point."""
        self._write(self._settled)

    def accept(self, calls: int) -> None:
        """The last of so many calls in this step was at the point that is now accepted."""
        if not self._layers:
            return
        before, after, settled = self._averaged, self._read(), []
        counts = torch.stack([rows[2] for rows in (*before, *after)]).view(2, -1).tolist()
        for layer, first, old, new, *count in zip(
            self._layers, self._first, before, after, *counts, strict=True
        ):
            passes, momentum = max(count[1] - count[0], 0), layer.momentum
            share = passes / max(count[1], 1) if momentum is None else 1 - (1 - momentum) ** passes
            past = (1 - share) ** calls
            past = past if self.on_batches and past > 0.5 else 0.0
            mean, variance = (
                old[at].lerp(new[at], 1 / (share or 1)).lerp_(first[at], past) for at in (0, 1)
            )
            settled.append([mean, variance.clamp_(min=0), new[2]])
        self._averaged, self._settled = after, settled
        self.settle()

    def _buffers(self) -> list[list[Tensor]]:
        # By .data, since a graph that is kept for second derivatives would refuse a new version.
        return [[getattr(layer, name).data for name in _BUFFERS] for layer in self._layers]

    def _read(self) -> list[list[Tensor]]:
        return [[buffer.clone() for buffer in each] for each in self._buffers()]

    def _write(self, values: list[list[Tensor]]) -> None:
        if values:
            buffers = self._buffers()
            for at in range(len(_BUFFERS)):  # each kind has its own dtype
                torch._foreach_copy_([each[at] for each in buffers], [each[at] for each in values])
