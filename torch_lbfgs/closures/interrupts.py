"""Holding Ctrl-C back while the solver is between two consistent states."""

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from types import FrameType


class Interrupts:
    """Within ``held``, a first Ctrl-C waits for the user's code to run. A second never waits."""

    def __init__(self) -> None:
        self._is_allowed = self._is_pending = False

    @contextmanager
    def held(self) -> Iterator[None]:
        # Only the main thread gets signals, and a handler of the user's own is left alone.
        is_main = threading.current_thread() is threading.main_thread()
        if not (is_main and signal.getsignal(signal.SIGINT) is signal.default_int_handler):
            yield
            return
        signal.signal(signal.SIGINT, handler := self._receive)
        try:
            yield
        finally:
            if (latest := signal.signal(signal.SIGINT, signal.default_int_handler)) is not handler:
                signal.signal(signal.SIGINT, latest)
            self.deliver()
            self._is_allowed = True  # in case the user's code has kept our handler

    @contextmanager
    def allowed(self) -> Iterator[None]:
        self._is_allowed = True
        try:
            self.deliver()
            yield
        finally:
            self._is_allowed = False

    def deliver(self) -> None:
        """Raise the Ctrl-C that is waiting, if one is."""
        if self._is_pending:
            self._is_pending = False
            raise KeyboardInterrupt

    def _receive(self, number: int, frame: FrameType | None) -> None:
        is_second, self._is_pending = self._is_pending, True
        if self._is_allowed or is_second:
            self.deliver()
