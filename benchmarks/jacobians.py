"""An iteration of GaussNewton on other layers and other residuals, beside a plain network."""

import time
import warnings
from collections.abc import Callable
from functools import partial
from itertools import pairwise

import torch
from torch import Tensor, nn
from torch.nn.utils.parametrizations import weight_norm

from benchmarks.harness import report
from torch_lbfgs import GaussNewton, derivatives


class Einsum(nn.Linear):
    def forward(self, x: Tensor) -> Tensor:
        return torch.einsum("ni,oi->no", x, self.weight) + self.bias


class Factorised(nn.Linear):
    """Random weight factorisation: each row of the matrix has a trained scale."""

    def __init__(self, inputs: int, outputs: int) -> None:
        super().__init__(inputs, outputs)
        self.log_scale = nn.Parameter(0.1 * torch.randn(outputs, 1))

    def forward(self, x: Tensor) -> Tensor:
        return nn.functional.linear(x, self.log_scale.exp() * self.weight, self.bias)


class Sloped(nn.Linear):
    """The input of the activation has a trained slope, for the layer or for each unit."""

    def __init__(self, inputs: int, outputs: int, by_unit: bool = False) -> None:
        super().__init__(inputs, outputs)
        self.slope = nn.Parameter(torch.full([outputs] if by_unit else [], 0.1))

    def forward(self, x: Tensor) -> Tensor:
        return 10 * self.slope * super().forward(x)


class Chebyshev(nn.Module):
    """A Kolmogorov-Arnold layer, with a polynomial on each edge."""

    def __init__(self, inputs: int, outputs: int) -> None:
        super().__init__()
        self.coefficients = nn.Parameter(torch.randn(inputs, outputs, 2) / inputs)

    def forward(self, x: Tensor) -> Tensor:
        return torch.einsum("nid,iod->no", torch.stack([x, 2 * x**2 - 1], -1), self.coefficients)


Layer = Callable[[int, int], nn.Module]
LAYERS: dict[str, Layer] = {
    "plain": nn.Linear,
    "einsum": Einsum,
    "weight norm": lambda *sides: weight_norm(nn.Linear(*sides)),
    "random weight factorisation": Factorised,
    "LayerNorm": lambda *sides: nn.Sequential(nn.Linear(*sides), nn.LayerNorm(sides[1])),
    "a slope for each layer": Sloped,
    "a slope for each unit": partial(Sloped, by_unit=True),
    "Kolmogorov-Arnold": Chebyshev,
}
# Each takes the residuals inside and on the boundary, and the points inside.
ARRANGEMENTS: dict[str, Callable[[Tensor, Tensor, Tensor], Tensor | list[Tensor]]] = {
    "a list": lambda inside, edge, x: [inside, edge],
    "10 * torch.cat": lambda inside, edge, x: 10 * torch.cat([inside, edge]),
    "flattened": lambda inside, edge, x: [inside.flatten(), edge.flatten()],
    "masked": lambda inside, edge, x: [inside[x > 0.02], edge],
}


def problem(
    layer: Layer, arrangement: str, width: int, points: int, dtype: torch.dtype
) -> tuple[nn.Module, Callable[[], Tensor | list[Tensor]]]:
    """Return a network with two outputs, and the residuals of a system of second order."""
    torch.manual_seed(0)
    hidden = (
        part for sides in pairwise([2, width, width, width]) for part in (layer(*sides), nn.Tanh())
    )
    net = nn.Sequential(*hidden, nn.Linear(width, 2)).to(dtype)
    x, edge = torch.rand(points, 2, dtype=dtype), torch.rand(points // 10, 2, dtype=dtype).round()
    x.requires_grad_()

    def residuals() -> Tensor | list[Tensor]:
        u, v = net(x).unbind(1)
        u_xx = derivatives(derivatives(u, x)[0], x)[0]
        inside = torch.stack([u_xx + v, derivatives(v, x)[1] - u], 1)
        return ARRANGEMENTS[arrangement](inside - x.sin(), net(edge), x)

    return net, residuals


def seconds(layer: Layer, arrangement: str, width: int, points: int) -> tuple[int, float, bool]:
    """The parameters, the median time of five iterations, and whether the slow way was taken."""
    net, residuals = problem(layer, arrangement, width, points, torch.float64)
    optimizer, times = GaussNewton(net.parameters(), max_iter=1), []
    with warnings.catch_warnings(record=True) as caught:
        for _ in range(5):
            start = time.perf_counter()
            optimizer.step(residuals)
            times.append(time.perf_counter() - start)
    return sum(each.numel() for each in net.parameters()), sorted(times)[2], bool(caught)


def main() -> None:
    parser = report.parser(__doc__)
    parser.add_argument("--width", type=int, default=32)
    parser.add_argument("--points", type=int, default=1000)
    args = parser.parse_args()
    report.print_machine("cpu")
    report.print_header("layers", "residuals", "parameters", "seconds", "times plain")
    cases = [(name, "a list") for name in LAYERS] + [("plain", name) for name in ARRANGEMENTS][1:]
    plain = 0.0
    for name, arrangement in cases:
        # A polynomial has two coefficients for each edge.
        width = round(args.width / 2**0.5) if LAYERS[name] is Chebyshev else args.width
        size, taken, is_slow = seconds(LAYERS[name], arrangement, width, args.points)
        plain = plain or taken
        ratio = f"{taken / plain:.1f}" + ", the slow way" * is_slow
        report.print_row(name, arrangement, size, f"{taken:.2f}", ratio)


if __name__ == "__main__":
    main()
