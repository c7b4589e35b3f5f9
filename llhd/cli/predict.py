"""``llhd predict``."""

from __future__ import annotations

import argparse
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import torch
from tqdm import tqdm

from llhd.cli.common import protect, table_of_inputs
from llhd.files.writer import Columns, write_table
from llhd.gp import WindowGP
from llhd.space import Log, outside_unit

CHUNK_CELLS = 2**20


def run(args: argparse.Namespace) -> None:
    output = Path(args.output)
    if output.suffix.lower() == ".npy":
        raise ValueError(f"{output}: predictions are a table; end the name in .csv or .xlsx")
    protect(output, args.model, args.queries)
    model = WindowGP.load(args.model, device=args.device)
    space = model.plan.space
    table, inputs = table_of_inputs(args.queries, space, args)
    added = [name + suffix for name in model.names for suffix in ("", "_std")]
    header = list(table.header)
    for name in added:
        if (column := table.find(name)) is not None:
            header[column] += "_given"
            warnings.warn(
                f"the queries' column {name!r} is kept as {header[column]!r}", stacklevel=1
            )
    done, outside = 0, []

    def chunks() -> Iterator[Columns]:
        nonlocal done
        with tqdm(desc="predicting", unit=" rows", unit_scale=True, disable=None, delay=1) as bar:
            for chunk in table.chunks(max(1024, CHUNK_CELLS // len(header))):
                columns: list[Any] = list(chunk.columns)
                for column, axis in zip(inputs, space.axes, strict=True):
                    columns[column] = table.numbers(chunk, column)
                    for k in np.flatnonzero(isinstance(axis, Log) & (columns[column] <= 0))[:1]:
                        raise table.error(chunk.rows[k], f"{header[column]} must be positive")
                x = torch.from_numpy(np.stack([columns[column] for column in inputs], 1))
                beyond = outside_unit(space.to_unit(x)).any(1).nonzero()[:, 0]
                if len(beyond):
                    outside.append((len(beyond), chunk.rows[int(beyond[0])]))
                with warnings.catch_warnings():
                    warnings.filterwarnings("ignore", ".*outside the plan's bounds")
                    mean, std = model.predict(x, True, blend=args.blend)
                yield [*columns, *torch.stack([mean, std], -1).reshape(len(x), -1).T.cpu().numpy()]
                done += len(x)
                bar.update(len(x))

    write_table(output, header + added, chunks())
    if outside:
        warnings.warn(
            f"{sum(count for count, _ in outside):,} queries lie outside the plan's bounds, first "
            f"in row {outside[0][1]}; those predictions are extrapolations",
            stacklevel=1,
        )
    print(f"Wrote {done:,} predictions to {output}")
