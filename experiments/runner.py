"""Runs one job, and keeps each finished cell.

A comparison is a module with three functions: ``cells(config)`` lists self-contained pieces of
work, ``compute(cell, device)`` turns one into rows, and ``report(rows)`` gives a figure and a
table. A module with ``RESUMES = True`` also gets a ``checkpoint`` file for each cell. A single case
is a module with ``run(config, folder, device)``.
"""

from __future__ import annotations

import contextlib
import importlib
import itertools
import json
import os
import sys
import traceback
from pathlib import Path
from types import ModuleType
from typing import Any

import torch
from hydra.core.hydra_config import HydraConfig
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf
from tqdm import tqdm

from llhd import __version__
from llhd._common.checks import as_count, as_device, choose

from . import cost
from .config import EXPERIMENTS, SCALES, Comparison, register, user_folders
from .records import (
    Row,
    digest,
    read_config,
    save_figure,
    write_rows,
    write_text,
    write_versions,
)

#: What runs write, beside a figure and a table under the experiment's name.
RESULTS = (
    *("results.csv", "failures.log", "solution.llhd"),
    *(
        f"{name}.png"
        for name in ("solution", "predictions", "design", "burgers", "shekel", "overview")
    ),
)


#: A cell's number, its settings, and the file that keeps its rows.
Cell = tuple[int, Row, Path]


def _module(name: str) -> ModuleType:
    return importlib.import_module(f".{EXPERIMENTS[name][1]}", __package__)


def device_for(wanted: str, job: int) -> str:
    """The jobs of a sweep take the cards in turn, unless the user has named one."""
    if wanted in ("auto", "cuda") and torch.cuda.is_available():
        wanted = f"cuda:{job % torch.cuda.device_count()}"
    device = as_device("cpu" if wanted == "auto" else wanted)
    if device.type == "cuda" and torch.cuda.is_available():
        torch.cuda.set_device(device)  # Timers wait for the current card.
    return str(device)


def execute(raw: DictConfig) -> None:
    register()  # a launcher's worker is a new process
    choose(raw.scale, SCALES, "scale")
    resolved: Any = OmegaConf.to_container(raw, resolve=True, throw_on_missing=True)
    schema = EXPERIMENTS[choose(raw.name, EXPERIMENTS, "name")][0]
    config: Any = OmegaConf.to_object(OmegaConf.merge(schema, resolved))
    hydra = HydraConfig.get()
    device = device_for(config.device, hydra.job.num if hydra.mode == RunMode.MULTIRUN else 0)
    # A user's config may name code that lies beside it, or in the working folder.
    sys.path += [path for path in map(str, [*user_folders(), os.getcwd()]) if path not in sys.path]

    folder = Path(hydra.runtime.output_dir)
    store = (Path(config.out) if hydra.mode == RunMode.MULTIRUN else folder) / "cells"
    cells, to_run = [], [resolved]
    if isinstance(config, Comparison):
        cells = _own_cells(config, store, device)
        to_run = [cell for _, cell, path in cells if not (config.resume and path.exists())]
    if to_run or config.dry_run:
        print(cost.estimate(config, to_run), flush=True)
    if config.dry_run:
        return
    _set_aside(folder, resolved)
    write_text(folder / "config.yaml", OmegaConf.to_yaml(resolved))
    write_versions(folder / "versions.json", device)
    if isinstance(config, Comparison):
        _compare(config, folder, cells, device)
    else:
        write_rows(folder / "results.csv", _module(config.name).run(config, folder, device))
    print(f"Results are in {os.path.relpath(folder)}")


def _set_aside(folder: Path, settings: dict[str, Any]) -> None:
    """Move what a run with other settings left in the folder to ``earlier/N``."""
    record = folder / "config.yaml"
    names = [*RESULTS, *(f"{name}.{kind}" for name in EXPERIMENTS for kind in ("png", "md"))]
    results = [folder / name for name in names if (folder / name).exists()]
    if not results:
        return
    with contextlib.suppress(OSError, ValueError):
        before = read_config(record)
        if all(
            before.get(key) == settings[key]
            for key in settings.keys() - {"out", "resume", "dry_run"}
        ):
            return
    places = (folder / "earlier" / str(number) for number in itertools.count(1))
    place = next(path for path in places if not path.exists())
    place.mkdir(parents=True)
    for path in (*results, folder / "versions.json", record):
        if path.exists():
            path.rename(place / path.name)
    print(f"Moved the results of other settings to {os.path.relpath(place)}")


def _own_cells(config: Comparison, store: Path, device: str) -> list[Cell]:
    as_count(config.seeds, "seeds")
    if not 0 <= config.shard < config.shards:
        raise ValueError(f"shard must be from 0 to shards − 1 = {config.shards - 1}")
    cells = list(enumerate(_module(config.name).cells(config)))[config.shard :: config.shards]
    kind = "cuda:0" if device.startswith("cuda") else device  # Any card's rows will do.
    name = lambda cell: digest([config.name, cell, kind, __version__])
    return [(number, cell, store / f"{name(cell)}.json") for number, cell in cells]


def _compare(config: Comparison, folder: Path, cells: list[Cell], device: str) -> None:
    module = _module(config.name)
    rows: list[Row] = []
    failures, kept = [], 0
    for number, cell, path in tqdm(cells, config.name, unit="cell", disable=None):
        if config.resume and path.exists():
            found, kept = json.loads(path.read_text(encoding="utf-8"))["rows"], kept + 1
        else:
            checkpoint = path.with_suffix(".llhd")
            if not config.resume:
                checkpoint.unlink(missing_ok=True)
            path.parent.mkdir(parents=True, exist_ok=True)
            options = {"checkpoint": checkpoint} if getattr(module, "RESUMES", False) else {}
            try:
                found = module.compute(cell, device, **options)
            except Exception as error:  # the other cells still count
                failures.append((f"cell {number}: {error}", f"{cell}\n{traceback.format_exc()}"))
                continue
            write_text(path, json.dumps({"cell": cell, "rows": found}))
            checkpoint.unlink(missing_ok=True)
        rows += [{"cell": number, **row} for row in found]
    if kept:
        print(f"Kept {kept} finished cells of {len(cells)}; resume=false runs them again")
    write_rows(folder / "results.csv", rows)
    if rows and config.shards == 1:
        report(config.name, rows, folder / config.name)
    elif config.shard == 0:
        print(f"When every shard is done: llhd merge {os.path.relpath(folder.parent)}")
    log = folder / "failures.log"
    log.unlink(missing_ok=True)
    if failures:
        write_text(log, "\n".join(details for _, details in failures))
        raise ValueError(
            f"{len(failures)} of {len(cells)} cells failed ({failures[0][0]}); see {log}. "
            "The others are kept, and the same command tries these again"
        )


def report(name: str, rows: list[Row], stem: Path) -> None:
    figure, table = _module(name).report(rows)
    save_figure(figure, stem.with_suffix(".png"))
    write_text(stem.with_suffix(".md"), table)
    print(table)
