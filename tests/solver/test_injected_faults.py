"""Random problems, with a fault injected at a random closure call."""

import contextlib
import math
import warnings

import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.helpers import OPTIMIZERS, flat, through_a_file

problems = st.fixed_dictionaries(
    {
        "shapes": st.lists(st.lists(st.integers(1, 4), max_size=3), min_size=1, max_size=3),
        "transpose": st.booleans(),
        "dtype": st.sampled_from([torch.float32, torch.float64]),
        "scale": st.integers(-25, 25).map(lambda power: 10.0**power),
        "seed": st.integers(0, 1000),
    }
)
makers = st.sampled_from(sorted(OPTIMIZERS)).map(OPTIMIZERS.get)


def build(shapes, transpose, dtype, scale, seed):
    torch.manual_seed(seed)
    params = [torch.randn(shape, dtype=dtype) for shape in shapes]
    params = [(p.mT if transpose and p.ndim > 1 else p).requires_grad_() for p in params]
    mix = torch.randn(2 * (n := len(flat(params))), n, dtype=dtype)

    def loss():
        x = torch.cat([param.reshape(-1) for param in params])
        return scale * (1 + (mix @ x - 1).square().add(1).log().sum() + x.pow(4).sum())

    return params, loss


class Injected(Exception):
    pass


@settings(max_examples=150)
@given(
    problems,
    makers,
    st.integers(2, 25),
    st.integers(1, 20),
    st.sampled_from(["raise", "loss", "gradient"]),
    st.sampled_from([math.nan, math.inf, -math.inf]),
)
def test_a_fault_at_any_call_does_no_harm(problem, make, budget, at, kind, value):
    params, loss = build(**problem)
    optimizer, calls, start = make(params, max_eval=budget), 0, loss().item()

    def closure():
        nonlocal calls
        calls += 1
        result = loss()
        result.backward()
        if calls == at and kind == "raise":
            raise Injected
        if calls == at and kind == "gradient":
            params[-1].grad.fill_(value)
        return result.detach() + (value if calls == at and kind == "loss" else 0)

    with contextlib.suppress(Injected, *[ValueError] * (at == 1)), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The loss or its gradient is NaN")
        optimizer.step(closure)
    assert calls <= budget
    assert flat(params).isfinite().all()
    middle = loss().item()
    assert middle <= start * (1 + 1e-5)
    result = optimizer.minimize(loss, max_iter=5)
    assert result.loss <= middle * (1 + 1e-5)
    assert result.loss < start or result.converged


@settings(max_examples=50)
@given(problems, makers, st.integers(2, 12), st.integers(0, 4))
def test_saving_between_any_two_steps_changes_no_bit(problem, make, budget, at):
    ends = []
    for interrupted in (False, True):
        params, loss = build(**problem)
        optimizer = make(params, max_eval=budget)
        for step in range(5):
            if interrupted and step == at:
                saved, optimizer = through_a_file(optimizer.state_dict()), make(params)
                optimizer.load_state_dict(saved)
            optimizer.step(loss)
        ends.append(flat(params))
    assert torch.equal(*ends)
