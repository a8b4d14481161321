"""Every way in which a closure may treat ``.grad`` must lead to the same run."""

import pytest
import torch

from tests.helpers import flat, regression
from torch_lbfgs import LBFGS


def by_hand(write):
    def style(params, loss):
        for param, gradient in zip(params, torch.autograd.grad(loss, params), strict=True):
            write(param, gradient)

    return style


def zero_in_place(params, loss):
    for param in params:
        param.grad.zero_()
    loss.backward()


def zero_if_present(params, loss):
    for param in params:
        if param.grad is not None:
            param.grad.detach_().zero_()
    loss.backward()


NEED_BUFFERS = {
    "zero_": zero_in_place,
    "copy_": by_hand(lambda param, gradient: param.grad.copy_(gradient)),
    "add_": by_hand(lambda param, gradient: param.grad.add_(gradient)),
    "data.copy_": by_hand(lambda param, gradient: param.grad.data.copy_(gradient)),
    "data =": by_hand(lambda param, gradient: setattr(param.grad, "data", gradient.contiguous())),
}
NEED_NONE = {
    "no backward": lambda params, loss: None,
    "no zero_grad": lambda params, loss: loss.backward(),
    "retained graph": lambda params, loss: loss.backward(retain_graph=True),
    "zero if present": zero_if_present,
    "assigned": by_hand(lambda param, gradient: setattr(param, "grad", gradient)),
}


def train(style, buffers):
    model, loss = regression()
    params, unused = list(model.parameters()), torch.ones(2, requires_grad=True)
    for param in params if buffers else []:
        param.grad = torch.randn_like(param)
    optimizer = LBFGS([*params, unused], max_iter=4, weight_decay=0.01)

    def closure():
        style(params, value := loss())
        return value

    for _ in range(3):
        optimizer.step(closure)
    return flat([*params, unused])


@pytest.mark.parametrize(
    ("name", "buffers"),
    [(name, True) for name in NEED_BUFFERS | NEED_NONE] + [(name, False) for name in NEED_NONE],
)
def test_the_style_changes_nothing(name, buffers):
    expected = train(NEED_NONE["no zero_grad"], buffers=False)
    assert expected[-2:].tolist() == [1, 1]
    torch.testing.assert_close(train((NEED_BUFFERS | NEED_NONE)[name], buffers), expected)


def test_a_replayed_graph_keeps_its_tensors():
    """As a CUDA graph does, this writes to the memory of the capture and bumps no version."""
    model, loss = regression()
    params, static_loss = list(model.parameters()), loss()
    static_loss.backward()
    buffers, first = [param.grad for param in params], static_loss.item()

    def replay():
        value = loss()
        for buffer, gradient in zip(buffers, torch.autograd.grad(value, params), strict=True):
            buffer.data.copy_(gradient)
        static_loss.data.copy_(value.detach())
        return static_loss

    optimizer = LBFGS(params)
    for _ in range(3):
        optimizer.step(replay)
    assert all(param.grad is buffer for param, buffer in zip(params, buffers, strict=True))
    assert loss() < first / 100


def test_a_tensor_that_the_closure_assigns_is_never_written_to():
    x, slope = torch.zeros(3, requires_grad=True), torch.tensor([1.0, -2.0, 3.0])

    def closure():
        x.grad = slope
        return slope @ x.detach()

    optimizer = LBFGS([x], bounds=(-1, 1))
    for _ in range(2):
        optimizer.step(closure)
    assert (slope.tolist(), x.tolist()) == ([1, -2, 3], [-1, 1, -1])
