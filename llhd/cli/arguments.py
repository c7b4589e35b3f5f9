"""The models, numbers and distributions that a command's arguments name."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from llhd._common import cells
from llhd._storage.archive import format_of
from llhd.cli.files.inputs import distribution


def load_any_model(path: str, device: str | None) -> Any:
    kind = format_of(path)
    if kind == "llhd solution":
        from llhd.pinn import Solution

        return Solution.load(path, device=device)
    from llhd.gp import Emulator, FrozenEmulator

    return (FrozenEmulator if kind == "llhd frozen model" else Emulator).load(path, device=device)


def pairs_of(items: Sequence[str], example: str) -> dict[str, str]:
    pairs = {}
    for item in items:
        name, _, text = (part.strip() for part in item.partition("="))
        if not name or not text or name in pairs:
            raise ValueError(f"{item!r} must be a new name and its value, such as {example}")
        pairs[name] = text
    return pairs


def number_or_text(text: str) -> float | str:
    is_number = cells.readings(text) or cells.is_failure(text)
    return cells.number(text, None, ".") if is_number else text


def laws_of(items: Sequence[str] | None) -> dict[str, Any]:
    return {name: _law(text) for name, text in pairs_of(items or (), "k=0:1").items()}


def _law(text: str) -> Any:
    if "(" in text:
        return distribution(text)
    ends = [number_or_text(part) for part in text.split(":")]
    return ends[0] if len(ends) == 1 else tuple(ends)


def by_output(items: Sequence[str] | None, relative: bool = False) -> Any:
    """One number, or pairs such as y=1.5 as a dict. A ``relative`` percentage stays as text."""
    read = lambda text: text if relative and cells.percentage(text) else number_or_text(text)
    if not items:
        return None
    if len(items) == 1 and "=" not in items[0]:
        return read(items[0])
    return {name: read(text) for name, text in pairs_of(items, "y=1.5").items()}
