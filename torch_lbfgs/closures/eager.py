"""Running compiled code uncompiled, since a compiled graph hides its layers and its means."""

import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

import torch
from torch._dynamo import eval_frame

_lock, _stance, _users = threading.Lock(), ExitStack(), [0]


@contextmanager
def _in_all_threads() -> Iterator[None]:
    """The only way before torch 2.14. The last to leave puts the stance back."""
    with _lock:
        if not _users[0]:
            _stance.enter_context(torch.compiler.set_stance("force_eager"))
        _users[0] += 1
    try:
        yield
    finally:
        with _lock:
            _users[0] -= 1
            if not _users[0]:
                _stance.close()


# torch has no public switch for one thread.
eagerly = getattr(eval_frame, "_use_eager_on_nested_compile", _in_all_threads)
