"""Models at scale: memory and collectives for each rank, and all of ResNet-18 beside torch."""

import tempfile
import time
from itertools import product
from pathlib import Path

import torch
import torch.distributed as dist
from torch import Tensor, nn
from torch.distributed.tensor import Shard, distribute_tensor

from benchmarks.harness import report, runners
from benchmarks.harness.peaks import in_new_process, peak_bytes, warm_up
from torch_lbfgs import LBFGS, full_batch

LAYERS, WIDTH = 8, 1024


def sharded_rank(rank: int, ranks: int, m: int, scaling: str, folder: str, device: str) -> None:
    """Minimise a quadratic in sharded matrices. It sends nothing, so all traffic is ours."""
    torch.set_num_threads(1)
    if device == "cuda":
        torch.cuda.set_device(rank)
    warm_up(device)
    store = dist.FileStore(str(Path(folder) / "store"), ranks)
    dist.init_process_group(
        "nccl" if device == "cuda" else "gloo", store=store, rank=rank, world_size=ranks
    )
    mesh = dist.init_device_mesh(device, (ranks,))
    params: list[Tensor] = [
        nn.Parameter(distribute_tensor(torch.ones(WIDTH, WIDTH), mesh, [Shard(0)]))
        for _ in range(LAYERS)
    ]
    torch.manual_seed(rank)
    curvatures = 1e4 ** torch.rand(WIDTH // ranks, WIDTH, device=device)

    def closure() -> Tensor:
        shards = (param.to_local() for param in params)  # type: ignore[attr-defined]
        return torch.stack([(curvatures * shard.square()).sum() for shard in shards]).sum()

    closure().backward()
    before = peak_bytes(device)
    optimizer = LBFGS(params, history=m, scaling=scaling)
    optimizer.minimize(closure, max_iter=m + 15)  # long enough for every basis to refresh
    peak, vector = peak_bytes(device) - before, 4 * LAYERS * WIDTH**2 / ranks
    with torch.profiler.profile(activities=[torch.profiler.ProfilerActivity.CPU]) as profile:
        result = optimizer.minimize(closure, max_iter=5)
    sent = sum(event.name.startswith("c10d::") for event in profile.events() or [])
    # Each call makes two, and the rest belong to the iterations.
    each = (sent - 2 * result.n_eval) / result.n_iter
    if rank == 0:
        report.print_row(
            ranks, m, scaling, f"{peak / 1e6:.0f}", f"{peak / vector:.1f}", f"{each:.1f}"
        )
    dist.destroy_process_group()


def whole_resnet(name: str, images: int, calls: int, device: str) -> list[object]:
    from examples import fine_tune

    pixels, labels, _ = fine_tune.fashion_mnist(images)
    torch.manual_seed(0)
    front, model = fine_tune.pretrained(10, "all")
    model.to(device)
    inputs, labels = fine_tune.features(front, pixels, 64, device), labels.to(device)
    chunks = list(zip(inputs.split(64), labels.split(64), strict=True))
    anchors = [(param, param.detach().clone()) for param in model.parameters()]

    def chunk_loss(chunk: tuple[Tensor, Tensor]) -> Tensor:
        distance = sum((param - anchor).square().sum() for param, anchor in anchors)
        return nn.functional.cross_entropy(model(chunk[0]), chunk[1]) + 5e-4 * distance

    total = full_batch(model, chunk_loss, chunks)
    losses: list[float] = []

    def closure() -> Tensor:
        if len(losses) == calls:
            raise runners.Finished
        losses.append((loss := total()).item())
        return loss

    runner = {
        "LBFGS": runners.ours(LBFGS),
        "LBFGS, history 10": runners.ours(LBFGS, history=10),
        "torch, history 10": runners.stock(10),
        "torch, history 100": runners.stock(100),
    }[name]
    start = time.perf_counter()
    runners.run_until_finished(runner, list(model.parameters()), closure, calls)
    return [
        f"{time.perf_counter() - start:.0f}",
        f"{peak_bytes(device) / 1e9:.1f}",
        f"{min(losses):.4g}",
    ]


def main() -> None:
    parser = report.parser(__doc__)
    parser.add_argument("--ranks", type=int, nargs="*", default=[1, 2, 4])
    parser.add_argument("--images", type=int, default=64, help="for ResNet-18; 0 skips it")
    parser.add_argument("--calls", type=int, default=30)
    args = parser.parse_args()
    report.print_machine(args.device)
    report.print_header("ranks", "m", "H0", "MB a rank", "in shards", "collectives an iteration")
    for ranks, (m, scaling) in product(args.ranks, [(10, "scalar"), (10, "auto"), (30, "auto")]):
        with tempfile.TemporaryDirectory() as folder:
            arguments = (ranks, m, scaling, folder, args.device)
            torch.multiprocessing.spawn(sharded_rank, arguments, nprocs=ranks)
    report.print_header("all of ResNet-18", "seconds", "peak GB", "loss")
    for name in ["LBFGS", "LBFGS, history 10", "torch, history 10", "torch, history 100"] * bool(
        args.images
    ):
        report.print_row(
            name, *in_new_process(whole_resnet, name, args.images, args.calls, args.device)
        )


if __name__ == "__main__":
    main()
