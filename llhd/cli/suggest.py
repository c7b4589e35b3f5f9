"""``llhd suggest``."""

from __future__ import annotations

import argparse

import numpy as np

from llhd.cli.arguments import by_output, laws_of
from llhd.cli.common import protect, table_path
from llhd.cli.files.writer import write_table
from llhd.gp import Emulator
from llhd.space import Axis, Choice, Integer


def run(args: argparse.Namespace) -> None:
    output = table_path(args.output)
    protect(output, args.model)
    if output.exists() and not args.force:  # results may have been written into it
        raise ValueError(f"{output} exists; choose another name with -o, or give --force")
    model = Emulator.load(args.model, device=args.device)
    if not isinstance(model, Emulator):
        model = Emulator(model.plan, device=args.device).fit(model.plan, model.y, names=model.names)
    assert model.y is not None
    space, first = model.encoding.space, len(model.y) + 1
    near, inputs = by_output(args.near), laws_of(args.inputs) or None
    columns = model.suggest(args.runs, near=near, inputs=inputs, seed=args.seed)
    if not isinstance(columns, dict):
        values = map(_typed, space.axes, columns.cpu().numpy().T)
        columns = dict(zip(space.names, values, strict=True))
    columns = {"run": np.arange(first, first + args.runs)} | columns
    write_table(output, list(columns), [list(columns.values())])
    print(f"Wrote runs {first:,} to {first + args.runs - 1:,} to {output}, the most useful first.")
    print("Add their outputs, and name it in llhd fit after the earlier results.")


def _typed(axis: Axis, values: np.ndarray) -> np.ndarray:
    if isinstance(axis, Choice):
        return values.astype(np.array(axis.values).dtype)
    return values.astype(np.int64) if isinstance(axis, Integer) else values
