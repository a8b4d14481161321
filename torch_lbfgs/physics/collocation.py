"""A closure for physics-informed networks, which chooses its own weights and points."""

import inspect
import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor, nn

from torch_lbfgs.closures.randomness import Stream
from torch_lbfgs.distributed.ranks import check_group
from torch_lbfgs.frontend.options import NONE, whole_from
from torch_lbfgs.linalg.tensors import is_sharded
from torch_lbfgs.physics.closure import Collocation
from torch_lbfgs.physics.mistakes import Mistakes
from torch_lbfgs.physics.regions import BoxRegion, Region, SampledRegion
from torch_lbfgs.physics.terms import Counts, Term
from torch_lbfgs.storage.memory import limits

# Points are added where they are needed, so a term starts with few. The last bounds the memory.
_POINTS, _FACE_POINTS, _MAX_POINTS = 512, 128, 8192
_SOBOL_POINTS = 2**30  # in all of a Sobol sequence
_COUNT = whole_from(1) | NONE
_EXAMPLE = 'as in {"equation": (equation, [(0, 1)]), "left": (net, [(0, 0)])}'


def collocation(
    model: nn.Module | Tensor | Iterable[Tensor],
    terms: Mapping[str, Any],
    *,
    points: int | Mapping[str, int] | None = None,
    max_points: int | Mapping[str, int] | None = None,
    weights: Mapping[str, float | Sequence[float]] | None = None,
    process_group: "dist.ProcessGroup | None" = None,
) -> Collocation:
    """Return a closure for an equation and its conditions, each a residual r on a region.

        loss = sum over the residuals of weight * mean(r(points)^2)

    A weight is about the inverse of how far r moves when the parameters do, so a residual may be in
    any unit, and it is higher for one that lags. A term gains points where it fits badly, whenever
    fresh points fit worse than its own. This library's optimizers revise both as they run. If the
    coordinates or the solution are far from unit size, wrap the network in ``Field``.

    Called by hand, the closure returns the loss and sets ``.grad``. It also has ``adapt``,
    ``report``, ``estimate_error``, ``state_dict`` and ``load_state_dict``.

    Args:
        model: The module, or the trained tensors. Points take its dtype and device.
        terms: By name, ``(function, region)``, or a function of no arguments for fixed data.
            ``function(p)`` gets (n, d) points that require a gradient. It returns residuals with
            one row a point: a tensor, or a list of tensors that are weighted apart. A region is a
            (low, high) pair for each coordinate, or a function that returns n points.
        points: How many each term starts with, or a dict of that by term. The default is 512, and
            128 where a coordinate is fixed.
        max_points: How many each term may grow to, or a dict. The default is 8192.
        weights: None chooses them. A dict by term fixes them, at 1 where it is silent.
        process_group: Each of these ranks holds points of its own, and all share the weights.
            ``LBFGS`` or a DDP model may name the group instead.

    Examples:
        >>> import torch
        >>> from torch_lbfgs import LBFGS, derivatives
        >>> net = nn.Sequential(nn.Linear(1, 8), nn.Tanh(), nn.Linear(8, 1)).double()
        >>> def decay(t):
        ...     u = net(t)
        ...     return derivatives(u, t)[0] + u
        >>> terms = {"decay": (decay, [(0, 1)]), "start": (lambda t: net(t) - 1, [(0, 0)])}
        >>> _ = LBFGS(net.parameters()).minimize(collocation(net, terms), max_eval=200)
        >>> round(net(torch.ones(1).double()).item(), 3)  # exp(-1)
        0.368

    References:
        S. Wang, X. Yu and P. Perdikaris, "When and why PINNs fail to train: a neural tangent kernel
        perspective", arXiv 2007.14527. C. Wu, M. Zhu, Q. Tan, Y. Kartha and L. Lu, "A comprehensive
        study of non-adaptive and residual-based adaptive sampling for physics-informed neural
        networks", arXiv 2207.10289.
    """
    trained = _trained(model)
    check_group(process_group)
    parsed = parse_terms(terms, points, max_points, weights)
    return Collocation(
        trained, parsed, weights is None, process_group, seed_from_torch(), Mistakes(set())
    )


def seed_from_torch() -> int:
    """It follows torch's seed, and does not move its generator."""
    stream = Stream(0, torch.device("cpu"))
    stream.generator.set_state(torch.get_rng_state())
    return stream.seed()


def parse_terms(
    terms: Mapping[str, Any], points: Any = None, max_points: Any = None, weights: Any = None
) -> list[Term]:
    """Check these arguments of ``collocation``, and return the terms that they describe."""
    if not isinstance(terms, Mapping) or not terms or not all(isinstance(k, str) for k in terms):
        raise TypeError(f"terms must be a dict of one or more terms by their names, {_EXAMPLE}.")
    if not isinstance(weights, Mapping | None):
        raise TypeError(f"weights must be None or a dict by term, but is {weights!r}.")
    options = (
        _by_term(name, value, terms)
        for name, value in {"points": points, "max_points": max_points, "weights": weights}.items()
    )
    built = [_term(*each) for each in zip(terms, terms.values(), *options, strict=True)]
    if not any(any(term.weights) for term in built):
        raise ValueError("Every weight is 0, which leaves no loss. Make one positive.")
    return built


def _trained(model: Any) -> nn.Module | list[Tensor]:
    if not isinstance(model, nn.Module):
        model = (
            list(model)
            if isinstance(model, Iterable) and not isinstance(model, Tensor)
            else [model]
        )
    params = list(model.parameters()) if isinstance(model, nn.Module) else model
    if not params or not all(isinstance(param, Tensor) for param in params):
        raise TypeError(
            "collocation takes the model first: a module that has parameters, or the trained "
            "tensors, as in [*net.parameters(), viscosity]."
        )
    if any(map(is_sharded, params)):
        raise ValueError("collocation does not support sharded parameters. Use a whole model.")
    return model


def _by_term(option: str, value: Any, terms: Mapping[str, Any]) -> list[Any]:
    if not isinstance(value, Mapping):
        return [value] * len(terms)
    if unknown := [name for name in value if name not in terms]:
        raise ValueError(f"{option} names {unknown[0]!r}, but the terms are {list(terms)}.")
    return [value.get(name) for name in terms]


def _term(name: str, given: Any, points: Any, max_points: Any, weight: Any) -> Term:
    function: Callable[..., Any] = given
    region: Region | None = None
    if isinstance(given, tuple | list) and len(given) == 2:
        function, where = given
        region = SampledRegion(name, where) if callable(where) else BoxRegion(name, where)
    if not callable(function) or (region is None and _needs_points(function)):
        raise TypeError(
            f"The term {name!r} must be (function, region), {_EXAMPLE}, or a function of no "
            "arguments for fixed data."
        )
    return Term(
        name, function, region, _counts(name, region, points, max_points), _weights(name, weight)
    )


def _needs_points(function: Callable[..., Any]) -> bool:
    try:
        inspect.signature(getattr(function, "forward", function)).bind()
    except TypeError:
        return True
    except ValueError:  # a builtin need not have a signature
        pass
    return False


def _counts(name: str, region: Region | None, points: Any, max_points: Any) -> Counts:
    _COUNT.check("points", points)
    _COUNT.check("max_points", max_points)
    if points and max_points and points > max_points:
        raise ValueError(
            f"The term {name!r} would start with {points} points, which is more than "
            f"max_points={max_points}."
        )
    if region and region.is_point:
        return Counts(1, 1)
    usual = _FACE_POINTS if region and region.is_face else _POINTS
    first = int(points or min(usual, max_points or usual))
    if region and first > (most := _most_points(region)):
        raise ValueError(
            f"The term {name!r} would start with {first} points, and there is no memory for over "
            f"{most}. Lower points: a few hundred serve most problems, and more come as needed."
        )
    return Counts(first, int(max_points or max(first, _MAX_POINTS)), max_points is not None)


def _most_points(region: Region) -> int:
    """A revision holds them in float64, beside three times as many fresh ones."""
    free = min(limit.free for limit in limits(torch.device("cpu")))
    return int(min(free / (8 * region.least_width), _SOBOL_POINTS) / 4)


def _weights(name: str, given: Any) -> list[float]:
    try:
        each = given if isinstance(given, list | tuple) else [1 if given is None else given]
        weights = [float(weight) for weight in each]
    except (TypeError, ValueError):
        weights = []
    if not weights or not all(0 <= weight < math.inf for weight in weights):
        raise ValueError(
            f"The weight of {name!r} must be a finite number of at least 0, or a list with one for "
            f"each tensor of residuals, but is {given!r}."
        )
    return weights
