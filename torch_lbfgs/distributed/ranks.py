"""Keeping the processes of a distributed job in step."""

import contextlib
import time
import zlib
from collections.abc import Callable, Iterator, Sequence
from datetime import timedelta
from enum import IntEnum
from threading import get_ident
from typing import Any, TypeVar, cast
from weakref import WeakKeyDictionary

import torch
import torch.distributed as dist
from torch import Tensor
from torch.nn.modules.module import register_module_forward_pre_hook
from torch.nn.parallel import DistributedDataParallel

from torch_lbfgs.linalg.tensors import copy_each, is_sharded

T = TypeVar("T")

# Numbers in every exchange. It is fixed, so that a rank that has failed can still take part.
_WIDTH = 7
# A failed rank waits this long for the others, or three of its last closure calls if longer.
_GRACE_SECONDS = 10.0
# The longest closure call on each group. It outlives a step, whose first call may fail.
_longest: "WeakKeyDictionary[dist.ProcessGroup, float]" = WeakKeyDictionary()
# How many exchanges this rank is inside of, as full_batch's is inside the optimizer's.
_depth: "WeakKeyDictionary[dist.ProcessGroup, int]" = WeakKeyDictionary()


class Ending(IntEnum):
    """How a rank's work ended, from best to worst."""

    DONE = 0
    RELAYED = 1  # another rank's failure, learned of in an inner exchange
    RECOVERABLE = 2
    FAILED = 3
    INTERRUPTED = 4

    @classmethod
    def of(cls, error: BaseException | None) -> "Ending":
        if error is None:
            return cls.DONE
        if isinstance(error, RankFailed):
            return cls.RELAYED
        return cls.FAILED if isinstance(error, Exception) else cls.INTERRUPTED


class RankFailed(RuntimeError):
    """Another rank raised an exception."""

    @classmethod
    def of(cls, rank: int) -> "RankFailed":
        return cls(
            f"Rank {rank} raised an exception, so every rank has stopped at the last accepted "
            "point. See that rank's traceback."
        )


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

    ran: dict[Any, int] = {}  # the hook sees other threads' modules too
    with register_module_forward_pre_hook(lambda module, _: ran.update({module: get_ident()})):
        try:
            yield
        finally:
            for module, thread in list(ran.items()):
                if thread == get_ident() and isinstance(module, FSDPModule):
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
        start, outer = time.monotonic(), _depth.get(self.group, 0)
        _depth[self.group] = outer + 1
        try:
            values = list(work())
        except BaseException as error:
            ending = Ending.RECOVERABLE if isinstance(error, recover) else Ending.of(error)
            endings = self._report_failure(ending, outer + 1)
            if endings and max(endings) == Ending.RECOVERABLE:
                raise Recoverable from error
            raise
        finally:
            _depth[self.group] = outer
        _longest[self.group] = max(_longest.get(self.group, 0.0), time.monotonic() - start)
        endings, _, *columns = self._send(Ending.DONE, outer + 1, values)
        if max(endings) == Ending.RECOVERABLE:
            raise Recoverable
        if max(endings) != Ending.DONE:
            raise RankFailed.of(endings.index(max(endings)))
        return columns[: len(values)]

    def any(self, decide: Callable[[], bool]) -> bool:
        return any(self.exchange(lambda: [decide()])[0])

    def conclude(self, error: BaseException | None) -> list[Ending]:
        """Return how a run has ended on each rank, or nothing if they can no longer be reached.

        This also tells the others of an ``error`` that was raised between two exchanges.
        """
        depth = _depth.get(self.group, 0)
        if error is None:
            endings = self._send(Ending.DONE, depth)[0]
        else:
            endings = self._report_failure(Ending.of(error), depth)
        return [Ending(int(ending)) for ending in endings]

    def differ(self, value: object) -> bool:
        """Whether some rank's ``value`` prints differently."""
        return len(set(self.exchange(lambda: [zlib.crc32(repr(value).encode())])[0])) > 1

    def broadcast(self, value: T, source: int) -> T:
        holder = [value if self.rank == source else None]
        dist.broadcast_object_list(holder, dist.get_global_rank(self.group, source), self.group)
        return cast(T, holder[0])

    def gather(self, value: T) -> list[T]:
        values = [value] * self.size
        dist.all_gather_object(values, value, self.group)
        return values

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

    def _send(
        self, ending: Ending, depth: int, values: Sequence[float] = (), *timeout: timedelta
    ) -> list[list[float]]:
        """Return each of these numbers from all ranks."""
        message = [ending, depth, *values, *[0.0] * (_WIDTH - len(values))]
        outgoing = torch.tensor([message] * self.size, dtype=torch.float64, device=self.device)
        table = torch.empty_like(outgoing)
        # Not all_gather or all_reduce: a failed rank's message must never be taken for one of
        # the model's own, which the others may still be waiting for.
        request: Any = dist.all_to_all_single(table, outgoing, group=self.group, async_op=True)
        request.wait(*timeout)
        return table.T.tolist()

    def _report_failure(self, ending: Ending, depth: int) -> list[float]:
        """Tell the other ranks, and return all endings, or none if they do not answer."""
        grace = timedelta(seconds=max(_GRACE_SECONDS, 3 * _longest.get(self.group, 0.0)))
        try:
            while True:  # ranks that were further in report once more for each exchange they leave
                endings, depths, *_ = self._send(ending, depth, (), grace)
                if max(depths) <= depth:
                    return endings
        except RuntimeError:
            self._hang_up()
            return []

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
