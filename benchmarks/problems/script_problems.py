"""The problems of ``differential``: what people fit with torch.optim.LBFGS, drawn at random."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor, distributions, nn
from torch.nn import functional

from benchmarks.problems.random_models import BODIES, CRITERIA, Choose, describe

Loss = Callable[[], Tensor]

ROWS, FEATURES = 192, 6
MODELS: dict[str, Callable[[int], list[nn.Module]]] = {
    "linear": lambda out: [nn.Linear(FEATURES, out)],
    "lazy": lambda out: [nn.LazyLinear(out)],
    "tanh": lambda out: [nn.Linear(FEATURES, 12), nn.Tanh(), nn.Linear(12, out)],
    "relu": lambda out: [nn.Linear(FEATURES, 12), nn.ReLU(), nn.Linear(12, out)],
    "deep": lambda out: [
        *(nn.Linear(FEATURES, 8), nn.GELU(), nn.Linear(8, 8), nn.LayerNorm(8), nn.SiLU()),
        nn.Linear(8, out),
    ],
    "batch norm": lambda out: [
        *(nn.Linear(FEATURES, 8), nn.BatchNorm1d(8), nn.Softplus(), nn.Linear(8, out))
    ],
    "spectral norm": lambda out: [
        nn.utils.parametrizations.spectral_norm(nn.Linear(FEATURES, 8)),
        *(nn.Tanh(), nn.Linear(8, out)),
    ],
}
LOSSES: dict[str, Callable[[Tensor, Tensor], Tensor]] = {
    "squared": functional.mse_loss,
    "summed": lambda guess, target: (guess - target).square().sum(),
    "huber": functional.smooth_l1_loss,
    "absolute": functional.l1_loss,
    "cross-entropy": lambda guess, target: functional.cross_entropy(guess, target.argmax(1)),
}


class Kept(NamedTuple):
    """What the user keeps of a model. The losses are in eval mode, and so use its buffers."""

    training: float
    held_out: float
    weight: float  # the largest magnitude
    buffer: float  # the same


def kept(model: nn.Module, training: Loss, held_out: Loss) -> Kept:
    def largest(tensors: Iterable[Tensor]) -> float:
        return max((t.abs().max().item() for t in tensors if t.is_floating_point()), default=0.0)

    model.eval()
    losses = training().item(), held_out().item()
    model.train()
    return Kept(*losses, largest(model.parameters()), largest(model.buffers()))


@dataclass
class Problem:
    """``next_loss`` gives the loss for one step, and ``score`` what the run is judged by."""

    name: str
    params: Sequence[Tensor]
    next_loss: Callable[[], Loss]
    score: Callable[[], float]
    keep: Callable[[], Kept] | None = None


def on_one_loss(name: str, params: Sequence[Tensor], loss: Loss, best: float = 0) -> Problem:
    return Problem(name, params, lambda: loss, lambda: loss().item() - best)


def random_model(choose: Choose, dtype: torch.dtype) -> Problem:
    """The penalty may spare the first layer, whose scale is then free if a norm follows it."""
    rows, criterion = choose([300, 600]), choose(list(CRITERIA))
    model, inputs, scores = choose(BODIES)(choose, 2 * rows)
    targets = (scores + choose([0.5, 1]) * torch.randn_like(scores)).to(dtype)
    inputs = inputs.to(dtype) if inputs.is_floating_point() else inputs
    model.to(dtype).eval()(inputs)  # gives lazy layers their weights
    model.train()
    penalty, spared = choose([0, 0, 1e-3, 1e-2]), choose([0, 1])
    penalised = list(model[spared:].parameters()) if penalty else []

    def fit(part: slice) -> Tensor:
        return CRITERIA[criterion](model(inputs[part]), targets[part])

    def loss() -> Tensor:
        return fit(slice(rows)) + penalty * sum(param.square().sum() for param in penalised)

    name = f"{describe(model)}, {criterion}, penalty {penalty} from layer {spared}"
    problem = on_one_loss(name, list(model.parameters()), loss)
    problem.keep = partial(kept, model, loss, partial(fit, slice(rows, None)))
    return problem


def network(choose: Choose, dtype: torch.dtype, batches: bool = False) -> Problem:
    """Noisy targets, and features whose scales span up to four decades."""
    names = choose(list(MODELS)), choose(list(LOSSES))
    spread, penalty = choose([0, 0, 1, 2]), choose([0, 1e-3])
    plain = torch.randn(2 * ROWS, FEATURES, dtype=dtype)
    mixed = plain @ torch.randn(FEATURES, 3, dtype=dtype) / 2
    targets = mixed + mixed.sin() + 0.3 * torch.randn_like(mixed)
    inputs = plain * torch.logspace(-spread, spread, FEATURES, dtype=dtype)
    model = nn.Sequential(*MODELS[names[0]](3)).to(dtype)

    def loss(rows: Tensor, penalty: float = penalty) -> Tensor:
        fit = LOSSES[names[1]](model(inputs[rows]), targets[rows])
        return fit + penalty * sum(param.square().sum() for param in model.parameters())

    name, params = f"{names}, spread {spread}, penalty {penalty}", list(model.parameters())
    seen, unseen = torch.arange(2 * ROWS).split(ROWS)
    training, held_out = partial(loss, seen), partial(loss, unseen, 0)
    keep = partial(kept, model, training, held_out)
    if not batches:
        return Problem(name, params, lambda: training, lambda: training().item(), keep)
    size = choose([32, 64])
    return Problem(
        f"{name}, batches of {size}",
        params,
        lambda: partial(loss, torch.randperm(ROWS)[:size]),
        lambda: held_out().item(),
        keep,
    )


def separable(choose: Choose, dtype: torch.dtype) -> Problem:
    """A classifier with no penalty, whose loss has no minimum."""
    features, classes, hidden = choose([3, 100]), choose([2, 5]), choose([0, 0, 16])
    inputs = torch.randn(60, features, dtype=dtype) * choose([1, 1, 30])
    labels = (inputs @ torch.randn(features, classes, dtype=dtype)).argmax(1)
    layers = [nn.Linear(features, hidden), nn.Tanh()] if hidden else []
    model = nn.Sequential(*layers, nn.Linear(hidden or features, classes)).to(dtype)
    name = f"{features} features, {hidden} hidden, {classes} classes"
    return on_one_loss(
        name, list(model.parameters()), lambda: functional.cross_entropy(model(inputs), labels)
    )


def likelihood(choose: Choose, dtype: torch.dtype, warm: bool = False) -> Problem:
    """A distribution's raw parameters, which raise ValueError outside their domain."""
    family = choose([distributions.Normal, distributions.Laplace, distributions.Gamma])
    true = torch.tensor([choose([0.6, 2, 20]), choose([0.05, 0.3, 3])], dtype=dtype)
    data = family(*true).sample((300,))
    guess = true * (1 + 0.05 * torch.randn_like(true)) if warm else torch.ones_like(true)
    guess.requires_grad_()

    def loss(values: Tensor = guess) -> Tensor:
        return -family(*values, validate_args=True).log_prob(data).mean()

    # The floor keeps the last few per cent of a warm start from counting as a clear loss.
    best = loss(true).item() - 0.05
    return on_one_loss(f"{family.__name__}{true.tolist()}", [guess], loss, best)


def peak(choose: Choose, dtype: torch.dtype) -> Problem:
    """A narrow Gaussian, from a guess that is off by about its width."""
    centre, width, noise = choose([0.5, 5, 50]), choose([0.01, 0.03]), choose([0.02, 0.2])
    x, reduce = (
        centre + torch.linspace(-0.5, 0.5, 400, dtype=dtype),
        choose([torch.mean, torch.sum]),
    )

    def curve(p: Tensor) -> Tensor:
        return p[0] * torch.exp(-(((x - p[1]) / p[2]) ** 2) / 2)

    true = x.new_tensor([1, centre, width])
    y = curve(true) + noise * torch.randn_like(x)
    guess = true + x.new_tensor([0.2, width, 0.2 * width]) * torch.randn_like(true)
    guess.requires_grad_()
    name = f"at {centre}, width {width}, noise {noise}, {reduce.__name__}"
    return on_one_loss(name, [guess], lambda: reduce((curve(guess) - y).square()))


def convex(choose: Choose, dtype: torch.dtype) -> Problem:
    """A logistic, Poisson or linear regression, from 0 or from near its answer."""
    features, link, warm = choose([3, 20]), choose(["logit", "log", "linear"]), choose([0, 1])
    inputs, true = torch.randn(300, features, dtype=dtype), torch.randn(features, dtype=dtype)
    z = inputs @ true.div_(features**0.5)
    choices: dict[str, tuple[Tensor, Callable[..., Tensor]]] = {
        "logit": (z.sigmoid().bernoulli(), functional.binary_cross_entropy_with_logits),
        "log": (torch.poisson(z.exp()), functional.poisson_nll_loss),
        "linear": (z + torch.randn_like(z), functional.mse_loss),
    }
    targets, loss = choices[link]
    weights = (warm * true).requires_grad_()
    name = f"{link}, {features} features" + ", warm" * warm
    return on_one_loss(name, [weights], lambda: loss(inputs @ weights, targets))


KINDS: dict[str, Callable[[Choose, torch.dtype], Problem]] = {
    "network": network,
    "mini-batches": partial(network, batches=True),
    "separable": separable,
    "raw scale": likelihood,
    "warm start": partial(likelihood, warm=True),
    "narrow peak": peak,
    "convex": convex,
}
