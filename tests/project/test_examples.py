"""Each example, run briefly as a user would run it."""

import importlib
import itertools
import math
import re
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from PIL import Image

from examples import burgers, cavity, fine_tune

EXAMPLES = Path(__file__).parents[2] / "examples"


@pytest.fixture
def run(monkeypatch, capsys, tmp_path):
    monkeypatch.chdir(tmp_path)

    def run_example(name, *arguments):
        monkeypatch.setattr(sys, "argv", [name, *map(str, arguments)])
        importlib.import_module(f"examples.{name}").main()
        printed = capsys.readouterr()
        assert re.search(r"%\||0(it|call) ", printed.err)  # the progress bar
        with Image.open(tmp_path / "out" / f"{name}.png") as picture:
            assert np.asarray(picture).std() > 0
        return printed.out

    return run_example


def numbers(pattern, text):
    return [float(each) for each in re.findall(pattern, text)]


@pytest.mark.parametrize(
    "name", sorted({path.stem for path in EXAMPLES.glob("*.py")} - {"textbook"})
)
def test_help(name, run, capsys):
    with pytest.raises(SystemExit, match="0"):
        run(name, "--help")
    assert "--picture" in capsys.readouterr().out


def test_burgers(run, monkeypatch):
    # The clock ticks when it is read, so nothing is timed.
    monkeypatch.setattr(burgers, "time", SimpleNamespace(perf_counter=itertools.count().__next__))
    printed = run("burgers", "--tolerance", 1e-2, "--points", 300)
    ours, theirs = numbers(r"L2 error (\S+)", printed)
    assert ours / 3 < numbers(r"Estimated error (\S+),", printed)[0] <= 1e-2 < theirs


def test_the_exact_solution_solves_burgers_equation():
    x, t, u = (each.numpy() for each in burgers.exact_solution())
    u_t, u_x = np.gradient(u, t[:, 0], x[0])
    residual = u_t + u * u_x - burgers.VISCOSITY * np.gradient(u_x, x[0], axis=1)
    assert np.abs(u[0] + np.sin(math.pi * x[0])).max() < 1e-12
    assert np.abs(residual[1:-1, 2:100]).max() < 0.01  # away from the shock


def test_memoryless(run):
    assert run("memoryless").count("Converged") == 4


def test_minimal_surface(run):
    printed = run("minimal_surface", "--side", 14)
    ours, plain = numbers(r"loss (\S+),", printed)
    assert ours == plain > 1


def test_decay_map(run):
    printed = run("decay_map", "--side", 12)
    assert "143 of 144 problems converged" in printed
    assert numbers(r"error (\S+)%", printed)[0] < 5


def test_deblur(run):
    blurred, restored = numbers(r"(\S+) dB", run("deblur", "--calls", 20))
    assert restored > blurred + 2


def test_the_inverse_problem_holds_the_truth(run):
    printed = run("inverse_problem")
    (value,), (error,) = numbers(r"diffusivity = (\S+)", printed), numbers(r"\+- (\S+)", printed)
    assert abs(value - 1.2e-5) < 3 * error < 6e-7
    assert Path("out/inverse_problem.png").exists()


@pytest.mark.parametrize(("options", "sweeps"), [(["--adam"], 2), (["--train", "last-block"], 1)])
@pytest.mark.downloads
def test_fine_tuning_on_digits(run, options, sweeps):
    calls = 20 if sweeps == 2 else 5
    printed = run("fine_tune", *options, "--images", 200, "--size", 32, "--calls", calls)
    accuracies = numbers(r"accuracy (\S+)%", printed)
    assert len(accuracies) == sweeps
    assert accuracies[0] > 50


@pytest.mark.downloads
def test_lora_with_transformers_and_peft(run, monkeypatch):
    from examples import lora

    def shortened(line):  # one long sentence would make all its batch as long
        return " ".join([word for word in line.split() if word.isalpha()][:6])

    short = [(shortened(line), label) for line, label in lora.sentences()]
    monkeypatch.setattr(lora, "sentences", lambda: short)
    options = "--dropout", "--rates", 0.02, "--epochs", 5, "--sentences", 48, "--calls", 12
    ours, adams, commonest = numbers(r"(\S+)%", run("lora", *options))
    assert min(ours, adams) > commonest + 10


@pytest.fixture
def folder(tmp_path):
    for colour in ("red", "blue"):
        (tmp_path / "images" / colour).mkdir(parents=True)
        for index, suffix in enumerate(["png", "JPG", "bmp", "webp", "tiff"]):
            Image.new("RGB", (20 + index, 30), colour).save(
                tmp_path / "images" / colour / f"{index}.{suffix}"
            )
    return tmp_path / "images"


@pytest.mark.downloads
def test_fine_tuning_on_a_folder_under_torchrun(folder):
    (folder / "red" / ".DS_Store").write_text("clutter")
    (folder / "red" / "Thumbs.db").write_text("clutter")
    launch = [
        sys.executable,
        "-m",
        "torch.distributed.run",
        "--standalone",
        "--local-addr=127.0.0.1",
    ]
    script = [EXAMPLES / "fine_tune.py", "--data", folder, "--calls=10", "--chunk=3", "--size=32"]
    done = subprocess.run(
        [*launch, "--nproc-per-node=2", *script],
        cwd=folder.parent,
        capture_output=True,
        text=True,
        timeout=200,
    )
    assert done.stdout.count("accuracy 100.0% on 2 images") == 1, done.stderr


@pytest.mark.downloads
def test_bad_folders_and_images_are_named(folder, run):
    with pytest.raises(SystemExit, match="no folder nowhere"):
        run("fine_tune", "--data", "nowhere")
    with pytest.raises(SystemExit, match="red needs a subfolder"):
        run("fine_tune", "--data", folder / "red")
    (folder / "green").mkdir()
    with pytest.raises(SystemExit, match="green has no images"):
        run("fine_tune", "--data", folder)
    (folder / "green" / "torn.png").write_bytes((folder / "red" / "0.png").read_bytes()[:60])
    with pytest.raises(SystemExit, match=r"Cannot read the image .*torn\.png"):
        run("fine_tune", "--data", folder)


@pytest.mark.parametrize(
    ("mode", "value", "expected"),
    [
        ("L", 128, 0.5),
        ("I;16", 2**15, 0.5),
        ("RGBA", (0, 0, 0, 0), 1),
        ("CMYK", (0, 0, 0, 127), 0.5),
    ],
)
def test_images_in_other_modes(tmp_path, mode, value, expected):
    Image.new(mode, (5, 9), value).save(tmp_path / "image.tiff")
    pixels = fine_tune.read_image(tmp_path / "image.tiff", 4)
    torch.testing.assert_close(pixels, torch.full((3, 4, 4), float(expected)), atol=0.01, rtol=0)


def test_marching(run):
    printed = run("marching", "--end", 2, "--tolerance", 1e-3)
    assert numbers(r"true error is (\S+)", printed)[0] < 2e-3


def test_cavity(run):
    printed = run("cavity", "--reynolds", 10, "--iterations", 6, "--grid", 12)
    assert numbers(r"velocity (\S+)", printed)[0] < 0.1


def test_the_cavitys_reference_converges_and_conserves_mass():
    (_, coarse), (grid, fine) = (cavity.reference([100], n) for n in (12, 24))
    assert (fine.view(25, 25, 2)[12, 12] - coarse.view(13, 13, 2)[6, 6]).abs().max() < 5e-3
    across, heights = fine.view(25, 25, 2)[12, :, 0], grid[:25, 1]
    assert across[-1] == pytest.approx(1)
    assert abs(torch.trapezoid(across, heights)) < 2e-3
