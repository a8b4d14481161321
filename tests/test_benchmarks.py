"""The benchmarks' problems are the published ones, and their counts are fair. Nothing is timed."""

import pytest
import torch

from benchmarks import classic, published, runners, training
from benchmarks.counting import count_calls, gradient_below
from torch_lbfgs import LBFGS

# As printed by Moré, Garbow and Hillstrom. The others are 0, or not printed for our sizes.
MINIMA = {
    "Freudenstein-Roth": 48.9842,
    "Jennrich-Sampson": 124.362,
    "Bard": 8.21487e-3,
    "Gaussian": 1.12793e-8,
    "Meyer": 87.9458,
    "Kowalik-Osborne": 3.07505e-4,
    "Brown-Dennis": 85822.2,
    "Osborne 1": 5.46489e-5,
    "Watson 6": 2.28767e-3,
    "Watson 9": 1.39976e-6,
    "penalty I 10": 7.08765e-5,
    "penalty II 10": 2.93660e-4,
    "Chebyquad 8": 3.51687e-3,
    "linear full rank 20": 20,
    **dict.fromkeys(
        ["Powell badly scaled", "Brown badly scaled", "Gulf", "Box", "Wood", "Beale"], 0
    ),
}


@pytest.mark.parametrize("name", MINIMA)
def test_the_default_reaches_the_published_minimum(name):
    problem = classic.PROBLEMS[name]
    x = torch.tensor(problem.start, dtype=torch.float64, requires_grad=True)
    result = LBFGS([x]).minimize(lambda: problem.loss(x), max_eval=2000)
    assert result.loss == pytest.approx(MINIMA[name], rel=1e-5, abs=1e-15)


def test_the_referee_counts_what_the_optimizer_counts():
    problem, _ = published.NOCEDAL["helix"]
    count = count_calls(runners.ours(LBFGS), problem, gradient_below(1e-8), 500)
    x = torch.tensor(problem.start, dtype=torch.float64, requires_grad=True)
    result = LBFGS([x]).minimize(lambda: problem.loss(x), callback=lambda _: x.grad.norm() < 1e-8)
    assert (count.solved, count.calls) == (True, result.n_eval)


@pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore::FutureWarning")
@pytest.mark.parametrize("name", training.RUNNERS)
def test_every_contender_trains_within_the_budget(name):
    run = training.record(training.RUNNERS[name], "unscaled", 0, "cpu")
    assert len(run.losses) <= 300
    assert 0.09088 < run.losses[-1] < 0.6 < run.losses[0]
