"""Checkpoints: the file from which training resumes."""

from __future__ import annotations

import hashlib
import json
from collections.abc import Mapping, Sequence
from dataclasses import asdict, replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from llhd._storage.archive import parsing, read_archive, write_archive
from llhd._storage.atomic import PathLike
from llhd._storage.plans import describe_space
from llhd.pinn.nn.own_modules import BySeed
from llhd.pinn.nn.taylor import MLP
from llhd.pinn.optim.base import OPTIMIZERS, Optimizer
from llhd.pinn.optim.torch_optimizer import TorchOptimizer
from llhd.pinn.problem.problem import Problem
from llhd.pinn.training.loop import Progress
from llhd.pinn.training.settings import Settings

FORMAT = "llhd checkpoint"
VERSION = 5
#: What the file calls some fields of adaptive training's state.
STORED = {
    "subnets": "branches",
    "net": "patch",
    "field_scales": "levels",
    "residual": "misfit",
    "rms": "residuals",
    "estimate": "verdict",
}


def as_stored(fields: Mapping[str, Any]) -> dict[str, Any]:
    return {STORED.get(name, name): value for name, value in fields.items()}


def from_stored(entries: Mapping[str, Any]) -> dict[str, Any]:
    fields = {key: name for name, key in STORED.items()}
    return {fields.get(key, key): value for key, value in entries.items()}


class OtherRunError(ValueError):
    """A checkpoint that was started with another problem or other settings."""


class Saved(NamedTuple):
    seeds: list[int]
    #: What ``describe_run`` gave.
    run: dict[str, Any]
    #: What ``Budget.of_training`` gave when the run began.
    budget: dict[str, Any]
    #: The initial losses, which tell whether the equation is the same.
    probe: Tensor
    #: The progress of training with fixed steps.
    progress: Progress | None
    #: The rest of training's state, as dicts and lists of plain values and tensors.
    state: Any = None
    version: int = VERSION
    #: Whether the error estimates in ``state`` can be used. Else they are made again.
    is_judged: bool = True


def describe_run(problem: Problem, settings: Settings, dtype: torch.dtype) -> dict[str, Any]:
    """What must be the same for a run to resume."""
    design = settings.design
    if not isinstance(design, str):
        points = design if isinstance(design, Tensor) else design.points(unit=True)
        design = hashlib.sha256(points.numpy().tobytes()).hexdigest()
    network = settings.network[0] if isinstance(settings.network, BySeed) else settings.network
    described: dict[str, Any] = {
        "space": describe_space(problem.space),
        "terms": [term.name for term in problem.terms],
        "design": [design, repr(sorted(settings.design_options.items()))],
        "n": settings.n,
        "network": asdict(network) if isinstance(network, MLP) else type(network).__name__,
        "optimizer": [[type(stage).__name__, _options(stage)] for stage in settings.stages],
        "redraw": settings.redraw,
        "fold": settings.fold,
        "concentrate": settings.concentrate,
        "dtype": str(dtype),
    }
    if problem.geometry.shaped:
        described["shape"] = problem.geometry.describe()
    described |= {"preset": settings.preset, "set of options": settings.given}
    described |= {"tolerance": settings.tolerance, "march": [settings.time, settings.forced]}
    described |= {"work": settings.work, "further": settings.further, "refine": settings.refine}
    described |= {"new_lattices": settings.new_lattices, "by_member": settings.by_member}
    if settings.windows > 1:
        described["windows"] = settings.windows
    return json.loads(json.dumps(described))


def _options(stage: Optimizer) -> dict[str, Any]:
    """Without the linear solver, since all give the same step and a run may go on with another."""
    if isinstance(stage, TorchOptimizer):
        return stage.describe()
    return {name: value for name, value in asdict(stage).items() if name != "solver"}


def as_started(settings: Settings, saved: Saved) -> Settings:
    """The settings, with each default as it was when the checkpoint's run began."""
    run = saved.run
    if run.get("preset") != settings.preset or run["set of options"] != list(settings.given):
        return settings
    kinds = {kind.__name__: kind for kind in OPTIMIZERS.values()}
    stored = {"n": run["n"], "concentrate": run["concentrate"], "work": run["work"]}
    stored["further"] = run.get("further", 0.0)
    if isinstance(run["network"], dict):
        stored["network"] = MLP(**run["network"])
    if not {"optimizer", "steps"} & set(settings.given):
        stored["stages"] = tuple(kinds[name](**options) for name, options in run["optimizer"])
    return replace(settings, **{k: v for k, v in stored.items() if k not in settings.given})


def require_same_run(
    path: PathLike, saved: Saved, run: dict[str, Any], seeds: Sequence[int]
) -> None:
    changed = [name for name in saved.run if run.get(name) != saved.run[name]]
    if saved.progress is not None and "members" not in (saved.state or ()):
        changed = [name for name in changed if name != "optimizer" or not _is_longer(run, saved)]
    if saved.seeds != seeds:
        changed.append("seed")
    if changed:
        raise _other_run(path, ", ".join(changed))


def _is_longer(run: dict[str, Any], saved: Saved) -> bool:
    """Whether the run differs only by more steps of its last optimiser, or by later ones."""
    *earlier, (kind, options) = saved.run["optimizer"]
    steps = [own["steps"] for _, own in run["optimizer"]][len(earlier) :]
    if not steps or steps[0] < options["steps"]:
        return False
    return run["optimizer"][: len(earlier) + 1] == [*earlier, [kind, options | {"steps": steps[0]}]]


def require_same_probe(path: PathLike, saved: Saved, probe: Tensor, terms: slice) -> None:
    before, now = saved.probe[:, terms], probe[:, terms]
    if before.shape != now.shape or not torch.allclose(before, now, 1e-5, 1e-30):
        raise _other_run(path, "equation, conditions or starting weights")


def _other_run(path: PathLike, changed: str) -> OtherRunError:
    return OtherRunError(
        f"{path} is the checkpoint of a run with another {changed}; restore those settings, or "
        "name another file"
    )


def save(path: PathLike, saved: Saved) -> None:
    arrays: dict[str, Tensor] = {}

    def pack(item: Any) -> Any:
        if isinstance(item, Tensor):
            arrays[str(len(arrays))] = item
            return {"array": str(len(arrays) - 1)}
        if isinstance(item, dict):
            return {"entries": {name: pack(value) for name, value in item.items()}}
        return [pack(value) for value in item] if isinstance(item, (list, tuple)) else item

    progress = saved.progress and saved.progress.as_stored()
    header = {"seeds": list(saved.seeds), "run": saved.run, "budget": saved.budget}
    header["state"] = pack([saved.probe, progress, saved.state])
    write_archive(path, FORMAT, VERSION, header, arrays)


def load(path: PathLike, device: torch.device) -> Saved:
    header, arrays = read_archive(path, FORMAT, VERSION)
    found = {name: value.to(device) for name, value in arrays.items()}

    def unpack(item: Any) -> Any:
        if isinstance(item, dict) and "array" in item:
            return found[item["array"]]
        if isinstance(item, dict):
            return {name: unpack(value) for name, value in item["entries"].items()}
        return [unpack(value) for value in item] if isinstance(item, list) else item

    with parsing(path):
        start = header["seeds"], header["run"], header["budget"] if header["version"] >= 5 else {}
        if header["version"] == 1:
            return Saved(*start, found["probe"], _first_progress(found), version=1)
        probe, progress, state = unpack(header["state"])
        return Saved(*start, probe, progress and Progress(**progress), state, header["version"])


def _first_progress(found: dict[str, Tensor]) -> Progress:
    state = {k.removeprefix("state."): v for k, v in found.items() if k.startswith("state.")}
    theta, good, anchor, fault = (found[name] for name in ("theta", "good", "anchor", "fault"))
    return Progress(len(found["history"]), theta, good, anchor, fault, state, found["history"], {})
