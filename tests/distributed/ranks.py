"""Two real processes on gloo over loopback."""

import multiprocessing
import os
import sys
import time
import warnings
from datetime import timedelta

import torch
import torch.distributed as dist
from torch.multiprocessing import start_processes


def run_scenarios(scenarios, folder):
    """Return a function that checks one by name. Starting is slow, so one pair runs them all."""
    error = ""
    # The ranks are forked from one fresh interpreter, so that torch is imported only once.
    multiprocessing.set_forkserver_preload(sorted({f.__module__ for f in scenarios.values()}))
    try:
        start_processes(_worker, (scenarios, folder), nprocs=2, start_method="forkserver")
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
    if sys.platform == "linux":  # gloo's threads spin, so they do best taking turns on one core
        cores, worker = sorted(os.sched_getaffinity(0)), os.getenv("PYTEST_XDIST_WORKER", "gw0")
        os.sched_setaffinity(0, {cores[int(worker.removeprefix("gw")) % len(cores)]})
        os.sched_setscheduler(0, os.SCHED_BATCH, os.sched_param(0))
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
    while not (folder / f"{name}-{1 - rank}").exists():  # no barrier: the group may have ended
        time.sleep(0.01)
    os._exit(0)  # gloo's threads can abort an orderly exit
