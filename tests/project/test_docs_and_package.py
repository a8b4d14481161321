"""The docs, the package and the layers."""

import ast
import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
LAYERS = [
    "linalg",
    "storage",
    "distributed",
    "closures",
    "chunks",
    "objective",
    "curvature",
    "search",
    "solver",
    "batched",
    "frontend",
    "optimizers",
    "physics",
]


def code_in(page):
    code = "\n".join(re.findall(r"```python\n(.*?)```", page.read_text("utf-8"), re.DOTALL))
    # The README's solve takes half a minute, and test_examples.py judges that problem's error.
    return code.replace("progress=True", "max_eval=60") if page.name == "README.md" else code


def as_case(page):
    marks = [pytest.mark.downloads] * ("hf_hub_download" in code_in(page))
    return pytest.param(page, id=page.name, marks=marks)


@pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore::FutureWarning")  # DeepXDE's
@pytest.mark.parametrize("page", [as_case(page) for page in PAGES if code_in(page)])
def test_the_code_in_the_docs_runs(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {"__name__": "docs"}
    exec(compile(code_in(page), str(page), "exec"), names)
    if "opt" in names:
        assert names["opt"].state_dict()["state"][0]["func_evals"] > 1
    else:
        assert names["result"].n_eval > 1


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\((?!http)([^)#]+)", page.read_text("utf-8"))
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_every_benchmark_command_is_listed():
    commands = (ROOT / "docs/benchmarks.md").read_text("utf-8").partition("## All commands")[2]
    listed = set(re.findall(r"^\| `(\w+)`", commands, re.M))
    packages = {path.parent.name for path in ROOT.glob("benchmarks/*/__main__.py")}
    assert listed == packages | {path.stem for path in ROOT.glob("benchmarks/[a-z]*.py")}


@pytest.mark.parametrize("layer", LAYERS)
def test_imports_point_down(layer):
    imported = {
        node.module.split(".")[1]
        for path in (ROOT / "torch_lbfgs" / layer).rglob("*.py")
        for node in ast.walk(ast.parse(path.read_text("utf-8")))
        if isinstance(node, ast.ImportFrom) and node.module.startswith("torch_lbfgs")
    }
    assert imported
    assert imported <= set(LAYERS[: LAYERS.index(layer) + 1])


def test_every_file_is_in_a_layer():
    found = {path.relative_to(ROOT).parts[1] for path in (ROOT / "torch_lbfgs").rglob("*.py")}
    assert found == {*LAYERS, "__init__.py"}


@pytest.mark.downloads
def test_the_built_package_runs_the_readme_outside_the_checkout_and_without_extras(tmp_path):
    source, site = tmp_path / "source", tmp_path / "site"
    shutil.copytree(ROOT / "torch_lbfgs", source / "torch_lbfgs")
    for name in ("pyproject.toml", "README.md", "LICENSE"):
        shutil.copy(ROOT / name, source)
    install = [
        sys.executable,
        "-m",
        "pip",
        "install",
        "--quiet",
        "--no-deps",
        "--target",
        site,
        source,
    ]
    subprocess.run(install, check=True)
    assert (site / "torch_lbfgs" / "py.typed").exists()
    script = [
        "import sys",
        "sys.modules.update(dict.fromkeys(['scipy', 'sklearn', 'matplotlib']))",
        code_in(PAGES[0]),
        "from importlib.metadata import version",
        "assert version('torch-lbfgs') == sys.modules['torch_lbfgs'].__version__",
        "print(sys.modules['torch_lbfgs'].__file__)",
    ]
    done = subprocess.run(
        [sys.executable, "-c", "\n".join(script)],
        cwd=tmp_path,
        env={**os.environ, "PYTHONPATH": str(site)},
        capture_output=True,
        text=True,
    )
    assert str(site) in done.stdout, done.stderr
