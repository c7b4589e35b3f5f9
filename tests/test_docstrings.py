"""Every public parameter and result is described, with an example."""

import inspect
import re
import runpy
from pathlib import Path

import pytest

API = runpy.run_path(str(Path(__file__).parent.parent / "docs" / "site" / "public_api.py"))
OBJECTS = {
    f"{module}.{name}": item for module in API["MODULES"] for name, item in API["objects"](module)
}


def described(item, section):
    found = re.search(rf"^{section}:\n((?:    .*\n?)+)", inspect.getdoc(item) or "", re.M)
    return set(re.findall(r"^    (\w+): \S", found[1], re.M)) if found else set()


def parameters(item):
    return set(inspect.signature(item).parameters) - {"self"}


def check_function(function):
    assert inspect.getdoc(function), function
    assert ">>>" in inspect.getdoc(function), function
    assert described(function, "Args") == parameters(function), function
    if inspect.signature(function).return_annotation != "None":
        assert "\nReturns:\n" in inspect.getdoc(function), function


@pytest.mark.parametrize("name", OBJECTS)
def test_a_public_name_is_described(name):
    item = OBJECTS[name]
    if not inspect.isclass(item):
        check_function(item)
        return
    assert item.__doc__
    if API["is_built_by_users"](item):
        assert described(item, "Args") == parameters(item) and ">>>" in item.__doc__
    assert described(item, "Attributes") >= set(getattr(item, "_fields", ()))
    for member in (getattr(item, own) for own in API["members"](item)):
        if isinstance(member, property):
            assert inspect.getdoc(member), member.fget
        else:
            check_function(member)
