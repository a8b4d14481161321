"""The format of the closure's ``state_dict``. It is versioned apart from the optimizers'."""

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_lbfgs.linalg.tensors import on_host_as
from torch_lbfgs.physics.terms import Term
from torch_lbfgs.physics.units import Units

FORMAT_VERSION = 1
_FIX = "Build the closure as it was built when it was saved."


class Counters(NamedTuple):
    """The names are keys of the format."""

    seed: int
    revisions: int
    age: float
    is_weighed: bool


def pack(terms: Sequence[Term], rank: int, progress: Counters, units: Units) -> dict[str, Any]:
    saved = units.state()
    return {
        "format_version": FORMAT_VERSION,
        "rank": rank,
        **progress._asdict(),
        **({} if saved is None else {"units": saved}),
        "terms": {
            term.name: {
                "points": None if term.points is None else term.points.clone(),
                "weights": list(term.weights),
            }
            for term in terms
        },
    }


def unpack(
    state: Mapping[str, Any], terms: Sequence[Term]
) -> tuple[Counters, int, list[tuple[Tensor | None, list[float]]]]:
    """Check everything. Return the progress, the rank that saved, and each term's state."""
    try:
        if (version := state["format_version"]) != FORMAT_VERSION:
            raise ValueError(
                f"The checkpoint has format version {version}, and this release reads version "
                f"{FORMAT_VERSION}. Upgrade to a newer torch_lbfgs."
            )
        if set(state["terms"]) != (names := {term.name for term in terms}):
            raise ValueError(
                f"The checkpoint has the terms {sorted(state['terms'])}, and this closure has "
                f"{sorted(names)}. {_FIX}"
            )
        counts = int(state["seed"]), int(state["revisions"]), float(state["age"])
        if not all(count >= 0 for count in counts):
            raise ValueError(f"The checkpoint is damaged: it has the counts {counts}.")
        saved = [state["terms"][term.name] for term in terms]
        own = [
            (_points(term, each["points"]), _weights(term, each["weights"]))
            for term, each in zip(terms, saved, strict=True)
        ]
        return Counters(*counts, bool(state["is_weighed"])), int(state["rank"]), own
    except (KeyError, TypeError) as error:
        raise ValueError(
            "This is not a checkpoint of collocation's closure, or it is damaged. Pass what "
            "closure.state_dict() returned."
        ) from error


def read_units(state: Mapping[str, Any]) -> Units:
    """A state without this entry is from a run whose coefficients all had the unit 1."""
    if (saved := state.get("units")) is None:
        return Units(None if state["revisions"] else ())
    if not (isinstance(saved, list) and all(map(_is_unit, saved))):
        raise ValueError("The checkpoint is damaged: its coefficients' units are not all positive.")
    return Units([on_host_as(unit, torch.float64) for unit in saved])


def _is_unit(unit: Any) -> bool:
    return isinstance(unit, Tensor) and bool(((unit > 0) & unit.isfinite()).all())


def _points(term: Term, points: Any) -> Tensor | None:
    if term.region is None and points is None:
        return None
    if term.region is not None and term.points is not None and isinstance(points, Tensor):
        points = points.detach().cpu().to(torch.float64, copy=True)
        if points.shape[1:] == term.points.shape[1:] and len(points) and term.region.holds(points):
            # Points are added at the end, so this undoes the latest growth.
            return points[: term.counts.most] if term.counts.is_most_given else points
    raise ValueError(f"The checkpoint's points for {term.name!r} are not of its region. {_FIX}")


def _weights(term: Term, weights: Any) -> list[float]:
    weights = [float(weight) for weight in weights]
    fits = len(weights) in (1, term.tensors or max(len(weights), 1))
    if not (fits and all(0 <= weight < math.inf for weight in weights)):
        raise ValueError(f"The checkpoint's weights for {term.name!r} do not fit it. {_FIX}")
    return weights
