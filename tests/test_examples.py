"""The examples in the README, the docs, the docstrings, the gallery and the notebooks all run."""

import copy
import doctest
import importlib
import os
import re
import runpy
import shlex
import subprocess
import sys
import warnings
from pathlib import Path

import nbclient
import nbformat
import pytest
from matplotlib import pyplot

import llhd

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
SMALL = "n, repeats, steps, runs, window, tests = 64, 2, 3, 300, 50, 500"


def as_python(line):
    """A line of shell. llhd's own commands stay in the process, which spares each its imports."""
    words = shlex.split(line, comments=True)
    if words[:1] == ["llhd"]:
        return f"assert llhd.cli.main({words[1:]!r}) == 0"
    return f"subprocess.run(['bash', '-ec', {line!r}], check=True)"


@pytest.mark.parametrize(
    "page", [p for p in PAGES if "```python" in p.read_text()], ids=lambda p: p.name
)
@pytest.mark.slow
def test_the_examples_of_a_page(page, tmp_path):
    """Python blocks share one namespace. Shell blocks marked ``bash`` run in turn with them."""
    lines = [
        "import subprocess, llhd.cli",
        # Training is cut short; everything else runs as printed.
        "from llhd.pinn import GaussNewton",
        "from llhd.pinn.training import settings",
        "settings.PRESETS['default'] |= {'optimizer': GaussNewton(3), 'work': 0.1}",
    ]
    for language, code in re.findall(r"```(python|bash)\n(.*?)```", page.read_text(), re.DOTALL):
        lines += [code] if language == "python" else map(as_python, code.splitlines())
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    environment = os.environ | {"PATH": path, "DDE_BACKEND": "pytorch"}
    command = [sys.executable, "-c", "\n".join(lines)]
    done = subprocess.run(command, cwd=tmp_path, env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\(([^)#:]+)[)#]", page.read_text())
    assert [target for target in targets if not (page.parent / target).exists()] == []


@pytest.fixture(scope="module")
def shared_names():
    """What the example of ``Emulator.fit`` makes, and those of the other methods use."""
    x = llhd.sample("lhd", 12, 1, seed=0)
    gp = llhd.gp.Emulator(1, "rbf").fit(x, 3 * x[:, 0] ** 2)
    return {"x": x, "gp": gp, "frozen": gp.freeze()}


@pytest.mark.parametrize(
    "name",
    [
        str(p.relative_to(ROOT))[:-3]
        for p in sorted(ROOT.glob("llhd/**/*.py"))
        if ">>>" in p.read_text()
    ],
)
@pytest.mark.slow
def test_docstrings(name, shared_names, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    runner = doctest.DocTestRunner()
    for test in doctest.DocTestFinder().find(importlib.import_module(name.replace(os.sep, "."))):
        test.globs |= {"llhd": llhd} | (copy.deepcopy(shared_names) if test.examples else {})
        runner.run(test)
    pyplot.close("all")
    assert runner.tries and not runner.failures


@pytest.mark.parametrize("path", sorted(ROOT.glob("examples/*.py")), ids=lambda path: path.name)
@pytest.mark.slow
def test_the_gallery(path, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with warnings.catch_warnings():
        for category in (UserWarning, RuntimeWarning):
            warnings.simplefilter("error", category)
        names = runpy.run_path(str(path))
    pyplot.close("all")
    if path.stem == "many_inputs":  # All inputs interact, so a network takes over from the series.
        (patch,) = names["solution"].network.describe()["patches"]
        assert names["solution"].error() < 1e-4 and "width" in patch["branches"][0]["spec"]
    assert (tmp_path / f"{path.stem}.png").exists() and len(path.read_text().splitlines()) < 40
    page = (ROOT / "docs" / "gallery.md").read_text()
    assert f"examples/{path.name}" in page and f"gallery/{path.stem}.png" in page


@pytest.mark.parametrize("path", sorted(ROOT.glob("notebooks/*.ipynb")), ids=lambda path: path.name)
@pytest.mark.slow
def test_notebooks(path, tmp_path, monkeypatch):
    def pictures(book):
        return sum(
            "image/png" in out.get("data", {}) for c in book.cells for out in c.get("outputs", [])
        )

    monkeypatch.delenv("MPLBACKEND")
    book = nbformat.read(path, 4)
    stored = pictures(book)
    (sizes,) = (cell for cell in book.cells if "parameters" in cell.metadata.get("tags", []))
    sizes.source = "runs = 15" if path.stem == "calibration" else SMALL
    nbclient.execute(book, cwd=tmp_path)
    assert pictures(book) == stored > 0
