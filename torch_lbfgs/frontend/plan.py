"""From parameter groups to the problem that a solver sees."""

from typing import Any

from torch.nn.parameter import is_lazy

from torch_lbfgs.frontend.defaults import DefaultSearch
from torch_lbfgs.linalg.tensors import place_of
from torch_lbfgs.objective.parameters import Parameters, check_supported
from torch_lbfgs.search.initial_step import SearchOptions
from torch_lbfgs.solver.resumable import Resumable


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
        self.method = {**method, "bounded": has_bounds(groups)}
        self._group_of = [index for index, group in enumerate(groups) for _ in group["params"]]
        self.active = find_active(groups) if active is None else list(active)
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
        self,
        solver: Resumable,
        groups: list[dict[str, Any]],
        options: dict[str, Any],
        may_be_batch: bool = False,
    ) -> None:
        """Pass on the options that may change between steps at no loss of curvature."""
        owners = [groups[self._group_of[index]] for index in self.active]
        rates = [float(group["lr"]) for group in owners]
        lr = max(rates, default=0.0) or 1.0
        solver.space.metric.set_weights([rate / lr or 1.0 for rate in rates])
        decays = [float(group["weight_decay"]) for group in owners]
        sign = -1.0 if options.get("maximize") else 1.0
        wolfe = {name: options[name] for name in ("c1", "c2") if name in options}
        search = options.get("line_search_fn", "strong_wolfe")
        damps = may_be_batch and isinstance(search, DefaultSearch | None)
        solver.configure(decays, sign, SearchOptions(lr, search is None, damps, **wolfe))


def find_active(groups: list[dict[str, Any]]) -> list[int]:
    """Return the indices, among all groups' parameters, of those that move."""
    active, seen = [], set()
    rated = ((param, group["lr"]) for group in groups for param in group["params"])
    for index, (param, lr) in enumerate(rated):
        # A closure may set .grad by hand on a tensor that autograd ignores.
        trainable = not is_lazy(param) and (param.requires_grad or param.grad is not None)
        if trainable and lr and param.numel() and place_of(param) not in seen:
            active.append(index)
            seen.add(place_of(param))
    return active


def has_bounds(groups: list[dict[str, Any]]) -> bool:
    return any(group.get("bounds") is not None for group in groups)
