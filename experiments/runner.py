"""Runs one job, keeps each finished cell, and merges the jobs of a sweep.

A comparison is a module with three functions: ``cells(config)`` lists self-contained pieces of
work, ``compute(cell, device)`` turns one into rows, and ``report(rows)`` gives a figure and a
table. A single case is a module with ``run(config, folder, device)``.
"""

from __future__ import annotations

import hashlib
import importlib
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
from llhd._checks import as_count, as_device, choose

from .config import EXPERIMENTS, SCALES, Comparison, register, user_folders
from .records import Row, read_rows, save_figure, write_rows, write_text, write_versions


def _module(name: str) -> ModuleType:
    return importlib.import_module(f".{EXPERIMENTS[name][1]}", __package__)


def execute(raw: DictConfig) -> None:
    register()  # a launcher's worker is a new process
    choose(raw.scale, SCALES, "scale")
    resolved: Any = OmegaConf.to_container(raw, resolve=True, throw_on_missing=True)
    schema = EXPERIMENTS[choose(raw.name, EXPERIMENTS, "name")][0]
    config: Any = OmegaConf.to_object(OmegaConf.merge(schema, resolved))
    automatic = "cuda" if torch.cuda.is_available() else "cpu"
    device = str(as_device(automatic if config.device == "auto" else config.device))
    # A user's config may name code that lies beside it, or in the working folder.
    sys.path += [path for path in map(str, [*user_folders(), os.getcwd()]) if path not in sys.path]

    hydra = HydraConfig.get()
    folder = Path(hydra.runtime.output_dir)
    write_text(folder / "config.yaml", OmegaConf.to_yaml(resolved))
    write_versions(folder / "versions.json", device)
    if isinstance(config, Comparison):
        sweeping = hydra.mode == RunMode.MULTIRUN
        _compare(config, folder, (Path(config.out) if sweeping else folder) / "cells", device)
    else:
        write_rows(folder / "results.csv", _module(config.name).run(config, folder, device))
    print(f"Results are in {os.path.relpath(folder)}")


def _compare(config: Comparison, folder: Path, store: Path, device: str) -> None:
    as_count(config.seeds, "seeds")
    if not 0 <= config.shard < config.shards:
        raise ValueError(f"shard must be from 0 to shards − 1 = {config.shards - 1}")
    module = _module(config.name)
    cells = list(enumerate(module.cells(config)))[config.shard :: config.shards]
    rows: list[Row] = []
    failures, kept = [], 0
    for number, cell in tqdm(cells, config.name, unit="cell", disable=None):
        text = json.dumps([config.name, cell, device, __version__], sort_keys=True)
        path = store / f"{hashlib.sha256(text.encode()).hexdigest()[:20]}.json"
        if config.resume and path.exists():
            found, kept = json.loads(path.read_text(encoding="utf-8"))["rows"], kept + 1
        else:
            try:
                found = module.compute(cell, device)
            except Exception as error:  # the other cells still count
                failures.append((f"cell {number}: {error}", f"{cell}\n{traceback.format_exc()}"))
                continue
            write_text(path, json.dumps({"cell": cell, "rows": found}))
        rows += [{"cell": number, **row} for row in found]
    if kept:
        print(f"Kept {kept} finished cells of {len(cells)}; resume=false runs them again")
    write_rows(folder / "results.csv", rows)
    if rows and config.shards == 1:
        _report(config.name, rows, folder)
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


def _report(name: str, rows: list[Row], folder: Path) -> None:
    figure, table = _module(name).report(rows)
    save_figure(figure, folder / f"{name}.png")
    write_text(folder / f"{name}.md", table)
    print(table)


def merge(path: str) -> None:
    """Join a sweep's jobs into one table and figure, or redraw a single run from its CSV."""
    folder = Path(path)
    jobs = [found.parent for found in folder.glob("*/config.yaml")]
    jobs.sort(key=lambda job: (len(job.name), job.name))
    if not jobs and not (folder / "config.yaml").exists():
        raise ValueError(f"{folder} holds no run; give the folder of a run or of a sweep")
    configs: list[Any] = [OmegaConf.load(job / "config.yaml") for job in jobs or [folder]]
    names = {choose(config.get("name"), EXPERIMENTS, "experiment") for config in configs}
    if len(names) > 1:
        raise ValueError(f"{folder} mixes {' and '.join(sorted(names))}; merge one at a time")
    name = names.pop()
    finished = [job for job in jobs or [folder] if (job / "results.csv").exists()]
    shards = {config.get("shard", 0) for config in configs}
    expected = max(config.get("shards", 1) for config in configs)
    if len(finished) < len(configs) or len(shards) < expected:
        raise ValueError(f"some jobs of {folder} have not finished; run the sweep again first")

    tables = [read_rows(job / "results.csv") for job in finished]
    # A swept key that the rows do not show would make different settings look like seeds.
    shown = {
        "shard",
        "seed",
        "sizes",
        "designs",
        "functions",
        "pdes",
        "methods",
        "jobs",
        "dimensions",
    }
    swept = [
        k for k in configs[0] if k not in shown and any(c.get(k) != configs[0][k] for c in configs)
    ]
    comparison = issubclass(EXPERIMENTS[name][0], Comparison)
    if comparison and swept:
        raise ValueError(f"the jobs differ in {', '.join(swept)}; read each job's own table")
    rows = []
    for config, table in zip(configs, tables, strict=True):
        rows += [row | {k: config[k] for k in swept if k not in row} for row in table]
    if comparison:
        rows = list({repr([v for k, v in r.items() if k != "cell"]): r for r in rows}.values())
        rows.sort(key=lambda row: row.get("cell", 0))
    if jobs:
        write_rows(folder / "results.csv", rows)
    if comparison:
        try:
            _report(name, rows, folder)
        except LookupError as error:
            raise ValueError(
                f"the results in {folder} lack the column {error}; run again"
            ) from None
    if any((job / "failures.log").exists() for job in finished):
        raise ValueError(f"merged what there is, but cells failed; see failures.log under {folder}")
    print(f"Results are in {folder}")
