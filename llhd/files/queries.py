"""Queries in chunks: from Parquet, .npy and tables, the last through Arrow while it is clean."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from llhd.files import cells
from llhd.files.points import as_columns, category_number, read_input
from llhd.files.sources import TableError
from llhd.files.tables import Table, table_with
from llhd.space import Axis, Choice, Log, Space

CHUNK_CELLS = 2**20


class Batch(NamedTuple):
    rows: Sequence[int]
    #: Every column of the file, to be written out again.
    columns: list[Any]
    #: The inputs ``(n, d)``, as ``points.read_input`` gives them.
    points: np.ndarray


class Queries(NamedTuple):
    header: list[str]
    #: The columns of the inputs, in the order of the space.
    inputs: list[int]
    batches: Iterator[Batch]


def read_queries(path: Path, space: Space, **options: Any) -> Queries:
    with open(path, "rb") if path.is_file() else contextlib.nullcontext() as file:
        magic = file.read(6) if file else b""
    if magic.startswith(b"PAR1"):
        return _parquet(path, space)
    if magic == b"\x93NUMPY":
        return _array(path, space)
    table, inputs = table_with(path, space.names, **options)
    return Queries(list(table.header), inputs, _table_batches(table, inputs, space))


def _size(width: int) -> int:
    return max(1024, CHUNK_CELLS // width)


def _table_batches(table: Table, inputs: list[int], space: Space) -> Iterator[Batch]:
    """The forgiving reader takes over at the first chunk that is not plain."""
    size, done = _size(len(table.header)), table.header_row
    if table.is_plain(inputs):
        with contextlib.suppress(pa.ArrowException, TableError):
            for columns in _rechunked(_csv_batches(table), size):
                if any(_is_odd(c) for k, c in enumerate(columns) if k not in inputs):
                    break
                batch = _checked(table.path, table.header, columns, inputs, space, done)
                yield batch
                done = batch.rows[-1]
            else:
                return
    for chunk in table.chunks(size, after=done):
        pairs = zip(inputs, space.axes, strict=True)
        points = np.stack([read_input(table, chunk, *pair) for pair in pairs], 1)
        for k, (column, axis) in enumerate(zip(inputs, space.axes, strict=True)):
            if isinstance(axis, Log) and (points[:, k] <= 0).any():
                row = chunk.rows[int(np.argmax(points[:, k] <= 0))]
                raise table.error(row, f"{table.header[column]} must be positive")
        yield _batch(chunk.rows, list(chunk.columns), inputs, space, points)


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


def _is_odd(text: pa.Array) -> bool:
    """Whether the two readers might split or trim these cells differently."""
    return bool(pc.any(pc.match_substring_regex(text, '^ |["\r\n\0]')).as_py())


def _rechunked(batches: Iterator[pa.RecordBatch], size: int) -> Iterator[list[pa.Array]]:
    """Chunks of one size, so that the results do not depend on the kind of file."""
    held: list[pa.RecordBatch] = []
    for batch in batches:
        held.append(batch)
        while sum(map(len, held)) >= size:
            joined = pa.Table.from_batches(held)
            yield [column.combine_chunks() for column in joined.slice(0, size).columns]
            held = joined.slice(size).to_batches()
    if sum(map(len, held)):
        yield [column.combine_chunks() for column in pa.Table.from_batches(held).columns]


def _checked(
    path: Path, header: list[str], columns: list[Any], inputs: list[int], space: Space, done: int
) -> Batch:
    """Arrow's columns, which follow row ``done``."""
    points = []
    for column, axis in zip(inputs, space.axes, strict=True):
        try:
            values = _numbers(columns[column], axis)
        except pa.ArrowException as error:
            raise TableError(
                f"{path}: column {header[column]!r} must hold numbers ({error})"
            ) from None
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


def _numbers(column: pa.Array, axis: Axis) -> np.ndarray:
    if not isinstance(axis, Choice):
        return column.cast(pa.float64(), safe=False).to_numpy(zero_copy_only=False)
    coded = column.cast(pa.float64() if axis.numeric else pa.string()).dictionary_encode()
    numbers = [category_number(axis, value) for value in coded.dictionary.to_pylist()]
    return pa.array(numbers, pa.float64()).take(coded.indices).to_numpy(zero_copy_only=False)


def _named(path: Path, header: list[str], space: Space, batches: Iterator[Any]) -> Queries:
    keys = [cells.key(name) for name in header]
    for name in space.names:
        if keys.count(cells.key(name)) != 1:
            raise TableError(f"{path} needs one column {name!r}, and has {', '.join(header)}")
    inputs = [keys.index(cells.key(name)) for name in space.names]

    def checked() -> Iterator[Batch]:
        done = 0
        for columns in batches:
            batch = _checked(path, header, columns, inputs, space, done)
            yield batch
            done = batch.rows[-1]

    return Queries(header, inputs, checked())


def _parquet(path: Path, space: Space) -> Queries:
    from pyarrow import parquet

    @contextlib.contextmanager
    def reading() -> Iterator[None]:
        try:
            yield
        except (pa.ArrowException, OSError) as error:
            raise TableError(
                f"{path} is not a whole Parquet file ({error}); save it again"
            ) from None

    def batches(size: int) -> Iterator[list[pa.Array]]:
        with reading(), parquet.ParquetFile(path) as file:
            yield from _rechunked(file.iter_batches(size), size)

    with reading():
        header = parquet.read_schema(path).names
    return _named(path, header, space, batches(_size(len(header) or 1)))


def _array(path: Path, space: Space) -> Queries:
    """A column per input in the order of the space, or a structured array with their names."""
    try:
        array = np.load(path, mmap_mode="r", allow_pickle=False)
    except (ValueError, EOFError, SyntaxError):
        raise TableError(f"{path} is not a whole .npy file of numbers; save it again") from None
    if array.dtype.names and array.ndim == 1:
        header, columns = list(array.dtype.names), [array[name] for name in array.dtype.names]
    else:
        array = array[:, None] if array.ndim == 1 and space.d == 1 else array
        if array.dtype.kind not in "fiu" or array.ndim != 2 or array.shape[1] != space.d:
            raise TableError(
                f"{path} holds {array.dtype} of shape {array.shape}; give real numbers with a "
                f"column for each of {', '.join(space.names)}"
            )
        header, columns = list(space.names), list(array.T)
    native = lambda part: pa.array(part.astype(part.dtype.newbyteorder("=")))
    size = _size(len(header))
    parts = ([native(c[at : at + size]) for c in columns] for at in range(0, len(array), size))
    return _named(path, header, space, parts)
