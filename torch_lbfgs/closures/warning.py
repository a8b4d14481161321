"""Warnings that point at the user's own line."""

import inspect
import traceback
import warnings


def warn_at_users_line(message: str) -> None:
    """With no registry, Python does not hide a warning that another optimizer has given."""
    for frame, line in traceback.walk_stack(inspect.currentframe()):
        module = frame.f_globals.get("__name__", "")
        if module.split(".")[0] not in ("torch_lbfgs", "torch"):
            warnings.warn_explicit(message, RuntimeWarning, frame.f_code.co_filename, line, module)
            return
