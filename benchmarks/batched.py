"""Many small problems within bounds: BatchedLBFGS beside loops, BoTorch and a summed loss."""

import time
from collections.abc import Callable

import numpy as np
import scipy.optimize
import torch
from torch import Tensor

from benchmarks.harness import report, runners
from benchmarks.harness.peaks import in_new_process, peak_bytes
from torch_lbfgs import LBFGS, BatchedLBFGS

TOLERANCE, BUDGET = 1e-6, 1000
LOOPED = 100  # the loops solve this many, and their time is scaled to the batch


class Batch:
    """For n = 4, fits of two exponentials. Otherwise, curved valleys with random centres."""

    def __init__(self, size: int, n: int) -> None:
        torch.manual_seed(0)
        self.size, self.n = size, n
        draws = torch.rand(size, n, dtype=torch.float64)
        if n == 4:
            self.bounds, self.times = (0.0, 10.0), torch.linspace(0, 3, 24, dtype=torch.float64)
            truth = torch.tensor([1, 0.3, 1, 3]) * (1 + draws)
            self.data = self.curve(truth) + 0.02 * torch.randn(size, 24)
            self.start = torch.tensor([1, 0.5, 1, 2.0]).double().repeat(size, 1)
        else:
            self.bounds, self.data = (-1.0, 0.8), 2 * draws - 1
            self.start = torch.rand_like(draws) - 0.5
        self.calls = torch.zeros(size)

    def curve(self, x: Tensor) -> Tensor:
        return (
            x[:, :1] * (-x[:, 1:2] * self.times).exp() + x[:, 2:3] * (-x[:, 3:] * self.times).exp()
        )

    def losses(self, x: Tensor, rows: Tensor) -> Tensor:
        self.calls[rows] += 1
        if self.n == 4:
            return (self.curve(x) - self.data[rows]).square().sum(1)
        return 10 * (x[:, 1:] - x[:, :-1] ** 2).square().sum(1) + (
            x - self.data[rows]
        ).square().sum(1)

    def with_gradient(self, points: np.ndarray, rows: Tensor) -> tuple[np.ndarray, np.ndarray]:
        x = torch.from_numpy(points).requires_grad_()
        losses = self.losses(x, rows)
        return losses.detach().numpy(), torch.autograd.grad(losses.sum(), x)[0].numpy()

    def solved(self, x: Tensor) -> float:
        """The share whose projected gradient is within ten times the tolerance."""
        g = torch.from_numpy(self.with_gradient(x.numpy(), torch.arange(len(x)))[1])
        return float(
            ((x - g).clamp(*self.bounds) - x).abs().amax(1).le(10 * TOLERANCE).double().mean()
        )


def batched(batch: Batch) -> Tensor:
    x = batch.start.clone().requires_grad_()
    optimizer = BatchedLBFGS([x], bounds=batch.bounds, tolerance_grad=TOLERANCE)
    optimizer.minimize(lambda rows: batch.losses(x.index_select(0, rows), rows), max_eval=BUDGET)
    return x.detach()


def looped(**options: object) -> Callable[[Batch], Tensor]:
    def solve(batch: Batch, rows: Tensor) -> Tensor:
        x = batch.start[rows].requires_grad_()
        optimizer = LBFGS([x], bounds=batch.bounds, tolerance_grad=TOLERANCE, **options)  # type: ignore[arg-type]
        optimizer.minimize(lambda: batch.losses(x, rows), max_eval=BUDGET)
        return x.detach()

    return lambda batch: torch.cat([solve(batch, rows) for rows in torch.arange(LOOPED)[:, None]])


def scipy_loop(batch: Batch) -> Tensor:
    def solve(rows: Tensor) -> np.ndarray:
        return scipy.optimize.minimize(
            lambda x: tuple(each[0] for each in batch.with_gradient(x[None], rows)),
            batch.start[rows][0].numpy(),
            jac=True,
            method="L-BFGS-B",
            bounds=[batch.bounds] * batch.n,
            options={"ftol": 0, "gtol": TOLERANCE, "maxfun": BUDGET},
        ).x

    return torch.from_numpy(np.stack([solve(rows) for rows in torch.arange(batch.size)[:, None]]))


def botorch(batch: Batch) -> Tensor:
    from botorch.optim.batched_lbfgs_b import fmin_l_bfgs_b_batched

    points, *_ = fmin_l_bfgs_b_batched(
        lambda x, batch_indices: batch.with_gradient(x, torch.tensor(batch_indices)),
        batch.start.numpy(),
        bounds=[batch.bounds] * batch.n,
        factr=0,
        pgtol=TOLERANCE,
        maxiter=BUDGET,
        pass_batch_indices=True,
    )
    return torch.from_numpy(points)


def summed(batch: Batch) -> Tensor:
    """torch has no bounds, so a sigmoid keeps to them."""
    lower, upper = batch.bounds
    z = ((batch.start - lower) / (upper - lower)).logit().requires_grad_()

    def closure() -> Tensor:
        z.grad = None
        loss = batch.losses(lower + (upper - lower) * z.sigmoid(), torch.arange(batch.size)).sum()
        loss.backward()
        return loss

    runners.stock()([z], closure, BUDGET)
    return lower + (upper - lower) * z.detach().sigmoid()


SOLVERS = {
    "BatchedLBFGS": batched,
    "a loop of LBFGS": looped(),
    "the same, diagonal, history 10": looped(history=10, scaling="diagonal"),
    "BoTorch": botorch,
    "a loop of SciPy": scipy_loop,
    "summed, torch.optim.LBFGS": summed,
}


def timed(name: str, batch: Batch) -> tuple[float, float, float]:
    """Seconds for the whole batch, the median problem's calls, and the share that is solved."""
    start = time.perf_counter()
    x = SOLVERS[name](batch)
    seconds = (time.perf_counter() - start) * batch.size / len(x)
    return seconds, float(batch.calls[: len(x)].median()), batch.solved(x)


def scaling_row(size: int, n: int) -> list[object]:
    batched(Batch(10, n))
    batch, before = Batch(size, n), peak_bytes()
    seconds, *_ = timed("BatchedLBFGS", batch)
    return [
        n,
        f"{size:,}",
        f"{1e6 * seconds / size:.0f}",
        f"{(peak_bytes() - before) / size / 1e3:.1f}",
    ]


def main() -> None:
    parser = report.parser(__doc__)
    parser.add_argument("--solvers", nargs="+", choices=SOLVERS, default=list(SOLVERS))
    parser.add_argument("--sizes", type=int, nargs="*", default=[10**3, 10**4, 10**5])
    args = parser.parse_args()
    if args.device != "cpu":
        parser.error("the peers run only on the CPU")
    report.print_machine(args.device)
    report.print_header("n", "1000 problems", "seconds", "times ours", "median calls", "solved")
    for n in (4, 50):
        ours = None
        for name in args.solvers:
            is_batched = name in ("BatchedLBFGS", "BoTorch")  # quick, so take the best of three
            seconds, calls, solved = min(
                timed(name, Batch(1000, n)) for _ in range(1 + 2 * is_batched)
            )
            ours = ours or seconds
            report.print_row(
                n, name, f"{seconds:.2f}", f"{seconds / ours:.1f}", f"{calls:.0f}", f"{solved:.1%}"
            )
    rows = (in_new_process(scaling_row, size, n) for n in (4, 50) for size in args.sizes)
    report.print_table(["n", "problems", "microseconds each", "peak kB each"], rows)


if __name__ == "__main__":
    main()
