"""Data in chunks, and half precision."""

import weakref

import pytest
import torch
from torch import nn
from torch.testing import assert_close
from torch.utils.data import DataLoader, TensorDataset

from tests.helpers import flat, regression, solver_values, through_a_file
from torch_lbfgs import LBFGS, full_batch

X = torch.randn(53, 3, generator=torch.Generator().manual_seed(0)).double()
Y = X[:, :2].cos()


def grads(model):
    return flat(param.grad for param in model.parameters())


@pytest.mark.parametrize(
    "chunks",
    [
        DataLoader(TensorDataset(X, Y), batch_size=10, shuffle=True),
        list(zip(X.split([1, 0, 52]), Y.split([1, 0, 52]), strict=True)),
        [{0: x, 1: y} for x, y in zip(X.split(20), Y.split(20), strict=True)],
    ],
)
def test_equals_the_one_pass_closure(chunks):
    model, _ = regression()

    def loss(chunk):
        return (model(chunk[0]) - chunk[1]).square().mean()

    loss((X, Y)).backward()
    expected = grads(model)
    assert_close(full_batch(model, loss, chunks)(), loss((X, Y)).detach())
    assert_close(grads(model), expected)


def test_only_one_chunks_activations_are_alive():
    (model, _), hidden = regression(), []

    def loss(chunk):
        assert all(each() is None for each in hidden)
        activations = model[1](model[0](chunk))
        hidden.append(weakref.ref(activations.untyped_storage()))
        return model[2](activations).square().mean()

    full_batch(model, loss, X.split(10))()
    assert len(hidden) == 6


def test_many_half_precision_chunks_are_summed_without_loss():
    model = nn.Linear(1, 1, bias=False).bfloat16()
    closure = full_batch(model, lambda chunk: model.weight.sum(), [X[:1]] * 1000)
    assert (closure().item(), model.weight.grad.item()) == (model.weight.item(), 1)


@pytest.mark.parametrize(
    ("chunks", "error", "words"),
    [
        ([], ValueError, "no data"),
        (DataLoader(X, batch_size=100, drop_last=True), ValueError, "drop_last"),
        (iter([X]), TypeError, "one-shot"),
        (["text"], TypeError, "size="),
        ([X], ValueError, "mean loss"),
    ],
)
def test_bad_input_is_named(chunks, error, words):
    model, _ = regression()
    with pytest.raises(error, match=words):
        full_batch(model, model, chunks)()


def test_a_loss_scale_saves_float16_gradients_from_underflow_and_backs_off_from_overflow():
    model, _ = regression(torch.float32)

    def loss(chunk, half=True):
        with torch.autocast("cpu", torch.float16, enabled=half):
            return 1e-8 * (model(chunk).float() - chunk[:, :2]).square().mean()

    loss(X.float(), half=False).backward()
    exact = grads(model)
    full_batch(model, loss, [X.float()])()
    assert not grads(model).any()
    closure = full_batch(model, loss, [X.float()], loss_scale=2.0**50)
    start = closure()
    assert (grads(model) - exact).norm() < 0.01 * exact.norm()
    assert LBFGS(model.parameters()).minimize(closure, max_eval=40).loss < start / 30


@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float16])
def test_half_precision_parameters_train_through_a_master_copy(dtype):
    model, loss = regression(dtype)
    optimizer, start = LBFGS(model.parameters(), max_iter=5), loss()
    optimizer.step(loss)
    weights, saved = through_a_file((model.state_dict(), optimizer.state_dict()))
    values = solver_values(saved)["whole"]
    assert values["master"].dtype == values["model.history.S"].dtype == torch.float32
    assert torch.equal(values["master"].to(dtype), flat(model.parameters()))
    ends = []
    for _ in range(2):
        optimizer.minimize(loss, max_eval=60)
        ends.append(flat(model.parameters()))
        assert loss() < start / 30
        model.load_state_dict(weights)
        optimizer.load_state_dict(saved)
    assert torch.equal(*ends)


def test_steps_below_half_precision_add_up():
    x = torch.ones(1, dtype=torch.bfloat16, requires_grad=True)
    optimizer = LBFGS([x], lr=1e-3, max_iter=1, line_search_fn=None)
    for _ in range(20):
        optimizer.step(lambda: x.float().sum())
    assert x.item() == pytest.approx(0.98, abs=4e-3)
