"""Well-spread points that meet a condition, chosen among Sobol points that do."""

from __future__ import annotations

import inspect
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from llhd._common.containers import on_host
from llhd.space import Choice, Space

#: From n points to n truth values. It gets a tensor ``(n, d)`` whose columns can also be taken by
#: name, or with text categories a dict of columns. With several arguments, each gets its column.
Condition = Callable[..., Any]
#: The points that are tried at once, and in all.
BATCH = 2**15
MOST_TRIES = 2**23
#: The most candidates for each point, and the most work (runs·candidates·inputs) in choosing.
CANDIDATES = 16
WORK = 1e9


class NamedPoints(Tensor):
    """Points ``(n, d)``, of which ``points["name"]`` is a column."""

    __torch_function__ = torch._C._disabled_torch_function_impl  # type: ignore[assignment]
    columns: dict[str, np.ndarray]

    def __getitem__(self, key: Any) -> Any:
        return (
            torch.from_numpy(self.columns[key])
            if isinstance(key, str)
            else super().__getitem__(key)
        )


def meets(where: Condition, space: Space, columns: dict[str, np.ndarray]) -> np.ndarray:
    """Which rows of a design's table meet the condition."""
    if not callable(where):
        raise TypeError(
            f"where must be a function, such as lambda x: x[:, 0] < x[:, 1], not {where!r}"
        )
    given: Any = dict(columns)
    count = len(next(iter(columns.values())))
    if all(axis.numeric for axis in space.axes if isinstance(axis, Choice)):
        given = torch.from_numpy(np.stack([*columns.values()], 1).astype(np.float64))
        given = given.as_subclass(NamedPoints)
        given.columns = columns
    with torch.device("cpu"):
        found = _call(where, given, list(columns))
    found = np.asarray(on_host(found))
    if found.dtype != bool or found.shape not in ((count,), (count, 1)):
        raise ValueError(
            f"where must give True or False for each of its {count} points, not {found.dtype} of "
            f"shape {found.shape}; compare whole columns, as in x[:, 0] + x[:, 1] < 1"
        )
    return found.reshape(count)


def _call(where: Condition, points: Any, names: list[str]) -> Any:
    """Several arguments are inputs: by name, or else all of them in the order of the space."""
    try:
        arguments = inspect.signature(where).parameters.values()
    except ValueError:  # a compiled function has no signature
        return where(points)
    needed = [
        own.name
        for own in arguments
        if own.default is own.empty and own.kind is own.POSITIONAL_OR_KEYWORD
    ]
    if len(needed) < 2:
        return where(points)
    if set(needed) <= set(names):
        return where(**{name: points[name] for name in needed})
    if len(needed) == len(names) and set(needed).isdisjoint(names):
        return where(*(points[name] for name in names))
    raise TypeError(
        f"where takes {', '.join(needed)}, but the inputs are {', '.join(names)}; name its "
        f"arguments after them, or take one table, as in lambda x: x[{names[0]!r}] < 1"
    )


def allowed_points(
    where: Condition, space: Space, least: int, wanted: int, rng: np.random.Generator
) -> np.ndarray:
    """The first ``wanted`` Sobol points that meet the condition, and no fewer than ``least``."""
    from scipy.stats import qmc

    sobol = qmc.Sobol(space.d, rng=rng)
    found = []
    count = tried = 0
    while count < wanted and tried < max(MOST_TRIES, 4 * wanted):
        cube = sobol.random(BATCH) + 2.0**-31  # off the faces, where a distribution is infinite
        found.append(cube[meets(where, space, space.table(torch.from_numpy(cube)))])
        count += len(found[-1])
        tried += BATCH
    points = np.concatenate(found)[:wanted]
    if len(points) < least:
        raise ValueError(
            f"only {len(points):,} of {tried:,} points meet the condition, and {least:,} are "
            "needed; narrow the bounds around it, or for an equality compute one input from the "
            "others"
        )
    return points


def spread_points(
    where: Condition, space: Space, runs: int, rng: np.random.Generator
) -> np.ndarray:
    """``(runs, d)`` in the unit cube."""
    each = int(np.clip(WORK / (runs**2 * space.d), 1, CANDIDATES))
    candidates = allowed_points(where, space, runs, each * runs, rng)
    return candidates if len(candidates) == runs else candidates[_spread(candidates, runs)]


def _spread(candidates: np.ndarray, runs: int) -> list[int]:
    """Greedy picks by the maximum projection criterion of Joseph, Gul and Ba (2015).

    Gaps are bounded below, so that one very close pair does not dominate.
    """
    x = np.ascontiguousarray((candidates / np.ptp(candidates, axis=0)).T)
    crowding = np.zeros(len(candidates))
    picks = [0]
    for _ in range(runs - 1):
        gaps = (x - x[:, picks[-1], None]) ** 2 + runs**-2.0
        crowding += np.exp(-np.log(gaps).sum(0) * min(1, 20 / len(x)))
        crowding[picks[-1]] = np.inf
        picks.append(int(crowding.argmin()))
    return picks
