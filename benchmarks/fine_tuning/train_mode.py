"""Train all of ResNet-18 in train mode until the run ends, and judge it in eval mode."""

import torch
from torch import Tensor
from torch.nn.functional import cross_entropy

from benchmarks.harness import report
from examples import fine_tune
from torch_lbfgs import LBFGS

HELD_OUT, SIDE = 500, 32
CLASSES = {"LBFGS": LBFGS, "torch": torch.optim.LBFGS}


def train(name: str, images: int, steps: int, seed: int, device: str) -> list[object]:
    """An ordinary torch script, which ends once a step makes no move."""
    pixels, labels, _ = fine_tune.fashion_mnist(images + HELD_OUT)
    torch.manual_seed(seed)
    front, model = fine_tune.pretrained(10, "all")
    x, y = fine_tune.features(front, pixels, SIDE, device), labels.to(device)
    model.to(device).train()
    optimizer = CLASSES[name](model.parameters(), history_size=10, line_search_fn="strong_wolfe")
    calls = 0

    def closure() -> Tensor:
        nonlocal calls
        calls += 1
        optimizer.zero_grad()
        (loss := cross_entropy(model(x[:images]), y[:images])).backward()
        return loss

    for _ in range(steps):
        before, loss = calls, optimizer.step(closure).item()
        if has_ended := calls == before + 1:
            break
    with torch.no_grad():
        scores = model.eval()(x)
    return [
        calls,
        has_ended,
        f"{loss:.1e}",
        f"{cross_entropy(scores[:images], y[:images]):.1e}",
        f"{cross_entropy(scores[images:], y[images:]):.2f}",
        f"{(scores.argmax(1) == y)[images:].float().mean():.1%}",
        f"{max(param.abs().max().item() for param in model.parameters()):.1f}",
    ]


def main() -> None:
    parser = report.parser(__doc__)
    parser.add_argument("--images", type=int, default=64)
    parser.add_argument("--steps", type=int, default=10, help="at most, of 20 iterations each")
    parser.add_argument("--seeds", type=int, nargs="+", default=[0, 1, 2])
    args = parser.parse_args()
    report.print_machine(args.device)
    report.print_header(
        *("seed", "optimizer", "calls", "ended", "loss", "in eval mode"),
        *("held-out loss", "held-out accuracy", "largest weight"),
    )
    for seed in args.seeds:
        for name in CLASSES:
            report.print_row(seed, name, *train(name, args.images, args.steps, seed, args.device))
