"""The ways in which closures, losses and parameters go wrong, or are merely unusual."""

import math

import pytest
import torch
from torch import nn
from torch.testing import assert_close

from tests.helpers import as_matrix, flat, regression, rosenbrock, variable
from torch_lbfgs import LBFGS, Status
from torch_lbfgs.storage.memory import Limit


@pytest.mark.parametrize("scaling", ["auto", "scalar"])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("scale", [1e-30, 1e-12, 1e-8, 1e12, 1e30])
def test_the_scale_of_the_loss_does_not_matter(scale, dtype, scaling):
    calls = []
    for factor in (1, scale):
        x = variable([-1.2, 1.0], dtype)
        result = LBFGS([x], scaling=scaling).minimize(lambda x=x, f=factor: f * rosenbrock(x))
        assert result.converged
        assert (x - 1).abs().max() < 1e3 * torch.finfo(dtype).eps
        calls.append(result.n_eval)
    assert calls[1] == pytest.approx(calls[0], rel=0.3)


def test_goes_on_by_slopes_then_names_precision_as_the_limit():
    curvatures, target = torch.logspace(0, 2, 20), torch.randn(20)
    x = variable(torch.zeros(20), torch.float32)
    result = LBFGS([x], tolerance_grad=1e-30).minimize(
        lambda: 1e6 + (curvatures * (3 * x - target).square()).sum()
    )
    assert_close(x.detach(), target / 3, atol=1e-5, rtol=0)  # the loss resolves only about 0.1
    assert (result.status, result.converged) == (Status.PRECISION_LIMIT, False)
    assert "float64" in result.message


def test_a_float32_network_ends_at_the_precision_limit():
    model, loss = regression(torch.float32, width=2)
    result = LBFGS(model.parameters(), weight_decay=1e-3).minimize(loss)
    assert result.status is Status.PRECISION_LIMIT
    assert result.grad_norm < 1e-6
    assert result.n_eval < 500


def test_a_wild_start_does_not_pass_for_convergence():
    x = variable([60.0], torch.float32)
    LBFGS([x]).minimize(lambda: (x - 1).cosh().sum())
    assert x.item() == pytest.approx(1, abs=1e-4)


@pytest.mark.parametrize("size", [1e-30, 1e30])
def test_the_scale_of_the_parameters_does_not_matter(size):
    x = variable([-1.2 * size, size])
    assert LBFGS([x]).minimize(lambda: rosenbrock(x / size), max_eval=150).loss < 1e-20


def test_a_small_lr_costs_only_about_one_call_an_iteration():
    x = variable([-1.2, 1.0])
    assert LBFGS([x], lr=0.01).minimize(lambda: rosenbrock(x), max_eval=130).loss < 1e-20


def test_tolerances_given_as_numbers_are_absolute():
    x = variable([-1.2, 1.0])
    assert LBFGS([x], tolerance_grad=1e-5).minimize(lambda: 1e-9 * rosenbrock(x)).n_iter == 0
    result = LBFGS([x]).minimize(lambda: rosenbrock(x), tolerance_change=1e-4)
    assert (result.status, result.converged) == (Status.CHANGE_TOLERANCE, True)
    assert 1e-15 < result.loss < 1e-3


def test_two_calls_a_step_are_enough():
    x = variable([0.0])
    optimizer = LBFGS([x], max_eval=2)
    for _ in range(5):
        optimizer.step(lambda: (x - 0.1).square().sum())
    assert x.item() == pytest.approx(0.1)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_a_loss_with_no_minimum_ends_with_finite_parameters(dtype):
    x = variable([1.0, 2.0], dtype)
    with pytest.warns(RuntimeWarning, match="no lower limit"):
        result = LBFGS([x]).minimize(lambda: -x.square().sum())
    assert x.isfinite().all()
    assert not result.converged


def test_a_kink_is_named():
    x = variable([0.0, 0.0])
    result = LBFGS([x]).minimize(lambda: 1 + torch.where(x >= 0, 3 * x, -4 * x).sum())
    assert (result.status, x.tolist()) == (Status.NOT_SMOOTH, [0, 0])


@pytest.mark.parametrize("budget", [2, 3, 5, 10])
def test_short_runs_at_a_kink_keep_to_their_budgets(budget):
    x = variable([0.0, 0.0])
    optimizer = LBFGS([x])
    for _ in range(30):
        result = optimizer.minimize(
            lambda: 1 + (3 * x).where(x >= 0, -4 * x).sum(), max_eval=budget
        )
        assert result.n_eval <= budget
    assert x.tolist() == [0, 0]


@pytest.mark.parametrize("seed", [2, 4, 10, 12])
def test_a_crawl_among_kinks_ends(seed):
    torch.manual_seed(seed)
    x = torch.randn(5, requires_grad=True)
    result = LBFGS([x]).minimize(lambda: x.abs().sum(), max_eval=5000)
    assert result.status is not Status.MAX_EVAL


def with_backward(loss):
    loss.backward()
    return loss


@pytest.mark.parametrize(
    "finish",
    [
        lambda loss: loss,
        with_backward,
        lambda loss: with_backward(loss).item(),
        lambda loss: with_backward(loss).detach(),
        lambda loss: with_backward(loss).detach().numpy(),
        lambda loss: loss.reshape(1, 1),
        lambda loss: (loss, "extra"),
    ],
)
def test_every_style_of_closure_gives_the_same_run(finish):
    x, plain = variable([-1.2, 1.0]), variable([-1.2, 1.0])
    x.grad = torch.ones_like(x)
    with torch.no_grad():
        LBFGS([x]).step(lambda: finish(rosenbrock(x)))
    LBFGS([plain]).step(lambda: rosenbrock(plain))
    assert torch.equal(x, plain)


def test_a_closure_may_set_grad_on_a_plain_tensor():
    x = torch.zeros(3)

    def closure():
        x.grad = 2 * (x - 1)
        return float((x - 1).square().sum())

    LBFGS([x]).step(closure)
    assert_close(x, torch.ones(3))


@pytest.mark.parametrize(
    ("mistake", "error", "words"),
    [
        (lambda x: None, TypeError, "needs a closure"),
        (rosenbrock, TypeError, "given a Tensor"),
        (lambda x: lambda: None, TypeError, "returned None"),
        (lambda x: lambda: rosenbrock(x).backward(), TypeError, "returned None"),
        (lambda x: lambda: x**2, ValueError, r"shape \(2,\).*mean"),
        (lambda x: lambda: rosenbrock(x) * 1j, ValueError, "complex"),
        (lambda x: lambda: rosenbrock(x).item(), RuntimeError, "no gradient"),
        (lambda x: lambda: variable(1.0) ** 2, RuntimeError, "no gradient"),
        (lambda x: lambda loss=rosenbrock(x): loss, RuntimeError, "outside"),  # noqa: B008
        (lambda x: lambda inner=x**2: inner.sum(), RuntimeError, "outside"),
        (lambda x: lambda: (x - x.detach()).abs().sqrt().sum(), ValueError, "gradient is not"),
    ],
)
def test_a_mistaken_closure_is_named_and_moves_nothing(mistake, error, words):
    x = variable([-1.2, 1.0])
    with pytest.raises(error, match=words):
        LBFGS([x]).step(mistake(x))
    assert x.tolist() == [-1.2, 1.0]


def test_dropout_gets_one_warning_and_bounded_work():
    model, loss = regression(width=30)
    model.insert(2, nn.Dropout(0.3))
    optimizer = LBFGS(model.parameters())
    with pytest.warns(RuntimeWarning, match="dropout") as caught:
        [optimizer.step(loss) for _ in range(10)]
    assert len(caught) == 1
    assert flat(model.parameters()).isfinite().all()


@pytest.mark.parametrize("fault", ["clipping", "clamping", "detached term"])
def test_a_gradient_that_disagrees_gets_one_warning(fault):
    x, losses = variable([-12.0, 10.0, 3.0]), []

    def closure():
        loss = rosenbrock(x)
        if fault == "detached term":
            loss = loss + 1e3 * (x.detach() + 5).square().sum()
        loss.backward()
        if fault == "clipping":
            nn.utils.clip_grad_norm_([x], 0.01)
        if fault == "clamping":
            x.grad.clamp_(-0.1, 0.1)
        return loss

    with pytest.warns(RuntimeWarning, match="clipping, a detached term") as caught:
        result = LBFGS([x]).minimize(closure, callback=lambda result: losses.append(result.loss))
    assert len(caught) == 1
    assert result.n_eval < 2000
    assert closure().item() == result.loss == pytest.approx(min(losses), rel=1e-12)


def test_any_mix_of_parameters():
    shapes = {
        "channels_last": torch.randn(2, 3, 4, 5).to(memory_format=torch.channels_last),
        "transposed": torch.randn(3, 4).T,
        "strided": torch.randn(8)[::2],
        "scalar": torch.tensor(2.0),
        "empty": torch.empty(0, 3),
        "complex": torch.randn(3, dtype=torch.complex64),
        "double": torch.randn(2, 2, dtype=torch.float64),
    }
    params = [nn.Parameter(value) for value in shapes.values()]
    targets = [torch.randn_like(param) for param in params]
    strides = [param.stride() for param in params]
    frozen, unused = nn.Parameter(torch.randn(3), False), nn.Parameter(torch.randn(3, 2))
    before = flat([frozen, unused])
    optimizer = LBFGS([frozen, *params, unused], weight_decay=1e-12)
    optimizer.minimize(
        lambda: sum(
            k * (p - t).abs().square().sum() * frozen[0].abs()
            for k, (p, t) in enumerate(zip(params, targets, strict=True), 1)
        )
    )
    assert_close([param.detach() for param in params], targets, atol=1e-5, rtol=0)
    assert [param.stride() for param in params] == strides
    assert torch.equal(flat([frozen, unused]), before)
    assert unused.grad is None


def test_a_parameter_listed_twice_counts_once():
    x = variable([-1.2, 1.0])
    with pytest.warns(UserWarning, match="duplicate"):
        optimizer = LBFGS([x, x])
    assert optimizer.minimize(lambda: rosenbrock(x)).loss < 1e-20


def test_parameters_tied_by_their_data_move_as_one():
    a, b = variable([0.0]), variable([0.0])
    b.data = a.data
    LBFGS([a, b]).minimize(lambda: ((a - 1).square() + 3 * (b - 5).square()).sum())
    assert a.item() == b.item() == pytest.approx(4)


def test_with_everything_frozen_nothing_happens_and_checkpoints_still_work():
    x = variable([1.0, 2.0])
    optimizer = LBFGS([x], lr=0)
    assert optimizer.step(closure=None) is None
    optimizer.load_state_dict(optimizer.state_dict())
    assert optimizer.step(lambda: rosenbrock(x)) == optimizer.result.loss == 100
    assert (optimizer.result.status, x.tolist()) == (Status.SKIPPED, [1, 2])


def test_sparse_gradients_and_rows_that_are_never_used():
    table, target = nn.Embedding(12, 4, sparse=True), torch.randn(3, 4)
    rows, before = torch.tensor([1, 5, 7]), table.weight.detach().clone()
    LBFGS(table.parameters()).minimize(lambda: (table(rows) - target).pow(4).sum(), max_iter=100)
    assert_close(table(rows).detach(), target, atol=1e-2, rtol=0)
    assert torch.equal(table.weight[[0, 2, 11]], before[[0, 2, 11]])


def test_entries_with_a_masked_gradient_stay_bit_identical():
    x, mask = variable(torch.randn(6, 7)), torch.rand(6, 7) < 0.7
    before = x.detach().clone()
    x.register_hook(lambda grad: grad * mask)
    LBFGS([x]).minimize(lambda: rosenbrock(x.flatten()), max_iter=50)
    assert torch.equal(x[~mask], before[~mask])


def test_parameters_that_cannot_be_joined_are_refused_by_name():
    with pytest.raises(ValueError, match="Sparse parameters"):
        LBFGS([torch.eye(2).to_sparse().requires_grad_()])
    with pytest.raises(ValueError, match=r"several devices \(cpu, meta\)"):
        LBFGS([variable([1.0]), variable([1.0], device="meta")])


def test_groups_added_and_parameters_unfrozen_later():
    a, b, c = variable([0.0]), variable([0.0]), torch.zeros(1, dtype=torch.float64)
    optimizer = LBFGS([a, c])

    def solve():
        optimizer.minimize(lambda: (torch.cat([a, b, c]) - 1).cosh().sum())
        return flat([a, b, c]).round(decimals=6).tolist()

    assert solve() == [1, 0, 0]
    optimizer.add_param_group({"params": [b]})
    assert solve() == [1, 1, 0]
    c.requires_grad_()
    assert solve() == [1, 1, 1]


def test_a_model_may_change_its_dtype_between_steps():
    model = nn.Linear(3, 1)
    optimizer = LBFGS(model.parameters(), max_iter=5)
    optimizer.step(lambda: rosenbrock(model.weight[0]) + model.bias.square().sum())
    H = as_matrix(optimizer.inverse_hessian())
    model.double()
    assert_close(as_matrix(optimizer.inverse_hessian()), H.double(), atol=1e-5, rtol=1e-3)
    assert optimizer.minimize(lambda: rosenbrock(model.weight[0])).loss < 1e-20


def test_no_pair_spans_a_change_between_steps():
    """Each loss has the Hessian 2 I, which any pair within a step shows exactly."""
    x = variable(torch.randn(4))
    optimizer = LBFGS([x], max_iter=1, scaling="scalar")
    for _ in range(6):
        target = torch.randn(4)
        x.data.clamp_(-0.5, 0.5)
        optimizer.step(lambda target=target: (x - target).square().sum())
    assert_close(as_matrix(optimizer.inverse_hessian()), torch.eye(4).double() / 2)


@pytest.mark.parametrize("scaling", ["auto", "scalar"])
def test_a_closure_that_clamps_the_parameters(scaling):
    noisy = torch.randn(24, 24).double() + 0.5
    images = [variable(torch.full((24, 24), 0.5)) for _ in range(2)]

    def loss(image):
        image.data.clamp_(0, 1)
        return (image - noisy).square().sum() + 2 * image.diff().square().sum()

    for _ in range(300):  # projected gradient descent finds the true minimum
        images[0].data -= 0.1 * torch.autograd.grad(loss(images[0]), images[0])[0]
    optimizer, losses = LBFGS(images[1:], scaling=scaling), [loss(images[1]).item()]
    for _ in range(5):
        optimizer.step(lambda: loss(images[1]))
        assert 0 <= images[1].min() <= images[1].max() <= 1
        losses.append(optimizer.result.loss)
    assert max(losses) == losses[0]
    assert losses[-1] < loss(images[0]) + 0.02 * (losses[0] - loss(images[0]))


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"history": 0}, "history must be a whole number of at least 1"),
        ({"history_size": -3}, "history_size must be"),
        ({"history": 5, "history_size": 7}, "same option"),
        ({"history": 10, "history_size": 7}, "same option"),
        ({"scaling": "scaler"}, "'scalar'.*a function"),
        ({"memoryless": "shano"}, "'shanno'"),
        ({"memoryless": True, "scaling": "diagonal"}, "history=1"),
        ({"line_search_fn": "wolfe"}, "'strong_wolfe', None"),
        ({"tolerance_grad": math.nan}, "tolerance_grad must be"),
        ({"weight_decay": -1}, "weight_decay must be"),
        ({"c1": 0.5, "c2": 0.1}, "c1 must not exceed c2"),
    ],
)
def test_bad_arguments_are_refused_with_the_valid_values(options, words):
    with pytest.raises(ValueError, match=words):
        LBFGS([variable([1.0])], **options)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"history": 3, "max_iter": 4}, "disagree on max_iter.*history_size"),
        ({"weight_decy": 1}, "Did you mean 'weight_decay'"),
        ({"lr": -1}, "lr must be"),
    ],
)
def test_a_bad_group_is_refused_and_not_added(options, words):
    optimizer = LBFGS([{"params": [variable([1.0])], "name": "first"}])
    with pytest.raises(ValueError, match=words):
        optimizer.add_param_group({"params": [variable([1.0])], **options})
    assert len(optimizer.param_groups) == 1


def test_a_history_that_outgrows_the_device_is_refused_with_its_size(monkeypatch):
    monkeypatch.setattr("torch_lbfgs.storage.capacity.limits", lambda _: [Limit(1e7, 0, "here")])
    with pytest.raises(MemoryError, match=r"needs \d{9} bytes.*smaller history"):
        LBFGS([torch.zeros(10**6, requires_grad=True)], history=10**5)
