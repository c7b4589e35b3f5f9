"""What a run leaves behind: tidy tables, figures, and the versions that made them."""

from __future__ import annotations

import contextlib
import csv
import hashlib
import json
import os
import platform
from collections.abc import Iterable, Sequence
from importlib import metadata
from pathlib import Path
from typing import Any

import torch
from matplotlib.figure import Figure
from omegaconf import OmegaConf

from llhd._storage.atomic import atomic

Row = dict[str, Any]
PACKAGES = ("llhd", "torch", "numpy", "scipy", "gpytorch", "hydra-core", "matplotlib")
PEERS = ("deepxde", "gpboost", "muygpys", "smt", "qmcpy", "uqtestfuns")


def digest(settings: Any) -> str:
    """A name for these settings."""
    return hashlib.sha256(json.dumps(settings, sort_keys=True).encode()).hexdigest()[:20]


def write_text(path: Path, text: str) -> None:
    with atomic(path) as temporary:
        temporary.write_text(text, encoding="utf-8")


def write_rows(path: Path, rows: Sequence[Row]) -> None:
    columns = list(dict.fromkeys(name for row in rows for name in row))
    with atomic(path) as temporary, open(temporary, "w", encoding="utf-8", newline="") as file:
        writer = csv.DictWriter(file, columns, lineterminator="\n")
        writer.writeheader()
        writer.writerows(rows)


def read_rows(path: Path) -> list[Row]:
    def typed(text: str) -> Any:
        for kind in (int, float):
            with contextlib.suppress(ValueError):
                return kind(text)
        return text

    with open(path, encoding="utf-8-sig", newline="") as file:
        return [{k: typed(v) for k, v in row.items() if v} for row in csv.DictReader(file)]


def read_config(path: Path) -> dict[str, Any]:
    try:
        settings: Any = OmegaConf.to_container(OmegaConf.load(path))
        return dict(settings)
    except OSError:
        raise
    except Exception as error:  # the YAML parser has errors of its own
        raise ValueError(f"{path} is not the config of a run ({error}); restore it") from None


def save_figure(figure: Figure, path: Path) -> None:
    with atomic(path) as temporary:
        figure.savefig(temporary, dpi=110)


def write_versions(path: Path, device: str) -> None:
    found: dict[str, Any] = {"python": platform.python_version()}
    for package in (*PACKAGES, *PEERS):
        with contextlib.suppress(metadata.PackageNotFoundError):
            found[package] = metadata.version(package)
    gpu = device.startswith("cuda")
    found["hardware"] = torch.cuda.get_device_name(device) if gpu else platform.machine()
    found |= {"cores": os.cpu_count(), "threads": torch.get_num_threads()}
    write_text(path, json.dumps(found, indent=1) + "\n")


def grouped(rows: Iterable[Row], *keys: str) -> dict[Any, list[Row]]:
    """Rows by the value of one key, or the values of several, in order of first appearance."""
    groups: dict[Any, list[Row]] = {}
    for row in rows:
        values = tuple(row.get(key) for key in keys)
        groups.setdefault(values if len(keys) > 1 else values[0], []).append(row)
    return groups


def markdown(header: Sequence[Any], lines: Iterable[Sequence[Any]]) -> str:
    def cell(value: Any) -> str:
        return f"{value:.3g}" if isinstance(value, float) else str(value)

    table = [header, ["---"] * len(header), *lines]
    return "".join(f"| {' | '.join(map(cell, line))} |\n" for line in table)
