"""Build the manual into site/, with Zensical. A broken link fails the build."""

import html
import re
import shutil
import subprocess
import sys
from pathlib import Path

from latex2mathml.converter import convert

import torch_lbfgs

ROOT = Path(__file__).parent.parent
PAGES, SITE = ROOT / "build" / "docs", ROOT / "site"
_FORMULA = re.compile(r'<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>', re.DOTALL)
_FILE_LINK = re.compile(
    r"\]\((?:\.\./)?((?:benchmarks|examples|torch_lbfgs)/[\w/]+\.py|LICENSE|[A-Z]+\.md)\)"
)


def gather_pages() -> None:
    """Add the README as the home page, the docstrings, and the files that the pages link to."""
    shutil.rmtree(PAGES, ignore_errors=True)
    shutil.copytree(ROOT / "docs", PAGES, ignore=shutil.ignore_patterns("*.py", "__pycache__"))
    pages = {path.name: path.read_text("utf-8") for path in PAGES.glob("*.md")}
    pages["index.md"] = (ROOT / "README.md").read_text("utf-8").replace("](docs/", "](")
    pages["api.md"] = _api()
    linked = {name for text in pages.values() for name in _FILE_LINK.findall(text)}
    pages = {name: _FILE_LINK.sub(r"](\1.md)", text) for name, text in pages.items()}
    for name in linked:
        language, text = (
            "python" if name.endswith(".py") else "text",
            (ROOT / name).read_text("utf-8"),
        )
        pages[f"{name}.md"] = f"# `{name}`\n\n````{language}\n{text}````\n"
    for name, text in pages.items():
        (PAGES / name).parent.mkdir(parents=True, exist_ok=True)
        (PAGES / name).write_text(text, "utf-8")


def draw_formulas() -> None:
    """Browsers draw MathML by themselves, so formulas need no script from elsewhere."""

    def as_mathml(found: re.Match[str]) -> str:
        display = "block" if found[1] == "div" else "inline"
        return convert(html.unescape(found[2]), display=display)

    for path in SITE.glob("*.html"):
        path.write_text(_FORMULA.sub(as_mathml, path.read_text("utf-8")), "utf-8")


def _api() -> str:
    first = [
        "LBFGS",
        "solve",
        "collocation",
        "march",
        "Field",
        "derivatives",
        "full_batch",
        "GaussNewton",
        "BatchedLBFGS",
        "Result",
        "Status",
    ]
    options = {
        "LBFGS": "{inherited_members: [step, minimize, result, reset, inverse_hessian]}",
        "Field": "{members: false}",  # its methods are torch's, or serve march
    }
    paths = [f"{getattr(torch_lbfgs, n).__module__}.{n}" for n in [*first, *torch_lbfgs.__all__]]
    lines = ["# Classes and functions"]
    for path in dict.fromkeys([*paths, "torch_lbfgs.physics.marching.result.MarchResult"]):
        lines += ["", f"::: {path}", f"    options: {options.get(path.split('.')[-1], '{}')}"]
    return "\n".join(lines)


if __name__ == "__main__":
    gather_pages()
    command = [sys.executable, "-m", "zensical", "build", "--clean", "--strict"]
    if failed := subprocess.run(command, cwd=ROOT).returncode:
        sys.exit(failed)
    draw_formulas()
