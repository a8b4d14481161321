"""MkDocs hooks for what the site has and the repository's pages do not."""

import html
import re
from pathlib import Path
from typing import Any

from latex2mathml.converter import convert
from mkdocs.structure.files import File, Files

import torch_lbfgs

ROOT = Path(__file__).parent.parent
_FORMULA = re.compile(r'<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>', re.DOTALL)


def on_files(files: Files, config: Any) -> Files:
    """Add the README as the home page, the docstrings, and the files that the pages link to."""
    readme = (ROOT / "README.md").read_text("utf-8").replace("](docs/", "](")
    files.append(File.generated(config, "index.md", content=readme))
    files.append(File.generated(config, "api.md", content=_api()))
    for path in [*ROOT.glob("examples/*.py"), ROOT / "LICENSE", ROOT / "CONTRIBUTING.md"]:
        text = f"# {path.name}\n\n````{'python' if path.suffix == '.py' else 'text'}\n"
        name = f"{path.relative_to(ROOT).as_posix()}.md"
        page = File.generated(config, name, content=f"{text}{path.read_text('utf-8')}````\n")
        page.inclusion = page.inclusion.NOT_IN_NAV
        files.append(page)
    return files


def on_page_markdown(markdown: str, **_: Any) -> str:
    return re.sub(
        r"\]\((?:\.\./)?(examples/\w+\.py|LICENSE|CONTRIBUTING\.md)\)", r"](\1.md)", markdown
    )


def on_page_content(content: str, **_: Any) -> str:
    """Browsers draw MathML by themselves, so formulas need no script from elsewhere."""

    def as_mathml(found: re.Match[str]) -> str:
        display = "block" if found[1] == "div" else "inline"
        return convert(html.unescape(found[2]), display=display)

    return _FORMULA.sub(as_mathml, content)


def _api() -> str:
    first = [
        "LBFGS",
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
    shared = "    options: {inherited_members: [step, minimize, result, reset, inverse_hessian]}"
    lines = ["# Classes and functions"]
    for name in dict.fromkeys([*first, *torch_lbfgs.__all__]):
        lines += ["", f"::: {getattr(torch_lbfgs, name).__module__}.{name}"]
        lines += [shared] if name == "LBFGS" else []
    return "\n".join(lines)
