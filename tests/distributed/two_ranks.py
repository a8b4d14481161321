"""Two real processes on gloo over loopback."""

import os
import warnings
from datetime import timedelta

import torch
import torch.distributed as dist


def run_scenarios(scenarios, folder):
    """Return a function that checks one by name. Starting is slow, so one pair runs them all."""
    error = ""
    try:
        torch.multiprocessing.spawn(_worker, (scenarios, folder), nprocs=2)
    except torch.multiprocessing.ProcessRaisedException as raised:
        error = str(raised)

    def check(name):
        assert all((folder / f"{name}-{rank}").exists() for rank in range(2)), error

    return check


def from_both(value):
    both = [None, None]
    dist.all_gather_object(both, value)
    return both


def _worker(rank, scenarios, folder):
    torch.set_num_threads(1)
    os.environ["CUDA_VISIBLE_DEVICES"] = ""  # or FSDP would move the models there
    os.environ.setdefault("GLOO_SOCKET_IFNAME", "lo" if os.uname().sysname == "Linux" else "lo0")
    store = dist.FileStore(str(folder / "store"), 2)
    dist.init_process_group(
        "gloo", store=store, rank=rank, world_size=2, timeout=timedelta(seconds=60)
    )
    warnings.simplefilter("error", RuntimeWarning)
    for name, function in scenarios.items():
        function(rank, folder)
        (folder / f"{name}-{rank}").touch()
    dist.barrier()
    os._exit(0)  # gloo's threads can abort an orderly exit
