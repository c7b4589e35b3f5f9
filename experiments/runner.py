"""Runs one job, and keeps each finished cell.

A comparison is a module with three functions: ``cells(config)`` lists self-contained pieces of
work, ``compute(cell, device)`` turns one into rows, and ``report(rows)`` gives a figure and a
table. A module with ``RESUMES = True`` also gets a ``checkpoint`` file for each cell. A cell with a
list of ``seeds`` computes them together, but each is kept by itself. A single case is a module with
``run(config, folder, device)``.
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
from typing import Any, NamedTuple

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
    *("results.csv", "failures.log", "solution.llhd", "model.llhd", "frozen.llhd"),
    *("curves.csv", "curves.png", "tensorboard"),
    *(
        f"{name}.png"
        for name in ("solution", "predictions", "design", "burgers", "shekel", "overview")
    ),
)


class Cell(NamedTuple):
    number: int
    settings: Row
    #: The files that keep its rows: one for each of its ``seeds``, or one under None.
    paths: dict[int | None, Path]

    def missing(self, resume: bool) -> list[int | None]:
        return [seed for seed, path in self.paths.items() if not (resume and path.exists())]

    def for_seeds(self, seeds: list[int | None]) -> Row:
        return self.settings if seeds == [None] else self.settings | {"seeds": seeds}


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
        to_run = [own.for_seeds(seeds) for own in cells if (seeds := own.missing(config.resume))]
    if to_run or config.dry_run:
        print(cost.estimate(config, to_run, device), flush=True)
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

    def paths(cell: Row) -> dict[int | None, Path]:
        settings = {key: value for key, value in cell.items() if key != "logger"}
        seeds = cell.get("seeds", [None])
        each = [Cell(0, settings, {}).for_seeds([seed]) for seed in seeds]
        names = (digest([config.name, own, kind, __version__]) for own in each)
        return {seed: store / f"{name}.json" for seed, name in zip(seeds, names, strict=True)}

    return [Cell(number, cell, paths(cell)) for number, cell in cells]


def _compute(module: ModuleType, cell: Cell, resume: bool, device: str) -> None:
    seeds = cell.missing(resume)
    first, *later = (cell.paths[seed] for seed in seeds)
    checkpoint = first.with_name(f"{digest([path.name for path in (first, *later)])}.llhd")
    if not resume:
        checkpoint.unlink(missing_ok=True)
    first.parent.mkdir(parents=True, exist_ok=True)
    options = {"checkpoint": checkpoint} if getattr(module, "RESUMES", False) else {}
    rows = module.compute(cell.for_seeds(seeds), device, **options)
    for seed in seeds:
        own = [row for row in rows if seed is None or row["seed"] == seed]
        write_text(cell.paths[seed], json.dumps({"cell": cell.for_seeds([seed]), "rows": own}))
    checkpoint.unlink(missing_ok=True)


def _compare(config: Comparison, folder: Path, cells: list[Cell], device: str) -> None:
    rows: list[Row] = []
    failures, kept = [], 0
    for cell in tqdm(cells, config.name, unit="cell", disable=None):
        try:
            if cell.missing(config.resume):
                _compute(_module(config.name), cell, config.resume, device)
            else:
                kept += 1
        except Exception as error:  # the other cells still count
            details = f"{cell.settings}\n{traceback.format_exc()}"
            failures.append((f"cell {cell.number}: {error}", details))
            continue
        for path in cell.paths.values():
            found = json.loads(path.read_text(encoding="utf-8"))["rows"]
            rows += [{"cell": cell.number, **row} for row in found]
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
