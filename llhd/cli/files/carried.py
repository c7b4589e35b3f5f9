"""The columns of queries that are no inputs, as the file of predictions should hold them."""

from __future__ import annotations

import re
from collections.abc import Collection, Sequence
from typing import Any

import pyarrow as pa

from llhd._common import cells
from llhd.cli.files.sources import Stored, TableError
from llhd.cli.files.tables import SAMPLE_ROWS, Table

#: A leading zero or a plus sign, or more digits than a float holds, make a code and no number.
CODE = re.compile(r"\s*(0\d.*|\+\d+|\d{16,})\s*")


class Carried:
    """Numbers stay numbers, for a file of the ``form`` that ``columnar.form_of`` names."""

    def __init__(self, table: Table, inputs: Collection[int], form: str) -> None:
        self.table, self.inputs, self.form = table, inputs, form
        is_sheet = table.source.sheet is not None
        self.types = self._number_types() if is_sheet and form == "parquet" else {}

    def __call__(self, column: int, values: Any) -> Any:
        if column in self.inputs or self.table.source.typed:
            return values
        if column in self.types:
            return pa.array([getattr(cell, "value", None) for cell in values], self.types[column])
        if self.form != "xlsx" and not self.table.decimal_commas:
            return values
        texts: Sequence[str] = values.to_pylist() if isinstance(values, pa.Array) else values
        typed = [self._value(cell, column) for cell in texts]
        return typed if self.form == "xlsx" else [str(value) for value in typed]

    def arrow_types(self) -> list[pa.DataType]:
        """Each column's type in a part. Spark reads no nanoseconds, so those go where they can."""
        typed = self.table.source.typed
        if typed is None:
            return [self.types.get(k, pa.string()) for k in range(len(self.table.header))]
        first = next(typed.batches(1), [pa.nulls(0)] * typed.width)
        types = [column.type for column in first]
        fine = [k for k, own in enumerate(types) if pa.types.is_timestamp(own) and own.unit == "ns"]
        for columns in typed.batches(2**16) if fine else ():
            ticks = lambda k, own=columns: own[k].cast(pa.int64()).fill_null(0).to_numpy()
            fine = [k for k in fine if not (ticks(k) % 1000).any()]
        return [pa.timestamp("us", own.tz) if k in fine else own for k, own in enumerate(types)]

    def _value(self, cell: str, column: int) -> Any:
        if isinstance(cell, Stored):
            return cell.value
        if self.table.source.sheet or CODE.fullmatch(cell) or not cells.readings(cell):
            return cell
        try:
            value = self.table.number(cell, 0, column)
        except TableError:
            return cell
        return int(value) if cell.strip().lstrip("-").isdigit() else value

    def _number_types(self) -> dict[int, pa.DataType]:
        """Parquet needs each column's type before its first row."""
        seen: list[set[type]] = [set() for _ in self.table.header]
        for chunk in self.table.chunks(SAMPLE_ROWS):
            for types, column in zip(seen, chunk.columns, strict=True):
                types.update(type(getattr(cell, "value", cell)) for cell in column if cell)
        return {
            k: pa.int64() if types == {int} else pa.float64()
            for k, types in enumerate(seen)
            if types and types <= {int, float}
        }
