"""``Field`` and ``derivatives``, against closed forms."""

import copy
import pickle

import numpy as np
import pytest
import torch
from torch import func, nn
from torch._subclasses import FakeTensorMode
from torch.testing import assert_close

from tests.helpers import through_a_file
from tests.pinns import network, slope
from torch_lbfgs import Field, derivatives, march, solve

DOMAIN = [(0.1, 0.3), (1e9, 3e9)]


def points(count=5, width=2):
    return torch.rand(count, width, dtype=torch.float64, requires_grad=True)


def test_the_corners_of_the_domain_map_to_the_ends_of_the_outputs():
    field = Field(nn.Identity(), np.array(DOMAIN), [(275, 295), (-1e-6, 0)])
    p = torch.tensor(DOMAIN, dtype=torch.float64).T.requires_grad_()
    assert_close(field(p), p.new_tensor([[275, -1e-6], [295, 0]]))
    assert_close(derivatives(field(p), p)[0], p.new_tensor([[100, 0]] * 2))
    assert_close(Field(nn.Identity(), DOMAIN)(p), p.new_tensor([[-1, -1], [1, 1]]))


def test_it_is_an_ordinary_module(device):
    field = Field(network(2, dtype=torch.float32), DOMAIN, [(0.1, 0.7)])
    p = torch.tensor([[0.15, 2e9]], dtype=torch.float64)
    field, placed = field.to(device), p.float().to(device)
    with torch.inference_mode():
        single = field(placed)
    field(placed).backward()
    field.cpu().double()
    assert_close(field(p), 0.4 + 0.3 * field.net(p.new_tensor([[-0.5, 0]])), atol=1e-15, rtol=0)
    assert_close(field(p).float(), single.cpu())
    loaded = Field(network(2, seed=1), DOMAIN, [(0.1, 0.7)])
    loaded.load_state_dict(through_a_file(field.state_dict()))
    compiled = torch.compile(field, backend="eager", fullgraph=True)
    for other in (loaded, copy.deepcopy(field), pickle.loads(pickle.dumps(field)), compiled):
        assert torch.equal(other(p), field(p))


@pytest.mark.parametrize(
    ("use", "message"),
    [
        (lambda: Field(network(), (0, 1)), "domain needs a finite"),
        (lambda: Field(network(), [(1, 1)]), "low < high"),
        (lambda: Field(network(), [(0, 1)], (0, 1)), "outputs needs a finite"),
        (lambda: Field(network(), [(0, 1)])(points()), r"takes points of shape \(n, 1\)"),
        (lambda: Field(network(2), DOMAIN, DOMAIN)(points()), "pair for each output"),
        (lambda: Field(network(2, 3), DOMAIN, [(0, 1)])(points()), "pair for each output"),
        (lambda: derivatives(torch.ones(5), torch.ones(5, 2)), "require a gradient"),
        (lambda: torch.no_grad()(derivatives)(p := points(), p), "no_grad"),
        (lambda: derivatives((p := points()).sum(), p), "one row of values"),
        (lambda: derivatives((p := points()).detach().prod(1), p), "Look for detach"),
        (lambda: derivatives((p := points()).prod(1), p.detach().requires_grad_()), "detach"),
    ],
)
def test_mistakes_are_named(use, message):
    with pytest.raises(ValueError, match=message):
        use()


@pytest.mark.parametrize("shape", [(5,), (5, 1), (5, 3), (5, 2, 2)])
@pytest.mark.parametrize("phase", [1, 1j])
def test_derivatives_are_shaped_like_the_values(shape, phase):
    p, rates = points(), phase * torch.rand(shape[1:], dtype=torch.float64)
    x, t = p.T.reshape(2, 5, *[1] * (len(shape) - 1))
    u = (rates * x).exp() * t**2
    u_x, u_t = derivatives(u, p)
    assert_close((u_x, u_t), (rates * u, 2 * u / t))
    assert_close(derivatives(u_x, p), (rates**2 * u, 2 * rates * u / t))


def test_they_are_zero_where_the_values_do_not_depend_on_the_points():
    p, weight = points(), torch.ones(5, requires_grad=True)
    u_x = derivatives(3 * p[:, 0], p)[0]
    for u in (u_x, derivatives(u_x, p)[0], 2 * weight):
        assert [each.tolist() for each in derivatives(u, p)] == [[0] * 5] * 2
    x, t = p.split(1, 1)
    assert_close(derivatives(x**2, (x, t)), (2 * x, 0 * t))


@pytest.fixture(scope="module", params=["plain", "solved", "marched"])
def saved(request):
    u = Field(network(width=8), [(0, 2)], [(1, 5)])
    terms = {
        "decay": (lambda t: slope(u(t), t) + u(t), [(0, 2)]),
        "start": (lambda t: u(t) - 5, [(0, 0)]),
    }
    if request.param == "solved":
        assert solve(u, terms, max_eval=100).converged
        for patches in u.correction.patches:
            patches.add(torch.zeros(1, 1).double(), torch.ones(1, 1).double())
            patches.heights += 0.1
    if request.param == "marched":
        assert march(u, terms, tolerance=1e-2, callback=lambda r: r.windows == 3).windows == 3
    return pickle.dumps(u)


def hessians(u, t):
    return func.vmap(func.hessian(lambda point: u(point).sum()))(t)[:, 0]


def by_functional_call(u, t):
    return func.functional_call(u, dict(u.named_parameters()), (t,))


def on_fake_tensors(u, t):
    with FakeTensorMode(allow_non_fake_inputs=True) as mode:
        assert u(mode.from_tensor(t)).shape == t.shape
    return u(t)


def exported(u, t):
    rows = {"points": {0: torch.export.Dim("rows")}}
    return torch.export.export(u, (t[:2].clone(),), dynamic_shapes=rows).module()(t)


TRANSFORMS = {  # each with the order of the derivative that it gives
    "vmap": (0, lambda u, t: func.vmap(u)(t)),
    "functional_call": (0, by_functional_call),
    "fake": (0, on_fake_tensors),
    "export": (0, exported),
    "compile": (0, lambda u, t: torch.compile(u, fullgraph=True, backend="aot_eager")(t)),
    "trace": (0, lambda u, t: torch.jit.trace(u, t[:2])(t)),
    "grad": (1, lambda u, t: func.grad(lambda t: u(t).sum())(t)),
    "jvp": (1, lambda u, t: func.jvp(u, (t,), (torch.ones_like(t),))[1]),
    "hessian": (2, hessians),
}


@pytest.mark.filterwarnings("ignore:`torch.jit.*(deprecated|not supported)")
@pytest.mark.parametrize("name", TRANSFORMS)
def test_it_is_an_ordinary_module_under_torchs_transforms(name, saved):
    (order, transform), u, twin = TRANSFORMS[name], pickle.loads(saved), pickle.loads(saved)
    ends = [window.end for window in u.windows]
    t = torch.tensor([*torch.linspace(-0.2, 1.5, 9), *ends], dtype=torch.float64)[:, None]
    wanted = [twin(p := t.clone().requires_grad_())]
    wanted += [first := slope(wanted[0], p), slope(first, p)]
    for _ in range(2):  # nothing that the first call leaves behind may spoil the next
        assert_close(transform(u, t), wanted[order])
    assert_close(u(t), wanted[0])


VIEWS = {
    "split": lambda p: p.split(1, 1)[0],
    "slice": lambda p: p[:, :1],
    "list": lambda p: p[:, [0]],
    "copy": lambda p: p.clone()[:, :1],
    "second cat": lambda p: torch.cat(p.split(1, 1), 1)[:, :1],
}


@pytest.mark.parametrize("outputs", [1, 5])
@pytest.mark.parametrize("name", VIEWS)
def test_a_slice_or_a_copy_of_the_points_gives_the_whole_derivative(name, outputs):
    p, rates = points(), torch.arange(1, outputs + 1)
    x, (true_x, t) = VIEWS[name](p), p.detach().split(1, 1)
    for factor in (x, p[:, :1]):
        u_x = slope(rates * factor * p.sum(1, keepdim=True), x)  # of x (x + t)
        assert_close(u_x, rates * (2 * true_x + t))
        assert_close(slope(u_x, x), 2 * rates + 0 * t)
