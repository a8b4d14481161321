"""What ``solve`` adds to a trained network, to give it the last digits.

    u(x) = net(x; w) + J(x; w) d + sum over patches of bump(x) (A f(x) + a)

J is the network's derivative by its weights w, so the second part is its tangent along a move d.
In the third, the features f are the last layer's inputs h, which follow any front that the network
has learned, or else waves. All of it is linear in d, A and a, so least squares can find those.
"""

import threading
import warnings
from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from functools import cache
from itertools import pairwise, product
from typing import Any, cast

import torch
from torch import Tensor, nn
from torch.func import functional_call, jvp
from torch.nn import functional
from torch.overrides import TorchFunctionMode

from torch_lbfgs.closures.eager import eagerly
from torch_lbfgs.linalg.tensors import grad_with_graph
from torch_lbfgs.physics.norms import PlainNorms

_MOST_OUTPUTS = 8  # a layer that narrows to so few ends a network
# Within a patch, so many of h span about the polynomials of degree 5 in two coordinates.
_MOST_FEATURES, _WAVES = 20, 32
# functional_call swaps a module's weights while it runs, and jvp's levels belong to the process.
_swapping = threading.RLock()
_HOOKS = "_forward_hooks", "_forward_pre_hooks"
TAP = "torch_lbfgs.tap"


class Correction(nn.Module):
    """It holds buffers alone, and is handed its network at each call. At first it adds nothing.

    Attributes:
        is_tapped: Whether its buffers show in autograd's graph, as ``standard_error`` needs.
    """

    is_tapped = False

    def __init__(self, net: nn.Module) -> None:
        super().__init__()
        self._names = [name for name, _ in net.named_parameters()]
        for at, weight in enumerate(net.parameters()):
            self.register_buffer(f"move{at}", torch.zeros_like(weight.detach()))
        kinds = product(perceptrons(net), (False, True))
        self.patches = nn.ModuleList(Patches(net, *ends, has_waves) for ends, has_waves in kinds)
        self._is_chain, self._has_jvp = _is_chain(net), True

    @property
    def moves(self) -> list[Tensor]:
        """d, for each of the network's parameters."""
        return [getattr(self, f"move{at}") for at in range(len(self._names))]

    @property
    def all_patches(self) -> list["Patches"]:
        return cast(list[Patches], list(self.patches))

    def forward(self, net: nn.Module, x: Tensor) -> Tensor:
        tap = _tap(net) if self.is_tapped else lambda buffer: buffer
        patches = {each: tap(each.heights) for each in self.all_patches if each.count}
        tangents = list(map(tap, self.moves))
        # Only a call of the network runs its hooks, and torch has no public way to ask for them.
        if self._is_chain and not any(getattr(net, name, True) for name in _HOOKS):
            return _along_chain(cast(nn.Sequential, net), x, tangents, patches)

        if not torch.compiler.is_compiling() and torch.is_inference_mode_enabled():
            with torch.inference_mode(False), torch.no_grad():  # or torch 2.11 drops the tangent
                return self.forward(net, x.clone())

        def call(weights: dict[str, Tensor], zero: Tensor) -> Tensor:
            # A factor of 0 with a tangent of 1 puts the patches in the tangent alone.
            ends = Ends([*patches], weights, lambda own, z, h: zero * own(z, h, patches[own]))
            with PlainNorms(), ends:
                return functional_call(net, weights, (x if self._has_jvp else x.clone(),))

        moves, zero = dict(zip(self._names, tangents, strict=True)), x.new_zeros(())
        if torch.compiler.is_compiling():
            return torch.add(
                *jvp(call, (dict(net.named_parameters()), zero), (moves, zero + 1))[:2]
            )
        with _turn(), eagerly():
            weights: dict[str, Tensor] = dict(net.named_parameters())
            if self._has_jvp:
                with suppress(RuntimeError):  # weight_norm and most custom functions have none
                    return torch.add(*jvp(call, (weights, zero), (moves, zero + 1))[:2])
            self._has_jvp, had = False, self._has_jvp
            try:
                return _by_backward_passes(call, weights, moves, zero)
            except RuntimeError:  # so the fault lay elsewhere, as in the points
                self._has_jvp = had
                raise


class Patches(nn.Module):
    """Gaussian bumps over the inputs z of a perceptron's first layer, added to its last layer.

    Joining there keeps to what is built around it, such as periodic inputs or a mask.

    Attributes:
        first, last: The names of those layers.
        centres, sharpness: A bump is exp(-sum(sharpness (z - centre)^2)), with a row for each.
        heights: For each bump, A and a.
        waves: A row of frequencies and a phase for each feature, or no rows if the features are h.
    """

    centres: Tensor
    sharpness: Tensor
    heights: Tensor
    waves: Tensor

    def __init__(self, net: nn.Module, first: str, last: str, has_waves: bool) -> None:
        super().__init__()
        self.first, self.last, self.has_waves = first, last, has_waves
        inner, outer = (cast(nn.Linear, net.get_submodule(name)) for name in (first, last))
        features = _WAVES if has_waves else min(outer.in_features, _MOST_FEATURES)
        self._shape = outer.out_features, features + 1
        like = outer.weight.detach()
        self.register_buffer("centres", like.new_zeros(0, inner.in_features))
        self.register_buffer("sharpness", like.new_zeros(0, inner.in_features))
        self.register_buffer("heights", like.new_zeros(0, self._shape[0] * self._shape[1]))
        self.register_buffer("waves", like.new_zeros(features * has_waves, inner.in_features + 1))
        self.count = 0

    def add(self, centres: Tensor, sharpness: Tensor) -> None:
        """New bumps have no height."""
        self.centres = torch.cat([self.centres, centres])
        self.sharpness = torch.cat([self.sharpness, sharpness])
        self.heights = functional.pad(self.heights.detach(), (0, 0, 0, len(centres)))
        self.count = len(self.centres)

    def exponents(self, z: Tensor) -> Tensor:
        pull = self.sharpness * self.centres
        factors, offsets = torch.cat([-self.sharpness, 2 * pull], 1), -(pull * self.centres).sum(1)
        return functional.linear(torch.cat([z * z, z], -1), factors, offsets)

    def forward(self, z: Tensor, h: Tensor, heights: Tensor) -> Tensor:
        if self.has_waves:
            h = functional.linear(z, self.waves[:, :-1], self.waves[:, -1]).cos()
        features = functional.pad(h[..., None, : self._shape[1] - 1], (0, 1), value=1.0)
        local = torch.unflatten(self.exponents(z).exp() @ heights, -1, self._shape)
        return (local * features).sum(-1)

    def _load_from_state_dict(
        self, state_dict: Any, prefix: str, *args: Any, **kwargs: Any
    ) -> None:
        """Make as many bumps as were saved. torch then fills them."""
        count = len(state_dict.get(f"{prefix}centres", ()))
        self.add(*[self.centres.new_zeros(count - self.count, self.centres.shape[1])] * 2)
        super()._load_from_state_dict(state_dict, prefix, *args, **kwargs)


class Ends(TorchFunctionMode):
    """Sees each perceptron's z and h as a network runs, and adds ``extra(patches, z, h)`` to it.

    Unlike a hook, it leaves the network alone, and other threads too.

    Args:
        weights: The network's parameters by name, by which its layers are known.
    """

    def __init__(
        self,
        patches: list[Patches],
        weights: Mapping[str, Tensor],
        extra: Callable[[Patches, Tensor, Tensor], Tensor | float],
    ) -> None:
        self._patches, self._weights, self._extra = patches, weights, extra
        self._z: dict[int, Tensor] = {}

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result = func(*args, **(kwargs or {}))
        for at, each in enumerate(self._patches if func is functional.linear else ()):
            if self._is_layer(each.first, args):
                self._z[at] = args[0]
            elif self._is_layer(each.last, args) and at in self._z:
                z = self._z.pop(at)
                if z.shape[:-1] == result.shape[:-1]:
                    result = result + self._extra(each, z, args[0])
        return result

    def _is_layer(self, name: str, args: Any) -> bool:
        """A weight that is computed, as under weight_norm, leaves only the bias to know it by."""
        own = [self._weights.get(f"{name}.{part}") for part in ("weight", "bias")]
        return any(a is b and a is not None for a, b in zip(args[1:], own, strict=False))


def perceptrons(net: nn.Module) -> Iterator[tuple[str, str]]:
    """The first layer and the last of each. A wrong guess only gives features of less use."""
    layers = [(name, part) for name, part in net.named_modules() if isinstance(part, nn.Linear)]
    first = 0
    for at, (each, following) in enumerate(pairwise([*layers, None])):
        assert each is not None
        name, layer = each
        narrows = layer.out_features < layer.in_features and layer.out_features <= _MOST_OUTPUTS
        if narrows or following is None:
            if narrows and first < at and not layer.weight.is_complex():
                yield layers[first][0], name
            first = at + 1


def _along_chain(
    net: nn.Sequential, x: Tensor, tangents: list[Tensor], patches: dict[Patches, Tensor]
) -> Tensor:
    """The correction by hand for the commonest network. A call of jvp costs ten small ones."""
    moves, tangent, z = iter(tangents), None, x
    for layer in net:
        h, x = x, layer(x)
        if type(layer) is nn.Linear:
            own = functional.linear(h, next(moves), None if layer.bias is None else next(moves))
            if tangent is None:
                z, tangent = h, own
            else:
                tangent = own + functional.linear(tangent, layer.weight)
        elif tangent is not None:
            tangent = torch.ops.aten.tanh_backward(tangent, x)
    assert tangent is not None
    return x + sum((each(z, h, heights) for each, heights in patches.items()), tangent)


def _tap(net: nn.Module) -> Callable[[Tensor], Tensor]:
    """Give a buffer a marked node in the graph. It hangs on a weight, so it adds no leaf."""
    weight = next((each for each in net.parameters() if each.requires_grad), None)
    if weight is None or torch.compiler.is_compiling() or not torch.is_grad_enabled():
        return lambda buffer: buffer
    zero = 0 * weight.flatten()[0].real

    def tap(buffer: Tensor) -> Tensor:
        if node := (tapped := buffer + zero).grad_fn:
            node.metadata[TAP] = buffer  # type: ignore[index]
        return tapped

    return tap


def _by_backward_passes(
    call: Callable[[dict[str, Tensor], Tensor], Tensor],
    weights: dict[str, Tensor],
    moves: dict[str, Tensor],
    zero: Tensor,
) -> Tensor:
    """J'v is linear in v, and its derivative by v along d is J d."""
    keeps_graph = torch.is_grad_enabled()
    with torch.inference_mode(False), torch.enable_grad():
        own = {
            name: w if w.requires_grad else w.detach().requires_grad_()
            for name, w in weights.items()
        }
        values = call(own, zero := zero.clone().requires_grad_())
        v = torch.zeros_like(values, requires_grad=True)
        pulled = grad_with_graph(values, [*own.values(), zero], v, allow_unused=True)
        pairs = zip(pulled, [*moves.values(), zero.detach() + 1], strict=True)
        along = torch.stack([(a * b).sum() for a, b in pairs if a is not None]).sum()
        values = values + grad_with_graph(along, v)[0]
    return values if keeps_graph else values.detach()


@cache
def _turn() -> "threading.RLock":
    """The first jvp in a process warns of torch's own use of jit.script, so it is made here."""
    with _swapping, warnings.catch_warnings(), torch.inference_mode(False):
        warnings.filterwarnings("ignore", ".*torch.jit.script")
        one = torch.ones((), device="cpu")
        jvp(torch.neg, (one,), (one,))
    return _swapping


def _is_chain(net: nn.Module) -> bool:
    """Whether it is fixed features, and then plain Linear and Tanh layers, ending in a Linear."""
    if type(net) is not nn.Sequential or not len(net) or type(net[-1]) is not nn.Linear:
        return False
    layers = list(net)[[type(each) for each in net].index(nn.Linear) :]
    if any(type(each) not in (nn.Linear, nn.Tanh) for each in layers):
        return False
    own = [x for each in layers if type(each) is nn.Linear for x in (each.weight, each.bias)]
    ends = str(len(net) - len(layers)), str(len(net) - 1)
    is_whole = all(each == ends for each in perceptrons(net))
    return is_whole and [id(x) for x in own if x is not None] == list(map(id, net.parameters()))
