"""The format of ``state_dict``.

It is torch's, with one more entry, "solver", in the state of the first trained parameter. That
entry bypasses ``Optimizer.load_state_dict``, which would cast it to the parameter's dtype.
"""

from collections.abc import Mapping
from typing import Any

from torch import Tensor

from torch_lbfgs.optimizers.plan import Plan
from torch_lbfgs.solver.loop import Solver

FORMAT_VERSION = 1
# Stands for an option that is a function, which a checkpoint cannot hold.
_FUNCTION = "<function>"
_COUNTERS = ("n_iter", "func_evals")


def solver_state(solver: Solver) -> dict[str, Any]:
    return solver.state() | solver.objective.state()


def load_solver(solver: Solver, state: dict[str, Any]) -> None:
    solver.load(state)
    solver.objective.load(state)


def pack(packed: dict[str, Any], method: str, plan: Plan, solver: Solver) -> dict[str, Any]:
    """Add the solver to what ``Optimizer.state_dict`` returned."""
    groups = [
        {key: _FUNCTION if callable(value) else value for key, value in group.items()}
        for group in packed["param_groups"]
    ]
    keys = [key for group in groups for key in group["params"]]
    # torch.distributed.checkpoint wants an entry for each trained parameter, and keeps no other.
    state = {key: dict(packed["state"].get(key, {})) for key in keys}
    state[keys[plan.active[0] if plan.active else 0]]["solver"] = {
        "format_version": FORMAT_VERSION,
        "method": method,
        "shapes": [list(param.shape) for param in plan.params],
        "active": list(plan.active),
        "counters": {name: state[keys[0]][name] for name in _COUNTERS},
        # Under its own name, each rank's shard is kept apart by torch.distributed.checkpoint.
        "values": {
            solver.objective.space.shard_name: {
                key: value.clone() if isinstance(value, Tensor) else value
                for key, value in solver_state(solver).items()
            }
        },
    }
    return {**packed, "state": state, "param_groups": groups}


def find_entry(state_dict: Mapping[str, Any]) -> dict[str, Any] | None:
    """Return the "solver" entry, or None if the checkpoint is from another library."""
    return next((each["solver"] for each in state_dict["state"].values() if "solver" in each), None)


def is_stock(state_dict: Mapping[str, Any]) -> bool:
    """Whether ``torch.optim.LBFGS`` wrote the checkpoint."""
    first = state_dict["param_groups"][0]
    return "history_size" in first and "weight_decay" not in first


def read_groups(
    state_dict: Mapping[str, Any], own: list[dict[str, Any]], method: str
) -> list[dict[str, Any]]:
    """Check that the checkpoint is for this optimizer. Return its options on our parameters."""
    if not isinstance(state_dict, Mapping) or not {"state", "param_groups"} <= state_dict.keys():
        raise ValueError("This is not an optimizer's checkpoint. Pass what state_dict() returned.")
    saved = state_dict["param_groups"]
    if method == "LBFGS" and is_stock(state_dict):
        # Its other options describe another algorithm's defaults, so ours stay.
        saved = [{k: g[k] for k in ("params", "lr", "initial_lr") if k in g} for g in saved]
    else:
        _check_origin(find_entry(state_dict), method)
    sizes, own_sizes = ([len(group["params"]) for group in each] for each in (saved, own))
    if sizes != own_sizes:
        raise ValueError(
            f"The checkpoint's groups have {sizes} parameters, and this optimizer's have "
            f"{own_sizes}. Build the model and its groups as they were when it was saved."
        )
    groups = []
    for theirs, ours in zip(saved, own, strict=True):
        functions = [k for k, v in theirs.items() if isinstance(v, str) and v == _FUNCTION]
        for key in functions:
            if not callable(ours.get(key)):
                raise ValueError(
                    f"The checkpoint was saved with a function as {key}, which it cannot hold. "
                    "Pass the same function to the constructor before loading."
                )
        groups.append({**ours, **theirs, **{key: ours[key] for key in [*functions, "params"]}})
    return groups


def read_solver(
    state_dict: Mapping[str, Any], params: list[Tensor]
) -> tuple[list[int], dict[str, Any]]:
    """Return which parameters the saved solver moved, and its state by shard."""
    entry = find_entry(state_dict)
    assert entry is not None
    for index, (shape, param) in enumerate(zip(entry["shapes"], params, strict=True)):
        if tuple(shape) != param.shape:
            raise ValueError(
                f"The checkpoint is for another model: parameter {index} had shape "
                f"{tuple(shape)}, and has {tuple(param.shape)} here. Load it into the model that "
                "it was saved with."
            )
    return entry["active"], entry["values"]


def own_shard(values: dict[str, Any], name: str) -> dict[str, Any]:
    if name not in values:
        raise ValueError(
            f"The checkpoint holds the state of {list(values)}, and this optimizer needs {name!r}. "
            "Load it on as many ranks as saved it, or load only the model."
        )
    return values[name]


def torch_part(state_dict: Mapping[str, Any], groups: list[dict[str, Any]]) -> dict[str, Any]:
    """Return what ``Optimizer.load_state_dict`` may see: the options and the counts."""
    keys = [group["params"] for group in state_dict["param_groups"]]
    first = next(key for group in keys for key in group)
    entry = find_entry(state_dict)
    counters = entry["counters"] if entry else state_dict["state"].get(first, {})
    return {
        "state": {first: {name: counters.get(name, 0) for name in _COUNTERS}},
        # torch copies the groups deeply, and a function must stay the same object.
        "param_groups": [
            {**{k: v for k, v in group.items() if not callable(v)}, "params": ids}
            for group, ids in zip(groups, keys, strict=True)
        ],
    }


def _check_origin(entry: dict[str, Any] | None, method: str) -> None:
    if entry is None:
        raise ValueError(
            f"The checkpoint was saved by another kind of optimizer, such as Adam, not by {method}."
            " To switch optimizers, load only the model's state_dict."
        )
    if entry["format_version"] != FORMAT_VERSION:
        raise ValueError(
            f"The checkpoint has format version {entry['format_version']}, and this release reads "
            f"version {FORMAT_VERSION}. Upgrade to a newer torch_lbfgs."
        )
    if entry["method"] != method:
        raise ValueError(
            f"The checkpoint was saved by {entry['method']}, not by {method}. To switch "
            "optimizers, load only the model's state_dict."
        )
