"""Queries in chunks: through Arrow if the table is binary, or for as long as it is clean."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from llhd.cli.files.points import input_columns, read_input
from llhd.cli.files.readers.arrays import as_cells, rechunked
from llhd.cli.files.sources import TableError
from llhd.cli.files.tables import Table
from llhd.designs.columns import as_columns, category_number
from llhd.space import Axis, Choice, Log, Space

#: The most cells of a chunk that are read, and the most numbers that are added to it.
CHUNK_CELLS, ADDED_CELLS = 2**20, 2**22


class Batch(NamedTuple):
    rows: Sequence[int]
    #: Every column of the file, to be written out again.
    columns: list[Any]
    #: The inputs ``(n, d)``, as ``points.read_input`` gives them.
    points: np.ndarray


class Queries(NamedTuple):
    table: Table
    #: The columns of the inputs, in the order of the space.
    inputs: list[int]
    batches: Iterator[Batch]


def read_queries(path: Path, space: Space, added: int = 1, **options: Any) -> Queries:
    """The chunks leave room for ``added`` columns of results."""
    table = Table(path, space.names, **options)
    inputs = input_columns(table, space)
    read = _typed_batches if table.source.typed else _text_batches
    size = max(1024, min(CHUNK_CELLS // len(table.header), ADDED_CELLS // added))
    return Queries(table, inputs, read(table, inputs, space, size))


def _typed_batches(table: Table, inputs: list[int], space: Space, size: int) -> Iterator[Batch]:
    assert table.source.typed
    done = 0
    for columns in table.source.typed.batches(size):
        batch = _checked(table, columns, inputs, space, done)
        yield batch
        done = batch.rows[-1]


def _text_batches(table: Table, inputs: list[int], space: Space, size: int) -> Iterator[Batch]:
    """Read text with Arrow, and with the tolerant reader from the first chunk that is not plain."""
    done = table.header_row
    if table.is_plain(inputs):
        with contextlib.suppress(pa.ArrowException, TableError):
            for columns in rechunked(_csv_batches(table), size):
                if any(_is_odd(c, k == 0) for k, c in enumerate(columns) if k not in inputs):
                    break
                batch = _checked(table, columns, inputs, space, done)
                yield batch
                done = batch.rows[-1]
            else:
                return
    for chunk in table.chunks(size, after=done):
        found = []
        for column, axis in zip(inputs, space.axes, strict=True):
            values = read_input(table, chunk, column, axis)
            if isinstance(axis, Log) and (values <= 0).any():
                row = chunk.rows[int(np.argmax(values <= 0))]
                raise table.error(row, f"{table.header[column]} must be positive")
            found.append(values)
        yield _batch(chunk.rows, list(chunk.columns), inputs, space, np.stack(found, 1))


def _batch(
    rows: Sequence[int], columns: list[Any], inputs: list[int], space: Space, points: np.ndarray
) -> Batch:
    for column, values in zip(inputs, as_columns(space, points).values(), strict=True):
        columns[column] = values
    return Batch(rows, columns, points)


def _csv_batches(table: Table) -> Iterator[pa.RecordBatch]:
    from pyarrow import csv

    names = [str(k) for k in range(len(table.header))]
    with pa.OSFile(str(table.path)) as file:
        yield from csv.open_csv(
            file,
            csv.ReadOptions(column_names=names, skip_rows=1, block_size=2**22),
            csv.ParseOptions(delimiter=table.source.delimiter, ignore_empty_lines=False),
            csv.ConvertOptions(column_types=dict.fromkeys(names, pa.string())),
        )


def _is_odd(text: pa.Array, is_first: bool) -> bool:
    """Whether the two readers might split, trim or skip these cells differently."""
    odd = '^ |["\r\n\0]' + "|^[#%!/]" * is_first
    return bool(pc.any(pc.match_substring_regex(text, odd)).as_py())


def _checked(table: Table, columns: list[Any], inputs: list[int], space: Space, done: int) -> Batch:
    """Arrow's columns, which follow row ``done``."""
    path, header = table.path, table.header
    points = []
    for column, axis in zip(inputs, space.axes, strict=True):
        values = _numbers(table, column, columns[column], axis)
        bad = ~np.isfinite(values) | (isinstance(axis, Log) & (values <= 0))
        if bad.any():
            row = int(bad.argmax())
            raise TableError(
                f"{path}, row {done + 1 + row}: {header[column]} is "
                f"{columns[column][row].as_py()!r}, which that input cannot take; correct it"
            )
        points.append(values)
    rows = range(done + 1, done + 1 + len(points[0]))
    return _batch(rows, columns, inputs, space, np.stack(points, 1))


def _numbers(table: Table, place: int, column: pa.Array, axis: Axis) -> np.ndarray:
    """NaN for what cannot be read. Cells that are no plain numbers are read as ``fit`` does."""
    is_number = pa.types.is_floating(column.type) or pa.types.is_integer(column.type)
    is_text = not table.source.typed
    if not isinstance(axis, Choice) and (is_number or is_text or pa.types.is_boolean(column.type)):
        return column.cast(pa.float64(), safe=False).to_numpy(zero_copy_only=False)

    def read(cell: str) -> float:
        if isinstance(axis, Choice) and not axis.numeric:
            return category_number(axis, cell)
        try:
            value = table.number(cell, 0, place)
        except TableError:
            return np.nan
        return category_number(axis, value) if isinstance(axis, Choice) else value

    try:
        coded = column.dictionary_encode()
    except pa.ArrowException:  # lists, for instance
        return np.full(len(column), np.nan)
    numbers = pa.array(list(map(read, as_cells(coded.dictionary))), pa.float64())
    return numbers.take(coded.indices).to_numpy(zero_copy_only=False)
