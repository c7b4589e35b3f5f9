"""One file of queries with its predictions added, in chunks."""

from __future__ import annotations

import argparse
import warnings
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import torch

from llhd._common import cells
from llhd._storage.archive import format_of
from llhd.cli.common import reading
from llhd.cli.files.carried import Carried
from llhd.cli.files.queries import read_queries
from llhd.cli.files.writer import Columns
from llhd.designs.columns import as_columns
from llhd.gp import Emulator, FrozenEmulator
from llhd.gp.frozen.model import FORMAT, frozen_state
from llhd.warnings import OutOfBoundsWarning, TableWarning, warn


def load_model(args: argparse.Namespace, device: str | None) -> Emulator | FrozenEmulator:
    is_frozen = format_of(args.model) == FORMAT
    if args.blend and (is_frozen or args.freeze):
        raise ValueError("a frozen model does not blend; leave --blend out, or use the plain one")
    if is_frozen:
        return FrozenEmulator.load(args.model, device=device)
    model = Emulator.load(args.model, device=device)
    return model.freeze() if args.freeze else model


class Prediction:
    """For a file of the ``form`` that ``columnar.form_of`` names."""

    def __init__(
        self, model: Emulator | FrozenEmulator, path: Path, form: str, args: argparse.Namespace
    ) -> None:
        self.model = model
        self.options: dict[str, Any] = {"blend": True} if args.blend else {}
        space = model.encoding.space
        own = frozen_state(model) if isinstance(model, FrozenEmulator) else model
        self.bounded = own.transform.bounded
        suffixes = ("", "_std", "_low", "_high") if self.bounded else ("", "_std")
        added = [name + suffix for name in model.names for suffix in suffixes]
        table, self.inputs, self.batches = read_queries(path, space, len(added), **reading(args))
        self.kept = list(range(len(table.header)))
        if form == "npy":
            self.kept = self.inputs
            if not all(axis.numeric for axis in model.encoding.choices.values()):
                raise ValueError("a .npy file cannot hold text categories; write .csv or .parquet")
        self.header = _renamed([table.header[k] for k in self.kept], added, space.names) + added
        self.carried = Carried(table, self.inputs, form)
        #: So far: the rows, those outside the bounds, and the first of those.
        self.rows = 0
        self.outside = 0
        self.first_outside = 0
        self.has_warned = False

    def types(self) -> list[pa.DataType]:
        """Those of the columns of ``chunks``, without predicting."""
        space = self.model.encoding.space
        inputs = as_columns(space, np.zeros((1, space.d))).values()
        types = dict(enumerate(self.carried.arrow_types()))
        types |= {k: pa.array(own).type for k, own in zip(self.inputs, inputs, strict=True)}
        return [types[k] for k in self.kept] + [pa.float64()] * (len(self.header) - len(self.kept))

    def chunks(self) -> Iterator[Columns]:
        encoding = self.model.encoding
        for rows, columns, numbers in self.batches:
            points = torch.from_numpy(numbers)
            beyond = encoding.outside(points)
            if not self.outside and beyond.any():
                self.first_outside = rows[int(beyond.byte().argmax())]
            self.outside += int(beyond.sum())
            x = as_columns(encoding.space, numbers) if encoding.choices else points
            found = self._predict(x)
            results = torch.stack(found, -1).reshape(len(rows), -1).T.cpu().numpy()
            self.rows += len(rows)
            yield [*(self.carried(k, columns[k]) for k in self.kept), *results]

    def _predict(self, x: Any) -> tuple[torch.Tensor, ...]:
        """With one warning for the file, in place of one for each chunk."""
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", UserWarning)
            warnings.simplefilter("ignore", OutOfBoundsWarning)
            found = self.model.predict(x, True, **self.options)
            found += self.model.interval(x) if self.bounded else ()
        if caught and not self.has_warned:
            warn(str(caught[0].message), caught[0].category)
            self.has_warned = True
        return found


def warn_of_outside(count: int, first: str) -> None:
    if count:
        warn(
            f"{count:,} queries lie outside the plan's bounds, first in {first}; those "
            "predictions are extrapolations, so check the units, or add runs there",
            OutOfBoundsWarning,
        )


def _renamed(header: list[str], added: list[str], inputs: Sequence[str]) -> list[str]:
    """An input keeps its name unless an output is spelt just like it."""
    header = list(header)
    own = cells.match(inputs, header)
    for name, k in zip(added, cells.match(added, header), strict=True):
        if k is None or cells.key(header[k]) != cells.key(name):
            continue
        if k not in own or header[k] == name:
            given = f"{header[k]}_given"
            while given in header:
                given += "_given"
            warn(
                f"the queries' column {header[k]!r} is kept as {given!r}; rename it to choose",
                TableWarning,
            )
            header[k] = given
    return header
