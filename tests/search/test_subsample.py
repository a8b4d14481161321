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


@pytest.mark.parametrize(
    ("chunks", "by_class", "options"),
    [
        (1, False, {}),
        (2, True, {}),
        (3, True, {"memoryless": "shanno"}),
        (7, False, {"bounds": (-0.5, 1)}),
        (7, True, {"weight_decay": 0.1}),
        (16, True, {}),
    ],
    ids=str,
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
            optimizer.step(problem.closure(12))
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


class Network(Classifier):
    """A small network, and classes that no line separates. The last 1000 rows are held out."""

    def __init__(self, rows=960, by_class=False, dropout=0.0, offset=0.0):
        torch.manual_seed(0)
        x = torch.randn(rows + 1000, 8)
        y = (x[:, :3] * x[:, 3:6] + x[:, :3]).argmax(1)
        order = y[:rows].argsort() if by_class else torch.arange(rows)
        self.data, self._held_out = (x[order], y[order]), (x[rows:], y[rows:])
        self.model = nn.Sequential(
            nn.Linear(8, 32), nn.Tanh(), nn.Dropout(dropout), nn.Linear(32, 3)
        )
        self.seen, self.offset = 0, offset

    def loss(self, chunk):
        return super().loss(chunk) + self.offset

    def fit(self, passes, chunks=30, subsample=True, **options):
        optimizer = LBFGS(self.model.parameters(), **options)
        return optimizer.minimize(self.closure(chunks, subsample), max_eval=passes)

    @torch.no_grad()
    def log_loss(self):
        inputs, labels = self._held_out
        return nn.functional.cross_entropy(self.model.eval()(inputs), labels).item()


def log_loss_of_adam(passes, lr):
    problem = Network()
    chunks = list(zip(*(each.tensor_split(30) for each in problem.data), strict=True))
    optimizer = torch.optim.Adam(problem.model.parameters(), lr)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, 30 * passes)
    for index in torch.cat([torch.randperm(30) for _ in range(passes)]):
        optimizer.zero_grad()
        problem.loss(chunks[index]).backward()
        optimizer.step()
        schedule.step()
    return problem.log_loss()


@pytest.mark.parametrize("passes", [4, 10, 25])
def test_the_held_out_loss_is_near_tuned_adams_after_any_number_of_passes(passes):
    problem = Network()
    problem.fit(passes)
    assert problem.log_loss() < 1.6 * min(log_loss_of_adam(passes, lr) for lr in (0.01, 0.03, 0.1))


@pytest.mark.parametrize("passes", [4, 10])
@pytest.mark.parametrize(
    ("options", "chunks"),
    [({}, 5), ({"rows": 100}, 5), ({"offset": 100.0}, 30), ({"offset": -0.7}, 30)],
    ids=["five chunks", "a hundred rows", "a loss far above zero", "a loss that changes sign"],
)
def test_it_is_not_behind_full_passes(passes, options, chunks):
    sampled, plain = Network(**options), Network(**options)
    ours, theirs = sampled.fit(passes, chunks).loss, plain.fit(passes, chunks, False).loss
    assert ours - sampled.offset < 1.1 * (theirs - plain.offset)


@pytest.mark.parametrize("seed", [1, 4, 7])
def test_large_weights_behind_a_norm_do_not_throw_the_first_cycle_off(seed):
    """As in a pretrained transformer. Far from the start, the loss rises in a straight line."""
    torch.manual_seed(seed)
    x = torch.randn(400, 8)
    model = nn.Sequential(nn.Linear(8, 128), nn.LayerNorm(128), nn.Linear(128, 3))
    model[0].weight.data *= 30
    model[1].weight.data *= 2
    chunks = [(each, each[:, :3].argmax(1)) for each in x.split(20)]

    def loss(chunk):
        return nn.functional.cross_entropy(model(chunk[0]), chunk[1])

    closure = full_batch(model, loss, chunks, subsample=True)
    assert LBFGS(model.parameters()).minimize(closure, max_iter=1).loss < 0.35


def test_weights_that_start_at_zero_move():
    sampled, plain = Classifier(), Classifier()
    for param in [*sampled.model.parameters(), *plain.model.parameters()]:
        nn.init.zeros_(param)
    ours = LBFGS(sampled.model.parameters()).minimize(sampled.closure(), max_eval=4)
    theirs = LBFGS(plain.model.parameters()).minimize(plain.closure(1, False), max_eval=4)
    assert ours.loss < theirs.loss


@settings(max_examples=15)
@given(st.integers(2, 12), st.sampled_from([3, 5, 30]), st.booleans(), st.sampled_from([0, 60]))
def test_a_run_never_ends_above_its_start(passes, chunks, by_class, passes_before):
    problem = Network(300, by_class)
    if passes_before:
        problem.fit(passes_before, 1, False)
    start = problem.loss(problem.data).item()
    assert problem.fit(passes, chunks).loss <= start + 1e-6


def test_a_short_last_chunk_does_not_throw_the_run_off():
    even, uneven = Network(961), Network(961)
    chunks = list(zip(*(each.split(32) for each in uneven.data), strict=True))
    assert len(chunks[-1][0]) == 1
    assert uneven.fit(6, chunks).loss < 1.25 * even.fit(6).loss


def test_a_run_with_dropout_learns_and_repeats():
    ends = []
    for _ in range(2):
        problem = Network(dropout=0.2)
        start = problem.log_loss()
        problem.model.train()
        problem.fit(10, freeze_random=True)
        assert problem.log_loss() < start / 2
        ends.append(flat(problem.model.parameters()))
    assert torch.equal(*ends)


def test_entries_without_a_gradient_stay_where_they_are():
    problem = Network()
    problem.data[0][:, 0] = 0
    problem.loss = lambda chunk: nn.functional.cross_entropy(problem.model(chunk[0]), chunk[1])
    before = problem.model[0].weight.detach().clone()
    problem.fit(4)
    assert torch.equal(problem.model[0].weight[:, 0], before[:, 0])
    assert not torch.equal(problem.model[0].weight, before)


def test_a_nan_on_a_chunk_costs_the_cycle_and_not_the_answer():
    problem, whole = Classifier(), Classifier()
    loss = problem.loss
    problem.loss = lambda chunk: loss(chunk) * (torch.nan if 1.5 < problem.seen < 1.6 else 1)
    result = LBFGS(problem.model.parameters()).minimize(problem.closure())
    best = LBFGS(whole.model.parameters()).minimize(lambda: whole.loss(whole.data))
    assert result.loss == pytest.approx(best.loss, rel=1e-9)


@pytest.mark.parametrize(("offset", "passes"), [(1, 10), (100, 4), (-0.7, 10), (-100, 4)])
def test_a_constant_in_the_loss_does_not_change_the_model(offset, passes):
    def fitted(offset, scaling):
        problem = Network(320, offset=offset)
        problem.model.double()
        problem.data = problem.data[0].double(), problem.data[1]
        problem.fit(passes, 10, scaling=scaling)
        problem.model.float()
        return problem

    # Learned bases magnify rounding, so with those only the quality is the same.
    assert fitted(offset, "auto").log_loss() == pytest.approx(fitted(0, "auto").log_loss(), rel=0.1)
    assert_close(*(flat(fitted(each, "diagonal").model.parameters()) for each in (0, offset)))
