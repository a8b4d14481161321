"""Bringing a solver's saved state from an older format to the present one."""

from typing import Any

# What format 2 added. A new solver's values for these mean "nothing known".
_NEW_IN_2 = (
    *("rescaled", "scales", "search.line.reach"),
    *("monitor.start_loss", "monitor.last_grad", "monitor.batch_steps"),
    *("monitor.cause", "monitor.ended", "monitor.at_minimum"),
)


def migrate(state: dict[str, Any], version: int, fresh: dict[str, Any]) -> dict[str, Any]:
    """Return ``state`` in the present format, given the state of a new solver."""
    if version == 1:
        state = {key: fresh[key] for key in _NEW_IN_2} | state
    return state
