"""``full_batch`` gives the loss of all the data in one piece, or says that it cannot."""

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch import nn
from torch.nn import functional
from torch.testing import assert_close
from torch.utils.data import DataLoader, TensorDataset

from tests.helpers import flat, regression
from torch_lbfgs import LBFGS, full_batch

DRAWS = torch.Generator().manual_seed(0)
X = torch.randn(12, 5, 3, generator=DRAWS, dtype=torch.float64)
LABELS = torch.randint(2, (12, 5), generator=DRAWS)
PADDED = LABELS.masked_fill(torch.arange(5) > torch.arange(12)[:, None] // 3, -100)
CLASS_WEIGHTS = torch.tensor([1.0, 9.0], dtype=torch.float64)


def assert_same(closure, model, whole):
    expected = flat(torch.autograd.grad(whole, list(model.parameters())))
    assert_close(closure(), whole.detach())
    assert_close(flat(param.grad for param in model.parameters()), expected)
    assert_close(closure.evaluate(), whole.detach())


def labelled(chunk):
    return (chunk[1] >= 0).sum()


MEANS = {
    "padded tokens": (lambda out, y: functional.cross_entropy(out.mT, y), PADDED, labelled),
    "smoothed, with a penalty": (
        lambda out, y: 2 * functional.cross_entropy(out.mT, y, label_smoothing=0.1) + 1,
        PADDED,
        labelled,
    ),
    "class weights": (
        lambda out, y: functional.cross_entropy(out.flatten(0, 1), y.flatten(), CLASS_WEIGHTS),
        LABELS,
        lambda chunk: CLASS_WEIGHTS[chunk[1]].sum(),
    ),
    "a mask": (
        lambda out, y: (out[..., 0] ** 2 * (y >= 0)).sum() / (y >= 0).sum(),
        PADDED,
        labelled,
    ),
    "an index": (lambda out, y: out[y >= 0].abs().mean(), PADDED, labelled),
    "a loss module": (lambda out, y: nn.MSELoss()(*out[y >= 0].T), PADDED, labelled),
}


@pytest.mark.parametrize("name", MEANS)
def test_size_says_what_a_mean_is_over(name):
    (model, _), (criterion, y, size) = regression(), MEANS[name]
    chunks = list(zip(X.split(4), y.split(4), strict=True))

    def loss_fn(chunk):
        return criterion(model(chunk[0]), chunk[1])

    assert_same(full_batch(model, loss_fn, chunks, size=size), model, loss_fn((X, y)))


def test_images_of_unequal_sizes_count_by_their_pixels():
    model = nn.Conv2d(1, 1, 1).double()
    chunks = [torch.randn(2, 1, side, side).double() for side in (3, 5)]
    pixels = torch.cat([chunk.view(-1, 1, 1, 1) for chunk in chunks])

    def loss_fn(x):
        return functional.mse_loss(model(x), x)

    assert_same(full_batch(model, loss_fn, chunks), model, loss_fn(pixels))


def test_means_over_rows_count_the_rows_whatever_the_padding_or_the_penalty():
    model, _ = regression()

    def loss_fn(x):
        return model(x).sum(1).square().mean() / 2 + model[0].weight.square().mean()

    chunks = [X[:7, :2], X[7:]]
    whole = (7 * loss_fn(chunks[0]) + 5 * loss_fn(chunks[1])) / 12
    assert_same(full_batch(model, loss_fn, chunks), model, whole)


@pytest.mark.parametrize("average", [lambda v: torch.stack(v).mean(), lambda v: sum(v) / len(v)])
@pytest.mark.parametrize(
    ("pack", "unpack"),
    [
        (list, iter),
        (lambda rows: [(x, 1) for x in rows], lambda chunk: (x for x, _ in chunk)),
        (lambda rows: (list(rows), [{"y": torch.tensor(1.0)} for _ in rows]), lambda c: c[0]),
        (lambda rows: (tuple(rows), (1,) * len(rows)), lambda chunk: chunk[0]),
        (lambda rows: {"x": list(rows), "y": torch.ones(len(rows))}, lambda chunk: chunk["x"]),
    ],
)
def test_a_list_of_examples_counts_for_its_length(pack, unpack, average):
    (model, _), rows = regression(), [X[at, : 1 + at % 5] for at in range(12)]

    def loss_fn(chunk):
        return average([model(x).square().mean() for x in unpack(chunk)])

    closure = full_batch(model, loss_fn, [pack(rows[:9]), pack(rows[9:])])
    assert_same(closure, model, loss_fn(pack(rows)))


def test_several_inputs_are_not_taken_for_a_list_of_examples():
    model, _ = regression()
    data = [((x[0], x[1]), (x[2, :2], x[3, :2])) for x in X]

    def loss_fn(chunk):
        return sum(functional.mse_loss(model(x), y) for x, y in zip(*chunk, strict=True))

    closure = full_batch(model, loss_fn, DataLoader(data, batch_size=5))
    assert_same(closure, model, loss_fn(next(iter(DataLoader(data, batch_size=12)))))


def two_means(model):
    def loss_fn(chunk):
        outputs = model(chunk[0])
        return outputs.sum(1).square().mean(), 3 * functional.cross_entropy(outputs.mT, chunk[1])

    return loss_fn, lambda chunk: (len(chunk[0]), labelled(chunk))


@given(cuts=st.lists(st.integers(0, 12), max_size=4), unlabelled=st.integers(0, 11))
def test_each_of_several_means_has_its_own_count(cuts, unlabelled):
    (model, _), y = regression(), PADDED.clone()
    y[:unlabelled] = -100
    loss_fn, size = two_means(model)
    chunks = list(zip(X.tensor_split(sorted(cuts)), y.tensor_split(sorted(cuts)), strict=True))
    closure = full_batch(model, loss_fn, chunks, size=size)
    assert_same(closure, model, sum(loss_fn((X, y))))
    chunks.append((X[:2], LABELS[:2]))  # the totals change
    assert_same(closure, model, sum(loss_fn((torch.cat([X, X[:2]]), torch.cat([y, LABELS[:2]])))))


def test_subsampling_reaches_the_minimum_of_several_means():
    losses = []
    for subsample in (False, True):
        model = nn.Linear(3, 2).double()
        loss_fn, size = two_means(model)
        chunks = list(zip(X.split(2), PADDED.split(2), strict=True))
        closure = full_batch(model, loss_fn, chunks, size=size, subsample=subsample)
        losses.append(LBFGS(model.parameters()).minimize(closure, max_eval=200).loss)
    assert losses[1] == pytest.approx(losses[0], rel=1e-8)


def test_evaluate_allows_derivatives_and_touches_no_grad():
    (model, loss), x = regression(), X[:, 0].clone().requires_grad_()

    def forces(x):
        return torch.autograd.grad(model(x).sum(), x, create_graph=True)[0].square().mean()

    loss().backward()
    before = [(param.grad, param.grad.clone()) for param in model.parameters()]
    with torch.no_grad():
        value = full_batch(model, forces, [x]).evaluate()
    assert (value.requires_grad, x.grad) == (False, None)
    assert_close(value, forces(x).detach())
    for param, (grad, copy) in zip(model.parameters(), before, strict=True):
        assert param.grad is grad
        assert torch.equal(grad, copy)


def test_a_chunk_with_every_label_ignored_counts_for_nothing():
    (model, _), y = regression(), LABELS.clone()
    y[:4] = -100

    def loss_fn(chunk):
        return functional.cross_entropy(model(chunk[0]).mT, chunk[1])

    closure = full_batch(model, loss_fn, list(zip(X.split(4), y.split(4), strict=True)))
    assert_same(closure, model, loss_fn((X, y)))


@pytest.mark.parametrize("constant", [2.0, torch.tensor(2.0)])
def test_a_chunk_with_a_constant_loss_counts_in_the_mean(constant):
    model, _ = regression()

    def loss_fn(x):
        return model(x).square().mean() if len(x) > 2 else constant

    assert_same(full_batch(model, loss_fn, X.split(10)), model, (10 * loss_fn(X[:10]) + 4) / 12)


def with_backward(loss):
    loss.backward()
    return loss


@pytest.mark.parametrize(
    ("finish", "size", "words"),
    [
        (with_backward, None, "loss_fn called backward"),
        (lambda loss: with_backward(loss).item(), None, "loss_fn called backward"),
        (lambda loss: (loss, loss), None, "a tuple of 2, but size gives one value"),
        (lambda loss: (loss, loss), lambda x: (1, 2, 3), "size gives a tuple of 3"),
        (lambda loss: loss, lambda x: -1, "at least 0"),
        (lambda loss: (loss,), lambda x: (1,) * len(x), "tuples of one length"),
    ],
)
def test_a_mistake_is_named_and_moves_nothing(finish, size, words):
    model, _ = regression()
    before = flat(model.parameters())
    closure = full_batch(model, lambda x: finish(model(x).square().mean()), X.split(5), size=size)
    with pytest.raises(ValueError, match=words):
        LBFGS(model.parameters()).step(closure)
    assert torch.equal(flat(model.parameters()), before)


def test_a_dataset_is_sent_to_a_loader():
    with pytest.raises(TypeError, match="wrap a Dataset in a DataLoader"):
        full_batch(nn.Linear(3, 1), torch.mean, TensorDataset(X))
