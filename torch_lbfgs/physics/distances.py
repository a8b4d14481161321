"""Measuring a report, with each residual's distance from being solved. No parameter is moved."""

from collections.abc import Sequence

from torch import Tensor, nn

from torch_lbfgs.closures.randomness import Stream
from torch_lbfgs.linalg.tensors import leaves
from torch_lbfgs.physics import layers, noise
from torch_lbfgs.physics.mistakes import SATURATED
from torch_lbfgs.physics.report import Report
from torch_lbfgs.physics.terms import Reading, Term, on_host, template
from torch_lbfgs.physics.units import Units, coefficients, sensitivities


def trained_in(residuals: Sequence[Tensor], params: Sequence[Tensor]) -> list[Tensor]:
    """The model's tensors, and those beside it that seem trained. Points and meshes do not."""
    outside = leaves(residuals, set(map(id, params)))
    seem = (x for x in outside if isinstance(x, nn.Parameter) or (x.ndim < 2 and coefficients([x])))
    return [tensor for tensor in (*params, *seem) if tensor.requires_grad]


def measure(
    terms: Sequence[Term], params: Sequence[Tensor], units: Units, batches: int, stream: Stream
) -> Report:
    """Evaluate each term at its points, and at so many times as many fresh ones."""
    report, like = Report(), template(params)
    for term in terms:
        residuals, places = noise.with_places(term, like)
        trained = trained_in(residuals, params)
        known = units.peek(trained)
        scales = [known.get(tensor, 1.0) ** 2 for tensor in trained]
        reach = [_reach(sensitivities(r, trained, stream), scales) for r in residuals]
        own = Reading(term.points, on_host(residuals))
        noisy = [noise.is_noise(r, places) for r in own.residuals]
        report.is_saturated |= layers.saturation(residuals) > SATURATED
        del residuals  # or two graphs would be alive at once
        report.add(term, own, term.read_fresh(like, batches, stream), reach, noisy)
    return report


def _reach(squares: Sequence[Tensor], scales: Sequence[Tensor | float]) -> float:
    return sum(float((s * scale).sum()) for s, scale in zip(squares, scales, strict=True)) ** 0.5
