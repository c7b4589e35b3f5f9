"""One schema for the parts of a folder, into which every file's values go unchanged."""

from __future__ import annotations

import contextlib
from collections.abc import Sequence

import pyarrow as pa
import pyarrow.compute as pc

from llhd.cli.files.carried import CODE


def common(schemas: Sequence[pa.Schema]) -> pa.Schema:
    """The first one's columns, each as wide as Arrow can make it to hold the others' too."""
    fields = []
    for field in schemas[0]:
        own = pa.schema([field])
        for other in schemas[1:]:
            with contextlib.suppress(KeyError, pa.ArrowException):
                pair = [own, pa.schema([other.field(field.name)])]
                own = pa.unify_schemas(pair, promote_options="permissive")
        fields.append(own[0].with_type(pa.string()) if pa.types.is_null(own[0].type) else own[0])
    return pa.schema(fields)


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
        cast = column if column.type == field.type else _without_loss(column, field.type)
        if cast is None:
            raise ValueError(
                f"its column {field.name!r} does not hold {field.type} as the other files' does; "
                "give them one type"
            )
        columns.append(cast)
    return pa.table(columns, schema=schema)


def _without_loss(column: pa.ChunkedArray, kind: pa.DataType) -> pa.ChunkedArray | None:
    """The column in that type, or None if a value would change."""
    try:
        if pa.types.is_dictionary(column.type):
            column = column.cast(column.type.value_type)
        if pa.types.is_dictionary(kind):
            values = _without_loss(column, kind.value_type)
            return None if values is None else values.dictionary_encode().cast(kind)
        if pa.types.is_string(column.type) and (
            pa.types.is_floating(kind) or pa.types.is_integer(kind)
        ):
            if pc.any(pc.match_substring_regex(column, f"^{CODE.pattern}$")).as_py():
                return None
            column = column.cast(pa.float64())  # 1.50 and 1.5 are one number
        cast = column.cast(kind)
        if pa.types.is_null(column.type) or pa.types.is_string(column.type):
            return cast
        # NaN is the one value that differs from itself.
        changed = pc.and_(pc.not_equal(cast.cast(column.type), column), pc.equal(column, column))
        return None if pc.any(changed).as_py() else cast
    except pa.ArrowException:
        return None
