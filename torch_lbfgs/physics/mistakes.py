"""Mistakes that would train without complaint, and give a wrong answer. Each is told once."""

from collections.abc import Iterable, Sequence

import torch
from torch import Tensor

from torch_lbfgs.closures.warning import warn_at_users_line
from torch_lbfgs.linalg.tensors import grad_with_graph, nodes_from
from torch_lbfgs.physics import layers
from torch_lbfgs.physics.precision import coarse_flags
from torch_lbfgs.physics.smoothness import Differentiated, check_term
from torch_lbfgs.physics.terms import Reading, Term

# With the usual first weights, inputs beyond the first number saturate most of a tanh layer. Over a
# range below the second, it is linear.
_LARGEST_INPUT, _LEAST_RANGE = 20.0, 0.05
_FEW_INPUTS = 4  # more than so many, or than the points have, are features and not coordinates
# The share of a layer that is flat. Training may idle all but a unit or two, and do no harm.
_SATURATED_AT_FIRST, SATURATED = 0.8, 0.98
SATURATION = "saturation"  # the subject of that warning
_USE_FIELD = (
    "It will train badly or not at all. Scale its inputs and outputs by wrapping it, as in "
    "Field(net, domain, outputs), and call that in the terms."
)
_UNDEFINED = (
    "The term {!r} is NaN or infinite at {} of {} fresh points, such as the point {}. The run goes "
    "on, with more points near there if max_points allows. If closure.report() still shows this at "
    "the end, the solution is wrong there: look for a log, sqrt or division in the term."
)
_ENERGY = (
    "The term {!r} looks like an energy density, since it is quadratic in first derivatives. "
    "collocation squares each term and drives it to zero, which does not minimize an energy. Write "
    "the energy's Euler-Lagrange equation as the term, or give its mean to LBFGS in a plain "
    "closure. If the term is meant to be zero, ignore this."
)
_UNTRAINED = (
    "A coefficient of shape {} that starts at {:g} requires a gradient, but the optimizer was not "
    "given it, so it will stay at its guess. Pass it, as in LBFGS([*net.parameters(), k]), or turn "
    "off its requires_grad."
)


class Mistakes:
    """Looks at evaluations that are made anyway.

    Args:
        told: The subjects that need no warning, to which it adds.

    Attributes:
        is_saturated: Whether a layer was, when it was last looked at.
        is_ill_scaled: Whether one ever was, or an input was far from unit size.
    """

    is_saturated = is_ill_scaled = False

    def __init__(self, told: set[object]) -> None:
        self._told = told

    def check_term(self, term: Term, like: Tensor, seen: Differentiated) -> None:
        """These mistakes are refused."""
        if ("smooth", term.name) not in self._told:
            check_term(term, like, seen)
            self._told.add(("smooth", term.name))

    def check_precision(self, like: Tensor, residuals: Sequence[Tensor]) -> None:
        for message in coarse_flags(like, residuals):
            self._tell(message, message)

    def check_inputs(self, terms: Sequence[Term], inputs: Iterable[list[Tensor]]) -> None:
        widths = [term.points.shape[1] for term in terms if term.points is not None]
        for values in map(torch.cat, inputs):
            low, high = values.aminmax(dim=0)
            is_raw = torch.maximum(-low, high) > _LARGEST_INPUT
            if len(low) <= max(widths, default=_FEW_INPUTS):
                is_raw |= (low < high) & (high - low < _LEAST_RANGE)
            if is_raw.any():
                at = int(is_raw.nonzero()[0])
                what = f"Input {at} of the network runs from {low[at]:.3g} to {high[at]:.3g}"
                self._tell("scale", f"{what}, which is far from unit size. {_USE_FIELD}")
                self.is_ill_scaled = True

    def check_saturation(self, shares: Sequence[float], is_untrained: bool = False) -> None:
        """``shares`` has each term's ``layers.saturation``."""
        self.is_saturated = max(shares) > SATURATED
        if self.is_saturated or (is_untrained and max(shares) > _SATURATED_AT_FIRST):
            what = f"{max(shares):.0%} of a layer's activations are where their slope vanishes"
            if not self.is_ill_scaled:
                self._tell(SATURATION, f"The network has saturated: {what}. {_USE_FIELD}")
            self.is_ill_scaled = True

    def check_fresh(self, term: Term, fresh: Reading) -> None:
        assert fresh.points is not None
        if len(bad := fresh.points[term.undefined(fresh)]):
            counts = len(bad), len(fresh.points)
            self._tell(("fresh", term.name), _UNDEFINED.format(term.name, *counts, bad[0].tolist()))

    def check_energy(self, term: Term, residuals: list[Tensor], slopes: list[Tensor]) -> None:
        """``slopes`` are the derivatives that the term took by its points."""
        if slopes and any(_is_energy(r, slopes) for r in residuals):
            self._tell(("energy", term.name), _ENERGY.format(term.name))

    def tell_untrained(self, coefficient: Tensor) -> None:
        start = float(coefficient.detach().flatten()[0])
        self._tell(id(coefficient), _UNTRAINED.format(tuple(coefficient.shape), start))

    def _tell(self, subject: object, message: str) -> None:
        if subject not in self._told:
            self._told.add(subject)
            warn_at_users_line(message)


def _is_energy(r: Tensor, slopes: list[Tensor]) -> bool:
    """Whether r is a bowl in the slopes g, with its bottom at g = 0.

    Then q = dr/dg is about H g, with H the second derivative. An equation has a part that is linear
    in g or in higher derivatives. The eikonal equation has none, but its bowl has a fixed depth.
    """
    slopes = [g for g in slopes if g.requires_grad and not g.is_complex()]
    if not (slopes and r.requires_grad and r.numel() == len(slopes[0])) or r.is_complex():
        return False
    pulls = grad_with_graph(r.sum(), slopes, materialize_grads=True)
    bowl = torch.stack([(q * g.detach()).sum(1) for q, g in zip(pulls, slopes, strict=True)]).sum(0)
    if not (bowl.requires_grad and (bowl >= 0).all() and bowl.any()):
        return False
    bends = torch.autograd.grad(bowl.sum(), slopes, retain_graph=True, materialize_grads=True)
    q, Hg = (torch.cat(each, 1).detach() for each in (pulls, bends))
    if not (q - Hg).norm() < q.norm() / 2:
        return False
    depth = (bowl / 2 - r.flatten()).detach()
    beside = nodes_from([r.grad_fn], stop={g.grad_fn for g in slopes})
    has_potential = any(layers.is_layer(node) for node in beside)
    return has_potential or not (depth > bowl.detach() / 10).any()
