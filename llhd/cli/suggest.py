"""``llhd suggest``."""

from __future__ import annotations

import argparse
from pathlib import Path

import numpy as np

from llhd.cli.common import protect
from llhd.files.writer import write_table
from llhd.gp import Emulator


def run(args: argparse.Namespace) -> None:
    output = Path(args.output)
    if output.suffix.lower() not in (".csv", ".xlsx"):
        raise ValueError(f"{output}: the table's name must end in .csv or .xlsx")
    protect(output, args.model)
    if output.exists() and not args.force:  # results may have been written into it
        raise ValueError(f"{output} exists; choose another name with -o, or give --force")
    model = Emulator.load(args.model, device=args.device)
    if not isinstance(model, Emulator):
        model = Emulator(model.plan, device=args.device).fit(model.plan, model.y, names=model.names)
    space, first = model.encoding.space, model._columns().shape[1] + 1
    columns = space.table(model._suggested(args.runs, args.seed))
    columns = {"run": np.arange(first, first + args.runs)} | columns
    write_table(output, list(columns), [list(columns.values())])
    print(f"Wrote runs {first:,} to {first + args.runs - 1:,} to {output}, the most useful first.")
    print("Add their outputs, and name it in llhd fit after the earlier results.")
