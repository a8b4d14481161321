"""The device report, and the device tests on a stand-in that has autograd's device thread."""

import subprocess
import sys

import pytest
import torch
from torch._subclasses import FakeTensorMode
from torch.nn import functional

from benchmarks import device_report
from torch_lbfgs import GaussNewton
from torch_lbfgs.curvature.gauss_newton import finding
from torch_lbfgs.curvature.gauss_newton.graph import Graph
from torch_lbfgs.curvature.gauss_newton.uses import read_use


def run_pytest(*arguments):
    command = [sys.executable, "-m", "pytest", "-q", "--tb=short", *map(str, arguments)]
    return subprocess.run(command, cwd=device_report.ROOT, capture_output=True, text=True)


def test_the_features_work_with_a_device_thread():
    if not hasattr(torch.utils.backend_registration, "_setup_privateuseone_for_python_backend"):
        pytest.skip("this torch has no devices that are written in Python")
    chosen = "float32 or tf32 and not every_optimizer or seeded or checkpoint"
    done = run_pytest("--device=stand-in", "tests/devices/test_features.py", "-k", chosen)
    assert done.returncode == 0, done.stdout


@pytest.mark.parametrize(("code", "status"), [(0, 0), (1, 1), (5, 1), (-11, 1)])
def test_the_report_fails_if_pytest_fails_finds_nothing_or_crashes(code, status, monkeypatch):
    monkeypatch.setattr(sys, "argv", ["device_report", "--device=cpu"])
    monkeypatch.setattr(device_report.report, "print_machine", print)
    monkeypatch.setattr(subprocess, "run", lambda *_, **__: subprocess.CompletedProcess([], code))
    monkeypatch.setattr(device_report, "print_timings", print)
    with pytest.raises(SystemExit) as exit:
        device_report.main()
    assert exit.value.code == status


def test_both_sides_of_a_timing_train_the_same_network():
    ours, theirs = (
        device_report.measure("large network", "cpu", 2e3, side, 10) for side in (True, False)
    )
    first = device_report.build("large network", "cpu", 2e3)[1]().item()
    assert ours[0] == theirs[0] == 8 * 16 * 17
    assert max(ours[-1], theirs[-1]) < first


@pytest.mark.parametrize(("options", "outcome"), [([], "2 skipped"), (["--all"], "1 error")])
def test_a_missing_peer_skips_unless_all_are_asked_for(options, outcome, tmp_path):
    (tmp_path / "test_early.py").write_text("import no_such_peer")
    (tmp_path / "test_late.py").write_text("def test_it():\n    import no_such_peer")
    assert outcome in run_pytest("-p", "tests.peers", tmp_path, *options).stdout


def test_cudas_fused_rms_norm_keeps_the_fast_jacobian():
    with FakeTensorMode():
        gain, x = (torch.ones(n, device="cuda", requires_grad=True) for n in (8, (5, 8)))
        graph = Graph(out := functional.rms_norm(x, (8,), gain), [gain])
        (meeting,) = graph.meetings
        assert read_use(graph, *meeting).terms(torch.ones_like(out)).left.shape == (5, 8)


def test_running_out_of_memory_in_the_jacobian_is_not_taken_for_a_slow_layer(monkeypatch):
    def fail(*_):
        raise torch.OutOfMemoryError("CUDA out of memory")

    monkeypatch.setattr(finding.Layers, "parts", fail)
    net, x = torch.nn.Linear(8, 8), torch.randn(20, 8)
    with pytest.raises(torch.OutOfMemoryError):
        GaussNewton(net.parameters()).step(lambda: net(x) - x)
