"""A stand-in accelerator. It computes on the CPU, keeps CUDA's rules, and counts CUDA's costs.

A launch is an operation that runs a kernel. A wait is one that blocks the host: a copy in either
direction, or a result that the host must read. Its tensors claim to be on "meta", the one other
device that every build of torch can differentiate on. It can also keep MPS's rules, or round
products as TF32 does. ``pytest --device stand-in`` also gives it a thread of its own for backward.
"""

from collections import Counter
from contextlib import contextmanager
from functools import cache
from importlib.resources import files

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode
from torch.utils import backend_registration
from torch.utils._python_dispatch import TorchDispatchMode

DEVICE = torch.device("meta")
CPU = torch.device("cpu")
NO_KERNEL = {
    *("empty", "empty_like", "empty_strided", "new_empty", "new_empty_strided"),
    *("detach", "lift_fresh", "_unsafe_view", "_local_scalar_dense"),
}
READ_BY_HOST = {
    *("_local_scalar_dense", "equal", "nonzero", "masked_select", "_unique2"),
    *("_linalg_eigh", "linalg_pinv", "_linalg_check_errors", "_linalg_svd"),
}
INDEXING = {"index", "index_put", "index_put_", "_index_put_impl_"}
PLAIN = {int, float, bool, list, type(None)}
PRODUCTS = {"mm", "bmm", "addmm", "baddbmm"}
WITH_SCALARS = {"addmv", "addmm", "baddbmm", "addbmm", "addr"}


class Rules:
    """``graphs`` holds what MPS would compile and keep: a product for each alpha and beta."""

    kind = "cuda"
    graphs = set()  # noqa: RUF012


class Costs:
    launches, waits = Counter(), Counter()
    counting = False


@contextmanager
def counting(on=True):
    before, Costs.counting = Costs.counting, on
    try:
        yield
    finally:
        Costs.counting = before


class OnDevice(torch.Tensor):
    __torch_function__ = torch._C._disabled_torch_function_impl

    def __new__(cls, host):
        tensor = torch.Tensor._make_wrapper_subclass(
            cls, host.shape, host.stride(), host.storage_offset(), dtype=host.dtype, device=DEVICE
        )
        tensor.host = host
        return tensor

    @classmethod
    def __torch_dispatch__(cls, operation, types, args=(), kwargs=None):
        return _run(operation, args, kwargs or {})

    def __repr__(self):
        return f"OnDevice({self.host})"

    def tolist(self):
        Costs.waits["tolist"] += Costs.counting
        return self.host.tolist()

    def numpy(self):
        raise TypeError("A tensor on a device has no NumPy view.")


def _map(function, value):
    if isinstance(value, Tensor):
        return function(value)
    if type(value) in (list, tuple):
        return type(value)([_map(function, each) for each in value])
    return value


def _unwrap(values, ours, theirs):
    """Every operation passes through this, so it is one loop with no call for each value."""
    hosts = []
    for value in values:
        kind = type(value)
        if kind is OnDevice:
            ours.append(value)
            value = value.host
        elif kind is list and value and type(value[0]) is not int:
            value = _unwrap(value, ours, theirs)
        elif kind not in PLAIN and isinstance(value, Tensor):
            theirs.append(value)
        hosts.append(value)
    return hosts


def _is_ours(device):
    return device is not None and torch.device(device).type == DEVICE.type


def _run(operation, args, kwargs):
    name, ours, theirs, host_kwargs, target = operation.overloadpacket.__name__, [], [], {}, None
    host_args = _unwrap(args, ours, theirs)
    if kwargs:
        host_kwargs = dict(zip(kwargs, _unwrap(kwargs.values(), ours, theirs), strict=True))
        target = kwargs.get("device")
    if not ours and not _is_ours(target):
        return operation(*args, **kwargs)
    stays = target is None or _is_ours(target)
    if name == "_to_copy":
        crosses = stays != bool(ours)
    elif name == "copy_" or (name in INDEXING and isinstance(args[0], OnDevice)):
        crosses = any(name == "copy_" or tensor.ndim for tensor in theirs)
    else:
        crosses = False
        if ours and theirs:
            _refuse_mixing(name, args, theirs)
    if Rules.kind == "mps" and not (name in ("_to_copy", "copy_") and crosses):
        _check_for_mps(operation, name, kwargs)
    if Rules.kind == "tf32" and name.rstrip("_") in PRODUCTS:
        host_args = (*host_args[:-2], *map(_as_tf32, host_args[-2:]))
    if Rules.kind == "tf32" and name == "convolution":
        host_args = (*map(_as_tf32, host_args[:2]), *host_args[2:])
    if Costs.counting:
        Costs.waits[name] += crosses or name in READ_BY_HOST
        Costs.launches[name] += _launches(operation, name, args)
    if target is not None:
        host_kwargs["device"] = CPU
    result = operation(*host_args, **host_kwargs)
    if Rules.kind == "mps" and stays and not name.endswith("_"):
        _map(_refuse_float64, result)
    if name.endswith("_"):
        return None if result is None else args[0]
    if "out" in kwargs:
        return kwargs["out"]
    return _map(OnDevice, result) if stays else result


def _refuse_mixing(name, args, theirs):
    """CUDA takes a CPU tensor beside its own only as a scalar operand."""
    written = name.endswith("_") and args[0] is theirs[0]
    if written or name in ("cat", "stack") or any(t.ndim for t in theirs):
        raise RuntimeError(f"Expected all tensors to be on the same device, in {name}")


def _refuse_float64(tensor):
    if tensor.dtype in (torch.float64, torch.complex128):
        raise TypeError("MPS has no float64.")


def _check_for_mps(operation, name, kwargs):
    if operation.name().removeprefix("aten::") in _missing_on_mps():
        raise NotImplementedError(f"{operation.name()} is not implemented for MPS.")
    if name.rstrip("_") in WITH_SCALARS:
        Rules.graphs.add((name, kwargs.get("alpha", 1), kwargs.get("beta", 1)))


@cache
def _missing_on_mps():
    """The operations that the installed torch's own table gives to CUDA, and not to MPS."""
    import yaml

    text = (files("torchgen") / "packaged/ATen/native/native_functions.yaml").read_text()
    loader = getattr(yaml, "CSafeLoader", yaml.SafeLoader)
    entries = {each["func"].split("(")[0]: each for each in yaml.load(text, loader)}

    def backends(name):
        entry = entries[name]
        own = {key for keys in entry.get("dispatch", ()) for key in keys.split(", ")}
        return own | backends(delegate) if (delegate := entry.get("structured_delegate")) else own

    def is_missing(keys):
        return "CUDA" in keys and not any(k == "MPS" or k.startswith("Composite") for k in keys)

    # frexp is written once for all devices, but ends in its out= form, which is not.
    return {name for name in entries if is_missing(backends(name))} | {"frexp.Tensor"}


def _as_tf32(tensor):
    """Keep ten bits of the mantissa."""
    if tensor.dtype != torch.float32:
        return tensor
    return ((tensor.contiguous().view(torch.int32) + 2**12) & -(2**13)).view(torch.float32)


def _launches(operation, name, args):
    if name in NO_KERNEL or operation.is_view:
        return 0
    if not name.startswith("_foreach"):
        return 1
    # One kernel serves the lists only if their tensors match in shape and strides.
    lists = [each for each in args if isinstance(each, list) and torch.is_tensor(each[0])]
    layouts = [
        [(t.shape, [s for s, n in zip(t.stride(), t.shape, strict=True) if n > 1]) for t in each]
        for each in lists
    ]
    return 1 if all(each == layouts[0] for each in layouts) else len(lists[0])


class _Factories(TorchDispatchMode):
    _should_skip_dynamo = classmethod(lambda _: False)  # its guard would wrap every operation

    def __torch_dispatch__(self, operation, types, args=(), kwargs=None):
        return _run(operation, args, kwargs or {})


class _PythonValues(TorchFunctionMode):
    """Lists and numbers become CPU tensors first, and then cross over, as they do on CUDA."""

    def __torch_function__(self, function, types, args=(), kwargs=None):
        kwargs, name = kwargs or {}, getattr(function, "__name__", "")
        if name in ("tensor", "as_tensor") and _is_ours(kwargs.get("device")):
            if not torch.is_tensor(args[0]):
                return function(*args, **{**kwargs, "device": CPU}).to(DEVICE)
        elif name == "new_tensor" and isinstance(args[0], OnDevice):
            return torch.tensor(args[1], dtype=args[0].dtype, device=CPU).to(DEVICE)
        elif name in ("__getitem__", "__setitem__") and isinstance(args[0], OnDevice):
            index = args[1] if isinstance(args[1], tuple) else (args[1],)
            index = [torch.tensor(i, device=CPU) if isinstance(i, list) else i for i in index]
            values = [
                v if torch.is_tensor(v) else torch.tensor(v, dtype=args[0].dtype, device=CPU)
                for v in args[2:]
            ]
            args = (args[0], tuple(index), *values)
        return function(*args, **kwargs)


def add_thread():
    """Move to a device that has a thread in autograd, as CUDA and MPS do and "meta" does not.

    It cannot be undone, and must come before the process's first backward.
    """
    global DEVICE
    backend_registration._setup_privateuseone_for_python_backend("threaded")
    DEVICE = torch.device("threaded", 0)


@contextmanager
def available(kind="cuda"):
    Rules.kind, Rules.graphs = kind, set()
    try:
        with _PythonValues(), _Factories():
            yield
    finally:
        Rules.kind = "cuda"
