"""Which columns of a table of runs are its inputs, where no other file says so."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from typing import Any

from llhd._common import cells
from llhd._storage.atomic import PathLike
from llhd.cli.files.inputs import REMARKS, RESERVED
from llhd.cli.files.results.columns import is_named_counter
from llhd.cli.files.sources import MissingColumns, Numbers
from llhd.cli.files.tables import Table
from llhd.space import Axis, Choice, Range, Space, is_label
from llhd.warnings import TableWarning, warn


def input_columns(
    paths: Sequence[PathLike],
    outputs: Sequence[str],
    inputs: Sequence[str] | None,
    noise: Sequence[str],
    **options: Any,
) -> Space:
    """Enough of a space to read the runs by: the names, and the categories of texts.

    Without ``inputs``, they are all columns but the outputs, their noise, and labels of the rows.
    """
    first, *others = (Table(path, [*outputs, *(inputs or ())], **options) for path in paths)
    if not first.named:
        raise first.error(0, "its columns have no names; add a header, or give a table of inputs")
    if first.sample is None:
        raise first.error(first.header_row, "there is no row under the header; add the results")
    taken = first.columns_of(list(dict.fromkeys([*outputs, *noise])))
    columns = first.columns_of(inputs) if inputs else _unclaimed(first, taken)
    if both := set(columns) & set(taken):
        raise first.error(0, f"{first.header[both.pop()]!r} cannot be an input and an output")
    axes: dict[str, Axis] = {}
    labels = []
    for column in columns:
        name = first.header[column]
        texts = _texts(first, column)
        if texts is None:
            axes[name] = Range(0, 1)
        elif not inputs and (not any(texts) or is_label(len(set(texts)), len(texts))):
            labels.append(name)
        else:
            for table in others:
                texts += _texts(table, table.columns_of([name])[0]) or []
            axes[name] = Choice(sorted(set(filter(None, texts))))
    if labels:
        warn(
            f"{first.path}: left out as labels: {', '.join(labels)}; "
            "name any input among them in --inputs",
            TableWarning,
        )
    if not axes:
        raise first.error(first.header_row, "no column is left for an input; name fewer outputs")
    return Space.of(axes)


def has_columns(path: PathLike, names: Sequence[str], **options: Any) -> bool:
    try:
        return Table(path, names, **options).named
    except MissingColumns:
        return False


def _unclaimed(table: Table, taken: list[int]) -> list[int]:
    skipped = (*RESERVED, *REMARKS, "", "status")
    columns = [k for k, key in enumerate(table.keys) if k not in taken and key not in skipped]
    if table.keys[:2] == ["eval_id", "interface"]:  # Dakota's name for the simulator
        columns.remove(1)
    return [k for k in columns if not is_named_counter(table, k)]


def _texts(table: Table, column: int) -> list[str] | None:
    """None for a column of numbers, in which any other cell is then refused by its row.

    Among numbers, a text that comes again makes them all categories, as 316L does 304 and 316.
    """
    assert table.sample is not None
    some = table.sample.columns[column]
    if isinstance(some, Numbers):
        return None
    filled = Counter(filter(None, map(cells.clean, some)))
    words = [
        n for text, n in filled.items() if not (cells.readings(text) or cells.is_failure(text))
    ]
    are_codes = min(words, default=0) > 1 and not is_label(len(filled), filled.total())
    numbers = sum(n for text, n in filled.items() if cells.readings(text))
    if 2 * numbers > filled.total() and not are_codes:
        return None
    return [cells.clean(cell) for chunk in table.chunks(2**16) for cell in chunk.columns[column]]
