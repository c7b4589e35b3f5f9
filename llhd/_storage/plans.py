"""plan.json: the few numbers that rebuild a design exactly."""

from __future__ import annotations

import json
from pathlib import Path
from typing import Any

from llhd._common.checks import as_count
from llhd._storage.archive import FormatError, check_format, parsing
from llhd._storage.atomic import PathLike, atomic
from llhd.designs import LatticeDesign, RepeatedDesign, SlicedDesign
from llhd.designs.auto import AutoDesign, CheckedDesign, ConstrainedDesign, LatinDesign, LooseDesign
from llhd.designs.lattice import RowOrder
from llhd.space import Axis, Choice, Distribution, Fixed, Integer, Log, Range, Space

#: Version 2 added the plans of ``auto_design``, and 3 those that meet a condition. Each plan is
#: written in the first version that has it.
FORMAT, VERSION = "llhd plan", 3
RANGES = {"linear": Range, "log": Log, "integer": Integer}
MAX_BYTES = 2**28

Plan = LatticeDesign | RepeatedDesign | AutoDesign


def save_plan(plan: Plan, path: PathLike, *, overwrite: bool = False) -> None:
    """Write a design as JSON, from which ``load_plan`` rebuilds it exactly.

    Args:
        plan: any design. For a table of its runs, use its ``table``, or ``llhd design``.
        path: of the file.
        overwrite: replace a file that exists.

    Raises:
        FileExistsError: if the file exists and ``overwrite`` is off.
        ValueError: if an input has a distribution that SciPy does not name.

    >>> import llhd
    >>> llhd.save_plan(llhd.lattice_design(10, 2, seed=0), "plan.json")
    >>> len(llhd.load_plan("plan.json"))
    10
    """
    version = 3 if isinstance(plan, ConstrainedDesign) else 2 if isinstance(plan, AutoDesign) else 1
    text = json.dumps({"format": FORMAT, "version": version, **describe_plan(plan)}, indent=1)
    if len(text) >= MAX_BYTES:
        raise ValueError("the plan is too large for a .json file; store its points() instead")
    if Path(path).exists() and not overwrite:
        raise FileExistsError(f"{path} exists; pass overwrite=True to replace it")
    with atomic(path) as temporary:
        temporary.write_text(text + "\n", encoding="utf-8")


def load_plan(path: PathLike) -> Plan:
    """Read what ``save_plan`` or ``llhd design`` wrote.

    Args:
        path: of the .json file.

    Returns:
        The design, which equals the one that was saved.

    Raises:
        ValueError: if the file is damaged, of another kind, or from a newer release.

    >>> import llhd
    >>> llhd.save_plan(llhd.LatticeDesign(5, (1, 2)), "known.json")
    >>> llhd.load_plan("known.json").generator
    (1, 2)
    """
    with open(path, "rb") as file:
        raw = file.read(MAX_BYTES)
    try:
        record = json.loads(raw)
    except (ValueError, RecursionError):
        raise FormatError(
            f"{path} is not an {FORMAT} file, or is truncated; give the .json written with the plan"
        ) from None
    check_format(path, record, FORMAT, VERSION)
    with parsing(path):
        return rebuild_plan(record)


def describe_plan(plan: Any) -> dict[str, Any]:
    if not isinstance(plan, Plan):
        raise TypeError(f"a plan is a design, such as auto_design makes, not {type(plan).__name__}")
    if isinstance(plan, AutoDesign):
        return _describe_auto(plan)
    record: dict[str, Any]
    if isinstance(plan, RepeatedDesign):
        record = {"kind": "repeated", "window": plan.window}
    else:
        record = {
            "kind": "sliced" if isinstance(plan, SlicedDesign) else "lattice",
            "slices": plan.order.slices,
            "stages": list(plan.order.stages),
        }
    return record | {
        "runs": len(plan),
        "n": plan.n,
        "generator": list(plan.generator),
        "shift": list(plan.shift),
        "inputs": describe_space(plan.space),
    }


def rebuild_plan(record: dict[str, Any]) -> Plan:
    plan = _rebuild_auto(record) if record["kind"] == "auto" else _rebuild_lattice(record)
    if len(plan) != record["runs"]:
        raise ValueError(f"it states {record['runs']} runs and describes {len(plan)}")
    return plan


def _rebuild_lattice(record: dict[str, Any]) -> Any:
    lattice = record["generator"], record["shift"], rebuild_space(record["inputs"])
    if record["kind"] == "repeated":
        return RepeatedDesign(record["n"], record["window"], *lattice)
    kind = {"lattice": LatticeDesign, "sliced": SlicedDesign}[record["kind"]]
    stages = tuple(as_count(size, "a stage") for size in record["stages"])
    return kind(record["n"], *lattice, order=RowOrder(as_count(record["slices"], "slices"), stages))


def _describe_auto(plan: AutoDesign) -> dict[str, Any]:
    record: dict[str, Any]
    if isinstance(plan, LooseDesign):
        record = {"form": "loose", "jitter": plan.jitter, "rim": plan.rim, "key": plan.key}
        record["core"] = describe_plan(plan.lattice)
    elif isinstance(plan, CheckedDesign):
        record = {"form": "checked", "checks": plan.checks, "key": plan.key}
        record["core"] = describe_plan(plan.repeated)
    elif isinstance(plan, ConstrainedDesign):
        record = {"form": "constrained", "inputs": describe_space(plan.space), "cube": plan.cube}
    else:
        assert isinstance(plan, LatinDesign)
        record = {"form": "latin", "inputs": describe_space(plan.space), "levels": plan.levels}
    return {"kind": "auto", "runs": len(plan), **record}


def _rebuild_auto(record: dict[str, Any]) -> AutoDesign:
    if record["form"] == "latin":
        return LatinDesign(tuple(map(tuple, record["levels"])), rebuild_space(record["inputs"]))
    if record["form"] == "constrained":
        return ConstrainedDesign(tuple(map(tuple, record["cube"])), rebuild_space(record["inputs"]))
    core, key = _rebuild_lattice(record["core"]), as_count(record["key"], "key", 0)
    if record["form"] == "checked":
        return CheckedDesign(core, record["checks"], key)
    return LooseDesign(core, record["jitter"], record["rim"], key)


def describe_space(space: Space) -> list[dict[str, Any]]:
    pairs = zip(space.names, space.axes, strict=True)
    return [{"name": name, **_describe_axis(name, axis)} for name, axis in pairs]


def rebuild_space(inputs: list[dict[str, Any]]) -> Space:
    axes: dict[str, Axis] = {}
    for item in inputs:
        if item["scale"] == "category":
            axes[item["name"]] = Choice(item["values"])
        elif item["scale"] == "distribution":
            axes[item["name"]] = named_distribution(item["law"], item["args"], item["keywords"])
        elif item["scale"] == "fixed":
            axes[item["name"]] = Fixed(item["value"], item["value"])
        else:
            axes[item["name"]] = RANGES[item["scale"]](item["low"], item["high"])
    return Space.of(axes)


def named_distribution(name: str, args: list[float], keywords: dict[str, float]) -> Distribution:
    from scipy import stats

    family = getattr(stats, name, None)
    if not isinstance(family, (stats.rv_continuous, stats.rv_discrete)):
        raise ValueError(f"scipy.stats has no distribution {name!r}; try norm, lognorm or beta")
    return Distribution(family(*args, **keywords))


def _describe_axis(name: str, axis: Axis) -> dict[str, Any]:
    if isinstance(axis, Choice):
        return {"scale": "category", "values": list(axis.values)}
    if isinstance(axis, Fixed):
        return {"scale": "fixed", "value": axis.low}
    if isinstance(axis, Range):
        scale = next(key for key, kind in RANGES.items() if type(axis) is kind)
        return {"scale": scale, "low": axis.low, "high": axis.high}
    from scipy import stats

    family = getattr(axis.law, "dist", None)
    law = getattr(family, "name", "")
    if not law or type(getattr(stats, law, None)) is not type(family):
        raise ValueError(
            f"input {name!r} cannot be saved; use a named, frozen distribution of scipy.stats, "
            "such as norm(10, 2)"
        )
    return {
        "scale": "distribution",
        "law": law,
        "args": [float(value) for value in axis.law.args],
        "keywords": {key: float(value) for key, value in axis.law.kwds.items()},
    }
