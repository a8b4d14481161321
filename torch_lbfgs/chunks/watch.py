"""Following the calls that ``loss_fn`` makes to torch, to find the terms of its loss."""

import inspect
import math
from collections import defaultdict
from collections.abc import Callable, Iterator
from functools import lru_cache, partial
from itertools import chain, islice
from typing import Any

import torch
from torch import Tensor
from torch.nn.parameter import is_lazy
from torch.overrides import TorchFunctionMode
from torch.utils.weak import WeakIdKeyDictionary

from torch_lbfgs.chunks.examples import leaves_of
from torch_lbfgs.chunks.notes import Note
from torch_lbfgs.chunks.terms import (
    EXTREMES,
    Divisor,
    Term,
    Terms,
    count_in_mean,
    has_data,
    nonlinear,
    product,
    scaled,
)
from torch_lbfgs.closures.eager import eagerly

# torch's functions, by their names without the underscores around them.
_HARMLESS = {
    *("to", "type", "type_as", "float", "double", "half", "bfloat16", "cpu", "cuda", "clone"),
    *("view", "view_as", "reshape", "flatten", "squeeze", "unsqueeze", "contiguous", "nan_to_num"),
}
_HARMLESS_TO_COUNTS = {"clamp", "clamp_min", "clip", "detach", "long", "int", "max", "maximum"}
_READINGS = {"len", "size", "numel", "nelement", "item", "int", "float"}
_PICKS = {"getitem", "masked_fill", "masked_select"}
_JOINS = {"stack", "cat", "concat", "hstack", "pad_sequence", "setitem"}
_SIGNS = {"add": (1, 1), "radd": (1, 1), "sub": (1, -1), "subtract": (1, -1), "rsub": (-1, 1)}
_POWERS = {"mul": 1, "rmul": 1, "multiply": 1, "div": -1, "divide": -1, "true_divide": -1}
_PRODUCTS = {"dot", "vdot", "inner", "matmul", "mm", "mv", "einsum", "trace"}
_REDUCTIONS = {
    **dict.fromkeys(("mean", "nanmean"), "mean"),
    **dict.fromkeys(("sum", "nansum", "count_nonzero", *_PRODUCTS), "sum"),
    **dict.fromkeys(("norm", "linalg_norm", "linalg_vector_norm"), "norm"),
    **{name: name for name in ("var", "std", "logsumexp", "median", "prod", *EXTREMES)},
}


class Watch(TorchFunctionMode):
    """Knows the terms of each tensor that one call of ``loss_fn`` computes.

    Attributes:
        lengths: The number of examples, and the length of each tensor in the chunk.
        read: For each function, the numbers that it has read from tensors into Python.
        counts: Those that were totals over a tensor, and not its sides.
        selects: Whether the shape of some tensor has depended on the values in another.
    """

    def __init__(self, chunk: Any, examples: float) -> None:
        leaves = list(leaves_of(chunk))
        self._chunk, self._examples, self.selects = chunk, examples, False
        self.lengths = {
            examples,
            *(math.prod(leaf.shape[:1]) for leaf in leaves if hasattr(leaf, "shape")),
        }
        self.read: dict[Any, set[float]] = defaultdict(set)
        self.counts: set[float] = set()
        self._is_raw = not all(map(torch.is_tensor, leaves))  # it has text, numbers or arrays
        self._stacked = WeakIdKeyDictionary()  # for a stack of scalars, the terms of their sum
        self._known = WeakIdKeyDictionary()
        for leaf in filter(torch.is_tensor, leaves):
            self._known[leaf] = (Term(True),)

    def call(self, loss_fn: Callable[[Any], Any]) -> Any:
        with eagerly(), self:
            return loss_fn(self._chunk)

    def note(self, is_list: bool) -> Note:
        unseen = self.lengths if is_list or self._is_raw else ()  # which Python reads by itself
        lengths, read, counts = map(
            frozenset, (self.lengths, chain(unseen, *self.read.values()), self.counts)
        )
        return Note(self._examples, [], is_list, lengths, read, counts, self.selects)

    def terms_of(self, value: Any) -> Terms:
        if not isinstance(value, Tensor):
            return self._fitted(Term(False), value)
        # A graph that was not seen comes from TorchScript, C++ or a transform.
        terms = self._known.get(value) or (Term(value.grad_fn is not None),)
        return terms if terms[0].origin else self._fitted(terms[0], value)

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        name, kwargs = getattr(func, "__name__", ""), kwargs or {}
        if name[-2:] != "__" and name[-1:] == "_" and args and torch.is_tensor(args[0]):
            self._keep_origins(args[0])
        result, name = func(*args, **kwargs), name.strip("_")
        if isinstance(result, torch.Size):
            self.read[next(_users_frames()).f_code].update(result)
        elif name in _READINGS and isinstance(result, int | float):
            self.read[next(_users_frames()).f_code].add(result)
            self.counts.update([result] if name not in ("len", "size") else [])
        made = args[0] if name == "setitem" else result
        for out in made if isinstance(made, tuple | list) else [made]:
            if isinstance(out, Tensor) and not is_lazy(out):
                terms = self._follow(name, func, args, kwargs, out)
                if terms[0].origin and out.numel() != 1:  # a scalar has been broadcast
                    terms = (nonlinear(terms, spreads=True),)
                self._known[out] = terms if terms[0].origin else self._fitted(terms[0], out)
        return result

    def _keep_origins(self, changing: Tensor) -> None:
        terms = self._known[changing] = () if is_lazy(changing) else self.terms_of(changing)
        for origin in (term.origin for term in terms):
            if origin and torch.is_tensor(origin[0]) and (origin[0] is changing or len(terms) == 1):
                origin[0] = origin[0].clone()

    def _fitted(self, term: Term, value: Any) -> Terms:
        """A scalar becomes the term's origin."""
        if isinstance(value, Tensor) and value.numel() != 1:
            return (term,)
        site = hash(tuple(_position(frame.f_code, frame.f_lasti) for frame in _users_frames()))
        is_cut = not torch.is_grad_enabled()
        return (term._replace(origin=[value], scales=(), site=site, is_cut=is_cut),)

    def _follow(self, name: str, func: Any, args: Any, kwargs: Any, out: Tensor) -> Terms:
        """Return the terms of what a function has computed."""
        given = [x for x in leaves_of([args, kwargs]) if torch.is_tensor(x) and not is_lazy(x)]
        if not given or name.endswith("_like") or name.startswith("new_"):
            return (Term(self._is_raw and name in ("tensor", "as_tensor") and out.ndim > 0),)
        x, operands = given[0], [self.terms_of(each) for each in given]
        own, rest, every = operands[0], sum(operands[1:], ()), sum(operands, ())
        is_count = x.numel() == out.numel() == 1 and not (x.requires_grad or has_data(rest))
        if name in _HARMLESS or (is_count and name in _HARMLESS_TO_COUNTS):
            return own
        if name in _PICKS:
            self.selects |= name != "masked_fill" and given[-1].dtype is torch.bool
            is_data = has_data(every) or (self._is_raw and name == "getitem" and out.ndim > 0)
            return own if x.numel() == 1 else (own[0]._replace(is_data=is_data),)
        if "reduction" in kwargs:
            return (_of_loss(func, args, kwargs, every, x),)
        if name in _REDUCTIONS and not (name in EXTREMES and rest):
            return self._reduced(name, args, kwargs, x, operands, out)
        if name in ("neg", "negative"):
            return scaled(own, -1, 1, "sign")
        if name in ("pow", "square") and len(every) == 1 and not own[0].scales and own[0].root:
            if own[0].root == (args[1] if len(args) > 1 else 2):
                return (Term(own[0].is_data, shape=own[0].shape),)
        elif name in _JOINS:
            if name != "setitem" and all(each.numel() == 1 for each in given):
                self._stacked[out] = every
            sites = {terms[0].site for terms in (operands[1:] if name == "setitem" else operands)}
            length = len(x) if name == "setitem" and x.ndim else len(given)
            if len(sites) <= 1 and length in self.lengths:  # a loop over the examples
                return (Term(has_data(every)),)
        elif name == "grad":  # the gradient of a sum is each example's own
            return (Term(has_data(every)),)
        elif len(args) == 2 and all(each is None for each in kwargs.values()):
            if name in _SIGNS and (terms := self._added(_SIGNS[name], *args)):
                return terms
            if name in _POWERS and (terms := self._multiplied(_POWERS[name], *args)):
                return terms
        return (nonlinear(every, spreads=out.numel() != 1),)

    def _added(self, signs: tuple[int, int], left: Any, right: Any) -> Terms:
        a, b = self.terms_of(left), self.terms_of(right)
        if not (a[0].origin and b[0].origin):
            is_plain = not any(term.origin or term.pooled for term in a + b)
            return (product(a[0], b[0]._replace(divisors=())),) if is_plain else ()
        if len({term.shape is None for term in a + b if term.is_data}) > 1:
            return (nonlinear(a + b, spreads=False, compares=True),)
        signed = zip((a, b), signs, strict=True)
        return sum(
            (terms if sign > 0 else scaled(terms, -1, 1, "sign") for terms, sign in signed), ()
        )

    def _multiplied(self, power: int, left: Any, scale: Any) -> Terms:
        def rank(terms: Terms) -> tuple[bool, ...]:
            return not terms[0].origin, has_data(terms), any(t.shape is not None for t in terms)

        a, b = self.terms_of(left), self.terms_of(scale)
        if power > 0 and rank(b) > rank(a):
            a, b, scale = b, a, left
        if not b[0].origin:
            return (product(*a, *b),) if not a[0].origin and (power > 0 or not has_data(b)) else ()
        if not has_data(b):
            is_size = type(scale) is int and scale in self.read[next(_users_frames()).f_code]
            return scaled(
                a, scale, power, ("times" if power > 0 else "size") if is_size else "number"
            )
        is_count = all(term.shape is not None for term in b if term.is_data)
        is_count &= power < 0 and not scale.requires_grad
        return scaled(a, scale, -1, "count", b) if is_count else ()

    def _reduced(
        self, name: str, args: Any, kwargs: Any, x: Tensor, operands: list[Terms], out: Tensor
    ) -> Terms:
        how, own, shape = _REDUCTIONS[name], operands[0], tuple(x.shape)
        if how in ("mean", "sum") and name not in _PRODUCTS:
            if (terms := self._stacked.get(x)) and out.numel() == 1:
                return terms if how == "sum" else scaled(terms, x.numel(), -1, "size")
            sites = [term.site for term in own]
            if any(term.shape is not None for term in own) or len(set(sites)) < len(sites):
                return own  # it is a total already
        term = product(*sum(operands, ()))
        dims = kwargs.get("dim", kwargs.get("axis", args[1] if len(args) > 1 else None))
        dims = dims if isinstance(dims, tuple | list) else [dims]
        is_first = any(isinstance(dim, int) and dim % max(x.ndim, 1) == 0 for dim in dims)
        length = math.prod(shape[-1:]) if name in _PRODUCTS else x.numel() // max(out.numel(), 1)
        takes_examples = length == self._examples and all(side % length for side in out.shape)
        if out.ndim and not (out.numel() == 1 and (is_first or takes_examples)):
            term = term if how in ("mean", "sum") else nonlinear((term,), spreads=True)
            takes_examples |= is_first and length % self._examples == 0
            return (term._replace(pooled=(how, length)) if takes_examples else term,)
        if how == "mean":  # a number that has divided every entry only scales it
            count = (lambda: (~x.isnan()).sum()) if name == "nanmean" else partial(math.prod, shape)
            counts = [each for each in term.divisors if each.kind == "count"]
            term = term._replace(divisors=(*counts, Divisor("mean", count)))
        elif how != "sum":
            order: Any = kwargs.get("p", kwargs.get("ord")) or "fro"
            is_clean = how == "norm" and not (term.flaw or term.pooled)
            term = Term(term.is_data, flaw=how, root=is_clean and (2 if order == "fro" else order))
        return (term._replace(shape=shape),)


def _of_loss(func: Any, args: Any, kwargs: Any, operands: Terms, x: Tensor) -> Term:
    """For the losses in ``torch.nn.functional``, which pass their options by name."""
    term = nonlinear(operands, spreads=x.numel() != 1, compares=True)
    if kwargs["reduction"] == "none" or kwargs.get("reduce") is False:
        return term
    named = inspect.signature(func).bind(*args, **kwargs).arguments
    is_sum = kwargs["reduction"] == "sum" or kwargs.get("size_average") is False
    count = Divisor("mean", partial(count_in_mean, func, named))
    return term._replace(shape=tuple(x.shape), divisors=() if is_sum else (count,))


@lru_cache(4096)
def _position(code: Any, offset: int) -> Any:
    """From Python 3.11, a call's offset changes once it is specialised, and its columns do not."""
    if not hasattr(code, "co_positions"):
        return code.co_firstlineno, offset
    return tuple(each or 0 for each in next(islice(code.co_positions(), offset // 2, None)))


def _users_frames() -> Iterator[Any]:
    """From the innermost up to ``loss_fn``, leaving out torch's and ours."""
    frame = inspect.currentframe()
    while frame and frame.f_code is not Watch.call.__code__:
        if frame.f_globals.get("__name__", "").split(".")[0] not in ("torch", "torch_lbfgs"):
            yield frame
        frame = frame.f_back
    yield from [frame] if frame else []
