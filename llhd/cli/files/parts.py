"""A folder of Parquet parts, one for each file of queries. Each records what it was made from."""

from __future__ import annotations

import contextlib
import glob
import hashlib
import json
from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import filelock
import pyarrow as pa
from pyarrow import parquet

from llhd._storage.atomic import atomic
from llhd.cli.files.schemas import conformed
from llhd.warnings import TableWarning, warn

KEY, VERSION = b"llhd", 1
TABLES = (".parquet", ".pq", ".csv", ".tsv", ".npy", ".xlsx", ".csv.gz", ".tsv.gz")
#: As Spark writes it, once the table is whole.
MARKER, LOCK = "_SUCCESS", "_LOCK"


class Part(NamedTuple):
    source: Path
    target: Path


def digest(path: Path) -> str:
    with open(path, "rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def _visible(folder: Path) -> list[Path]:
    """What Arrow and Spark would read, in partitions too, and no lock file of a spreadsheet."""
    found = sorted(path for path in folder.iterdir() if not path.name.startswith((".", "_", "~$")))
    is_partition = lambda path: "=" in path.name and path.is_dir()
    return [own for path in found for own in (_visible(path) if is_partition(path) else [path])]


def list_parts(queries: Path, output: Path, warns: bool = True) -> list[Part]:
    """By name, which is the order in which pandas and Arrow take both folders."""
    found = [path for path in _visible(queries) if path.resolve() != output.resolve()]
    sources = [path for path in found if path.name.lower().endswith(TABLES) and not path.is_dir()]
    if not sources:
        raise ValueError(f"{queries} has no file that ends in {', '.join(TABLES)}; check it")
    others = sorted(path.name for path in set(found) - set(sources))
    if others and warns:
        listed = ", ".join(others[:5]) + ", …" * (len(others) > 5)
        message = f"left out of {queries}, as folders or no tables by their endings: {listed}"
        message += "; move any queries up into it, and end their names in .csv or .parquet"
        warn(message, TableWarning)
    names = [
        Path(f"{str(p.relative_to(queries)).removesuffix('.parquet')}.parquet") for p in sources
    ]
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
    output: Path, parts: Sequence[Part], own: Sequence[Part], recipe: Mapping[str, Any]
) -> pa.Schema | None:
    """Check that the output holds only parts of this job, and return their schema.

    The queries are read only for a worker's ``own`` parts.
    """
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


@contextlib.contextmanager
def locked(output: Path) -> Iterator[None]:
    """Keep other commands out of the folder. The lock ends with this process, however that ends."""
    is_new = not output.exists()
    output.mkdir(parents=True, exist_ok=True)
    try:
        lock = filelock.FileLock(output / LOCK).acquire(blocking=False)
    except filelock.Timeout:
        raise ValueError(f"another command is writing to {output}; wait, or change -o") from None
    with lock:
        try:
            yield
        finally:
            with contextlib.suppress(OSError):
                (output / LOCK).unlink()
                if is_new:
                    output.rmdir()  # which works only if nothing was made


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


def mark(output: Path, parts: Sequence[Part]) -> None:
    marker = output / MARKER
    if all(part.target.exists() for part in parts):
        marker.touch()
    else:
        marker.unlink(missing_ok=True)
