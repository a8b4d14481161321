"""Keeping the processes of a distributed job in step."""

import contextlib
import time
from collections.abc import Callable, Iterator, Sequence
from datetime import timedelta
from typing import Any, TypeVar
from weakref import WeakKeyDictionary

import torch
import torch.distributed as dist
from torch import Tensor
from torch.nn.modules.module import register_module_forward_pre_hook
from torch.nn.parallel import DistributedDataParallel

from torch_lbfgs.linalg.tensors import copy_each, is_sharded

T = TypeVar("T")

# Numbers in every exchange. It is fixed, so that a rank that has failed can still take part.
_WIDTH = 5
# A failed rank waits this long for the others, or three of its last closure calls if longer.
_GRACE_SECONDS = 10.0
# How a rank's work ended. A relayed failure is another rank's, learned of in an inner exchange.
_DONE, _RELAYED, _RECOVERABLE, _FATAL = range(4)
# The longest closure call on each group. It outlives a step, whose first call may fail.
_longest: "WeakKeyDictionary[dist.ProcessGroup, float]" = WeakKeyDictionary()


class RankFailed(RuntimeError):
    """Another rank raised an exception."""


class Recoverable(Exception):
    """Raised on every rank if all the exceptions were of the kinds to recover from."""


def in_multi_rank_job() -> bool:
    return dist.is_available() and dist.is_initialized() and dist.get_world_size() > 1


def check_group(group: Any) -> None:
    if group is not None and not isinstance(group, dist.ProcessGroup):
        raise TypeError(
            "process_group must be a torch.distributed group that this rank belongs to, such "
            f"as torch.distributed.group.WORLD, but is {group!r}."
        )


def as_ddp(model: Any) -> DistributedDataParallel | None:
    inner = getattr(model, "_orig_mod", model)  # under torch.compile
    return inner if isinstance(inner, DistributedDataParallel) else None


def shard_group(params: Sequence[Any]) -> "dist.ProcessGroup | None":
    """Return the group over which the parameters are sharded, or None if they are whole."""
    if not any(map(is_sharded, params)):
        return None
    for param in params:
        if not (
            is_sharded(param)
            and param.device_mesh == params[0].device_mesh
            and [each.is_shard() for each in param.placements] == [True]
        ):
            raise ValueError(
                "DTensor parameters must all be sharded over one 1-D mesh, as fully_shard makes "
                "them. Replicated ones, 2-D meshes and a mix with plain tensors are not supported."
            )
        if param.device.type != param.device_mesh.device_type:
            raise ValueError(
                "Sharded parameters that are offloaded to the CPU are not supported, since their "
                "group cannot add CPU tensors. Call fully_shard without CPUOffloadPolicy."
            )
    return params[0].device_mesh.get_group()


@contextlib.contextmanager
def resharding() -> Iterator[None]:
    """Reshard the FSDP2 modules that run inside this.

    A forward pass with no backward leaves the root's weights gathered, and the next pass would
    reuse them although the shards have moved.
    """
    from torch.distributed.fsdp import FSDPModule

    ran: dict[Any, None] = {}
    with register_module_forward_pre_hook(lambda module, _: ran.setdefault(module)):
        try:
            yield
        finally:
            for module in ran:
                if isinstance(module, FSDPModule):
                    module.reshard()


class Ranks:
    """A process group whose members all learn of it when one of them fails."""

    def __init__(self, group: "dist.ProcessGroup", device: torch.device) -> None:
        self.group, self.device = group, device
        self.size, self.rank = dist.get_world_size(group), dist.get_rank(group)

    def exchange(
        self, work: Callable[[], Sequence[float]], recover: tuple[type[Exception], ...] = ()
    ) -> list[list[float]]:
        """Do ``work`` on every rank, and return each of its numbers from all ranks.

        If it raises on one rank, this raises on all.
        """
        start = time.monotonic()
        try:
            values = list(work())
        except BaseException as error:
            own = _RECOVERABLE if isinstance(error, recover) else _FATAL
            worst = self._report_failure(_RELAYED if isinstance(error, RankFailed) else own)
            if worst == _RECOVERABLE:
                raise Recoverable from error
            raise
        _longest[self.group] = max(_longest.get(self.group, 0.0), time.monotonic() - start)
        table, request = self._send([_DONE, *values, *[0.0] * (_WIDTH - len(values))])
        request.wait()
        endings, *columns = table.T.tolist()
        if max(endings) == _RECOVERABLE:
            raise Recoverable
        if max(endings) != _DONE:
            raise RankFailed(
                f"Rank {endings.index(max(endings))} raised an exception, so every rank has "
                "stopped at the last accepted point. See that rank's traceback."
            )
        return columns[: len(values)]

    def sum_(self, tensors: Sequence[Tensor]) -> None:
        """Add real, dense tensors over the ranks, in place and in one collective."""
        flat = torch.cat([tensor.reshape(-1) for tensor in tensors])
        dist.all_reduce(flat, group=self.group)
        parts = flat.split([tensor.numel() for tensor in tensors])
        copy_each(
            tensors, [part.view(each.shape) for part, each in zip(parts, tensors, strict=True)]
        )

    def average_(self, tensors: Sequence[Tensor]) -> None:
        self.sum_(tensors)
        torch._foreach_div_(list(tensors), self.size)

    def _send(self, message: list[float]) -> tuple[Tensor, Any]:
        # Not all_gather or all_reduce: a failed rank's message must never be taken for one of
        # the model's own, which the others may still be waiting for.
        outgoing = torch.tensor([message] * self.size, dtype=torch.float64, device=self.device)
        table = torch.empty_like(outgoing)
        return table, dist.all_to_all_single(table, outgoing, group=self.group, async_op=True)

    def _report_failure(self, ending: int) -> float:
        """Tell the other ranks, and return the worst ending of any."""
        grace = timedelta(seconds=max(_GRACE_SECONDS, 3 * _longest.get(self.group, 0.0)))
        try:
            table, request = self._send([ending] + [0.0] * _WIDTH)
            request.wait(grace)
        except RuntimeError:
            self._hang_up()
            return _FATAL
        return table[:, 0].max().item()

    def _hang_up(self) -> None:
        """Release ranks that wait inside the model for a collective that will never come."""
        with contextlib.suppress(RuntimeError, AttributeError):  # older torch has no abort
            if self.device.type != "cpu":
                self.group.abort()  # NCCL may leave the peers to their own timeout
                return
            # Gloo has no abort, but it closes its connections when a receive times out.
            peer = (self.rank + 1) % self.size
            self.group.recv([torch.zeros(1)], peer, 2**30).wait(timedelta(milliseconds=1))


def together(ranks: Ranks | None, work: Callable[[], T]) -> T:
    """Return this rank's result. If there are ranks and one of them raises, all do."""
    if ranks is None:
        return work()
    results = []

    def keep() -> list[float]:
        results.append(work())
        return []

    ranks.exchange(keep)
    return results[0]
