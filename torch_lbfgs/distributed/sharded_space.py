"""A vector space of which each rank holds a part."""

import math
from collections.abc import Sequence

import torch
import torch.distributed as dist
from torch import Tensor

from torch_lbfgs.linalg.space import Shape, Space


class ShardedSpace(Space):
    """Vectors are this rank's shards. Every sum over a vector becomes one small collective."""

    def __init__(
        self,
        shapes: Sequence[Shape],
        dtype: torch.dtype,
        device: torch.device,
        whole_shapes: Sequence[Shape],
        group: "dist.ProcessGroup",
    ) -> None:
        super().__init__(shapes, dtype, device)
        self.whole_shapes, self.group = list(whole_shapes), group
        self.dimension = sum(map(math.prod, whole_shapes))
        self.shard_name = f"rank {dist.get_rank(group)} of {dist.get_world_size(group)}"

    def total(self, local: Tensor) -> Tensor:
        dist.all_reduce(local, group=self.group)
        return local

    def totals(self, *scalars: Tensor) -> Sequence[Tensor]:
        return self.total(torch.stack(scalars)).unbind()

    def measure(
        self,
        dots: Sequence[tuple[Tensor, Tensor]] = (),
        max_norms: Sequence[Tensor] = (),
        loss: Tensor | None = None,
    ) -> list[float]:
        scalars = [left.dot(right) for left, right in dots]
        for vector in max_norms:
            low, high = torch.aminmax(vector) if self.n else self.matrix(2)
            scalars.append(torch.maximum(-low, high))
        # One gather serves both the sums and the maxima.
        rows = [self.matrix(len(scalars)) for _ in range(dist.get_world_size(self.group))]
        dist.all_gather(rows, torch.stack(scalars), group=self.group)
        table = torch.stack(rows).cpu().double()
        values = table[:, : len(dots)].sum(0).tolist() + table[:, len(dots) :].amax(0).tolist()
        return values if loss is None else [loss.item(), *values]
