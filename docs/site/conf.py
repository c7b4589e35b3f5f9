"""Sphinx builds the site from the repository's own Markdown, which needs no marks of its own."""

from __future__ import annotations

import inspect
import re
import shutil
import sys
from pathlib import Path
from typing import Any

from docutils import nodes
from latex2mathml.converter import convert

import llhd

ROOT = Path(__file__).parents[2]
sys.path.insert(0, str(Path(__file__).parent))
import public_api  # noqa: E402

project = "llhd"
release = llhd.__version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
root_doc = "README"
include_patterns = ["README.md", "docs/*.md", "docs/reference/*.rst"]
nitpicky = True
myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
autodoc_typehints = "none"
autodoc_preserve_defaults = True
napoleon_use_ivar = True
napoleon_attr_annotations = False
napoleon_use_rtype = False
# So that the name of an error is plain text, and no link to another project's site.
napoleon_custom_sections = [("Raises", "params_style"), ("Warns", "params_style")]
maximum_signature_line_length = 80
toc_object_entries_show_parents = "hide"
html_theme = "furo"
html_title = "llhd"
html_show_copyright = False
html_copy_source = False
html_math_renderer = "mathml"
html_static_path = ["static"]
html_css_files = ["site.css"]

CONTENTS = {
    "Start": ["gallery", "ideas"],
    "Guide": [
        *("designs", "emulator", "tables", "answers", "calibration"),
        *("pinn", "shapes", "families", "command-line"),
    ],
    "Look up": [
        "reference",
        "performance",
        "methods",
        "reproduction",
        "experiments",
        "architecture",
    ],
}


def write_reference(app: Any) -> None:
    folder = ROOT / "docs" / "reference"
    folder.mkdir(exist_ok=True)
    for module, title in public_api.MODULES.items():
        lines = [title, "=" * len(title), "", f".. currentmodule:: {module}", ""]
        for name, item in public_api.objects(module):
            if not inspect.isclass(item):
                lines += [f".. autofunction:: {name}", ""]
                continue
            lines += [
                f".. autoclass:: {name}{'' if public_api.is_built_by_users(item) else '()'}",
                "",
            ]
            for member in public_api.members(item):
                is_property = isinstance(getattr(item, member), property)
                lines += [f"   .. auto{'property' if is_property else 'method'}:: {member}", ""]
        (folder / f"{module}.rst").write_text("\n".join(lines), encoding="utf-8")


def _toctree(pages: list[str], *options: str) -> str:
    return "\n".join(["", "```{toctree}", *options, "", *pages, "```", ""])


def complete(app: Any, page: str, source: list[str]) -> None:
    """Add what only the site can show: its contents, and the examples' code."""
    if page == "README":
        for caption, pages in CONTENTS.items():
            source[0] += _toctree(
                [f"docs/{name}" for name in pages], ":hidden:", f":caption: {caption}"
            )
    elif page == "docs/reference":
        modules = _toctree([f"reference/{name}" for name in public_api.MODULES], ":maxdepth: 2")
        source[0] = source[0].replace("\n## ", f"{modules}\n## ", 1)
    elif page == "docs/gallery":
        link = r"^\[examples/\w+\.py\]\((.*)\)$"
        source[0] = re.sub(link, r"```{literalinclude} \1\n:lines: 3-\n```", source[0], flags=re.M)


def _math(translator: Any, node: nodes.Element) -> None:
    """Browsers typeset MathML themselves, so the site needs no script from elsewhere."""
    is_block = isinstance(node, nodes.math_block)
    translator.body.append(convert(node.astext(), display="block" if is_block else "inline"))
    raise nodes.SkipNode


def add_front_page(app: Any, error: Exception | None) -> None:
    if error is None:
        shutil.copy(app.outdir / "README.html", app.outdir / "index.html")


def setup(app: Any) -> None:
    app.add_html_math_renderer("mathml", (_math, None), (_math, None))
    app.connect("builder-inited", write_reference)
    app.connect("source-read", complete)
    app.connect("build-finished", add_front_page)
