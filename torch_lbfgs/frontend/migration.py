"""Bringing a solver's saved state from any format to the form in which it is loaded."""

from typing import Any

import torch

from torch_lbfgs.curvature.learned.scaling import Learned
from torch_lbfgs.curvature.learned.stacks import by_stack
from torch_lbfgs.frontend.defaults import DEFAULT_SEARCH
from torch_lbfgs.frontend.encoding import decode, encode
from torch_lbfgs.solver.loop import Solver

# What format 2 added. A new solver's values for these mean "nothing known".
_NEW_IN_2 = (
    *("rescaled", "scales", "search.line.reach"),
    *("search.turn", "search.parts", "search.damping"),
    *("monitor.start_loss", "monitor.last_grad", "monitor.batch_steps"),
    *("monitor.cause", "monitor.ended", "monitor.at_minimum"),
)
_H0 = "model.scaling."
# Format 1 had no limit on the floor. With this log(kappa), none binds until kappa is measured.
_NO_LIMIT = 20.0


def migrate(state: dict[str, Any], version: int, solver: Any) -> dict[str, Any]:
    """Return what the new ``solver`` is to load, from a ``state`` that was saved in a file."""
    if version == 1:
        fresh = encode(solver.state())
        state = {key: fresh[key] for key in _NEW_IN_2 if key in fresh} | state
        if isinstance(scaling := getattr(solver.model, "scaling", None), Learned):
            try:
                state |= _stacked(state, scaling)
            except (KeyError, RuntimeError) as error:
                raise ValueError(f"The checkpoint is damaged, or does not fit: {error}") from error
    return decode(state) if isinstance(solver, Solver) else state


def migrate_pickle(
    version: int, kept: dict[str, Any], groups: list[dict[str, Any]]
) -> dict[str, Any]:
    """Bring a pickle's groups up to date in place, and return what it kept beside them."""
    for group in groups:
        group.setdefault("freeze_random", False)
        if kept.get("damps") and group["line_search_fn"]:
            group["line_search_fn"] = DEFAULT_SEARCH
    # Probes once recovered from more than the old default did.
    was_default = version < 3 and kept.get("recover") == (torch.linalg.LinAlgError,)
    return {} if was_default else {k: v for k, v in kept.items() if k != "damps"}


def _stacked(old: dict[str, Any], learned: Learned) -> dict[str, Any]:
    """Format 1 kept each matrix's bases and variances apart. Now they are padded and stacked."""
    new = {
        key: torch.as_tensor(value).clone() for key, value in learned.state().items() if "." in key
    }
    new["floor.log_height"] = old[_H0 + "log_floor"]
    new["floor.log_kappa"].fill_(_NO_LIMIT)
    places = sorted(
        (index, at, layer, shape)
        for at, stack in enumerate(learned.stacks)
        for layer, (index, shape) in enumerate(zip(stack.cuts, stack.widths(), strict=True))
    )
    sizes = [rows * columns for *_, (rows, columns) in places]
    for name in ("variance", "inverse"):
        new[name] = torch.zeros_like(learned.variance)
        stacks, parts = by_stack(learned.stacks, new[name]), old[_H0 + name].split_with_sizes(sizes)
        for (_, at, layer, (rows, columns)), part in zip(places, parts, strict=True):
            stacks[at][layer, -rows:, -columns:].copy_(part.view(rows, columns))
    for index, at, layer, _ in places:
        for key in learned.stacks[at].state():
            matrix = old[f"{_H0}blocks.{index}.{key}"]
            new[f"stacks.{at}.{key}"][layer, -len(matrix) :, -matrix.shape[1] :].copy_(matrix)
    return {_H0 + key: value for key, value in new.items()}
