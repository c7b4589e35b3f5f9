"""``llhd predict``."""

from __future__ import annotations

import argparse
import warnings
from collections.abc import Iterator, Sequence
from pathlib import Path

import torch
from tqdm import tqdm

from llhd.cli.common import protect, reading
from llhd.files import cells
from llhd.files.carried import Carried
from llhd.files.columnar import Columns, form_of, write_columns
from llhd.files.points import as_columns
from llhd.files.queries import read_queries
from llhd.gp import Emulator


def run(args: argparse.Namespace) -> None:
    output = Path(args.output)
    form = form_of(output)
    protect(output, args.model, args.queries)
    model = Emulator.load(args.model, device=args.device)
    space = model.encoding.space
    table, inputs, batches = read_queries(Path(args.queries), space, **reading(args))
    added = [name + suffix for name in model.names for suffix in ("", "_std")]
    kept, as_array = list(range(len(table.header))), form == "npy"
    if as_array:
        kept = inputs
        if not all(axis.numeric for axis in model.encoding.choices.values()):
            raise ValueError("a .npy file cannot hold text categories; write .csv or .parquet")
    header = _renamed([table.header[k] for k in kept], added, space.names) + added
    carried = Carried(table, inputs, form)
    done, outside = 0, []

    def chunks() -> Iterator[Columns]:
        nonlocal done
        with tqdm(desc="predicting", unit=" rows", unit_scale=True, disable=None, delay=1) as bar:
            for rows, columns, points in batches:
                beyond = model.encoding.outside(torch.from_numpy(points).to(model.device))
                if beyond.any():
                    outside.append((int(beyond.sum()), rows[int(beyond.byte().argmax())]))
                with warnings.catch_warnings():
                    warnings.filterwarnings("ignore", ".*outside the plan's bounds")
                    found = model.predict(as_columns(space, points), True, blend=args.blend)
                results = torch.stack(found, -1).reshape(len(rows), -1).T.cpu().numpy()
                yield [*(carried(k, columns[k]) for k in kept), *results]
                done += len(rows)
                bar.update(len(rows))

    write_columns(output, header, chunks())
    if outside:
        warnings.warn(
            f"{sum(count for count, _ in outside):,} queries lie outside the plan's bounds, first "
            f"in row {outside[0][1]}; those predictions are extrapolations",
            stacklevel=1,
        )
    order = f", in the columns {', '.join(header)}" if as_array else ""
    print(f"Wrote {done:,} predictions to {output}{order}")


def _renamed(header: list[str], added: list[str], inputs: Sequence[str]) -> list[str]:
    """An input keeps its name unless an output is spelt just like it."""
    header = list(header)
    own = cells.match(inputs, header)
    for name, k in zip(added, cells.match(added, header), strict=True):
        if k is None or cells.key(header[k]) != cells.key(name):
            continue
        if k not in own or header[k] == name:
            given = f"{header[k]}_given"
            while given in header:
                given += "_given"
            warnings.warn(f"the queries' column {header[k]!r} is kept as {given!r}", stacklevel=1)
            header[k] = given
    return header
