"""A network that takes and gives quantities in their own units."""

import copy
import math
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any, cast

import torch
from torch import Tensor, nn

from torch_lbfgs.physics.correction import Correction

_FORMAT_VERSION = 3  # which adds corrections. A Field that has none is saved as version 2
Ranges = tuple[tuple[float, float], ...]


class Corrected(nn.Module):
    """A network, and the correction that ``solve`` or ``march`` may have found for it."""

    correction: Correction | None

    def __init__(self, net: nn.Module) -> None:
        super().__init__()
        self.net, self.correction = net, None

    def corrected(self, x: Tensor) -> Tensor:
        return self.net(x) if self.correction is None else self.correction(self.net, x)

    @contextmanager
    def uncorrected(self) -> Iterator[None]:
        correction, self.correction = self.correction, None
        try:
            yield
        finally:
            self.correction = correction

    def _load_from_state_dict(
        self, state_dict: Any, prefix: str, *args: Any, **kwargs: Any
    ) -> None:
        """Make a correction if one was saved. torch then fills it."""
        self.correction = (
            Correction(self.net) if f"{prefix}correction.move0" in state_dict else None
        )
        super()._load_from_state_dict(state_dict, prefix, *args, **kwargs)

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        self.correction = getattr(self, "correction", None)  # which an earlier pickle lacks


class Field(Corrected):
    """Wraps a network, so that it sees inputs and gives outputs of about unit size.

        field(p) = centre(outputs) + radius(outputs) * net((p - centre(domain)) / radius(domain))

    Derivatives of the field are in the user's units, by the chain rule. After ``solve``, it
    holds a correction beside the network, and after ``march`` a corrected copy for each window of
    time. Its ``state_dict`` has those and the ranges, and a load that fails changes nothing.

    Args:
        net: Any module from (..., d) points to (..., k) outputs. It sees the domain as [-1, 1]^d.
        domain: A (low, high) pair for each coordinate.
        outputs: A (low, high) pair for each output, to which [-1, 1] is mapped. They need only be
            rough, and are not limits. None leaves the outputs as they are.

    Examples:
        >>> net = nn.Linear(2, 1, bias=False)
        >>> _ = nn.init.constant_(net.weight, 0.5)
        >>> temperature = Field(net, [(0, 0.02), (0, 3600)], outputs=[(300, 1000)])
        >>> temperature(torch.tensor([[0.02, 3600.0]])).item()  # metres and seconds in, kelvin out
        1000.0
    """

    unfinished: Any = None  # what ``march`` has done of a window that a budget cut short
    progress: Any = None  # from which another ``solve`` goes on

    def __init__(
        self,
        net: nn.Module,
        domain: Sequence[Sequence[float]],
        outputs: Sequence[Sequence[float]] | None = None,
    ) -> None:
        if not isinstance(net, nn.Module):
            raise TypeError(f"Field takes a torch.nn.Module first, but got a {type(net).__name__}.")
        super().__init__(net)
        self.windows = nn.ModuleList()
        self._only: list[Window] = []
        self._inputs = _Scale(_ranges(domain, "domain", "coordinate"))
        self._outputs = None if outputs is None else _Scale(_ranges(outputs, "outputs", "output"))

    @property
    def domain(self) -> Ranges:
        return self._inputs.ranges

    @property
    def outputs(self) -> Ranges | None:
        return self._outputs.ranges if self._outputs else None

    def forward(self, points: Tensor) -> Tensor:
        checks = not torch.jit.is_tracing()  # under which a shape is a tensor
        if checks and points.shape[-1:] != (len(self.domain),):
            raise ValueError(
                f"This Field's domain has {len(self.domain)} coordinate(s), so it takes points of "
                f"shape (n, {len(self.domain)}), but was given {tuple(points.shape)}."
            )
        if self._only:
            values = self._only[-1](points)
        elif self.windows:
            values = self._by_window(points) if _is_readable(points) else self._by_masks(points)
        else:
            values = self.corrected(self._inputs.to_unit(points))
        if self._outputs is None:
            return values
        count = len(self._outputs.ranges)
        if checks and values.shape[-1:] != (count,) and (count > 1 or values.ndim == points.ndim):
            raise ValueError(
                f"This Field has {count} range(s) in outputs, but its network returned the shape "
                f"{tuple(values.shape)}. Give one (low, high) pair for each output."
            )
        centre, radius = self._outputs.like(values)
        return centre + radius * values

    @property
    def solved_windows(self) -> list["Window"]:
        return cast(list[Window], list(self.windows))

    @property
    def last_window(self) -> "Window | None":
        return self.solved_windows[-1] if self.windows else None

    @contextmanager
    def only(self, window: "Window") -> Iterator[None]:
        """Use one window at all times, as ``march`` does while it trains."""
        self._only.append(window)
        try:
            yield
        finally:
            self._only.pop()

    def _by_window(self, points: Tensor) -> Tensor:
        """Each point passes through one network. The first and the last serve all times beyond."""
        flat, windows = points.reshape(-1, points.shape[-1]), self.solved_windows
        times = flat[:, windows[0].time].detach().contiguous()
        owners, order = torch.bucketize(
            times, times.new_tensor([w.end for w in windows][:-1])
        ).sort()
        groups = flat[order].split(owners.bincount(minlength=len(windows)).tolist())
        parts = [window(group) for window, group in zip(windows, groups, strict=True) if len(group)]
        values = torch.cat(parts or [windows[0](flat)])[order.argsort()]
        return values.reshape(*points.shape[:-1], *values.shape[1:])

    def _by_masks(self, points: Tensor) -> Tensor:
        """The same with no shape that depends on the values. Each point passes through all."""
        flat, windows = points.reshape(-1, points.shape[-1]), self.solved_windows
        times, parts = flat[:, windows[0].time], []
        owners = sum(((times > w.end).long() for w in windows[:-1]), torch.zeros_like(times).long())
        for index, window in enumerate(windows):
            # Far outside its span a network may overflow, and a NaN would reach the gradient.
            is_own = owners == index
            values = window(flat.where(is_own[:, None], window.centre(flat)))
            parts.append(values.where(is_own.view(-1, *[1] * (values.ndim - 1)), 0))
        values = sum(parts[1:], parts[0])
        return values.reshape(*points.shape[:-1], *values.shape[1:])

    def get_extra_state(self) -> Tensor:
        """The ranges go as their bits, which no change of dtype or device can round."""
        ranges = torch.tensor(
            [*self.domain, *(self.outputs or ())], dtype=torch.float64, device="cpu"
        )
        version = _FORMAT_VERSION if any(e.correction for e in (self, *self.windows)) else 2
        counts = torch.tensor([version, len(self.windows), len(self.domain)], device="cpu")
        return torch.cat([counts, ranges.flatten().view(torch.int64)])

    def set_extra_state(self, state: Tensor) -> None:
        """Make as many windows as were saved. torch then fills them."""
        version, count = map(int, state[:2].tolist())
        if not 1 <= version <= _FORMAT_VERSION:
            raise ValueError(
                f"The Field was saved in format version {version}, and this release reads up to "
                f"version {_FORMAT_VERSION}. Upgrade to a newer torch_lbfgs."
            )
        if version > 1:
            ranges = state[3:].cpu().clone().view(torch.float64).view(-1, 2).tolist()
            domain, outputs = ranges[: int(state[2])], ranges[int(state[2]) :]
            self._inputs = _Scale(_ranges(domain, "domain", "coordinate"))
            self._outputs = _Scale(_ranges(outputs, "outputs", "output")) if outputs else None
        blank = (Window(copy.deepcopy(self.net), self.domain, 0, 0, 1) for _ in range(count))
        self.windows, self.unfinished, self.progress = nn.ModuleList(blank), None, None

    def load_state_dict(self, state_dict: Mapping[str, Any], *args: Any, **kwargs: Any) -> Any:
        """torch finds a missing key only after it has loaded the rest, so that is undone."""
        names = "correction", "windows", "unfinished", "progress", "_inputs", "_outputs"
        before = {name: getattr(self, name) for name in names}
        weights = copy.deepcopy(self.net.state_dict())
        try:
            return super().load_state_dict(state_dict, *args, **kwargs)
        except Exception:
            for name, value in before.items():
                setattr(self, name, value)
            self.net.load_state_dict(weights)
            raise

    def _load_from_state_dict(
        self, state_dict: Any, prefix: str, *args: Any, **kwargs: Any
    ) -> None:
        """Within a larger module, refuse another network's state before anything has changed."""
        for name, own in self.net.state_dict(prefix=f"{prefix}net.").items():
            given = state_dict.get(name, own)
            if torch.is_tensor(own) and not nn.parameter.is_lazy(own) and given.shape != own.shape:
                raise RuntimeError(
                    f"The saved {name} has the shape {tuple(given.shape)}, and this Field's has "
                    f"{tuple(own.shape)}. Build its network as it was built when it was saved."
                )
        extra = state_dict.get(f"{prefix}_extra_state", [0])
        keys = (key[len(prefix) :] for key in state_dict if key.startswith(prefix))
        if extra[0] == _FORMAT_VERSION and not any("correction." in key for key in keys):
            raise RuntimeError(
                "The saved Field was solved, but its correction is missing, as it is when a "
                "distributed checkpoint is read into a new Field's keys. Convert that to a file "
                "with dcp_to_torch_save, and load the file."
            )
        super()._load_from_state_dict(state_dict, prefix, *args, **kwargs)

    def __getstate__(self) -> dict[str, Any]:
        """A copy holds the answer, and not the work in hand, whose form may change."""
        return super().__getstate__() | {"unfinished": None, "progress": None}

    def extra_repr(self) -> str:
        return f"domain={list(self.domain)}, outputs={self.outputs and list(self.outputs)}"


class Window(Corrected):
    """A network that sees one span of time as [-1, 1].

    Attributes:
        time: Which coordinate that is.
        end: It holds up to here, which may be short of the span's end.
        notes: What ``march`` needs to go on, in float64 on the host.
    """

    def __init__(self, net: nn.Module, domain: Ranges, time: int, low: float, high: float) -> None:
        super().__init__(net)
        self._domain = domain
        self.set_extra_state(
            torch.tensor([time, low, high, high], dtype=torch.float64, device="cpu")
        )

    def forward(self, points: Tensor) -> Tensor:
        return self.corrected(self._inputs.to_unit(points))

    @property
    def span(self) -> tuple[float, float]:
        return self._inputs.ranges[self.time]

    def centre(self, like: Tensor) -> Tensor:
        return self._inputs.like(like)[0].to(like.dtype)

    def get_extra_state(self) -> Tensor:
        numbers = [self.time, *self.span, self.end]
        return torch.cat([self.notes.new_tensor(numbers), self.notes])

    def set_extra_state(self, state: Tensor) -> None:
        time, low, high, self.end = state[:4].tolist()
        self.time, self.notes = int(time), state[4:].cpu().to(torch.float64, copy=True)
        self._inputs = _Scale(
            (*self._domain[: self.time], (low, high), *self._domain[self.time + 1 :])
        )


class _Scale:
    """Ranges as Python numbers. Buffers would lose digits on a way through float32."""

    def __init__(self, ranges: Ranges) -> None:
        self.ranges = ranges
        self._placed: dict[tuple[torch.dtype, torch.device], tuple[Tensor, ...]] = {}

    def like(self, values: Tensor) -> tuple[Tensor, ...]:
        """The centres and the radii, which are made on a device only once."""
        # Under autocast a network gives half precision, in which 300 K is known only to 2 K.
        kind = torch.promote_types(values.dtype, torch.float32), values.device
        if not _is_readable(values):
            return self._make(*kind)
        if (placed := self._placed.get(kind)) is None:
            with torch.inference_mode(False):
                placed = self._make(*kind)
            if _is_readable(placed[0]):  # one that is made inside a transform belongs to it
                self._placed[kind] = placed
        return placed

    def to_unit(self, points: Tensor) -> Tensor:
        centre, radius = self.like(points)
        scaled = (points - centre) / radius
        return scaled.to(points.dtype) if points.is_floating_point() else scaled

    def _make(self, dtype: torch.dtype, device: torch.device) -> tuple[Tensor, ...]:
        rows = [[(high + sign * low) / 2 for low, high in self.ranges] for sign in (1, -1)]
        # Filling takes no transfer, and can be traced.
        return tuple(
            torch.stack([torch.full((), each, dtype=dtype, device=device) for each in row])
            for row in rows
        )

    def __reduce__(self) -> tuple[Any, ...]:
        return _Scale, (self.ranges,)


def _is_readable(tensor: Tensor) -> bool:
    """False while tracing, compiling or exporting, and for a tensor of one of ``torch.func``'s."""
    if torch.compiler.is_compiling() or torch.jit.is_tracing() or hasattr(tensor, "fake_mode"):
        return False
    try:
        tensor.untyped_storage()
    except NotImplementedError:
        return False
    return True


def _ranges(pairs: Any, name: str, each: str) -> Ranges:
    try:
        ranges = tuple((float(low), float(high)) for low, high in pairs)
    except (TypeError, ValueError, RuntimeError):
        ranges = ()
    if not ranges or not all(-math.inf < low < high < math.inf for low, high in ranges):
        raise ValueError(
            f"{name} needs a finite (low, high) pair with low < high for each {each}, as in "
            f"[(0, 0.02), (0, 3600)], but is {pairs!r}."
        )
    return ranges
