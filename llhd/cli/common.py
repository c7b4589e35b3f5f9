"""What the file commands share."""

from __future__ import annotations

import argparse
import warnings
from pathlib import Path
from typing import TYPE_CHECKING, Any

from llhd._storage.atomic import atomic, require_writable
from llhd._storage.plans import load_plan

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def reading(args: argparse.Namespace) -> dict[str, Any]:
    """The options for reading a table."""
    return {"encoding": args.encoding, "decimal": {"point": ".", "comma": ","}.get(args.decimal)}


def table_path(name: str) -> Path:
    """For a table that a command writes."""
    path = Path(name)
    if path.suffix.lower() not in (".csv", ".xlsx"):
        raise ValueError(f"{path}: the table's name must end in .csv or .xlsx")
    return path


def protect(output: Path, *inputs: str) -> None:
    """Refuse an output that cannot be written, or would replace an input or a plan."""
    require_writable(output)
    if not output.exists():
        return
    if any(Path(name).exists() and output.samefile(name) for name in inputs):
        raise ValueError(f"{output} is an input of this command; choose another name with -o")
    if output.suffix.lower() in (".json", ".csv", ".xlsx", ".npy"):
        try:
            load_plan(output.with_suffix(".json"))
        except (OSError, ValueError):
            return
        raise ValueError(f"{output} is a plan; choose another name with -o")


def save_figure(figure: Figure, path: Path) -> None:
    # Matplotlib warns of each letter of a user's names that its font lacks.
    with atomic(path) as temporary, warnings.catch_warnings(action="ignore", category=UserWarning):
        figure.savefig(temporary, dpi=120)
