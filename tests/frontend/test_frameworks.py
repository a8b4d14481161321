"""The real frameworks, driving the class as they would drive torch's."""

import importlib
import importlib.metadata
import pickle
import subprocess
import sys

import numpy as np
import pytest
import torch
from torch import nn
from torch.nn.functional import mse_loss
from torch.utils.data import DataLoader, TensorDataset

from tests.helpers import flat, regression, rosenbrock, variable
from torch_lbfgs import LBFGS, Status

# The frameworks warn of their own deprecations and of small data. Ours stay errors.
pytestmark = pytest.mark.filterwarnings(
    "ignore::UserWarning", "ignore::DeprecationWarning", "ignore::FutureWarning"
)

INPUTS = torch.randn(64, 3, generator=torch.Generator().manual_seed(0))
TARGETS = INPUTS @ torch.tensor([[1.0], [-2.0], [0.5]]) + 3


def test_is_torchs_class_and_keeps_its_counters():
    x, seen = variable([-1.2, 1.0]), []
    optimizer = LBFGS([x], 1, 5, None, 1e-7, 1e-9, 50, "strong_wolfe")

    def closure():
        seen.append(optimizer.state[optimizer._params[0]]["n_iter"])
        return rosenbrock(x)

    optimizer.step(closure)
    optimizer.step(closure)
    assert isinstance(optimizer, torch.optim.LBFGS)
    assert sorted(set(seen)) == list(range(10))
    assert (optimizer.state[x]["n_iter"], optimizer.state[x]["func_evals"]) == (10, len(seen))


@pytest.mark.parametrize("precision", ["32-true", "bf16-mixed"])
def test_lightning_with_a_skipped_batch_and_a_resume(tmp_path, precision):
    import lightning

    class Module(lightning.LightningModule):
        def __init__(self):
            super().__init__()
            self.net = nn.Linear(3, 1)

        def training_step(self, batch, index):
            return None if self.current_epoch == 1 else mse_loss(self.net(batch[0]), batch[1])

        def configure_optimizers(self):
            return LBFGS(self.parameters(), max_iter=2)

    def fit(epochs, resume=None):
        torch.manual_seed(0)
        module = Module()
        quiet = {"logger": False, "enable_progress_bar": False, "enable_checkpointing": False}
        trainer = lightning.Trainer(
            accelerator="cpu", max_epochs=epochs, precision=precision, **quiet
        )
        trainer.fit(module, DataLoader(TensorDataset(INPUTS, TARGETS), 64), ckpt_path=resume)
        return trainer, module

    trainer, _ = fit(2)
    assert trainer.optimizers[0].result.status is Status.SKIPPED
    trainer.save_checkpoint(tmp_path / "run.ckpt")
    resumed, unbroken = fit(6, tmp_path / "run.ckpt")[1], fit(6)[1]
    assert torch.equal(flat(resumed.parameters()), flat(unbroken.parameters()))
    assert mse_loss(resumed.net(INPUTS), TARGETS) < 1e-3


def test_skorch_with_its_small_lr_and_its_pickling():
    from skorch import NeuralNetRegressor

    net = NeuralNetRegressor(
        nn.Linear(3, 1), optimizer=LBFGS, batch_size=-1, max_epochs=2, train_split=None, verbose=0
    )
    net = pickle.loads(pickle.dumps(net.fit(INPUTS, TARGETS))).partial_fit(INPUTS, TARGETS)
    assert np.abs(net.predict(INPUTS) - TARGETS.numpy()).max() < 1e-3


def test_accelerate(tmp_path):
    from accelerate import Accelerator

    accelerator, model = Accelerator(cpu=True), nn.Linear(3, 1)
    model, optimizer = accelerator.prepare(model, LBFGS(model.parameters(), max_iter=4))

    def closure():
        optimizer.zero_grad()
        loss = mse_loss(model(INPUTS), TARGETS)
        accelerator.backward(loss)
        return loss

    optimizer.step(closure)
    accelerator.save_state(tmp_path)
    ends = []
    for _ in range(2):
        accelerator.load_state(tmp_path)
        optimizer.step(closure)
        ends.append(flat(model.parameters()))
    assert torch.equal(*ends)
    assert closure() < 1e-8


def test_neurodiffeq():
    """In a process of its own, since importing it changes torch's default dtype and device."""
    importlib.metadata.version("neurodiffeq")  # a missing one raises ModuleNotFoundError here
    script = """
import torch, warnings
from neurodiffeq import diff
from neurodiffeq.conditions import IVP
from neurodiffeq.networks import FCNN
from neurodiffeq.solvers import Solver1D
from torch_lbfgs import LBFGS

warnings.simplefilter("error", RuntimeWarning)
torch.manual_seed(0)
net = FCNN(hidden_units=(16,))
solver = Solver1D(
    lambda u, t: [diff(u, t) + u], [IVP(0, 1)], 0, 2, nets=[net], optimizer=LBFGS(net.parameters())
)
solver.fit(max_epochs=5, tqdm_file=None)
t = torch.linspace(0, 2, 21)
print((solver.get_solution()(t) - torch.exp(-t)).abs().max().item())
"""
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert float(done.stdout) < 1e-3


@pytest.fixture
def deepxde(monkeypatch):
    monkeypatch.setenv("DDE_BACKEND", "pytorch")
    dde = importlib.import_module("deepxde")
    if torch.get_default_device().type != "cpu":  # importing it selects a GPU for everyone
        torch.set_default_device(None)
    torch.manual_seed(0)
    interval = dde.geometry.Interval(0, 1)
    data = dde.data.PDE(
        interval,
        lambda x, u: dde.grad.hessian(u, x) + 2,
        dde.icbc.DirichletBC(interval, lambda x: 0, lambda x, on_boundary: on_boundary),
        num_domain=16,
        num_boundary=2,
    )
    return dde, dde.Model(data, dde.nn.FNN([1, 8, 1], "tanh", "Glorot normal"))


def test_deepxde_with_an_instance(deepxde):
    _, model = deepxde
    model.compile(LBFGS(model.net.parameters()), verbose=0)
    model.train(iterations=8, verbose=0)
    assert model.predict(np.array([[0.5]])).item() == pytest.approx(0.25, abs=1e-3)


def test_deepxdes_own_loop_ends(deepxde, monkeypatch):
    dde, model = deepxde
    monkeypatch.setattr(torch.optim, "LBFGS", LBFGS)
    model.compile("L-BFGS", verbose=0)
    model.train(verbose=0)
    assert isinstance(model.opt, LBFGS)
    assert model.opt.state_dict()["state"][0]["n_iter"] < dde.optimizers.LBFGS_options["maxiter"]
    assert model.predict(np.array([[0.5]])).item() == pytest.approx(0.25, abs=1e-3)


@pytest.mark.filterwarnings("error")
def test_a_scheduler_that_warms_up_from_zero_and_step_hooks():
    x, events = variable([-1.2, 1.0]), []
    optimizer = LBFGS([x])
    scheduler = torch.optim.lr_scheduler.LambdaLR(optimizer, lambda step: min(step / 2, 1))
    optimizer.register_step_pre_hook(lambda *_: events.append("before"))
    optimizer.register_step_post_hook(lambda *_: events.append(optimizer.result.status))
    for _ in range(5):
        optimizer.step(lambda: rosenbrock(x))
        scheduler.step()
    assert events[:4] == ["before", Status.SKIPPED, "before", Status.MAX_ITER]
    assert rosenbrock(x) < 1e-20


def test_lightning_may_return_none_at_a_trial_point():
    import lightning

    class Module(lightning.LightningModule):
        def __init__(self):
            super().__init__()
            self.x = torch.nn.Parameter(torch.tensor(0.5))

        def training_step(self, batch, index):
            loss = 10 * self.x - self.x.log()
            return loss if loss.isfinite() else None

        def configure_optimizers(self):
            return LBFGS(self.parameters())

    module, quiet = (
        Module(),
        dict.fromkeys(["logger", "enable_progress_bar", "enable_checkpointing"], False),
    )
    lightning.Trainer(accelerator="cpu", max_epochs=1, **quiet).fit(
        module, torch.utils.data.DataLoader([0.0])
    )
    assert module.x.item() == pytest.approx(0.1, abs=1e-4)


def test_a_compiled_model_and_a_compiled_training_step():
    (model, loss), (twin, twin_loss) = regression(), regression()
    model.compile(backend="aot_eager")
    optimizer = LBFGS(model.parameters(), max_iter=8)
    torch.compile(lambda: optimizer.step(loss), backend="eager")()
    LBFGS(twin.parameters(), max_iter=8).step(twin_loss)
    torch.testing.assert_close(flat(model.parameters()), flat(twin.parameters()))


def test_autocast_inside_the_closure_or_around_the_step():
    (inner, inner_loss), (outer, outer_loss) = regression(torch.float32), regression(torch.float32)
    start = inner_loss().item()
    autocast = torch.autocast("cpu", torch.bfloat16)
    LBFGS(inner.parameters(), max_iter=30).step(autocast(inner_loss))
    with autocast:
        LBFGS(outer.parameters(), max_iter=30).step(outer_loss)
    assert max(inner_loss(), outer_loss()) < start / 20


def test_the_progress_bar(capsys):
    x = variable([-1.2, 1.0])
    LBFGS([x]).minimize(lambda: rosenbrock(x), max_eval=20, progress=True)
    assert "20/20" in capsys.readouterr().err


def test_the_progress_bar_has_an_end_only_if_given_a_budget(capsys):
    x = variable([-1.2, 1.0])
    LBFGS([x]).minimize(lambda: rosenbrock(x), max_iter=5, progress=True)
    assert "5/5" in capsys.readouterr().err
    result = LBFGS([x]).minimize(lambda: rosenbrock(x), progress=True)
    assert f"LBFGS: {result.n_iter}it " in capsys.readouterr().err
