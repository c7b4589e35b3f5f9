"""``llhd predict`` for a folder of queries, by one process or by those of ``torchrun``."""

from __future__ import annotations

import argparse
import contextlib
import sys
import warnings
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import torch
from tqdm import tqdm

from llhd._common import cells
from llhd._common.checks import raise_if_out_of_memory
from llhd._device.workers import Workers, process_group
from llhd._storage.atomic import is_disk_full
from llhd.cli.files import parts as folders
from llhd.cli.files import schemas
from llhd.cli.files.parts import Part
from llhd.cli.files.readers.arrays import partition_of
from llhd.cli.prediction import Prediction, load_model, warn_of_outside
from llhd.designs.columns import as_columns
from llhd.gp import Emulator, FrozenEmulator

Model = Emulator | FrozenEmulator
#: What reading a bad file can raise.
BAD_FILE = (ValueError, TypeError, OSError, pa.ArrowException)


@dataclass
class Tally:
    """What one worker has done."""

    rows: int = 0
    made: int = 0
    #: For each file with queries outside the bounds: its name, the first such row and their count.
    outside: list[tuple[str, int, int]] = field(default_factory=list)
    bad: list[str] = field(default_factory=list)


def run(args: argparse.Namespace) -> None:
    workers = process_group()
    queries = Path(args.queries)
    output = Path(args.output or "predictions")
    if output.is_file() or output.suffix.lower() in (".csv", ".tsv", ".xlsx", ".npy"):
        raise ValueError(f"a folder gives a folder of Parquet parts, not {output}; change -o")
    if output.exists() and output.samefile(queries):
        raise ValueError(f"{output} is an input of this command; choose another folder with -o")
    if workers.size > 1:  # or each worker's Arrow would take all cores
        pa.set_cpu_count(torch.get_num_threads())
    parts = folders.list_parts(queries, output, warns=not workers.rank)
    with contextlib.nullcontext() if workers.rank else folders.locked(output):
        workers.gathered(None)  # Nobody reads the folder before the first worker holds it.
        tallies = workers.gathered(_predict(args, parts, output, workers))
        if not workers.rank:
            _report(parts, tallies, output)


def _predict(args: argparse.Namespace, parts: list[Part], output: Path, workers: Workers) -> Tally:
    own = folders.share_of(parts, workers.rank, workers.size)
    recipe = {"model": folders.digest(Path(args.model))}
    recipe |= {key: getattr(args, key) for key in ("freeze", "blend", "encoding", "decimal")}
    schema = folders.require_own_parts(output, parts, own, recipe)
    missing = [part for part in own if not part.target.exists()]
    tally = Tally()
    model: Any = load_model(args, workers.device(args.device)) if missing else None
    # The parts that are there fix the types. Else each is wide enough for all files.
    found = {part: _schema(model, part.source, args) for part in missing if schema is None}
    found = {part: own for some in workers.gathered(found) for part, own in some.items()}
    if not missing:
        return tally
    if schema is None:
        known = [found[part] for part in sorted(found) if found[part] is not None]
        schema = schemas.common(known or [_bare_schema(model)])
    (output / folders.MARKER).unlink(missing_ok=True)
    for part in tqdm(missing, "predicting", unit=" files", disable=bool(workers.rank) or None):
        try:
            tables = _tables(model, part.source, args, tally)
            folders.write_part(part.target, schema, tables, folders.origin_of(part, recipe))
            tally.made += 1
        except BAD_FILE as error:
            raise_if_out_of_memory(error)
            if is_disk_full(error):
                raise
            cause = " ".join(str(error).split())
            named = cause if part.source.name in cause else f"{part.source}: {cause}"
            print(f"llhd: no part is written for {named}", file=sys.stderr, flush=True)
            tally.bad.append(part.source.name)
    return tally


def _is_blank(path: Path) -> bool:
    return path.stat().st_size < 64 and not path.read_bytes().strip(b" \t\r\n\xef\xbb\xbf")


def _tables(model: Model, path: Path, args: argparse.Namespace, tally: Tally) -> Iterator[pa.Table]:
    """The file is counted once it has been read to its end."""
    if _is_blank(path):
        return
    prediction = Prediction(model, path, "parquet", args)
    names = _columns(prediction, path, args.queries)
    for chunk in prediction.chunks():
        yield pa.table([chunk[k] for k in names], list(names.values()))
    tally.rows += prediction.rows
    if prediction.outside:
        tally.outside.append((path.name, prediction.first_outside, prediction.outside))


def _columns(prediction: Prediction, path: Path, queries: str) -> dict[int, str]:
    """The part's names by column, without a partition's keys or an index that pandas has stored."""
    header = list(prediction.header)
    for column, name in zip(prediction.inputs, prediction.model.encoding.space.names, strict=True):
        if name not in header:  # so that files which spell it differently make one table
            header[column] = name
    is_index = lambda name: name.startswith("__") and cells.is_pandas_index(name)
    keys = partition_of(path.relative_to(queries))
    return {k: name for k, name in enumerate(header) if name not in keys and not is_index(name)}


def _schema(model: Model, path: Path, args: argparse.Namespace) -> pa.Schema | None:
    """None for a file that is empty, or bad. That is said when its turn comes."""
    with contextlib.suppress(*BAD_FILE), warnings.catch_warnings(action="ignore"):
        prediction = Prediction(model, path, "parquet", args)
        types = prediction.types()
        if prediction.carried.table.sample is not None:
            names = _columns(prediction, path, args.queries)
            return pa.schema((name, types[k]) for k, name in names.items())
    return None


def _bare_schema(model: Model) -> pa.Schema:
    space = model.encoding.space
    columns = as_columns(space, np.empty((0, space.d)))
    columns |= {name + end: np.empty(0) for name in model.names for end in ("", "_std")}
    return pa.table(columns).schema


def _report(parts: Sequence[Part], tallies: Sequence[Tally], output: Path) -> None:
    folders.mark(output, parts)
    outside = sorted(item for tally in tallies for item in tally.outside)
    if outside:
        warn_of_outside(sum(item[2] for item in outside), f"{outside[0][0]}, row {outside[0][1]}")
    bad = sorted(name for tally in tallies for name in tally.bad)
    made = sum(tally.made for tally in tallies)
    kept = len(parts) - made - len(bad)
    earlier = f"; {kept:,} were there already" if kept else ""
    rows = sum(tally.rows for tally in tallies)
    print(f"Wrote {rows:,} predictions to {output}, in {made:,} parts{earlier}")
    if bad:
        raise ValueError(
            f"{output} lacks the parts for {', '.join(bad)}; correct or remove what is named "
            "above, and run the same command again"
        )
