"""The format of ``state_dict``.

It is torch's, with one more entry, "solver", in the state of the first trained parameter. That
entry bypasses ``Optimizer.load_state_dict``, which would cast it to the parameter's dtype.
"""

from collections.abc import Mapping
from typing import Any

from torch import Tensor
from torch.nn.parameter import is_lazy

from torch_lbfgs.optimizers.migration import migrate
from torch_lbfgs.optimizers.plan import Plan
from torch_lbfgs.solver.loop import Solver

FORMAT_VERSION = 2
# Stands for an option that is a function, which a checkpoint cannot hold.
_FUNCTION = "<function>"
_COUNTERS = ("n_iter", "func_evals")


def solver_state(solver: Solver, full_size: bool = False) -> dict[str, Any]:
    return solver.state(full_size) | solver.objective.state()


def load_solver(solver: Solver, state: dict[str, Any], version: int) -> None:
    if version < FORMAT_VERSION:
        state = migrate(state, version, solver)
    solver.load(state)
    solver.objective.load(state)


def pack(packed: dict[str, Any], method: str, plan: Plan, solver: Solver) -> dict[str, Any]:
    """Add the solver to what ``Optimizer.state_dict`` returned."""
    groups = [
        {key: _FUNCTION if callable(value) else value for key, value in group.items()}
        for group in packed["param_groups"]
    ]
    keys = [key for group in groups for key in group["params"]]
    if not keys:
        return {**packed, "param_groups": groups}
    # torch.distributed.checkpoint wants an entry for each trained parameter, and keeps no other.
    state = packed["state"] | {key: dict(packed["state"].get(key, {})) for key in keys}
    state[keys[plan.active[0] if plan.active else 0]]["solver"] = {
        "format_version": FORMAT_VERSION,
        "method": method,
        "shapes": [None if is_lazy(param) else list(param.shape) for param in plan.params],
        "active": list(plan.active),
        "counters": {name: state[keys[0]][name] for name in _COUNTERS},
        # Under its own name, each rank's shard is kept apart by torch.distributed.checkpoint.
        "values": {
            solver.objective.space.shard_name: {
                key: value.clone() if isinstance(value, Tensor) else value
                for key, value in solver_state(solver, full_size=True).items()
            }
        },
    }
    return {**packed, "state": state, "param_groups": groups}


def find_entry(state_dict: Mapping[str, Any]) -> dict[str, Any] | None:
    """Return the "solver" entry, or None if the checkpoint is from another library."""
    entries = [each for each in state_dict["state"].values() if isinstance(each, Mapping)]
    return next((each["solver"] for each in entries if "solver" in each), None)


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
    elif any(group["params"] for group in saved):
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
) -> tuple[list[int], dict[str, Any], int]:
    """Return which parameters the saved solver moved, its state by shard, and its format."""
    entry = find_entry(state_dict)
    assert entry is not None
    for index, (shape, param) in enumerate(zip(entry["shapes"], params, strict=True)):
        if shape is not None and is_lazy(param):
            raise ValueError(f"Parameter {index} is still lazy. Load the model's state_dict first.")
        if shape is not None and tuple(shape) != param.shape:
            raise ValueError(
                f"The checkpoint is for another model: parameter {index} had shape "
                f"{tuple(shape)}, and has {tuple(param.shape)} here. Load it into the model that "
                "it was saved with."
            )
    return entry["active"], entry["values"], entry["format_version"]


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
    ids = [key for group in keys for key in group]
    entry = find_entry(state_dict)
    state = {key: value for key, value in state_dict["state"].items() if key not in ids}
    for key in ids if entry else []:  # what scripts and hooks have put there
        if own := {k: v for k, v in state_dict["state"].get(key, {}).items() if k != "solver"}:
            state[key] = own
    for first in ids[:1]:
        counters = entry["counters"] if entry else state_dict["state"].get(first, {})
        state[first] = state.get(first, {}) | {name: counters.get(name, 0) for name in _COUNTERS}
    return {
        "state": state,
        # torch copies the groups deeply, and a function must stay the same object.
        "param_groups": [
            {**{k: v for k, v in group.items() if not callable(v)}, "params": ids}
            for group, ids in zip(groups, keys, strict=True)
        ],
    }


def check_version(version: int) -> None:
    if version not in range(1, FORMAT_VERSION + 1):
        raise ValueError(
            f"The checkpoint has format version {version}, and this release reads up to version "
            f"{FORMAT_VERSION}. Upgrade to a newer torch_lbfgs."
        )


def _check_origin(entry: dict[str, Any] | None, method: str) -> None:
    if entry is None:
        raise ValueError(
            f"The checkpoint was saved by another kind of optimizer, such as Adam, not by {method}."
            " To switch optimizers, load only the model's state_dict."
        )
    check_version(entry["format_version"])
    if entry["method"] != method:
        raise ValueError(
            f"The checkpoint was saved by {entry['method']}, not by {method}. To switch "
            "optimizers, load only the model's state_dict."
        )
