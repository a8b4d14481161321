"""An optimizer's ``state_dict`` and its pickle."""

from collections.abc import Mapping
from typing import Any

import torch
from torch.optim.optimizer import Optimizer, ParamsT

from torch_lbfgs.frontend import checkpoint, migration
from torch_lbfgs.frontend.encoding import encode
from torch_lbfgs.frontend.grouped import Grouped, RunState, SolverT
from torch_lbfgs.frontend.plan import Plan, find_active


class Checkpointed(Grouped[SolverT]):
    """Saves and restores the solver."""

    def __init__(self, params: ParamsT, options: dict[str, Any], structure: Any = None) -> None:
        super().__init__(params, options, structure)
        self._name_solver_entry(lasting=False)

    def state_dict(self) -> dict[str, Any]:
        """Return a copy of the state, which loads with ``weights_only=True``."""

        def pack(_: Optimizer, packed: dict[str, Any]) -> dict[str, Any]:
            return checkpoint.pack(packed, self._name(), *self._current())

        self._counters()
        self._name_solver_entry(lasting=True)
        # As the first hook, so that the user's hooks see the history.
        with self.register_state_dict_post_hook(pack, prepend=True):
            return Optimizer.state_dict(self)

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Load a checkpoint, with its options. If it does not fit, nothing changes."""
        groups: list[dict[str, Any]] = []
        unpacked: tuple[Plan, SolverT] | tuple[None, None] = None, None

        @checkpoint.reading()
        def read(_: Optimizer, adapted: dict[str, Any]) -> dict[str, Any]:
            nonlocal groups, unpacked
            groups = checkpoint.read_groups(adapted, self.param_groups, self._name())
            options = self._options(groups)
            if self._params:
                unpacked = self._unpack(adapted, groups, options)
            return checkpoint.torch_part(adapted, groups)

        def install(_: Optimizer) -> None:
            for loaded, group in zip(self.param_groups, groups, strict=True):
                loaded.update({key: value for key, value in group.items() if callable(value)})
            self._counters()
            self._name_solver_entry(lasting=True)
            (self._run_state.plan, self._run_state.solver), self._run_state.result = unpacked, None
            self._show_defaults(self._options())

        if not isinstance(state_dict, Mapping):
            raise ValueError(checkpoint.NOT_A_CHECKPOINT)
        # Ours are the innermost hooks. Buffers made in inference mode could never be updated.
        with (
            self.register_load_state_dict_pre_hook(read),
            self.register_load_state_dict_post_hook(install, prepend=True),
            torch.inference_mode(False),
            torch.no_grad(),
        ):
            Optimizer.load_state_dict(self, dict(state_dict))

    def __getstate__(self) -> dict[str, Any]:
        run_state, saved = self._run_state, None
        if run_state.plan and run_state.solver and self.state:
            saved = run_state.plan, encode(run_state.solver.state())
        # A process group cannot be pickled.
        kept = {"recover": run_state.recover}
        pickled = saved, run_state.result, run_state.warned, checkpoint.FORMAT_VERSION, kept
        return {**Optimizer.__getstate__(self), "_structure": self._structure, "_pickled": pickled}

    def __setstate__(self, state: dict[str, Any]) -> None:
        pickled = state.pop("_pickled", None)
        Optimizer.__setstate__(self, state)
        self.defaults.pop("differentiable", None)  # torch adds it; it is no option of ours
        if pickled:  # torch also comes here from load_state_dict
            saved, result, warned, *rest = pickled
            version, kept = rest or (1, {})
            checkpoint.check_version(version)
            kept = migration.migrate_pickle(version, kept, [self.defaults, *self.param_groups])
            self._run_state = RunState(result=result, warned=warned, **kept)
            if saved:
                self._run_state.plan = plan = saved[0]
                self._run_state.solver = self._new_solver(plan, saved[1], version)
            self._show_defaults(self._options())

    def _unpack(
        self, state_dict: dict[str, Any], groups: list[dict[str, Any]], options: dict[str, Any]
    ) -> tuple[Plan, SolverT]:
        active, values, version = checkpoint.read_solver(state_dict, self._params)
        plan = self._plan(groups, options, active)
        state = checkpoint.own_shard(values, plan.parameters().space.shard_name)
        return plan, self._new_solver(plan, state, version)

    def _name_solver_entry(self, lasting: bool) -> None:
        """A flattened torch.distributed.checkpoint restores only the names that ``state`` has.

        So a new optimizer has this one, and one that checkpoints keeps it.
        """
        if params := self._params:
            self.state[params[checkpoint.holder(params)]]["solver"] = int(lasting)

    def _drop_passing_name(self) -> None:
        for state in self.state.values():
            if isinstance(state, dict) and state.get("solver") == 0:
                del state["solver"]

    def _current(self) -> tuple[Plan, SolverT]:
        """Return the solver as it stands, or the one that a first step would start with."""
        self._counters()
        old, options = self._run_state.plan, self._options()
        known = old.active if old and len(old.params) == len(self._params) else None
        if known is None and not any(group["lr"] for group in self.param_groups):
            # A warm-up from 0 has yet to begin, and a checkpoint's template needs its full size.
            known = find_active([{**g, "lr": g.get("initial_lr", 0)} for g in self.param_groups])
        plan = self._plan(self.param_groups, options, known)
        solver = self._solver_for(plan)
        plan.configure(solver, self.param_groups, options)
        return plan, solver
