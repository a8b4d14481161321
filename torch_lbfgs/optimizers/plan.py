"""From parameter groups to the problem that a solver sees."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch

from torch_lbfgs.search.base import SearchOptions
from torch_lbfgs.solver.loop import Solver
from torch_lbfgs.space.box import Box, Sides, sides_for
from torch_lbfgs.space.parameters import Parameters, check_supported, place_of, real_view


class Plan:
    """Which parameters move, and by what method. A solver lasts as long as its plan holds.

    Attributes:
        params: All parameters of all groups.
        active: The indices of those that form the flat vector.
        method: The options that shape the method.
    """

    def __init__(
        self, groups: list[dict[str, Any]], method: dict[str, Any], active: list[int] | None
    ) -> None:
        self.params = [param for group in groups for param in group["params"]]
        self.method = {**method, "bounded": any(g.get("bounds") is not None for g in groups)}
        self._group_of = [index for index, group in enumerate(groups) for _ in group["params"]]
        self.active = self._find_active(groups) if active is None else list(active)
        moving = [self.params[index] for index in self.active]
        self._layout = [(param.shape, param.is_complex()) for param in moving]
        self.placement = [(param.device, param.dtype) for param in moving]

    @property
    def is_empty(self) -> bool:
        return not self.active

    def same_problem(self, other: "Plan") -> bool:
        return (
            self.active == other.active
            and all(self.params[index] is other.params[index] for index in self.active)
            and self._layout == other._layout
            and self.method == other.method
        )

    def parameters(self) -> Parameters:
        moving = [self.params[index] for index in self.active]
        check_supported(moving)
        return Parameters(moving, self.params)

    def configure(
        self, solver: Solver, groups: list[dict[str, Any]], options: dict[str, Any]
    ) -> None:
        """Pass on the options that may change between steps at no loss of curvature."""
        owners = [groups[self._group_of[index]] for index in self.active]
        rates = [float(group["lr"]) for group in owners]
        lr = max(rates, default=0.0) or 1.0
        objective = solver.objective
        objective.space.set_weights([rate / lr or 1.0 for rate in rates])
        objective.decays = [float(group["weight_decay"]) for group in owners]
        objective.sign = -1.0 if options["maximize"] else 1.0
        objective.box = None
        if self.method["bounded"]:
            sides = [self._sides(groups, index) for index in self.active]
            objective.box = Box(objective.space, sides) if sides else None
        wolfe = {name: options[name] for name in ("c1", "c2") if name in options}
        fixed_steps = options.get("line_search_fn", "strong_wolfe") is None
        solver.search.options = SearchOptions(lr, fixed_steps, **wolfe)

    def check_bounds(self, groups: list[dict[str, Any]]) -> None:
        if self.method["bounded"]:
            for index in range(len(self.params)):
                self._sides(groups, index)

    @contextmanager
    def inside_bounds(self, groups: list[dict[str, Any]]) -> Iterator[None]:
        """Project the parameters into their bounds, and undo that if the start then fails."""
        before = []
        try:
            if self.method["bounded"]:
                by_hand = not any(param.requires_grad for param in self.params)
                for index in range(len(self.params)) if by_hand else self.active:
                    param, sides = real_view(self.params[index]), self._sides(groups, index)
                    if not torch.equal(param.clamp(*sides), param):
                        before.append((param, param.clone()))
                        param.clamp_(*sides)
            yield
        except BaseException:
            for param, values in before:
                param.copy_(values)
            raise

    def _sides(self, groups: list[dict[str, Any]], index: int) -> Sides:
        group = self._group_of[index]
        return sides_for(self.params[index], groups[group]["bounds"], f"Parameter group {group}")

    def _find_active(self, groups: list[dict[str, Any]]) -> list[int]:
        active, seen = [], set()
        for index, (param, group) in enumerate(zip(self.params, self._group_of, strict=True)):
            # A closure may set .grad by hand on a tensor that autograd ignores.
            trainable = param.requires_grad or param.grad is not None
            if trainable and groups[group]["lr"] and param.numel() and place_of(param) not in seen:
                active.append(index)
                seen.add(place_of(param))
        return active
