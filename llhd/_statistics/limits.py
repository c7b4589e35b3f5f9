"""Numbers that a user gives by output, such as limits."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

from llhd._common.checks import is_finite_number


def limits_from(given: Any, names: Sequence[str], argument: str) -> list[tuple[int, float]]:
    """Each named output's number and its limit. A single output needs no name."""
    if given is not None and not isinstance(given, Mapping):
        if len(names) > 1:
            raise ValueError(f"{argument} must name its output, as in {{{names[0]!r}: 1.5}}")
        given = {names[0]: given}
    found = []
    for name, limit in (given or {}).items():
        if name not in names:
            raise ValueError(f"{argument} names {name!r}; choose from {', '.join(names[:20])}")
        limit = limit.item() if getattr(limit, "ndim", None) == 0 else limit
        if not is_finite_number(limit):
            raise ValueError(f"{argument} needs one finite number for {name}, not {limit!r}")
        found.append((names.index(name), float(limit)))
    return found
