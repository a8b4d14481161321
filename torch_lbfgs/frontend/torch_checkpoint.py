"""Taking over the history of a ``torch.optim.LBFGS`` checkpoint."""

from collections.abc import Mapping
from typing import Any

import torch

from torch_lbfgs.frontend.plan import Plan
from torch_lbfgs.linalg.tensors import real_view
from torch_lbfgs.objective.point import Pair
from torch_lbfgs.solver.loop import Solver


def replay_history(state_dict: Mapping[str, Any], plan: Plan, solver: Solver) -> None:
    """Show the saved pairs to the solver's model, oldest first."""
    state: dict[str, Any] = next(iter(state_dict["state"].values()), {})
    space = solver.objective.space
    sizes = [real_view(param).numel() for param in plan.params]

    def moving_part(vector: torch.Tensor) -> torch.Tensor:
        if len(vector) != sum(sizes):
            raise ValueError(
                f"The checkpoint is for another model: it has {len(vector)} numbers, and this one "
                f"has {sum(sizes)}. Load it into the model that it was saved with."
            )
        blocks = vector.to(space.device, space.dtype).split(sizes)  # torch keeps frozen ones too
        return torch.cat([blocks[index] for index in plan.active])

    if plan.is_empty or state.get("d") is None:
        return
    moving_part(state["d"])  # shows a wrong model even if no pair was stored
    for s, y in zip(state["old_stps"], state["old_dirs"], strict=True):
        s, y = moving_part(s), moving_part(y)
        sy, yy = space.measure([(s, y), (y, y)])
        solver.model.update(Pair(s, y, sy, yy))
