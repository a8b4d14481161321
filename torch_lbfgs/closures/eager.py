"""Running compiled code uncompiled, since a compiled graph hides its layers and its means."""

import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from weakref import WeakSet

import torch
from torch._dynamo import eval_frame

_lock, _stance = threading.Lock(), ExitStack()
# Weak, so that a use which Ctrl-C has kept from leaving does not hold the stance for ever.
_uses: "WeakSet[_Use]" = WeakSet()


class _Use:
    pass


@contextmanager
def _in_all_threads() -> Iterator[None]:
    """The only way before torch 2.14. The last to leave puts the stance back."""
    use = _Use()
    try:
        with _lock:
            if not _uses:
                _stance.enter_context(torch.compiler.set_stance("force_eager"))
            _uses.add(use)
        yield
    finally:
        with _lock:
            _uses.discard(use)
            if not _uses:
                _stance.close()


# torch has no public switch for one thread.
eagerly = getattr(eval_frame, "_use_eager_on_nested_compile", _in_all_threads)
