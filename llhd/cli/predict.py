"""``llhd predict``."""

from __future__ import annotations

import argparse
import warnings
from collections.abc import Iterator
from pathlib import Path

import torch
from tqdm import tqdm

from llhd.cli.common import protect, reading
from llhd.files import cells
from llhd.files.columnar import Columns, write_columns
from llhd.files.points import as_columns
from llhd.files.queries import read_queries
from llhd.gp import Emulator


def run(args: argparse.Namespace) -> None:
    output = Path(args.output)
    protect(output, args.model, args.queries)
    model = Emulator.load(args.model, device=args.device)
    space = model.encoding.space
    header, inputs, batches = read_queries(Path(args.queries), space, **reading(args))
    added = [name + suffix for name in model.names for suffix in ("", "_std")]
    kept, as_array = list(range(len(header))), output.suffix.lower() == ".npy"
    if as_array:
        kept = inputs
        if not all(axis.numeric for axis in model.encoding.choices.values()):
            raise ValueError("a .npy file cannot hold text categories; write .csv or .parquet")
    header = [_renamed(header[k], added) for k in kept] + added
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
                yield [*(columns[k] for k in kept), *results]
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


def _renamed(name: str, added: list[str]) -> str:
    if cells.key(name) not in map(cells.key, added):
        return name
    warnings.warn(f"the queries' column {name!r} is kept as '{name}_given'", stacklevel=1)
    return f"{name}_given"
