"""What a long run with ``collocation`` meets: budgets, NaNs, memory and odd settings."""

import warnings
from contextlib import contextmanager

import numpy as np
import pytest
import torch

from tests.helpers import flat, links, variable
from tests.pinns import network, slope
from torch_lbfgs import LBFGS, GaussNewton, Partitioned, collocation


def forced(net, hook=lambda p: None, **options):
    """u' + u = 5 cos 7t, which overfits its first eight points."""

    def equation(t):
        hook(t)
        return slope(u := net(t), t) + u - 5 * torch.cos(7 * t)

    terms = {"equation": (equation, [(0, 3)]), "start": (lambda t: net(t) - 1, [(0, 0)])}
    return collocation(net, terms, **{"points": 8} | options)


@pytest.mark.parametrize("make", [LBFGS, GaussNewton])
@pytest.mark.parametrize("options", [{}, {"weights": {}}, {"max_points": 8}])
def test_a_revision_is_charged_what_it_cost(make, options):
    net, calls = network(), []
    result = make(net.parameters()).minimize(
        forced(net, calls.append, **options), max_iter=90 if make is LBFGS else 20
    )
    assert result.n_eval == len(calls)


def test_fixed_weights_and_points_cost_what_a_plain_closure_does():
    ours, plain = network(), network()
    closure, twin = (forced(net, weights={}, max_points=8) for net in (ours, plain))
    result = LBFGS(ours.parameters()).minimize(closure, max_iter=130)
    assert result == LBFGS(plain.parameters()).minimize(lambda: twin(), max_iter=130)
    LBFGS(ours.parameters(), max_eval=3).step(closure)  # with no warning that it cannot adapt


def test_a_nan_at_fixed_points_is_still_named():
    net = network()
    closure = collocation(net, {"root": (lambda p: net(p) + p.sqrt(), [(-1, -1)])}, weights={})
    with pytest.raises(ValueError, match="'root' is NaN or infinite at 1 of 1 training points"):
        LBFGS(net.parameters()).step(closure)


@pytest.mark.filterwarnings("ignore:The term 'equation' is NaN")
@pytest.mark.parametrize("seed", range(4))
def test_a_draining_tank_gets_past_a_nan_at_fresh_points(seed):
    net = network(seed=seed)
    net[-1].bias.data += 2
    terms = {
        "equation": (lambda t: slope(h := net(t), t) + h.sqrt(), [(0, 2)]),
        "start": (lambda t: net(t) - 1, [(0, 0)]),
    }
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The loss or its gradient is NaN")
        LBFGS(net.parameters()).minimize(collocation(net, terms, points=64), max_iter=150)
    t = torch.linspace(0, 2, 50).double()[:, None]
    assert (net(t) - (1 - t / 2) ** 2).abs().max() < 0.05


def test_points_are_added_beside_those_where_the_residual_is_undefined():
    def holed(p):
        return net(p).where(((p - 0.5).abs() > 0.05) | torch.isin(p, first), torch.nan)

    net = network()
    closure = collocation(net, {"holed": (holed, [(0, 1)])}, points=32)
    first = closure.state_dict()["terms"]["holed"]["points"]
    with pytest.warns(RuntimeWarning, match="fresh points"):
        closure.adapt()
    closure.adapt()
    added = closure.state_dict()["terms"]["holed"]["points"][32:]
    assert len(added) == 4
    assert (((added - 0.5).abs() - 0.075).abs() < 0.025).all()


def test_points_that_have_outgrown_the_memory_are_cut_back_by_max_points():
    def memory(p):
        if len(p) > 10:
            raise RuntimeError("DefaultCPUAllocator: can't allocate memory")

    net = network()
    closure, optimizer = forced(net, memory), LBFGS(net.parameters())
    with pytest.raises(RuntimeError, match="allocate memory") as caught:
        optimizer.minimize(closure, max_iter=1000)
    assert "max_points" in caught.value.__notes__[0]
    (smaller := forced(net, memory, max_points=10)).load_state_dict(closure.state_dict())
    assert optimizer.minimize(smaller, max_iter=20).n_iter == 20  # ten points are soon fitted
    with pytest.raises(RuntimeError, match=r"^DefaultCPUAllocator"):  # and not the region's fault
        forced(net, memory, points=11)()


def test_a_huge_number_of_points_is_refused_by_name():
    with pytest.raises(ValueError, match=r"'equation' would start with 10+ points.*Lower points"):
        forced(network(), points=10**12)


def test_reversed_and_read_only_arrays_are_taken():
    def awkward(array):
        (view := np.flip(np.flip(array).copy())).flags.writeable = False
        return view

    net = network(2)
    closure = collocation(net, {"fit": (net, lambda n: awkward(np.random.rand(n, 2)))}, points=8)
    assert closure.report()["fit"].points == 8
    x = variable([3.0, 3.0, 3.0])
    LBFGS([x], bounds=(awkward(np.arange(3.0)), None)).minimize(lambda: x.square().sum())
    assert x.tolist() == [0, 1, 2]
    optimizer = Partitioned([x], elements=awkward(links(3).numpy()))
    assert optimizer.minimize(lambda z: (z - 1).square().sum(1)).converged


@contextmanager
def swapped(get, put, value):
    before = get()
    put(value)
    try:
        yield
    finally:
        put(before)


def test_numpys_global_generator_may_be_of_any_kind():
    with swapped(np.random.get_bit_generator, np.random.set_bit_generator, np.random.PCG64(0)):
        forced(network()).adapt()
        assert np.random.rand() == np.random.RandomState(np.random.PCG64(0)).rand()


@pytest.mark.parametrize("make", [LBFGS, GaussNewton])
@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16])
def test_the_default_dtype_may_be_half_precision(make, dtype):
    net = network()
    with swapped(torch.get_default_dtype, torch.set_default_dtype, dtype):
        closure = forced(net)
        assert make(net.parameters()).minimize(closure, max_iter=45).n_iter == 45
    points = closure.state_dict()["terms"]["equation"]["points"]
    assert ((points >= 0) & (points <= 3)).all()
    assert flat(net.parameters()).isfinite().all()
