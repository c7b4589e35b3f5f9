"""``llhd score``."""

from __future__ import annotations

import argparse
from pathlib import Path

import numpy as np
import torch

from llhd._common.checks import choose
from llhd._storage.plans import load_plan
from llhd.cli.common import reading
from llhd.cli.files.inputs import RESERVED, read_inputs
from llhd.cli.files.points import input_columns, read_points
from llhd.cli.files.results.columns import without_counters
from llhd.cli.files.tables import Table
from llhd.criteria import CRITERIA, LATTICE_CRITERIA, score
from llhd.designs import LatticeDesign
from llhd.space import Choice, Space

#: The definitions cost O(n²d).
MAX_POINTS = 100_000


def run(args: argparse.Namespace) -> None:
    path = Path(args.design)
    criteria = [choose(name, (*CRITERIA, "wf2"), "criterion") for name in args.criterion]
    plan = load_plan(path) if path.suffix.lower() == ".json" else None
    if isinstance(plan, LatticeDesign) and plan.n > MAX_POINTS:
        for name in criteria:
            choose(name, LATTICE_CRITERIA, "criterion for so large a plan")
    if isinstance(plan, LatticeDesign):
        shape, values = (plan.n, plan.d), [plan.score(c, device=args.device) for c in criteria]
    else:
        _check_size(path, len(plan or ()))
        unit = plan.points(unit=True) if plan else _unit_points(path, args)
        shape, values = (
            (len(unit), unit.shape[1]),
            [score(unit, c, device=args.device) for c in criteria],
        )
    print(f"{shape[0]:,} points, {shape[1]} inputs")
    for name, value in zip(criteria, values, strict=True):
        print(
            f"{name} {value:.8g}"
            + ("  (points or coordinates coincide)" if value == np.inf else "")
        )


def _check_size(path: Path, n: int) -> None:
    if n > MAX_POINTS:
        raise ValueError(
            f"{path} has {n:,} points; the limit is {MAX_POINTS:,}, except for a lattice's .json"
        )


def _space(path: Path, args: argparse.Namespace) -> Space | None:
    if args.inputs is None:
        beside = path.with_suffix(".json")
        return load_plan(beside).space if beside.exists() else None
    if args.inputs.lower().endswith(".json"):
        return load_plan(args.inputs).space
    return read_inputs(args.inputs, **reading(args))


def _unit_points(path: Path, args: argparse.Namespace) -> torch.Tensor:
    space = _space(path, args)
    table = Table(path, space.names if space else (), **reading(args))
    chunk = table.read(MAX_POINTS)
    rows = chunk.rows
    if space:
        points = read_points(table, chunk, input_columns(table, space), space)
        unit = _to_unit(space, torch.from_numpy(points))
    else:
        columns = [k for k, key in enumerate(table.keys) if key and key not in RESERVED]
        columns = without_counters(table, table.numeric(columns))
        if not columns:
            raise table.error(table.header_row, "no column holds an input; add the points")
        points = np.array([table.numbers(chunk, column) for column in columns]).T
        unit = torch.from_numpy(points)
    for row, k in (~((unit - 0.5).abs() <= 0.5 + 1e-9)).nonzero()[:1].tolist():
        remedy = "its bounds; correct it" if space else "[0, 1]; give the bounds with --inputs"
        raise ValueError(f"{path}, row {rows[row]}: {points[row, k]:g} lies outside {remedy}")
    return unit.clamp(0, 1)


def _to_unit(space: Space, points: torch.Tensor) -> torch.Tensor:
    """A category stands in the middle of its share of [0, 1], as a whole number does."""
    columns = [
        (column + 0.5) / len(axis.values) if isinstance(axis, Choice) else axis.to_unit(column)
        for axis, column in zip(space.axes, points.T, strict=True)
    ]
    return torch.stack(columns, 1)
