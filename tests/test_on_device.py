"""What an accelerator would pay for, counted on any device."""

import pytest
import torch
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode

from tests.helpers import regression
from torch_lbfgs import LBFGS

# These read a tensor's memory without passing through the dispatcher.
DIRECT = {"tolist", "numpy", "cpu", "__array__", "__dlpack__"}
# These make the host wait for a value, or for a shape that depends on values.
WAITING = {"_local_scalar_dense", "equal", "nonzero", "masked_select", "is_nonzero", "_unique2"}


class DirectReads(TorchFunctionMode):
    def __init__(self, sizes):
        super().__init__()
        self.sizes = sizes

    def __torch_function__(self, function, types, args=(), kwargs=None):
        if getattr(function, "__name__", "") in DIRECT:
            self.sizes.append(args[0].numel())
        return function(*args, **(kwargs or {}))


class Operations(TorchDispatchMode):
    def __init__(self, sizes):
        super().__init__()
        self.sizes, self.count = sizes, 0

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        self.count += 1
        if function.overloadpacket.__name__ in WAITING:
            self.sizes.append(args[0].numel())
        return function(*args, **(kwargs or {}))


def count(run):
    """Return the result, the size of each transfer to the host, and the number of operations."""
    sizes = []
    with DirectReads(sizes), Operations(sizes) as operations:
        result = run()
    return result, sizes, operations.count


def test_the_counter_sees_torchs_own_transfers_grow_with_the_history():
    totals = []
    for m in (2, 20):
        model, loss = regression()
        optimizer = torch.optim.LBFGS(model.parameters(), 0.1, 30, history_size=m)

        def closure(optimizer=optimizer, loss=loss):
            optimizer.zero_grad()
            value = loss()
            value.backward()
            return value

        totals.append(len(count(lambda o=optimizer, c=closure: o.step(c))[1]))
    assert totals[1] > 2 * totals[0]
    assert count(lambda: torch.ones(50).tolist())[1] == [50]


@pytest.mark.parametrize(
    "options",
    [{"history": m, "scaling": s} for m in (2, 30) for s in ("scalar", "diagonal", "auto")]
    + [{"memoryless": mode} for mode in (True, "hestenes-stiefel", "shanno")]
    + [{"weight_decay": 0.01, "maximize": False}],
    ids=str,
)
def test_one_small_transfer_a_call_and_two_an_iteration(options, device):
    if device == "mps":
        pytest.skip("MPS has no float64, so the small algebra goes to the host")
    model, loss = regression(device=device, width=40)
    optimizer = LBFGS(model.parameters(), **options)
    result, sizes, _ = count(lambda: optimizer.minimize(loss, max_iter=50))
    assert result.n_iter == 50
    assert result.n_eval <= len(sizes) <= result.n_eval + 2 * result.n_iter
    assert max(sizes) <= 14


def test_operations_do_not_grow_with_the_history():
    rates = []
    for m in (3, 40):
        x, curvatures = torch.ones(300, requires_grad=True), torch.logspace(0, 4, 300)
        optimizer = LBFGS([x], history=m, scaling="scalar")

        def run(optimizer=optimizer, x=x, curvatures=curvatures):
            return optimizer.minimize(lambda: curvatures @ x**2, max_iter=50)

        run()
        result, _, operations = count(run)
        rates.append(operations / result.n_iter)
    assert rates[1] < 1.1 * rates[0]
