"""``full_batch(..., subsample=True)``, against the same loss in one piece."""

import copy

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from torch import nn
from torch.testing import assert_close
from torch.utils.data import DataLoader, TensorDataset

from tests.helpers import flat, through_a_file
from torch_lbfgs import BFGS, LBFGS, full_batch


class Classifier:
    def __init__(self, rows=640, features=8, by_class=False):
        torch.manual_seed(0)
        mix = torch.randn(features, features).double() * torch.logspace(0, -1.5, features)[:, None]
        hidden = torch.randn(rows, features).double()
        y = (hidden[:, :3] + torch.randn(rows, 3)).argmax(1)
        order = y.argsort() if by_class else torch.arange(rows)
        self.data = (hidden @ mix)[order], y[order]
        self.model, self.seen = nn.Linear(features, 3).double(), 0

    def loss(self, chunk):
        self.seen += len(chunk[0]) / len(self.data[0])
        penalty = 1e-4 * sum(param.square().sum() for param in self.model.parameters())
        return nn.functional.cross_entropy(self.model(chunk[0]), chunk[1]) + penalty

    def closure(self, chunks=32, subsample=True):
        if isinstance(chunks, int):
            chunks = list(zip(*(each.tensor_split(chunks) for each in self.data), strict=True))
        return full_batch(self.model, self.loss, chunks, subsample=subsample)


@settings(max_examples=12)
@given(
    st.sampled_from([1, 2, 3, 7, 16]),
    st.booleans(),
    st.sampled_from([{}, {"bounds": (-0.5, 1)}, {"weight_decay": 0.1}, {"memoryless": "shanno"}]),
)
def test_any_cut_and_any_order_of_the_data_give_the_full_minimum(chunks, by_class, options):
    ours, whole = Classifier(by_class=by_class), Classifier()
    result = LBFGS(ours.model.parameters(), **options).minimize(ours.closure(chunks))
    best = LBFGS(whole.model.parameters(), **options).minimize(lambda: whole.loss(whole.data))
    assert result.converged
    assert result.loss == pytest.approx(best.loss, rel=1e-9)


def test_it_saves_passes_on_many_examples():
    plain, sampled = (Classifier(20_000, 30) for _ in range(2))
    goal = LBFGS(plain.model.parameters()).minimize(plain.closure(1, False), max_eval=50).loss
    result = LBFGS(sampled.model.parameters()).minimize(
        sampled.closure(), max_eval=25, callback=lambda result: result.loss < goal + 1e-5
    )
    assert result.loss < goal + 1e-5


@pytest.mark.parametrize("budget", [2, 4, 5, 9, 20])
@pytest.mark.parametrize("loader", [False, True])
def test_the_budget_is_in_passes_and_all_that_is_reported_is_of_the_full_loss(budget, loader):
    problem = Classifier()
    params = list(problem.model.parameters())
    chunks = DataLoader(TensorDataset(*problem.data), 50, shuffle=True) if loader else 32

    def check(result):
        seen, loss = problem.seen, problem.loss(problem.data)
        assert result.loss == pytest.approx(loss.item())
        assert_close(flat(param.grad for param in params), flat(torch.autograd.grad(loss, params)))
        problem.seen = seen

    result = LBFGS(params).minimize(problem.closure(chunks), max_eval=budget, callback=check)
    check(result)
    assert result.n_eval - 1 < problem.seen + 1e-9
    assert problem.seen - 1e-9 <= result.n_eval <= budget


def test_a_run_repeats_and_resumes_exactly():
    ends = []
    for interrupted in (False, True):
        problem = Classifier()
        optimizer = LBFGS(problem.model.parameters(), max_iter=2)
        for _ in range(3):
            optimizer.step(problem.closure())
            if interrupted:
                saved, optimizer = optimizer.state_dict(), LBFGS(problem.model.parameters())
                optimizer.load_state_dict(through_a_file(saved))
        ends.append(flat(problem.model.parameters()))
    assert torch.equal(*ends)


def test_an_exception_on_a_sample_leaves_the_accepted_point():
    problem = Classifier()
    start, loss = copy.deepcopy(problem.model), problem.loss
    problem.loss = lambda chunk: loss(chunk) if problem.seen < 1.5 else 1 / 0
    closure = problem.closure()
    with pytest.raises(ZeroDivisionError):
        LBFGS(problem.model.parameters()).step(closure)
    assert torch.equal(flat(problem.model.parameters()), flat(start.parameters()))


def test_what_cannot_be_supported_is_refused_by_name():
    problem = Classifier()
    with pytest.raises(ValueError, match="BFGS does not support subsample=True"):
        BFGS(problem.model.parameters()).step(problem.closure())
    with pytest.raises(TypeError, match="subsample must be True or False"):
        problem.closure(subsample=0.1)
