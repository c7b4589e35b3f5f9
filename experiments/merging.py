"""``llhd merge``: the jobs of a sweep as one table and figure."""

from __future__ import annotations

from pathlib import Path
from typing import Any

from llhd._common.checks import choose

from .config import EXPERIMENTS, Comparison
from .records import Row, grouped, read_config, read_rows, write_rows
from .runner import report
from .summaries import summarise

#: Keys that only choose which cells of a comparison a job runs. Its rows show them already.
SELECTORS = ("seed", "sizes", "designs", "functions", "pdes", "methods", "jobs", "dimensions")
#: Keys that change no result.
PLUMBING = ("shard", "shards", "out", "resume", "dry_run", "logger", "log_every")


def merge(path: str) -> None:
    """Join a sweep's jobs, or redraw a single run from its CSV."""
    folder = Path(path)
    jobs = [found.parent for found in folder.glob("*/config.yaml")]
    jobs.sort(key=lambda job: (len(job.name), job.name))
    if not jobs and not (folder / "config.yaml").exists():
        raise ValueError(f"{folder} holds no run; give the folder of a run or of a sweep")
    configs = [_flat(read_config(job / "config.yaml")) for job in jobs or [folder]]
    names = {choose(config.get("name"), EXPERIMENTS, "experiment") for config in configs}
    if len(names) > 1:
        raise ValueError(f"{folder} mixes {' and '.join(sorted(names))}; merge one at a time")
    name = names.pop()
    finished = [job for job in jobs or [folder] if (job / "results.csv").exists()]
    shards = {config.get("shard", 0) for config in configs}
    expected = max(config.get("shards", 1) for config in configs)
    if len(finished) < len(configs) or len(shards) < expected:
        raise ValueError(f"some jobs of {folder} have not finished; run the sweep again first")

    comparison = issubclass(EXPERIMENTS[name][0], Comparison)
    tables = [read_rows(job / "results.csv") for job in finished]
    rows, columns = _joined(configs, tables, SELECTORS if comparison else ())
    if comparison:
        rows = list({repr([v for k, v in r.items() if k != "cell"]): r for r in rows}.values())
        rows.sort(key=lambda row: row.get("cell", 0))
    if jobs:
        write_rows(folder / "results.csv", rows)
    if comparison:
        _report_each(name, rows, columns, folder)
    elif jobs:
        summarise(rows, columns, folder / name)
    if any((job / "failures.log").exists() for job in finished):
        raise ValueError(f"merged what there is, but cells failed; see failures.log under {folder}")
    print(f"Results are in {folder}")


def _flat(settings: dict[str, Any], prefix: str = "") -> dict[str, Any]:
    """Inner keys as they are typed, such as ``pde.nu``."""
    flat: dict[str, Any] = {}
    for key, value in settings.items():
        if isinstance(value, dict):
            flat |= _flat(value, f"{prefix}{key}.")
        else:
            flat[f"{prefix}{key}"] = str(value) if isinstance(value, list) else value
    return flat


def _joined(
    configs: list[dict[str, Any]], tables: list[list[Row]], shown: tuple[str, ...]
) -> tuple[list[Row], list[str]]:
    """All rows, with a column for each key in which the jobs differ, and those columns."""
    keys = dict.fromkeys(key for config in configs for key in config)
    pairs = [(config, row) for config, table in zip(configs, tables, strict=True) for row in table]
    columns = {}
    for key in keys:
        if (
            key.split(".")[0] not in (*shown, *PLUMBING)
            and len({config.get(key) for config in configs}) > 1
        ):
            # A row's own column may mean something else, as the runs that a plan really has.
            taken = any(row.get(key, config.get(key)) != config.get(key) for config, row in pairs)
            columns[f"{key} (asked)" if taken else key] = key
    rows = [row | {name: config.get(key) for name, key in columns.items()} for config, row in pairs]
    return rows, list(columns)


def _report_each(name: str, rows: list[Row], columns: list[str], folder: Path) -> None:
    """A figure and a table per setting: together, settings would look like seeds."""
    groups = list(grouped(rows, *columns).values()) if columns else [rows]
    for number, group in enumerate(groups, 1):
        stem = f"{name}-{number}" if columns else name
        if columns:
            print(f"{stem}: " + " ".join(f"{key}={group[0][key]}" for key in columns))
        try:
            report(name, group, folder / stem)
        except LookupError as error:
            raise ValueError(
                f"the results in {folder} lack the column {error}; run again"
            ) from None
