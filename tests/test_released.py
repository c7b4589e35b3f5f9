"""A program written against a release keeps working."""

import json

from released import interface


def test_released_names_keep_their_parameters_and_defaults(data):
    now = interface()
    for name, released in json.loads((data / "released.json").read_text()).items():
        positional = [p for p in released if not p.startswith("*")]
        assert now[name][: len(positional)] == positional, name
        assert {p.lstrip("*") for p in released} <= {p.lstrip("*") for p in now[name]}, name
        assert all("=" in p or p in ("*args", "*options") for p in {*now[name]} - {*released}), name
