"""Fine-tuning workloads: parts of pretrained networks, with the frozen layers' outputs cached.

Each trains a new head, and these layers:

resnet-unit    ResNet-18's last residual unit, on 500 Fashion-MNIST images at 64 px
resnet-lora    Rank-8 adapters on that unit's convolutions, on the same images
vit-mlp        The last MLP of DINOv2-small and the norms around it, on 1000 of them at 56 px
vit-lora       Rank-8 adapters on that MLP, on the same images
resnet-middle  The last unit of ResNet-18's second stage, on 300 of them at 32 px
vit-block      The whole last block of DINOv2-small, on 300 of scikit-learn's digits at 28 px
"""

import copy
from collections.abc import Callable
from functools import cache, partial
from pathlib import Path

import torch
from torch import Tensor, nn
from torch.nn.functional import cross_entropy

from benchmarks.problems.task import Task
from examples import fine_tune

CACHE = Path("out/features")
HELD_OUT, CHUNK = 1000, 32
Parts = tuple[nn.Module, nn.Module, int]  # the frozen front, the trained back, and its width


class LowRank(nn.Module):
    """A frozen layer plus a rank-8 adapter that starts at zero (LoRA)."""

    def __init__(self, frozen: nn.Module, rank: int = 8) -> None:
        super().__init__()
        self.frozen = frozen.requires_grad_(False)
        outputs, inputs, *kernel = frozen.get_parameter("weight").shape
        if kernel:
            down: nn.Module = nn.Conv2d(inputs, rank, 3, padding=1, bias=False)
            up: nn.Module = nn.Conv2d(rank, outputs, 1, bias=False)
        else:
            down, up = nn.Linear(inputs, rank, bias=False), nn.Linear(rank, outputs, bias=False)
        nn.init.zeros_(up.get_parameter("weight"))
        self.adapter = nn.Sequential(down, up)

    def forward(self, x: Tensor) -> Tensor:
        return self.frozen(x) + self.adapter(x)


class Calls(nn.Module):
    """A module made of a function and the modules that it uses."""

    def __init__(self, function: Callable[[Tensor], Tensor], *used: nn.Module) -> None:
        super().__init__()
        self.function, self.used = function, nn.ModuleList(used)

    def forward(self, x: Tensor) -> Tensor:
        return self.function(x)


def resnet_unit(stage: int) -> Parts:
    """ResNet-18, cut before the last residual unit of a stage from 1 to 4."""
    layers = list(fine_tune.pretrained(10, "all")[1].children())
    first, last = layers[3 + stage].children()
    back = nn.Sequential(last, nn.AdaptiveAvgPool2d(1), nn.Flatten())
    return nn.Sequential(*layers[: 3 + stage], first), back, 32 * 2**stage


@cache
def _dinov2() -> nn.Module:
    from transformers import AutoModel

    return AutoModel.from_pretrained("facebook/dinov2-small").eval()


def vit(whole_block: bool) -> Parts:
    """DINOv2, cut before its last block, or before that block's MLP on the class token."""
    net = copy.deepcopy(_dinov2())
    embed, norm = net.get_submodule("embeddings"), net.get_submodule("layernorm")
    *blocks, last = net.get_submodule("encoder.layer").children()
    before = nn.Sequential(embed, *blocks)
    if whole_block:
        return before, Calls(lambda x: norm(last(x)[:, 0]), last, norm), 384
    attend, mlp, scale, norm1, norm2, scale1 = map(
        last.get_submodule, ["attention", "mlp", "layer_scale2", "norm1", "norm2", "layer_scale1"]
    )
    front = Calls(lambda x: (x + scale1(attend(norm1(x))[0]))[:, 0], last)
    scale.requires_grad_(False)
    back = Calls(lambda x: norm(x + scale(mlp(norm2(x)))), norm2, mlp, scale, norm)
    return nn.Sequential(before, front), back, 384


def cached_features(
    name: str, front: nn.Module, data: str, count: int, size: int
) -> tuple[Tensor, Tensor]:
    path = CACHE / f"{name}-{data}-{count}-{size}.pt"
    if not path.exists():
        pixels, labels, _ = (
            fine_tune.digits() if data == "digits" else fine_tune.fashion_mnist(count)
        )
        with torch.no_grad():
            inputs = fine_tune.features(front, pixels[:count], size)
        CACHE.mkdir(parents=True, exist_ok=True)
        torch.save((inputs, labels[:count].clone()), path)
    return torch.load(path, weights_only=True)


def few_examples(
    name: str,
    cut: Callable[[], Parts],
    count: int,
    size: int,
    seed: int,
    device: str,
    data: str = "fashion-mnist",
    adapt: tuple[str, ...] = (),
) -> Task:
    front, back, width = cut()
    inputs, labels = (
        e.to(device) for e in cached_features(name, front, data, count + HELD_OUT, size)
    )
    torch.manual_seed(seed)
    head = nn.Linear(width, 10)
    back.requires_grad_(False) if adapt else None
    for path in adapt:
        back.set_submodule(path, LowRank(back.get_submodule(path)))
    model = nn.Sequential(back, head).to(device).eval()
    return anchored(model, inputs, labels, count)


def anchored(model: nn.Module, inputs: Tensor, labels: Tensor, count: int) -> Task:
    """Cross-entropy on the first rows, plus 5e-4 of the squared distance from the start."""
    params: list[Tensor] = [param for param in model.parameters() if param.requires_grad]
    anchors = [(param, param.detach().clone()) for param in params]

    def loss(chunk: tuple[Tensor, Tensor]) -> Tensor:
        distance = sum((param - anchor).square().sum() for param, anchor in anchors)
        return cross_entropy(model(chunk[0]), chunk[1]) + 5e-4 * distance

    held_out = torch.no_grad()(lambda: model(inputs[count:]))
    return Task(
        params,
        lambda: loss((inputs[:count], labels[:count])),
        lambda: float((held_out().argmax(1) == labels[count:]).float().mean()),
        lambda: float(cross_entropy(held_out(), labels[count:])),
        chunks=list(zip(inputs[:count].split(CHUNK), labels[:count].split(CHUNK), strict=True)),
        chunk_loss=loss,
    )


_resnet = partial(few_examples, "resnet-4", partial(resnet_unit, 4), 500, 64)
_vit = partial(few_examples, "vit-mlp", partial(vit, False), 1000, 56)

FEW_EXAMPLES: dict[str, Callable[[int, str], Task]] = {
    "resnet-unit": _resnet,
    "resnet-lora": partial(_resnet, adapt=("0.conv1", "0.conv2")),
    "vit-mlp": _vit,
    "vit-lora": partial(_vit, adapt=("used.1.fc1", "used.1.fc2")),
    "resnet-middle": partial(few_examples, "resnet-2", partial(resnet_unit, 2), 300, 32),
    "vit-block": partial(few_examples, "vit-block", partial(vit, True), 300, 28, data="digits"),
}
