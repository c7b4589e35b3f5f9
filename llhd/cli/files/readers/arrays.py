"""Tables whose columns have types: Parquet, .npy and .npz. Nothing is unpickled."""

from __future__ import annotations

import contextlib
import itertools
import re
import zipfile
import zlib
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from tokenize import TokenError
from typing import Any
from urllib.parse import unquote

import numpy as np
import pyarrow as pa

from llhd._common import cells
from llhd._storage.npy import read_npy
from llhd.cli.files.sources import Numbers, Row, Source, TableError, Typed
from llhd.warnings import TableWarning, warn

#: What people call the matrix of inputs.
INPUT_MATRICES = ("x", "inputs", "points", "samples", "params", "parameters", "theta", "design")
_DAMAGE = (ValueError, EOFError, SyntaxError, TokenError, zipfile.BadZipFile, zlib.error)


def partition_of(path: Path) -> dict[str, str]:
    """The columns that pandas and Spark keep in the names of folders, as in ``site=north``."""
    folders = itertools.takewhile(lambda name: "=" in name, reversed(path.parent.parts))
    return dict(map(unquote, name.split("=", 1)) for name in folders)  # type: ignore[misc]


def parquet(path: Path, inputs: Sequence[str]) -> Source:
    from pyarrow.parquet import ParquetFile

    @contextlib.contextmanager
    def opened() -> Iterator[Any]:
        try:
            # Reading ahead would keep the whole file, and nanoseconds overflow after the year 2262.
            options = {"pre_buffer": False, "coerce_int96_timestamp_unit": "us"}
            with ParquetFile(path, buffer_size=2**16, **options) as file:
                yield file
        except MemoryError:
            raise
        except (pa.ArrowException, OSError) as error:
            raise TableError(
                f"{path} is not a whole Parquet file ({error}); save it again"
            ) from None

    def batches(size: int) -> Iterator[list[pa.Array]]:
        with opened() as file:
            for columns in rechunked(file.iter_batches(size), size):
                yield [*columns, *(pa.repeat(text, len(columns[0])) for text in held.values())]

    with opened() as file:
        header = file.schema_arrow.names
    held = {k: text for k, text in partition_of(path).items() if k in inputs and k not in header}
    return _source([*header, *held], len(header) + len(held), batches)


def npy(path: Path) -> Source:
    try:
        array = np.load(path, mmap_mode="r", allow_pickle=False)
    except _DAMAGE:
        raise TableError(f"{path} is not a whole .npy file of numbers; save it again") from None
    if array.dtype.names:
        return _of_members(path, {"": array}, ())
    if array.dtype.kind not in "fiu" or array.ndim not in (1, 2) or not array.size:
        raise TableError(f"{path} must hold real numbers, one row per point")
    return _of_columns(path, None, list(array.reshape(len(array), -1).T))


def npz(path: Path, inputs: Sequence[str]) -> Source:
    members = {}
    with zipfile.ZipFile(path) as archive:
        for member in archive.infolist():
            name = member.filename.removesuffix(".npy")
            try:
                with archive.open(member) as file:
                    members[name] = read_npy(file, member.file_size)
            except (*_DAMAGE, NotImplementedError):
                raise TableError(
                    f"{path}: the array {name!r} is damaged or holds Python objects; save it "
                    "again as numbers or as text, with astype(float) or astype(str)"
                ) from None
    return _of_members(path, members, inputs)


def _of_members(path: Path, members: dict[str, np.ndarray], inputs: Sequence[str]) -> Source:
    """A vector is a column, and a matrix several. Arrays of another length are no part of it."""
    arrays: dict[str, np.ndarray] = {}
    for name, array in members.items():
        arrays |= {field: array[field] for field in array.dtype.names or ()} or {name: array}
    arrays = {name: array for name, array in arrays.items() if array.ndim and array.size}
    if not arrays:
        raise TableError(f"{path} holds no array with a row per point; save one")
    sizes: Counter[int] = Counter()
    for array in arrays.values():
        sizes[len(array)] += array.size
    named = [len(arrays[name]) for name in inputs if name in arrays]
    length = named[0] if named else sizes.most_common(1)[0][0]
    blocks = {name: a.reshape(length, -1) for name, a in arrays.items() if len(a) == length}
    others = {name: array for name, array in arrays.items() if name not in blocks}

    header = _names_of_blocks(blocks, others, inputs)
    unused = [name for name, array in others.items() if array.tolist() != header]
    if unused:
        warn(
            f"{path}: left out for not having {length:,} rows: {', '.join(unused)}; "
            "give each array a value for every row",
            TableWarning,
        )
    return _of_columns(path, header, [column for block in blocks.values() for column in block.T])


def _names_of_blocks(
    blocks: dict[str, np.ndarray], others: dict[str, np.ndarray], inputs: Sequence[str]
) -> list[str] | None:
    widths = {name: block.shape[1] for name, block in blocks.items()}
    for array in others.values():
        if array.dtype.kind == "U" and array.shape == (sum(widths.values()),):
            return array.tolist()
    if all(re.fullmatch(r"arr_\d+", name) for name in blocks):
        return None
    names = {
        name: [name] if width == 1 else [f"{name}{k + 1}" for k in range(width)]
        for name, width in widths.items()
    }
    if None in cells.match(inputs, [label for part in names.values() for label in part]):
        for name, width in widths.items():
            if cells.key(name).removesuffix("_train") in INPUT_MATRICES and width == len(inputs):
                names[name] = list(inputs)
                break
    header = [label for part in names.values() for label in part]
    lone_matrix = len(blocks) == 1 and header != list(inputs) and len(header) > 1
    return None if lone_matrix else header


def _of_columns(path: Path, header: list[str] | None, columns: list[np.ndarray]) -> Source:
    for name, column in zip(header or (), columns, strict=False):
        if column.dtype.kind not in "fiubUSM":
            raise TableError(f"{path}: {name!r} holds {column.dtype}; give real numbers or text")

    def batches(size: int) -> Iterator[list[pa.Array]]:
        for start in range(0, len(columns[0]), size):
            yield [_native(column[start : start + size]) for column in columns]

    return _source(header, len(columns), batches)


def _native(part: np.ndarray) -> pa.Array:
    if part.dtype.kind == "S":
        return pa.array(np.char.decode(part, "utf-8", "replace"))
    unusual = part.dtype.kind == "f" and part.dtype.itemsize not in (4, 8)
    return pa.array(part.astype(np.float64 if unusual else part.dtype.newbyteorder("=")))


def _source(
    header: list[str] | None, width: int, batches: Callable[[int], Iterator[list[pa.Array]]]
) -> Source:
    def columns(size: int) -> Iterator[list[Sequence[str]]]:
        for batch in batches(size):
            yield [as_cells(column) for column in batch]

    def no_rows() -> Iterator[Row]:
        return iter(())

    return Source(no_rows, typed=Typed(header, width, batches, columns))


def as_cells(column: pa.Array) -> Sequence[str]:
    """The one way from a typed column to what every command reads."""
    if pa.types.is_floating(column.type) or pa.types.is_integer(column.type):
        return Numbers(column.cast(pa.float64(), safe=False).to_numpy(zero_copy_only=False))
    return ["" if value is None else str(value) for value in column.to_pylist()]


def rechunked(batches: Iterator[pa.RecordBatch], size: int) -> Iterator[list[pa.Array]]:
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
