"""Fine-tuning workloads: parts of pretrained networks, with the frozen layers' outputs cached.

Each trains a new head, and these layers:

resnet-unit    ResNet-18's last residual unit, on 500 Fashion-MNIST images at 64 px
resnet-lora    Rank-8 adapters on that unit's convolutions, on the same images
vit-mlp        The last MLP of DINOv2-small and the norms around it, on 1000 of them at 56 px
vit-lora       Rank-8 adapters on that MLP, on the same images
resnet-middle  The last unit of ResNet-18's second stage, on 300 of them at 32 px
vit-block      The whole last block of DINOv2-small, on 300 of scikit-learn's digits at 28 px
small-convnet  All of three layers that knew Fashion-MNIST, on 960 of those digits
text-lora      examples/lora.py
mlp-large      All of an untrained perceptron, on 54,000 Fashion-MNIST images
pixels-large   A linear classifier on those images
probe-large    A linear head on ResNet-18's features of 39,000 of them

These two had no part in choosing any constant:

resnet-digits  Rank-8 adapters on the last unit of ResNet-18's third stage, on 400 digits at 32 px
gru            All of a GRU that reads images by rows, and knew digits, on 600 Fashion-MNIST images
"""

import copy
from collections.abc import Callable, Iterator
from functools import cache, partial
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.functional import cross_entropy

from benchmarks.problems.task import Tuning
from examples import fine_tune

CACHE = Path("out/features")
HELD_OUT, VALIDATION, CHUNK = 1000, 200, 32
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
        if data == "digits":
            rows = fine_tune.shuffled(len(labels))
            pixels, labels = pixels[rows], labels[rows]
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
) -> Tuning:
    front, back, width = cut()
    inputs, labels = cached_features(name, front, data, count + HELD_OUT + VALIDATION, size)
    torch.manual_seed(seed)
    head = nn.Linear(width, 10)
    back.requires_grad_(False) if adapt else None
    for path in adapt:
        back.set_submodule(path, LowRank(back.get_submodule(path)))
    return anchored(nn.Sequential(back, head), inputs, labels, count, device)


def anchored(
    model: nn.Module,
    inputs: Tensor,
    labels: Tensor,
    count: int,
    device: str,
    penalty: float = 5e-4,
    chunk: int = CHUNK,
    validation: int = VALIDATION,
) -> Tuning:
    """Cross-entropy on the first rows, plus a penalty on the squared distance from the start."""
    model.to(device).eval()
    anchors = [(p, p.detach().clone()) for p in model.parameters() if p.requires_grad]

    def predict(batch: tuple[Tensor, Tensor]) -> tuple[Tensor, Tensor]:
        return model(batch[0]), batch[1]

    def loss(batch: tuple[Tensor, Tensor]) -> Tensor:
        distance = sum((param - anchor).square().sum() for param, anchor in anchors)
        return cross_entropy(*predict(batch)) + penalty * distance

    parts = (each.to(device).tensor_split([count, -validation]) for each in (inputs, labels))
    train, held_out, checked = zip(*parts, strict=True)
    chunks = list(zip(*(each.split(chunk) for each in train), strict=True))
    return Tuning(model, loss, predict, chunks, checked, held_out)


def with_adam(task: Tuning, epochs: int, lr: float) -> Iterator[None]:
    """Yield after each epoch. It takes a step for each chunk, in a new order, with cosine decay."""
    optimizer = torch.optim.Adam(task.params, lr)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, epochs * len(task.chunks))
    for _ in range(epochs):
        for index in torch.randperm(len(task.chunks)).tolist():
            optimizer.zero_grad()
            task.loss(task.chunks[index]).backward()
            optimizer.step()
            schedule.step()
        yield


@cache
def _small_images(data: str) -> tuple[Tensor, Tensor]:
    pixels, labels, _ = fine_tune.digits() if data == "digits" else fine_tune.fashion_mnist(6600)
    rows = fine_tune.shuffled(len(labels))
    return nn.functional.adaptive_avg_pool2d(pixels, 8)[rows], labels[rows]


def _convnet() -> nn.Sequential:
    first, second = nn.Conv2d(1, 16, 3), nn.Conv2d(16, 32, 3, stride=2)
    return nn.Sequential(first, nn.ReLU(), second, nn.ReLU(), nn.Flatten(), nn.Linear(128, 10))


class _ByRows(nn.GRU):
    def forward(self, images: Any, hx: Any = None) -> Any:
        return super().forward(images[:, 0], hx)[1][0]


def _gru() -> nn.Sequential:
    return nn.Sequential(_ByRows(8, 64, batch_first=True), nn.Linear(64, 10))


@cache
def _trained(build: Callable[[], nn.Sequential], data: str) -> nn.Sequential:
    pixels, labels = _small_images(data)
    torch.manual_seed(0)
    task = anchored(model := build(), pixels, labels, len(labels) - VALIDATION, "cpu")
    list(with_adam(task, 3, 1e-2))
    return model


def transferred(
    build: Callable[[], nn.Sequential], old: str, new: str, count: int, seed: int, device: str
) -> Tuning:
    model = copy.deepcopy(_trained(build, old))
    torch.manual_seed(seed)
    model[-1] = nn.Linear(model[-1].get_parameter("weight").shape[1], 10)
    pixels, labels = (each[: count + HELD_OUT + VALIDATION] for each in _small_images(new))
    return anchored(model, pixels, labels, count, device)


def text_lora(seed: int, device: str) -> Tuning:
    from examples import lora

    own = lora.Problem(device=device, seed=seed)

    def predict(batch: Any) -> tuple[Tensor, Tensor]:
        return own.model(**batch).logits, batch["labels"]

    return Tuning(own.model, own.loss, predict, own.chunks, own.validation, own.held_out)


def many_examples(hidden: int, on_features: bool, seed: int, device: str) -> Tuning:
    if on_features:
        front, _ = fine_tune.pretrained(10, "head")
        inputs, labels = cached_features("resnet", front, "fashion-mnist", 45_000, 32)
    else:
        pixels, labels, _ = fine_tune.fashion_mnist(60_000)
        inputs = pixels.flatten(1)
    torch.manual_seed(seed)
    layers = [nn.Linear(inputs.shape[1], hidden), nn.GELU()] if hidden else []
    model = nn.Sequential(*layers, nn.Linear(hidden or inputs.shape[1], 10))
    return anchored(model, inputs, labels, len(labels) - 6000, device, 5e-5, 256, 2000)


_resnet = partial(few_examples, "resnet-4", partial(resnet_unit, 4), 500, 64)
_vit = partial(few_examples, "vit-mlp", partial(vit, False), 1000, 56)

FEW_EXAMPLES: dict[str, Callable[[int, str], Tuning]] = {
    "resnet-unit": _resnet,
    "resnet-lora": partial(_resnet, adapt=("0.conv1", "0.conv2")),
    "vit-mlp": _vit,
    "vit-lora": partial(_vit, adapt=("used.1.fc1", "used.1.fc2")),
    "resnet-middle": partial(few_examples, "resnet-2", partial(resnet_unit, 2), 300, 32),
    "vit-block": partial(few_examples, "vit-block", partial(vit, True), 300, 28, data="digits"),
}
MANY_EXAMPLES: dict[str, Callable[[int, str], Tuning]] = {
    "pixels-large": partial(many_examples, 0, False),
    "mlp-large": partial(many_examples, 32, False),
    "probe-large": partial(many_examples, 0, True),
}
_third = partial(few_examples, "resnet-3", partial(resnet_unit, 3), 400, 32, data="digits")
TUNINGS: dict[str, Callable[[int, str], Tuning]] = {
    **FEW_EXAMPLES,
    "small-convnet": partial(transferred, _convnet, "fashion-mnist", "digits", 960),
    "text-lora": text_lora,
    "mlp-large": MANY_EXAMPLES["mlp-large"],
    "resnet-digits": partial(_third, adapt=("0.conv1", "0.conv2")),
    "gru": partial(transferred, _gru, "digits", "fashion-mnist", 600),
}
