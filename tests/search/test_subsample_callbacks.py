"""Callbacks and checkpoints within the long iterations of ``subsample=True``."""

from itertools import pairwise

import pytest
import torch

from tests.helpers import solver_values
from tests.runs import Run
from tests.search.test_subsample import Classifier
from torch_lbfgs import LBFGS, Status


@pytest.mark.parametrize(("chunks", "by_class"), [(3, True), (5, False), (10, True), (32, False)])
def test_with_samples_a_callback_runs_every_two_passes_and_changes_nothing(chunks, by_class):
    watched, alone, passes = Classifier(by_class=by_class), Classifier(by_class=by_class), [0.0]
    closure = watched.closure(chunks)

    def validate(result):
        passes.append(watched.seen)
        assert closure.evaluate().item() == pytest.approx(result.loss, rel=1e-12)
        watched.seen = passes[-1]

    result = LBFGS(watched.model.parameters()).minimize(closure, max_eval=45, callback=validate)
    assert max(after - before for before, after in pairwise([*passes, watched.seen])) < 2 + 1e-9
    assert result == LBFGS(alone.model.parameters()).minimize(alone.closure(chunks), max_eval=45)


@pytest.mark.parametrize("passes", [1, 4])
def test_a_run_that_is_stopped_every_few_passes_keeps_its_work(passes):
    problem, whole = Classifier(), Classifier()
    closure, optimizer = problem.closure(), LBFGS(problem.model.parameters())
    least = LBFGS(whole.model.parameters()).minimize(lambda: whole.loss(whole.data)).loss
    results = [
        optimizer.minimize(closure, callback=lambda result: result.n_eval >= passes)
        for _ in range(20)
    ]
    assert results[0].status is Status.CALLBACK
    assert max(result.n_eval for result in results) <= passes + 3
    assert results[0].loss < Classifier().closure().evaluate()
    assert results[-1].loss == pytest.approx(least, rel=1e-3)


def test_a_callback_may_edit_the_parameters_within_a_cycle():
    problem = Classifier()

    @torch.no_grad()
    def clamp(result):
        problem.model.bias.fill_(0.25)

    closure = problem.closure()
    result = LBFGS(problem.model.parameters()).minimize(closure, max_eval=20, callback=clamp)
    assert (problem.model.bias == 0.25).all()
    assert result.loss == pytest.approx(closure.evaluate().item())
    assert result.loss < 0.9 * Classifier().closure().evaluate()


def test_only_the_users_reset_starts_the_stochastic_opening_again():
    def turn():
        return solver_values(run.optimizer.state_dict())["whole"]["search.turn"]

    (run := Run("samples")).go(5)
    before = turn()
    run.optimizer._run_state.solver.recovery._start_afresh("a test")
    assert turn() == before > 3
    run.optimizer.reset()
    assert turn() == 0


def test_a_checkpoint_whose_last_cycle_was_cut_short_goes_on():
    (run := Run("samples")).go(1)
    saved = run.save()
    solver_values(saved[2])["whole"].update({"search.turn": 3, "search.parts": 2**30})
    assert Run("samples").load(saved).go(3).n_iter == 3
