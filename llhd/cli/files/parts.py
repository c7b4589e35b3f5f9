"""A folder of Parquet parts, one for each file of queries. Each records what it was made from."""

from __future__ import annotations

import glob
import hashlib
import json
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import pyarrow as pa
from pyarrow import parquet

from llhd._storage.atomic import atomic
from llhd.warnings import TableWarning, warn

KEY, VERSION = b"llhd", 1
TABLES = (".parquet", ".pq", ".csv", ".tsv", ".npy", ".xlsx")
#: As Spark writes it, once the table is whole.
MARKER = "_SUCCESS"


class Part(NamedTuple):
    source: Path
    target: Path


def digest(path: Path) -> str:
    with open(path, "rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def _visible(folder: Path) -> list[Path]:
    """What Arrow and Spark would read, and no lock file of a spreadsheet."""
    return sorted(path for path in folder.iterdir() if not path.name.startswith((".", "_", "~$")))


def list_parts(queries: Path, output: Path, warns: bool = True) -> list[Part]:
    """By name, which is the order in which readers take both folders."""
    found = [path for path in _visible(queries) if path.resolve() != output.resolve()]
    sources = [path for path in found if path.suffix.lower() in TABLES and not path.is_dir()]
    if not sources:
        raise ValueError(f"{queries} has no file that ends in {', '.join(TABLES)}; check it")
    others = sorted(path.name for path in set(found) - set(sources))
    if others and warns:
        listed = ", ".join(others[:5]) + ", …" * (len(others) > 5)
        message = f"left out of {queries}, as folders or no tables by their endings: {listed}"
        message += "; move any queries up into it, and end their names in .csv or .parquet"
        warn(message, TableWarning)
    names = [path.name.removesuffix(".parquet") + ".parquet" for path in sources]
    if names != sorted(set(names)):
        raise ValueError(f"{queries} has a file whose name is the start of another's; rename one")
    return [Part(source, output / name) for source, name in zip(sources, names, strict=True)]


def share_of(parts: Sequence[Part], rank: int, workers: int) -> list[Part]:
    """One worker's files, by giving the largest to the least loaded.

    Every worker finds the same split.
    """
    loads = [0] * workers
    own = []
    for size, part in sorted(((_size(part.source), part) for part in parts), reverse=True):
        worker = loads.index(min(loads))
        loads[worker] += size + 1
        if worker == rank:
            own.append(part)
    return sorted(own)


def _size(path: Path) -> int:
    return path.stat().st_size if path.exists() else 0


def origin_of(part: Part, recipe: Mapping[str, Any]) -> dict[str, Any]:
    return {"version": VERSION, **recipe, "queries": digest(part.source)}


def require_own_parts(
    parts: Sequence[Part], own: Sequence[Part], recipe: Mapping[str, Any]
) -> pa.Schema | None:
    """Check that the output holds only parts of this job, and return their schema.

    The queries are read only for a worker's ``own`` parts.
    """
    output = parts[0].target.parent
    by_target = {part.target: part for part in parts}
    mine = set(own)
    schema = None
    remedy = "delete it to have it made anew, or choose another folder with -o"
    for path in _visible(output):
        if path not in by_target:
            raise ValueError(f"{path} belongs to no file of these queries; move it, or change -o")
        try:
            schema = parquet.read_schema(path)
            stored = json.loads(schema.metadata[KEY])
        except (pa.ArrowException, OSError, TypeError, KeyError, ValueError):
            raise ValueError(f"{path} is no whole part of llhd's; {remedy}") from None
        wanted = origin_of(by_target[path], recipe) if by_target[path] in mine else recipe
        for key, value in wanted.items():
            if stored.get(key) != value:
                cause = {"model": "another model", "queries": "other queries"}.get(key)
                raise ValueError(f"{path} was made with {cause or f'another --{key}'}; {remedy}")
    return None if schema is None else schema.remove_metadata()


def conformed(table: pa.Table, schema: pa.Schema) -> pa.Table:
    """The table with the schema of the other parts. A column that it lacks is empty."""
    extra = [name for name in table.column_names if name not in schema.names]
    if extra:
        raise ValueError(
            f"it has the column {extra[0]!r} and the first file has not, so they make no one "
            "table; drop it, or add it there"
        )
    columns = []
    for field in schema:
        column = table[field.name] if field.name in table.column_names else pa.nulls(len(table))
        try:
            columns.append(column.cast(field.type))
        except pa.ArrowException:
            raise ValueError(
                f"its column {field.name!r} does not hold {field.type} as the first file's does; "
                "give both one type"
            ) from None
    return pa.table(columns, schema=schema)


def write_part(
    target: Path, schema: pa.Schema, tables: Iterable[pa.Table], origin: Mapping[str, Any]
) -> None:
    for leftover in target.parent.glob(f".{'[0-9a-f]' * 8}.{glob.escape(target.name)}"):
        leftover.unlink(missing_ok=True)  # of a worker that was killed
    marked = schema.with_metadata({KEY: json.dumps(origin)})
    with (
        atomic(target) as temporary,
        parquet.ParquetWriter(temporary, marked, use_dictionary=False) as writer,
    ):
        for table in tables:
            writer.write_table(conformed(table, schema))


def mark(parts: Sequence[Part]) -> None:
    marker = parts[0].target.with_name(MARKER)
    if all(part.target.exists() for part in parts):
        marker.touch()
    else:
        marker.unlink(missing_ok=True)
