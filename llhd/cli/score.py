"""``llhd score``."""

from __future__ import annotations

import argparse
from pathlib import Path

import numpy as np
import torch

from llhd._checks import choose
from llhd.cli.common import reading
from llhd.criteria import CRITERIA, LATTICE_CRITERIA, score
from llhd.designs import LatticeDesign
from llhd.files.inputs import RESERVED, read_inputs
from llhd.files.plans import load_plan
from llhd.files.results import read_array
from llhd.files.tables import Table, table_with
from llhd.space import Space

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
    if path.suffix.lower() == ".npy":
        points = read_array(path)
        _check_size(path, len(points))
        rows = list(range(1, len(points) + 1))
        if space and points.shape[1] != space.d:
            raise ValueError(f"{path} has {points.shape[1]} columns for {space.d} inputs")
    else:
        if space:
            table, columns = table_with(path, space.names, **reading(args))
        else:
            table = Table(path, **reading(args))
            columns = [k for k, key in enumerate(table.keys) if key and key not in RESERVED]
            columns = table.numeric(columns)
        chunk = table.read(MAX_POINTS)
        points = np.array([table.numbers(chunk, column) for column in columns]).T
        rows = list(chunk.rows)
    unit = torch.from_numpy(points)
    unit = space.to_unit(unit) if space else unit
    for row, k in (~((unit - 0.5).abs() <= 0.5 + 1e-9)).nonzero()[:1].tolist():
        remedy = "its bounds; correct it" if space else "[0, 1]; give the bounds with --inputs"
        raise ValueError(f"{path}, row {rows[row]}: {points[row, k]:g} lies outside {remedy}")
    return unit.clamp(0, 1)
