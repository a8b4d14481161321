"""What torch promises of any optimizer: hooks, modes, dtypes, and its distributed checkpoints."""

import weakref

import pytest
import torch
from torch.distributed import checkpoint
from torch.distributed.checkpoint import state_dict as distributed
from torch.testing import assert_close
from torch.utils._python_dispatch import TorchDispatchMode

from tests.helpers import flat, regression, variable
from torch_lbfgs import LBFGS, full_batch
from torch_lbfgs.linalg import kernels


def trained(**options):
    model, loss = regression(torch.float32)
    optimizer = LBFGS(model.parameters(), max_iter=5, **options)
    optimizer.step(loss)
    return model, loss, optimizer


def assert_resumes(model, loss, optimizer):
    """It must go on as one that was never saved."""
    twin, twin_loss, unbroken = trained()
    optimizer.step(loss)
    unbroken.step(twin_loss)
    assert torch.equal(flat(model.parameters()), flat(twin.parameters()))


def test_hooks_see_the_whole_state_and_may_adapt_it():
    model, loss, optimizer = trained()
    optimizer.register_state_dict_pre_hook(lambda own: own.state.update(note=1))
    optimizer.register_state_dict_post_hook(lambda _, state: {"wrapped": state})
    saved, fresh, seen = optimizer.state_dict(), LBFGS(model.parameters()), []
    fresh.register_load_state_dict_pre_hook(lambda _, given: given["wrapped"])
    fresh.register_load_state_dict_post_hook(lambda own: seen.append(own.inverse_hessian()))
    fresh.load_state_dict(saved)
    v = flat(model.parameters())
    assert torch.equal(seen[0] @ v, optimizer.inverse_hessian() @ v)
    assert fresh.state["note"] == 1
    assert_resumes(model, loss, fresh)


def test_inference_mode_and_autocast_do_not_leak_in():
    model, loss, optimizer = trained()
    with torch.inference_mode():
        optimizer.load_state_dict(optimizer.state_dict())
    H, v = optimizer.inverse_hessian(), flat(model.parameters())
    with torch.autocast("cpu", torch.bfloat16):
        inside = H @ v
    assert torch.equal(inside, H @ v)
    assert_resumes(model, loss, optimizer)


@pytest.mark.filterwarnings("ignore::UserWarning")  # torch remarks on having no process group
@pytest.mark.parametrize("flatten", [False, True])
def test_a_distributed_checkpoint_loads_under_a_warm_up_from_zero(flatten, tmp_path):
    if flatten and torch.__version__ < "2.10":
        pytest.skip("this torch cannot flatten nested state")
    options = distributed.StateDictOptions(flatten_optimizer_state_dict=flatten)
    model, loss, optimizer = trained()
    optimizer.param_groups[0]["initial_lr"] = 1
    checkpoint.save(
        distributed.get_optimizer_state_dict(model, optimizer, options=options),
        checkpoint_id=tmp_path,
    )
    fresh = LBFGS(model.parameters())
    torch.optim.lr_scheduler.LambdaLR(fresh, lambda step: step / 2)
    state = distributed.get_optimizer_state_dict(model, fresh, options=options)
    checkpoint.load(state, checkpoint_id=tmp_path)
    distributed.set_optimizer_state_dict(model, fresh, state, options=options)
    assert_resumes(model, loss, fresh)


def test_no_batched_copy_has_targets_of_several_dtypes():
    """Some CUDA builds would write them all as the first one's."""
    counts = []

    class Spy(TorchDispatchMode):
        def __torch_dispatch__(self, operation, types, args=(), kwargs=None):
            if operation.overloadpacket.__name__ == "_foreach_copy_":
                counts.append(len({target.dtype for target in args[0]}))
            return operation(*args, **(kwargs or {}))

    a, b = variable([1.0, 2.0], torch.bfloat16), variable([1.0, 2.0], torch.float32)
    with Spy():
        LBFGS([a, b], lr=100, max_eval=2).step(lambda: (a * b - 3).square().sum())
    assert set(counts) == {1}


@pytest.mark.skipif(not hasattr(torch.Tensor, "grad_dtype"), reason="this torch has no grad_dtype")
def test_grad_dtype_is_kept():
    model, loss = regression(torch.bfloat16)
    for param in model.parameters():
        param.grad_dtype = torch.float32
    for closure in (loss, full_batch(model, lambda _: loss(), [torch.ones(1)] * 2)):
        LBFGS(model.parameters(), lr=100, max_eval=2).step(closure)
        assert {param.grad.dtype for param in model.parameters()} == {torch.float32}


def test_full_batch_weighs_a_parameter_outside_the_model():
    model, rate, x = torch.nn.Linear(3, 1), torch.ones((), requires_grad=True), torch.randn(50, 3)

    def loss(chunk):
        return (rate * model(chunk) - chunk[:, :1]).square().mean()

    LBFGS([*model.parameters(), rate], max_iter=0).step(full_batch(model, loss, x.split(8)))
    assert_close(rate.grad, torch.autograd.grad(loss(x), rate)[0])


def test_only_the_first_graph_outlives_its_call():
    x, batches, most = variable([3.0, 1.0]), [], []

    def closure():
        batch = torch.rand(2, generator=torch.Generator().manual_seed(0)).double()
        batches.append(weakref.ref(batch.untyped_storage()))
        most.append(sum(each() is not None for each in batches))
        (loss := (x * batch).cosh().sum()).backward(retain_graph=True)
        return loss

    LBFGS([x]).step(closure)
    assert max(most) == 2


def test_products_that_are_split_for_their_size_agree(monkeypatch):
    rows, vector, weights = torch.randn(7, 10), torch.randn(10), torch.randn(7)
    monkeypatch.setattr(kernels, "_MOST_ENTRIES", 25)
    assert_close(kernels.dots(rows, vector), rows @ vector)
    expected = 2 * vector + weights @ rows
    kernels.combine(2.0, vector, weights, rows, vector)
    assert_close(vector, expected)
