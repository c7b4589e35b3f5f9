"""Where training stands, and the file that lets it go on from there."""

from __future__ import annotations

import hashlib
from collections.abc import Sequence
from dataclasses import asdict
from typing import Any, NamedTuple

import torch
from torch import Tensor

from llhd.files.archive import parsing, read_archive, write_archive
from llhd.files.atomic import PathLike
from llhd.files.plans import describe_space
from llhd.pinn.network import MLP
from llhd.pinn.optimizers import State
from llhd.pinn.problem import Problem
from llhd.pinn.settings import Settings

FORMAT, VERSION = "llhd checkpoint", 1


class OtherRunError(ValueError):
    """A checkpoint that was started with another problem or other settings."""


class Progress(NamedTuple):
    """Training after ``step`` whole steps."""

    step: int
    theta: Tensor
    #: The last weights whose loss was finite.
    good: Tensor
    #: The weights at the start of this stage, which fix the points of L-BFGS.
    anchor: Tensor
    #: Per member: the step and the term at which the loss turned NaN, or −1.
    fault: Tensor
    state: State
    #: Each term's loss ``(steps, S, terms)``. Rows from ``step`` on are not yet valid.
    history: Tensor


class Saved(NamedTuple):
    seeds: list[int]
    run: dict[str, Any]
    probe: Tensor
    progress: Progress


def describe_run(problem: Problem, settings: Settings, dtype: torch.dtype) -> dict[str, Any]:
    """What must be the same for a run to resume."""
    design = settings.design
    if not isinstance(design, str):
        points = design if isinstance(design, Tensor) else design.points(unit=True)
        design = hashlib.sha256(points.numpy().tobytes()).hexdigest()
    network = settings.network
    return {
        "space": describe_space(problem.space),
        "terms": [term.name for term in problem.terms],
        "design": [design, repr(sorted(settings.design_options.items()))],
        "n": settings.n,
        "network": asdict(network) if isinstance(network, MLP) else type(network).__name__,
        "optimizer": [[type(stage).__name__, asdict(stage)] for stage in settings.stages],
        "redraw": settings.redraw,
        "fold": settings.fold,
        "concentrate": settings.concentrate,
        "dtype": str(dtype),
    }


def save(
    path: PathLike, seeds: Sequence[int], run: dict[str, Any], probe: Tensor, progress: Progress
) -> None:
    arrays = {name: getattr(progress, name) for name in ("theta", "good", "anchor", "fault")}
    arrays |= {f"state.{name}": value for name, value in progress.state.items()}
    arrays |= {"history": progress.history[: progress.step], "probe": probe}
    write_archive(path, FORMAT, VERSION, {"seeds": list(seeds), "run": run}, arrays)


def load(path: PathLike, device: torch.device) -> Saved:
    header, arrays = read_archive(path, FORMAT, VERSION)
    with parsing(path):
        found = {name: value.to(device) for name, value in arrays.items()}
        state = {k.removeprefix("state."): v for k, v in found.items() if k.startswith("state.")}
        theta, good, anchor, fault = (found[name] for name in ("theta", "good", "anchor", "fault"))
        history = found["history"]
        progress = Progress(len(history), theta, good, anchor, fault, state, history)
        return Saved(header["seeds"], header["run"], found["probe"], progress)
