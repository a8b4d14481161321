"""The entries that a checkpoint holds in another form than the solver does.

It holds only numbers and tensors, and no key can be added, so some entries stand for two things.
"""

from typing import Any

from torch_lbfgs.solver.recovery import Phase
from torch_lbfgs.solver.result import Status
from torch_lbfgs.storage.stateful import entry_like

_PHASE, _CAUSE, _ENDED = "monitor.phase", "monitor.cause", "monitor.ended"
_IDLE, _ON_TAIL = "monitor.idle", "monitor.on_tail"
# The cause is an index into these, and the phase of a run that has not ended follows from it.
_CAUSES = (None, Status.PRECISION_LIMIT, Status.NOT_SMOOTH, Status.WRONG_GRADIENT, None)
_PHASES = (Phase.SEARCHING, *[Phase.CHECKING] * 3, Phase.CONFIRMING)


def encode(state: dict[str, Any]) -> dict[str, Any]:
    """Change a solver's state in place. MEASURING does not outlast a run, so it is not kept."""
    if phase := state.pop(_PHASE, None):
        is_confirming = phase is Phase.CONFIRMING
        state[_CAUSE] = _PHASES.index(phase) if is_confirming else _CAUSES.index(state[_CAUSE])
        state[_ENDED] = phase is Phase.ENDED
        state[_IDLE] -= state.pop(_ON_TAIL)  # one of the two is always 0
    return state


def decode(state: dict[str, Any]) -> dict[str, Any]:
    code, idle, has_ended = (entry_like(0, state, key) for key in (_CAUSE, _IDLE, _ENDED))
    phase = Phase.ENDED if has_ended else _PHASES[code]
    counts = {_IDLE: max(idle, 0), _ON_TAIL: max(-idle, 0)}
    return state | {_PHASE: phase, _CAUSE: _CAUSES[code]} | counts
