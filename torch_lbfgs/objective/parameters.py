"""Copying between the user's parameters and the views of a flat vector."""

from collections.abc import Callable, Mapping, Sequence
from itertools import compress

import torch
from torch import Tensor

from torch_lbfgs.closures.gradients import GradientLookup
from torch_lbfgs.distributed.ranks import shard_group
from torch_lbfgs.distributed.sharded_space import ShardedSpace
from torch_lbfgs.linalg.space import Space
from torch_lbfgs.linalg.tensors import copy_each, place_of, real_view


def check_supported(params: Sequence[Tensor]) -> None:
    """Refuse parameters that cannot be joined into one vector."""
    for param in params:
        if param.layout != torch.strided:
            raise ValueError(
                f"Sparse parameters are not supported (got {param.layout}). Optimize a dense "
                "tensor of the nonzero values, and build the sparse tensor inside the closure."
            )
    devices = sorted({str(param.device) for param in params if param.requires_grad})
    if len(devices) > 1:
        raise ValueError(
            f"The parameters are on several devices ({', '.join(devices)}). Move them to one."
        )


class Parameters:
    """The parameters being trained, in any mix of layouts and dtypes.

    The flat vector has the finest dtype among them, and at least float32. For a coarser
    parameter it is thus a master copy that holds digits which the parameter lacks.
    """

    def __init__(self, params: Sequence[Tensor], everyone: Sequence[Tensor]) -> None:
        self.params = list(params)
        # Others that were tied to one of these by sharing its ``.data``, with its index.
        owners, ids = {place_of(p): index for index, p in enumerate(params)}, set(map(id, params))
        self._tied = [
            (owners[place_of(p)], p) for p in everyone if id(p) not in ids and place_of(p) in owners
        ]
        self._are_plain = all(real_view(param) is param for param in params)
        views = self._views()
        dtypes = {view.dtype for view in views}
        dtype = torch.float64 if torch.float64 in dtypes else torch.float32
        device = views[0].device if views else torch.device("cpu")
        shapes = [tuple(view.shape) for view in views]
        if (group := shard_group(params)) is None:
            self.space = Space(shapes, dtype, device)
        else:
            whole = [tuple(param.shape) for param in params]
            self.space = ShardedSpace(shapes, dtype, device, whole, group)
        self.has_master = bool(dtypes - {dtype})
        self.eps = torch.finfo(torch.float32 if self.has_master else dtype).eps
        self.coarsest_eps = max(torch.finfo(each).eps for each in dtypes | {dtype})
        self.largest = min(torch.finfo(each).max for each in dtypes | {dtype})
        self._units: dict[int, Tensor] = {}

    def set_units(self, units: Mapping[Tensor, Tensor]) -> bool:
        """Let the flat vector hold these parameters over their units. Say if that is a change."""
        space, before = self.space, self.space.metric.units
        own = {at: units[p] for at, p in enumerate(self.params) if p in units} if units else {}
        self._units = {at: unit.to(space.dtype).to(space.device) for at, unit in own.items()}
        if not own:
            space.metric.units = None
            return before is not None
        space.metric.units = space.spread(
            [self._units.get(at, 1.0) for at in range(len(self.params))]
        )
        return before is None or not before.equal(space.metric.units)

    def write(self, views: list[Tensor]) -> None:
        if self._units:
            views = [v * self._units[at] if at in self._units else v for at, v in enumerate(views)]
        (copy_each if self.has_master else torch._foreach_copy_)(self._views(), views)

    def read(self, views: list[Tensor]) -> None:
        if self.has_master:
            self._scale(views, Tensor.mul_)
            for part, view in zip(views, self._views(), strict=True):
                # Keep the extra digits wherever nobody else has changed the parameter.
                part.copy_(torch.where(part.to(view.dtype) == view, part, view))
        else:
            torch._foreach_copy_(views, self._views())
        self._scale(views, Tensor.div_)

    def read_grads(self, views: list[Tensor], gradients_of: GradientLookup) -> list[bool]:
        """Copy the gradients in, and return which parameters have one."""
        grads = gradients_of(self.params)
        for index, twin in self._tied:
            if (other := gradients_of([twin])[0]) is not None:
                own = grads[index]
                grads[index] = other if own is None else own + other
        used = [grad is not None for grad in grads]
        if not all(used):
            torch._foreach_zero_([part for part, flag in zip(views, used, strict=True) if not flag])
        if dense := [g.to_dense() if g.is_sparse else g for g in grads if g is not None]:
            dense = dense if self._are_plain else list(map(real_view, dense))
            torch._foreach_copy_(list(compress(views, used)), dense)
        self._scale(views, Tensor.mul_)
        return used

    def write_grads(self, views: list[Tensor], used: list[bool]) -> None:
        """Fill each ``.grad``, in place where it is a dense tensor. ``views`` are spoilt."""
        self._scale(views, Tensor.div_)
        for _, twin in self._tied:
            if twin.grad is not None:
                twin.grad.zero_()
        targets, sources = [], []
        for param, part, has_grad in zip(self.params, views, used, strict=True):
            grad = param.grad
            if grad is None or grad.is_sparse or grad.requires_grad:
                dtype = getattr(param, "grad_dtype", None) or param.dtype
                param.grad = grad = torch.empty_like(param, dtype=dtype) if has_grad else None
            if grad is not None:
                targets.append(real_view(grad))
                sources.append(part)
        copy_each(targets, sources)

    def _scale(self, views: list[Tensor], operation: Callable[[Tensor, Tensor], Tensor]) -> None:
        for at in self._units:
            operation(views[at], self._units[at])

    def _views(self) -> list[Tensor]:
        # Never cached: scripts replace ``param.data``.
        return self.params if self._are_plain else [real_view(param) for param in self.params]
