"""Small problems, and independent statements of the mathematics."""

import io
from functools import partial

import torch
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_map_only

from examples.textbook import two_loops
from torch_lbfgs import BFGS, LBFGS, LSR1, ConjugateGradient, LBroyden, NewtonCG, TrustRegion

# Every way to build an optimizer that must keep the shared contract.
OPTIMIZERS = {
    "lbfgs": LBFGS,
    "lbfgs-scalar": partial(LBFGS, scaling="scalar", history=3),
    "lbfgs-diagonal": partial(LBFGS, scaling="diagonal"),
    "lbfgs-bounded": partial(LBFGS, bounds=(-3, 6)),
    "memoryless": partial(LBFGS, memoryless=True),
    "hestenes-stiefel": partial(LBFGS, memoryless="hestenes-stiefel"),
    "shanno": partial(LBFGS, memoryless="shanno"),
    "self-scaled-broyden": BFGS,
    "self-scaled-bfgs": partial(BFGS, update="self-scaled-bfgs"),
    "bfgs": partial(BFGS, update="bfgs"),
    "dfp": partial(BFGS, update="dfp"),
    "lbroyden": partial(LBroyden, eta="hoshino", history=4),
    "lsr1": LSR1,
    "sr1": TrustRegion,
    "psb": partial(TrustRegion, update="psb"),
    "polak-ribiere": partial(ConjugateGradient, beta="polak-ribiere"),
    "fletcher-reeves": partial(ConjugateGradient, beta="fletcher-reeves"),
    "scg": partial(ConjugateGradient, history=3),
    "newton": NewtonCG,
    "newton-region": partial(NewtonCG, trust_region=True, history=3),
}


DEVICE = "cpu"  # the ``device`` fixture sets it


def variable(values, dtype=torch.float64, device=None):
    return torch.as_tensor(values, dtype=dtype).to(device or DEVICE, copy=True).requires_grad_()


def rosenbrock(x):
    return (100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2).sum()


def links(n):
    return torch.arange(n).unfold(0, 2, 1)


def spd_matrix(n, condition=100.0):
    basis = torch.linalg.qr(torch.randn(n, n, dtype=torch.float64))[0]
    return basis * condition ** torch.linspace(0, 1, n, dtype=torch.float64) @ basis.T


def regression(dtype=torch.float64, device=None, seed=0, width=6):
    """Return a small network and its loss."""
    device = device or DEVICE
    torch.manual_seed(seed)
    layers = [torch.nn.Linear(3, width), torch.nn.Tanh(), torch.nn.Linear(width, 2)]
    model = torch.nn.Sequential(*layers).to(device, dtype)
    inputs = torch.randn(40, 3).to(device, dtype)
    targets = inputs[:, :2].sin()
    return model, lambda: (model(inputs) - targets).square().mean()


def train(optimizer, loss, steps=1):
    """Take steps with the closure that torch.optim.LBFGS needs."""

    def closure():
        optimizer.zero_grad()
        (value := loss()).backward()
        return value

    for _ in range(steps):
        optimizer.step(closure)


def flat(tensors):
    return torch.cat([tensor.detach().reshape(-1) for tensor in tensors])


def through_a_file(state):
    file = io.BytesIO()
    torch.save(tree_map_only(torch.Tensor, torch.Tensor.cpu, state), file)
    file.seek(0)
    return torch.load(file, weights_only=True)


def solver_values(state_dict):
    return state_dict["state"][0]["solver"]["values"]


def trace(make, function, x, iterations, **options):
    """Run an optimizer. Return it, and the points and gradients at its accepted iterates."""
    points, gradients = [x.detach().clone()], [torch.autograd.grad(function(x), x)[0]]

    def record(result):
        points.append(x.detach().clone())
        gradients.append(x.grad.clone())

    optimizer = make([x], **options)
    optimizer.minimize(lambda: function(x), max_iter=iterations, callback=record)
    return optimizer, torch.stack(points), torch.stack(gradients)


def dense_bfgs(H, S, Y):
    for s, y in zip(S, Y, strict=True):
        V = torch.eye(len(s), dtype=s.dtype) - torch.outer(y, s) / (s @ y)
        H = V.T @ H @ V + torch.outer(s, s) / (s @ y)
    return H


def textbook_two_loop(g, S, Y):
    return two_loops(g, list(zip(S, Y, strict=True)), S[-1] @ Y[-1] / (Y[-1] @ Y[-1]))


def as_matrix(operator):
    return operator @ torch.eye(operator.shape[0], dtype=torch.float64)


def assert_parallel(a, b, tolerance=1e-6):
    torch.testing.assert_close(a / a.norm(), b / b.norm(), atol=tolerance, rtol=0)


class Traffic(TorchDispatchMode):
    """Counts the numbers in the tensors that operations make."""

    largest = total = 0

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        made = func(*args, **(kwargs or {}))
        if isinstance(made, torch.Tensor) and not func.is_view:
            self.largest, self.total = max(self.largest, made.numel()), self.total + made.numel()
        return made
