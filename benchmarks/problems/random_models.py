"""Small models drawn at random from torch.nn's ordinary layers and losses, with noisy data.

Most have directions that the loss ignores: a bias before a normalisation or a softmax, the scale
of normalised weights, the keys' bias in attention, or the factors of a product.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.nn import functional
from torch.nn.utils import parametrizations

Choose = Callable[[Sequence[Any]], Any]

OUTPUTS, WORDS = 3, 8
ACTIVATIONS = [nn.Identity, nn.Tanh, nn.Tanh, nn.GELU, nn.SiLU, nn.Sigmoid, nn.ELU, nn.ReLU]


class Lambda(nn.Module):
    def __init__(self, function: Callable[[Tensor], Tensor]) -> None:
        super().__init__()
        self.function = function

    def forward(self, x: Tensor) -> Tensor:
        return self.function(x)


class Residual(nn.Sequential):
    def forward(self, x: Tensor) -> Tensor:
        return x + super().forward(x)


class Attention(nn.MultiheadAttention):
    def forward(self, x: Tensor) -> Tensor:  # type: ignore[override]
        return x + super().forward(x, x, x, need_weights=False)[0]


class Recurrent(nn.GRU):
    def forward(self, x: Tensor) -> Tensor:  # type: ignore[override]
        return super().forward(x)[0]


VECTOR_NORMS: list[Callable[[int], nn.Module]] = [
    nn.Identity,
    nn.BatchNorm1d,
    nn.BatchNorm1d,
    lambda width: nn.BatchNorm1d(width, affine=False),
    nn.LayerNorm,
    nn.RMSNorm,
    lambda width: nn.GroupNorm(1, width),
    lambda width: Lambda(functional.normalize),
]
IMAGE_NORMS: list[Callable[[int], nn.Module]] = [
    nn.BatchNorm2d,
    nn.BatchNorm2d,
    lambda width: nn.GroupNorm(2, width),
    lambda width: nn.InstanceNorm2d(width, affine=True),
    lambda width: nn.InstanceNorm2d(width, affine=True, track_running_stats=True),
    lambda width: nn.LocalResponseNorm(2),
]
LINEAR_MAPS: list[Callable[[int, int], nn.Module]] = [
    *[nn.Linear] * 4,
    lambda a, b: nn.Linear(a, b, bias=False),
    lambda a, b: nn.Sequential(nn.Linear(a, 3), nn.Linear(3, b)),
    lambda a, b: parametrizations.weight_norm(nn.Linear(a, b)),
    lambda a, b: parametrizations.spectral_norm(nn.Linear(a, b)),
]


class Body(NamedTuple):
    """A model, its inputs, and the scores that it should give them."""

    model: nn.Sequential
    inputs: Tensor
    scores: Tensor


def table(choose: Choose, rows: int) -> Body:
    features, width = choose([3, 6, 12]), choose([3, 4, 6])
    plain, model = torch.randn(rows, features), nn.Sequential()
    for size in [features, width][: choose([1, 1, 2])]:
        model += nn.Sequential(
            choose(LINEAR_MAPS)(size, width), choose(VECTOR_NORMS)(width), choose(ACTIVATIONS)()
        )
    mixed = plain @ torch.randn(features, OUTPUTS) / features**0.5
    inputs = (plain + choose([0, 0, 2])) * choose([1, 1, 10])
    return Body(model.append(nn.Linear(width, OUTPUTS)), inputs, mixed + mixed.sin() / 2)


def images(choose: Choose, rows: int) -> Body:
    inputs, width = torch.randn(rows, 1, 4, 4), 4
    model = nn.Sequential(
        *(nn.Conv2d(1, width, 3, bias=choose([True, True, False])), choose(IMAGE_NORMS)(width)),
        *(choose(ACTIVATIONS)(), choose([nn.Identity(), nn.AvgPool2d((1, 2))])),
        *(nn.Flatten(), nn.LazyLinear(OUTPUTS)),
    )
    return Body(model, inputs, functional.conv2d(inputs, torch.randn(3, 1, 4, 4) / 3).flatten(1))


def words(choose: Choose, rows: int) -> Body:
    inputs, width = torch.randint(WORDS, (rows, 3)), 4
    embedding, head = nn.Embedding(WORDS + 1, width), nn.Linear(width, WORDS + 1)
    if choose([True, False]):
        head.weight = embedding.weight
    mixers = [
        nn.Identity(),
        Attention(width, choose([1, 2]), batch_first=True),
        nn.TransformerEncoderLayer(width, 1, 4, 0, "gelu", batch_first=True),
        Recurrent(width, width, batch_first=True),
        Residual(nn.LayerNorm(width), nn.Linear(width, width), nn.Tanh()),
    ]
    model = nn.Sequential(
        *(embedding, choose(mixers), Lambda(lambda x: x.mean(1)), choose(VECTOR_NORMS)(width)),
        *(head, Lambda(lambda x: x[:, :OUTPUTS])),
    )
    return Body(model, inputs, torch.randn(WORDS, OUTPUTS)[inputs].sum(1) / 2)


def alternatives(choose: Choose, rows: int) -> Body:
    """One scorer for each of several alternatives, so that under a softmax its bias cancels."""
    inputs = torch.randn(rows, OUTPUTS, 5)
    hidden = choose([[], [], [nn.Linear(5, 5), nn.LayerNorm(5), nn.Tanh()]])
    model = nn.Sequential(*hidden, nn.Linear(5, 1), nn.Flatten())
    return Body(model, inputs, inputs @ torch.randn(5) / 2)


BODIES = [table, table, table, table, images, words, words, alternatives]
# Each takes the model's outputs and the noisy scores. None can be negative, so ratios make sense.
CRITERIA: dict[str, Callable[[Tensor, Tensor], Tensor]] = {
    "cross-entropy": lambda out, z: functional.cross_entropy(out, z.argmax(1)),
    "summed likelihood": lambda out, z: functional.nll_loss(
        out.log_softmax(1), z.argmax(1), reduction="sum"
    ),
    "smoothed": lambda out, z: functional.cross_entropy(out, z.argmax(1), label_smoothing=0.1),
    "binary": lambda out, z: functional.binary_cross_entropy_with_logits(out, (z > 0).to(z)),
    "divergence": lambda out, z: functional.kl_div(
        out.log_softmax(1), z.softmax(1), reduction="batchmean"
    ),
    "squared": functional.mse_loss,
    "huber": functional.smooth_l1_loss,
    "cosine": lambda out, z: 1 - functional.cosine_similarity(out, z).mean(),
}


def describe(model: nn.Module) -> str:
    names = (type(part).__name__ for part in model.children())
    return "-".join(name for name in names if name != "Identity")
