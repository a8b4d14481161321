"""The format of ``state_dict``.

It is torch's, with one more entry, "solver", in the state of the first trained parameter. That
entry bypasses ``Optimizer.load_state_dict``, which would cast it to the parameter's dtype. It
holds only tensors, numbers and dicts, so that torch.distributed.checkpoint can flatten it.

torch.distributed.checkpoint loads into a new optimizer's keys, and fails on any that the folder
lacks. So no key may be added, but for optional ones that a new optimizer lacks: "units", and
those from the middle of a run, which begin with "run.". Format 3 keeps the loss's measured scatter
under the method's name, where format 2 had an unused 1.
"""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from itertools import islice
from typing import Any

import torch
from torch import Tensor
from torch.nn.parameter import is_lazy

from torch_lbfgs.frontend.defaults import DEFAULT_SEARCH, DefaultSearch, as_given
from torch_lbfgs.frontend.encoding import encode
from torch_lbfgs.frontend.plan import Plan
from torch_lbfgs.solver.resumable import Resumable
from torch_lbfgs.storage.memory import is_out_of_memory
from torch_lbfgs.storage.stateful import damaged, entry_like

FORMAT_VERSION = 3
# Stands for an option that is a function, which a checkpoint cannot hold.
_FUNCTION = "<function>"
_DEFAULT_SEARCH = "<default>"
NOT_A_CHECKPOINT = "This is not an optimizer's checkpoint. Pass what state_dict() returned."
_COUNTERS = ("n_iter", "func_evals")


@contextmanager
def reading() -> Iterator[None]:
    """Reading only builds new objects, so whatever trips it is the checkpoint's fault."""
    try:
        yield
    except (LookupError, TypeError, AttributeError, RuntimeError) as error:
        if is_out_of_memory(error):
            raise
        raise damaged(f"reading it gave {error!r}") from error


def holder(params: list[Tensor]) -> int:
    """The parameter whose state has the "solver" entry. Frozen ones' states may be dropped."""
    return next((index for index, param in enumerate(params) if param.requires_grad), 0)


def pack(packed: dict[str, Any], method: str, plan: Plan, solver: Resumable) -> dict[str, Any]:
    """Add the solver to what ``Optimizer.state_dict`` returned."""
    groups = [{k: _as_saved(k, v) for k, v in group.items()} for group in packed["param_groups"]]
    keys = [key for group in groups for key in group["params"]]
    if not keys:
        return {**packed, "param_groups": groups}
    # torch.distributed.checkpoint wants an entry for each trained parameter, and keeps no other.
    state = packed["state"] | {key: _without_solver(packed["state"].get(key, {})) for key in keys}
    device, active = solver.space.device, set(plan.active)
    # For each parameter: whether it moves, its number of dimensions (-1 if lazy), and its shape.
    layout = [
        number
        for index, param in enumerate(plan.params)
        for number in (
            int(index in active),
            *([-1] if is_lazy(param) else [param.ndim, *param.shape]),
        )
    ]
    values, live = encode(solver.state(full_size=True)), solver.state()
    state[keys[holder(plan.params)]]["solver"] = {
        "format_version": FORMAT_VERSION,
        "method": {method: values.pop("scatter", 0.0)},
        "layout": torch.tensor(layout, device=device),
        "counters": {name: state[keys[0]][name] for name in _COUNTERS},
        # Under its own name, each rank's shard is kept apart by torch.distributed.checkpoint.
        "values": {
            solver.space.shard_name: {
                key: value.clone() if isinstance(value, Tensor) and value is live[key] else value
                for key, value in values.items()
            }
        },
    }
    return {**packed, "state": state, "param_groups": groups}


def find_entry(state_dict: Mapping[str, Any]) -> dict[str, Any] | None:
    """Return the "solver" entry, or None if the checkpoint is from another library."""
    entries = [each for each in state_dict["state"].values() if isinstance(each, Mapping)]
    return next((each["solver"] for each in entries if each.get("solver")), None)


def is_from_torch(state_dict: Mapping[str, Any]) -> bool:
    """Whether ``torch.optim.LBFGS`` wrote the checkpoint."""
    first = state_dict["param_groups"][0]
    return "history_size" in first and "weight_decay" not in first


def read_groups(
    state_dict: Mapping[str, Any], own: list[dict[str, Any]], method: str
) -> list[dict[str, Any]]:
    """Check that the checkpoint is for this optimizer. Return its options on our parameters."""
    if not {"state", "param_groups"} <= state_dict.keys():
        raise ValueError(NOT_A_CHECKPOINT)
    saved = state_dict["param_groups"]
    if method == "LBFGS" and is_from_torch(state_dict):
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
    groups, entry = [], find_entry(state_dict)
    for theirs, ours in zip(saved, own, strict=True):
        if theirs.get("line_search_fn") == _DEFAULT_SEARCH:
            theirs = {**theirs, "line_search_fn": DEFAULT_SEARCH}
        elif entry and entry["format_version"] < 3 and theirs.get("line_search_fn"):
            # These do not say whether the search was asked for, so the constructor decides.
            theirs = {**theirs, "line_search_fn": ours["line_search_fn"] or "strong_wolfe"}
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
    active, shapes = _read_layout(entry)
    if len(shapes) != len(params):
        raise damaged(f"it lists {len(shapes)} shapes for {len(params)} parameters")
    for index, (shape, param) in enumerate(zip(shapes, params, strict=True)):
        if shape is not None and is_lazy(param):
            raise ValueError(f"Parameter {index} is still lazy. Load the model's state_dict first.")
        if shape is not None and tuple(shape) != param.shape:
            raise ValueError(
                f"The checkpoint is for another model: parameter {index} had shape "
                f"{tuple(shape)}, and has {tuple(param.shape)} here. Load it into the model that "
                "it was saved with."
            )
    version = entry["format_version"]
    scatter = _method(entry)[1] if version >= 3 else 0.0
    return active, {k: {**v, "scatter": scatter} for k, v in entry["values"].items()}, version


def own_shard(values: dict[str, Any], name: str) -> dict[str, Any]:
    shards = {shard: _dotted(state) for shard, state in values.items()}
    # With full_state_dict=True, torch passes rank 0's shard off as the whole state.
    if name not in shards or len({state.get("monitor.last_loss") for state in shards.values()}) > 1:
        raise ValueError(
            f"The checkpoint holds the state of {list(values)}, and this optimizer needs {name!r} "
            "from the same run. Load it on as many ranks as saved it, or load only the model. A "
            "sharded optimizer cannot be saved with full_state_dict=True."
        )
    return shards[name]


def torch_part(state_dict: Mapping[str, Any], groups: list[dict[str, Any]]) -> dict[str, Any]:
    """Return what ``Optimizer.load_state_dict`` may see: the options and the counts."""
    keys = [group["params"] for group in state_dict["param_groups"]]
    ids = [key for group in keys for key in group]
    entry, known = find_entry(state_dict), set(ids)
    state = {key: value for key, value in state_dict["state"].items() if key not in known}
    for key in ids if entry else []:  # what scripts and hooks have put there
        if own := _without_solver(state_dict["state"].get(key, {})):
            state[key] = own
    for first in ids[:1]:
        counters = state_dict["state"].get(first, {})
        state[first] = state.get(first, {}) | {
            name: entry_like(0, entry["counters"], name) if entry else counters.get(name, 0)
            for name in _COUNTERS
        }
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
    saver = entry["method"] if entry["format_version"] == 1 else _method(entry)[0]
    if saver != method:
        raise ValueError(
            f"The checkpoint was saved by {saver}, not by {method}. To switch "
            "optimizers, load only the model's state_dict."
        )


def _method(entry: dict[str, Any]) -> tuple[str, float]:
    """The class that saved the checkpoint, and the number that is kept under its name."""
    name = next(iter(entry["method"].keys()), "method")
    return name, entry_like(0.0, entry["method"], name)


def _read_layout(entry: dict[str, Any]) -> tuple[list[int], list[list[int] | None]]:
    """Return the indices of the parameters that moved, and all shapes."""
    if entry["format_version"] == 1:
        return entry["active"], entry["shapes"]
    numbers, active = iter(entry["layout"].tolist()), []
    shapes: list[list[int] | None] = []
    for moves, ndim in zip(numbers, numbers, strict=False):
        active += [len(shapes)] * moves
        shapes.append(None if ndim < 0 else list(islice(numbers, ndim)))
    if len(entry["layout"]) != sum(2 + len(shape or ()) for shape in shapes):
        raise damaged("its list of shapes is cut short")
    return active, shapes


def _as_saved(name: str, option: Any) -> Any:
    if isinstance(option, DefaultSearch):
        return _DEFAULT_SEARCH
    return _FUNCTION if callable(option) else as_given(name, option)


def _without_solver(state: Mapping[str, Any]) -> dict[str, Any]:
    return {key: value for key, value in state.items() if key != "solver"}


def _dotted(nested: Mapping[str, Any], prefix: str = "") -> dict[str, Any]:
    """Unflattening a distributed checkpoint splits our keys at their dots. Join them again."""
    flat: dict[str, Any] = {}
    for key, value in nested.items():
        flat |= (
            _dotted(value, f"{prefix}{key}.")
            if isinstance(value, Mapping)
            else {prefix + key: value}
        )
    return flat
