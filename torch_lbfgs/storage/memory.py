"""How much memory this process may have."""

import contextlib
import math
import os
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import torch

_PROC, _CGROUPS = Path("/proc/self"), Path("/sys/fs/cgroup")


class Limit(NamedTuple):
    """Bytes in all, those that this process already holds, and what sets the limit."""

    total: float
    used: float
    name: str

    @property
    def free(self) -> float:
        return self.total - self.used


def limits(device: torch.device) -> list[Limit]:
    if device.type == "cuda":
        free, total = torch.cuda.mem_get_info(device)
        cached = torch.cuda.memory_reserved(device) - torch.cuda.memory_allocated(device)
        return [Limit(total, total - free - cached, str(device))]
    if not hasattr(os, "sysconf"):  # Windows
        return [Limit(math.inf, 0, "this machine")]
    import resource

    page = os.sysconf("SC_PAGE_SIZE")
    mapped, resident, of_files, _, _, data, *_ = (
        page * int(pages) for pages in _read(_PROC / "statm").split() or ["0"] * 6
    )
    held = resident - of_files  # pages of files can be dropped
    found = [Limit(page * os.sysconf("SC_PHYS_PAGES"), held, "this machine")]
    found += [Limit(total, held, "this process's cgroup") for total in _cgroup_limits()]
    for kind, used in [(resource.RLIMIT_AS, mapped), (resource.RLIMIT_DATA, data)]:
        if (total := resource.getrlimit(kind)[0]) != resource.RLIM_INFINITY:
            found.append(Limit(total, used, "this process's ulimit"))
    return found


def is_out_of_memory(error: Exception) -> bool:
    """torch's allocators for the CPU and for MPS raise a plain RuntimeError."""
    words = "out of memory", "allocate memory", "not enough memory"
    return isinstance(error, MemoryError) or any(each in str(error) for each in words)


def _cgroup_limits() -> Iterator[int]:
    """Of its own group and all above it. In a container, the root may stand for its own."""
    for line in _read(_PROC / "cgroup").splitlines():
        _, controllers, path = line.split(":", 2)
        if controllers and "memory" not in controllers.split(","):
            continue
        name = "memory.limit_in_bytes" if controllers else "memory.max"  # versions 1 and 2
        own = Path(path.lstrip("/"))
        for group in (own, *own.parents):
            if (text := _read(_CGROUPS / controllers / group / name).strip()).isdigit():
                yield int(text)


def _read(path: Path) -> str:
    with contextlib.suppress(OSError):
        return path.read_text(errors="replace")
    return ""
