"""Training problems. Each builder takes a seed and a device."""

import math
from collections.abc import Callable
from functools import partial

import torch
from sklearn.datasets import load_breast_cancer, load_sample_image
from torch import Tensor, nn
from torch.nn.functional import binary_cross_entropy_with_logits, cross_entropy

from benchmarks.problems.attempts import on_fixed_points
from benchmarks.problems.equations import EQUATIONS, LOGISTIC_GROWTH
from benchmarks.problems.pretrained import cached_features
from benchmarks.problems.task import Task, from_residuals, relative_error
from examples import fine_tune as resnet
from examples.burgers import network
from torch_lbfgs import derivatives

Field = Callable[[Tensor, Tensor], Tensor]


def laplacian(u: Tensor, x: Tensor, y: Tensor) -> Tensor:
    u_x, u_y = derivatives(u, (x, y))
    return derivatives(u_x, x)[0] + derivatives(u_y, y)[0]


def on_unit_square(
    operator: Callable[[Tensor, Tensor, Tensor], Tensor],
    exact: Field,
    seed: int,
    device: str,
    width: int = 20,
    points: int = 1024,
    dtype: torch.dtype = torch.float64,
) -> Task:
    """Solve operator(u) = operator(exact), where the exact solution is 0 on the boundary."""
    net = network([2, width, width, width, 1], seed).to(device, dtype)

    def solution(x: Tensor, y: Tensor) -> Tensor:
        return 16 * x * (1 - x) * y * (1 - y) * net(torch.stack([2 * x - 1, 2 * y - 1], 1))[:, 0]

    sobol = torch.quasirandom.SobolEngine(2, scramble=True, seed=seed)
    x, y = (each.clone().requires_grad_() for each in sobol.draw(points, dtype=dtype).to(device).T)
    source = operator(exact(x, y), x, y).detach()
    side = torch.linspace(0, 1, 101, dtype=dtype, device=device)
    grid = torch.cartesian_prod(side, side).T
    return from_residuals(
        list(net.parameters()),
        lambda: [operator(solution(x, y), x, y) - source],
        lambda: relative_error(solution(*grid), exact(*grid)),
    )


def waves(across: int, up: int) -> Field:
    return lambda x, y: torch.sin(across * math.pi * x) * torch.sin(up * math.pi * y)


poisson = partial(on_unit_square, laplacian, waves(1, 2))
membrane = partial(on_unit_square, lambda u, x, y: laplacian(u, x, y) + u, waves(1, 4), width=32)


def plateau(x: Tensor, y: Tensor) -> Tensor:
    return torch.tanh(3 * waves(1, 1)(x, y))


# The first has several solutions, so only its loss means anything.
bistable = partial(on_unit_square, lambda u, x, y: 0.01 * laplacian(u, x, y) + u - u**3, plateau)
absorption = partial(on_unit_square, lambda u, x, y: 0.01 * laplacian(u, x, y) - u - u**3, plateau)


def squared_weights(model: nn.Module) -> Tensor:
    return 5e-4 * torch.stack([p.square().sum() for p in model.parameters() if p.ndim > 1]).sum()


def classifier(
    model: nn.Module, inputs: Tensor, labels: Tensor, count: int, penalty: Callable[..., Tensor]
) -> Task:
    """Train on the first ``count`` rows, and score on the rest."""
    return Task(
        list(model.parameters()),
        lambda: cross_entropy(model(inputs[:count]), labels[:count]) + penalty(model),
        lambda: float((model(inputs[count:]).argmax(1) == labels[count:]).float().mean()),
    )


def probe(seed: int, device: str) -> Task:
    front, _ = resnet.pretrained(10, "head")
    inputs, labels = cached_features("resnet", front, "fashion-mnist", 5000, 64)
    model = network([512, 10], seed).to(device, torch.float32)
    return classifier(model, inputs.to(device), labels.to(device), 4000, squared_weights)


def pixels_alone(seed: int, device: str) -> Task:
    pixels, labels, _ = resnet.fashion_mnist(4000)
    inputs = pixels.flatten(1).to(device, torch.float64)
    model = network([784, 10], seed).to(device)
    return classifier(model, inputs, labels.to(device), 3000, squared_weights)


def squared_parameters(model: nn.Module) -> Tensor:
    return 1e-3 * torch.stack([param.square().sum() for param in model.parameters()]).sum()


def relu(seed: int, device: str) -> Task:
    pixels, labels, _ = resnet.fashion_mnist(4000)
    model = network([784, 32, 10], seed).to(device, torch.float32)
    model[1] = nn.ReLU()
    inputs = pixels.flatten(1).to(device)
    return classifier(model, inputs, labels.to(device), 3000, squared_parameters)


def convnet(seed: int, device: str) -> Task:
    pixels, labels, _ = resnet.digits()
    torch.manual_seed(seed)
    first, second = nn.Conv2d(1, 8, 3), nn.Conv2d(8, 16, 3, stride=2)
    model = nn.Sequential(first, nn.GELU(), second, nn.GELU(), nn.Flatten(), nn.Linear(64, 10))
    return classifier(model.to(device), pixels.to(device), labels.to(device), 1200, squared_weights)


def unscaled(seed: int, device: str) -> Task:
    inputs, labels = (torch.tensor(each).to(device) for each in load_breast_cancer(return_X_y=True))
    model = nn.Linear(30, 1, dtype=torch.float64, device=device)
    for param in model.parameters():
        nn.init.zeros_(param)
    return Task(
        list(model.parameters()),
        lambda: (
            binary_cross_entropy_with_logits(model(inputs)[:, 0], labels.double())
            + squared_weights(model)
        ),
        lambda: float(((model(inputs)[:, 0] > 0) == labels).float().mean()),
    )


def denoise(seed: int, device: str) -> Task:
    """Smoothed total variation on a 512 by 512 colour photograph: a cheap closure, a huge n."""
    photo = torch.tensor(load_sample_image("china.jpg")).permute(2, 0, 1)[None] / 255
    clean = nn.functional.interpolate(photo, (512, 512), mode="bilinear")[0].contiguous()
    torch.manual_seed(seed)
    noisy = (clean + 0.1 * torch.randn(clean.shape)).to(device)
    image = noisy.clone().requires_grad_()

    def loss() -> Tensor:
        edges = sum((image.diff(dim=dim).square() + 1e-4).sqrt().sum() for dim in (1, 2))
        return (image - noisy).square().sum() / 2 + 0.05 * edges

    return Task([image], loss, lambda: relative_error(image.cpu(), clean))


# Each builder, with its budget of closure calls.
WORKLOADS: dict[str, tuple[Callable[[int, str], Task], int]] = {
    "burgers": (partial(on_fixed_points, EQUATIONS["burgers"], width=20), 3000),
    "poisson": (poisson, 1500),
    "poisson-wide": (partial(poisson, width=128, points=512), 750),
    "poisson-32": (partial(poisson, dtype=torch.float32), 1500),
    "probe": (probe, 300),
    "pixels": (pixels_alone, 300),
    "relu": (relu, 750),
    "unscaled": (unscaled, 300),
    "denoise": (denoise, 100),
    "convection": (partial(on_fixed_points, EQUATIONS["convection"]), 2000),
    "logistic-growth": (partial(on_fixed_points, LOGISTIC_GROWTH), 2000),
    "two-wave": (partial(on_fixed_points, EQUATIONS["two-wave"]), 1000),
    "membrane": (membrane, 1000),
    "bistable": (bistable, 1000),
    "absorption": (absorption, 1000),
    "convnet": (convnet, 300),
}
