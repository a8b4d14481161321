"""A chunk's loss as a sum of terms, each a sum over the chunk that has since been divided."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

COUNTS, NUMBERS = ("mean", "count"), ("number", "size", "times")
MIXED = "a statistic of the whole chunk"
EXTREMES = {"max", "min", "amax", "amin", "maximum", "minimum"}


class Divisor(NamedTuple):
    """What a term was divided by. It is read after the call, since reading may wait for a device.

    Attributes:
        kind: A "mean" has its own count, and a "count" is another sum over the chunk. A "size" was
            read from a shape, as was the factor in "times". A "number" may be anything, and a
            "sign" changes no weight.
        terms: Those of a count that the user computed.
    """

    kind: str
    read: Callable[[], Any]
    terms: "Terms" = ()


class Term(NamedTuple):
    """One addend of a scalar. A larger tensor has a single one, with no ``origin``.

    Attributes:
        is_data: Whether it was computed from the chunk. A penalty was not.
        origin: A list of the scalar that it began as, which ``loss += ...`` swaps for a copy.
        scales: What has multiplied that since, each with the power 1 or -1.
        site: Stands for the place in the user's code that computed the origin.
        shape: For a *total*, that of the tensor that was reduced to it.
        pooled: If an earlier reduction took the first dimension: which, and over what length.
        flaw: Why it is no sum over the chunk, if it is not.
        root: For a norm, the power that would make it a sum.
        is_cut: Whether its origin was computed with autograd off, as in an autograd.Function.
    """

    is_data: bool
    origin: list[Any] | None = None
    scales: tuple[tuple[Any, int], ...] = ()
    divisors: tuple[Divisor, ...] = ()
    site: int = 0
    shape: tuple[int, ...] | None = None
    pooled: tuple[str, int] | None = None
    flaw: str = ""
    root: float = 0
    is_cut: bool = False

    @property
    def is_zero(self) -> bool:
        """Whether it is only the 0 that a sum starts from."""
        (origin,) = self.origin or (1,)
        is_constant = not (self.is_data or self.shape or getattr(origin, "requires_grad", False))
        return is_constant and not origin

    def value(self) -> Any:
        assert self.origin
        (value,) = self.origin
        for scale, power in self.scales:
            value = value * scale if power > 0 else value / scale
        return value


Terms = tuple[Term, ...]


def has_data(terms: Terms) -> bool:
    return any(term.is_data for term in terms)


def scaled(terms: Terms, scale: Any, power: int, kind: str = "number", own: Terms = ()) -> Terms:
    """Multiply or divide by a scalar. A trained one is the same for all chunks, so no divisor."""
    new = Divisor(kind, lambda: float(scale) ** -power if scale or power < 0 else math.inf, own)
    more = () if getattr(scale, "requires_grad", False) else (new,)
    return tuple(
        term._replace(scales=(*term.scales, (scale, power)), divisors=term.divisors + more)
        for term in terms
    )


def product(*factors: Term) -> Term:
    """Entry by entry, or of matrices. It is linear in each factor, so their divisors stay."""
    data = [term for term in factors if term.is_data]
    term = nonlinear(tuple(term._replace(divisors=()) for term in factors), spreads=True)
    pooled = data[0].pooled if len(data) == 1 else term.pooled
    return term._replace(divisors=sum((each.divisors for each in factors), ()), pooled=pooled)


def nonlinear(terms: Terms, spreads: bool, compares: bool = False) -> Term:
    """The result of any other function.

    Args:
        spreads: Whether it is a larger tensor, so that a total reaches many examples.
        compares: Whether a total that meets a single label is that one example's prediction.
    """
    terms = tuple(term for term in terms if term.is_data == has_data(terms))
    totals = [term for term in terms if term.shape is not None]
    others = [term for term in terms if term.shape is None]
    is_data, flaws = terms[0].is_data, [term.flaw for term in others]
    flaws += [MIXED for term in others for each in term.divisors if each.kind == "count"]
    if spreads:  # an extreme or a whole number only steadies a softmax, or sizes a mask
        floats = [t for t in totals if t.scales or (t.origin and t.origin[0].is_floating_point())]
        flaws += [MIXED for term in floats if is_data and term.flaw not in EXTREMES]
    elif totals and not (compares and others):
        flaw = max(term.flaw for term in totals) or "a function of a sum or a mean"
        return Term(is_data, shape=totals[0].shape, flaw=flaw)
    pooled = others[0].pooled if others and all(term.pooled for term in others) else None
    return Term(is_data, pooled=pooled and ("other", pooled[1]), flaw=max(flaws, default=""))


@torch.no_grad()
def count_in_mean(loss: Callable[..., Tensor], given: dict[str, Any]) -> Any:
    """What one of the losses in ``torch.nn.functional`` divides by, given these arguments."""
    target, weight = given.get("target"), given.get("weight")
    if given["reduction"] == "batchmean":
        return math.prod(given["input"].shape[:1])
    if "ignore_index" in given and target is not None and not target.is_floating_point():
        ignored = -100 if given["ignore_index"] is None else given["ignore_index"]
        labels = (labels := target.cpu().long())[labels != ignored]
        return len(labels) if weight is None else weight.cpu().double()[labels].sum()
    if loss.__name__ in ("mse_loss", "l1_loss") and weight is not None:
        return weight.sum()
    return loss(**given | {"reduction": "none"}).numel()
