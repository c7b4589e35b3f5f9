"""The user's simulator, whose runs are kept as they finish and never paid for twice."""

from __future__ import annotations

import contextlib
import json
import math
import sqlite3
import time
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from llhd._common.checks import raise_if_out_of_memory
from llhd._common.containers import as_tensor, default_output_names
from llhd._common.progress import progress_bar
from llhd.warnings import FailedRunsWarning, warn

#: The first batch, which is a trial. If this many first runs all raise, the simulator is broken.
TRIAL, HOPELESS = 4, 12
#: Batches grow while one takes less than this many seconds, which is all that a kill can lose.
BATCH_SECONDS = 2.0

#: One run's outputs by name. It is empty for a run that raised.
Outputs = dict[str, float]


class Simulator:
    """From points ``(n, d)`` to outputs ``(n, k)``, with NaN for a failed run."""

    def __init__(self, call: Callable[[Tensor], Any], path: Path | None, single: bool) -> None:
        """The runs are kept in the database at ``path``. A ``single`` one must have one output."""
        self.call = call
        self.path = path
        self.single = single
        self.names: list[str] = []
        self._errors: list[Exception] = []

    def __call__(self, x: Tensor) -> Tensor:
        keys = [row.tobytes() for row in x.cpu().double().numpy()]
        with self._database() as database:
            known = {k: json.loads(v) for k, v in database.execute("SELECT * FROM runs")}
            self._note(list(known.values()))
            missing = [row for row, key in enumerate(keys) if key not in known]
            for rows, found in self._batches(x, missing):
                new = dict(zip((keys[row] for row in rows), found, strict=True))
                known |= new
                with database:
                    stored = ((key, json.dumps(outputs)) for key, outputs in new.items())
                    database.executemany("INSERT OR REPLACE INTO runs VALUES (?, ?)", stored)
        if self._errors:
            count, cause = len(self._errors), self._errors[0]
            warn(
                f"{count:,} runs raised an error and count as failed: {cause!r}", FailedRunsWarning
            )
            self._errors = []
        table = [[known[key].get(name, math.nan) for name in self.names] for key in keys]
        return x.new_tensor(table, dtype=torch.float64).view(len(x), len(self.names))

    @contextlib.contextmanager
    def _database(self) -> Iterator[sqlite3.Connection]:
        if self.path is not None:
            self.path.parent.mkdir(parents=True, exist_ok=True)
        with contextlib.closing(sqlite3.connect(self.path or ":memory:", timeout=600)) as database:
            database.execute("CREATE TABLE IF NOT EXISTS runs (point BLOB PRIMARY KEY, y TEXT)")
            yield database

    def _batches(self, x: Tensor, rows: list[int]) -> Iterator[tuple[list[int], list[Outputs]]]:
        """Until one run has worked, none is given out, since the fault may be the simulator's."""
        size, done, kept = TRIAL, 0, 0
        found: list[Outputs] = []
        with progress_bar("simulating", len(rows), None) as bar:
            while done < len(rows):
                began = time.monotonic()
                batch = rows[done : done + size]
                found += self._run(x[batch])
                done += len(batch)
                bar.update(len(batch))
                self._note(found)
                if self.names:
                    yield rows[kept:done], found
                    found, kept = [], done
                    seconds = max(time.monotonic() - began, 1e-6)
                    size = max(1, min(4 * size, int(size * BATCH_SECONDS / seconds)))
                elif done >= min(HOPELESS, len(rows)):
                    raise ValueError(
                        f"the simulator raised {self._errors[0]!r} at each of the first {done} "
                        f"points; it must take a tensor (n, {x.shape[1]}) and return n values, n "
                        "rows, or a dict of columns"
                    )

    def _run(self, x: Tensor) -> list[Outputs]:
        """A batch that raises is halved, until the runs that raise are alone."""
        try:
            result = self.call(x.clone())
        except Exception as error:
            raise_if_out_of_memory(error)
            if len(x) > 1:
                return [outputs for half in x.chunk(2) for outputs in self._run(half)]
            self._errors.append(error)
            return [{}]
        columns = _by_name(result, len(x))
        return [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]

    def _note(self, found: list[Outputs]) -> None:
        self.names = self.names or list(next(filter(None, found), ()))
        if self.single and len(self.names) > 1:
            raise ValueError(
                f"the function has {len(self.names)} outputs; return one value per point, or give "
                "method=emulator"
            )


def _by_name(result: Any, count: int) -> dict[str, list[float]]:
    read = lambda values: as_tensor(values, "the function's values").numpy(force=True)
    named = isinstance(result, Mapping) or hasattr(result, "columns")
    parts = [read(result[name]) for name in result] if named else [read(result)]
    for part in parts:
        if (part.shape[:1] or (1,)) != (count,) or (named and part.size != count):
            raise ValueError(
                f"the function gave shape {part.shape} for {count} points; return one value, or "
                "one row, per point"
            )
    table = np.column_stack([part.reshape(count, -1) for part in parts])
    names = list(map(str, result)) if named else default_output_names(table.shape[1])
    return dict(zip(names, table.T.tolist(), strict=True))
