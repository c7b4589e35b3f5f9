"""What docs/architecture.md says of the source, beyond the contracts on imports."""

import ast
import re
import tomllib
import warnings
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest
import torch

import llhd
from llhd.gp.base import fitted_state

ROOT = Path(__file__).parent.parent


@pytest.fixture(scope="module")
def trees():
    return {path: ast.parse(path.read_text()) for path in ROOT.glob("llhd/**/*.py")}


def test_the_picture_holds_every_module_of_the_contracts():
    picture = (ROOT / "docs" / "architecture.md").read_text().split("```")[1]
    contracts = tomllib.loads((ROOT / "pyproject.toml").read_text())["tool"]["importlinter"]
    layers = [layer for contract in contracts["contracts"] for layer in contract.get("layers", [])]
    assert {*re.findall(r"\w+", " ".join(layers))} - {*re.findall(r"\w+", picture)} == set()


def test_no_module_reads_a_private_member_of_anothers_class(trees):
    def is_own(node):
        base = node.value.func if isinstance(node.value, ast.Call) else node.value
        return isinstance(base, ast.Name) and base.id in ("self", "cls", "super")

    defined, used = {}, set()
    for path, tree in trees.items():
        for node in ast.walk(tree):
            if isinstance(node, ast.FunctionDef):
                defined.setdefault(node.name, set()).add(path)
            elif isinstance(node, ast.Attribute) and re.match(r"_[a-z]", node.attr):
                if not is_own(node):
                    used.add((node.attr, path))
                elif isinstance(node.ctx, ast.Store):
                    defined.setdefault(node.attr, set()).add(path)
    # The first two are members of torch and GPyTorch, and the last one of an old pickle.
    used = {(name, p) for name, p in used if name not in ("_apply", "_transform", "_points")}
    foreign = [f"{p}: {name}" for name, p in used if p not in defined.get(name, {p})]
    assert not foreign, "\n".join(foreign)


def test_no_warning_is_raised_without_a_class_or_filtered_by_its_text(trees):
    for path, tree in trees.items():
        for call in (node for node in ast.walk(tree) if isinstance(node, ast.Call)):
            name = ast.unparse(call.func)
            assert name != "warnings.warn" or path == ROOT / "llhd" / "warnings.py", path
            if name == "warnings.filterwarnings":
                assert any(keyword.arg == "module" for keyword in call.keywords), path


@pytest.fixture(scope="module")
def model():
    plan = llhd.repeated_design(400, 2, window=20, seed=0)
    return llhd.gp.WindowGP(plan, "matern52").fit((6 * plan.points()).sin().sum(1))


def test_a_warning_has_its_class_and_points_at_the_users_line(model):
    with warnings.catch_warnings(record=True, action="always") as caught:
        model.predict([[2.0, 0.5]])
    assert [(w.category, w.filename) for w in caught] == [
        (llhd.warnings.OutOfBoundsWarning, __file__)
    ]
    assert issubclass(caught[0].category, UserWarning)


def test_a_fit_refuses_assignment(model):
    with pytest.raises(AttributeError, match="immutable"):
        fitted_state(model).predictor.gain = None


def test_threads_share_a_model(model):
    queries = [llhd.sample("iid", n, 2, seed=n) for n in (1, 3000, 7, 2000, 40, 2)]
    with ThreadPoolExecutor(3) as pool:
        found = list(pool.map(lambda x: model.predict(x, True), queries))
    for x, moments in zip(queries, found, strict=True):
        torch.testing.assert_close(moments, model.predict(x, True), rtol=1e-7, atol=1e-9)
