"""Solve one equation."""

from __future__ import annotations

import contextlib
from collections.abc import Callable
from dataclasses import asdict
from functools import partial
from pathlib import Path

from hydra.core.hydra_config import HydraConfig
from hydra.types import RunMode

from llhd import pinn, plots
from llhd._common.checks import as_count, choose
from llhd.pinn.optim.base import OPTIMIZERS
from llhd.pinn.training.checkpoint import OtherRunError
from llhd.pinn.training.settings import PRESETS

from . import cases, training
from .charts import panels
from .config import Pinn
from .curves import Curves
from .equations import references
from .measure import timed
from .records import Row, digest, markdown, save_figure

#: The keys that ``solve`` takes as they are, and the groups whose options a result names.
PASSED_ON = ("concentrate", "tolerance", "time_limit", "march", "windows", "verdict", "seed")
GROUPS = ("network", "optimizer", "scheduler")
LATER_KEYS = {"scheduler": None, "dtype": "float64", "windows": None}


def run(config: Pinn, folder: Path, device: str) -> list[Row]:
    problem, design = cases.problem(config.pde), config.design
    preset = choose(config.preset, PRESETS, "preset")
    criterion = {"criterion": config.criterion["name"]} if config.criterion else {}
    solve = partial(
        pinn.solve,
        problem,
        preset=preset,
        design=design["method"],
        design_options=design.get("options", {}) | criterion,
        n=config.n,
        network=training.network(config.network, PRESETS[preset]["network"]),
        optimizer=training.optimizer(config.optimizers or config.optimizer),
        scheduler=training.scheduler(config.scheduler),
        steps=config.steps,
        redraw=config.redraw,
        fold=config.fold or training.folded(design, problem, preset == "cited") or config.fold,
        dtype=training.dtype(config.dtype),
        device=device,
        **{name: getattr(config, name) for name in PASSED_ON},
    )
    every = None if config.log_every is None else as_count(config.log_every, "log_every")
    logger = training.logger(config.logger)
    reference = references.of_config(config.pde, problem)
    with contextlib.closing(
        Curves(folder, reference, logger, every, bool(config.checkpoint))
    ) as curves:
        train = lambda path: solve(checkpoint=path, callback=curves)
        solution, seconds = timed(lambda: _with_checkpoint(train, config))
        solution.save(folder / "solution.llhd")
        error = reference and reference.error(solution)
        curves.end_with(solution, seconds, error)
    draw_solution(solution, folder / "solution.png")
    row: Row = {"pde": config.pde["_target_"], "design": design["method"], "seed": config.seed}
    choices = HydraConfig.get().runtime.choices
    row |= {group: choices[group] for group in GROUPS if choices.get(group) not in (None, "mlp")}
    row |= {} if error is None else {"error": error}
    row |= {"estimated error": solution.estimated_error, "converged": solution.converged}
    row |= {"fresh residual": solution.fresh_residual, **solution.unknowns, "seconds": seconds}
    print(markdown(list(row), [list(row.values())]))
    return [row]


def _with_checkpoint(
    solve: Callable[[str | Path | None], pinn.Solution], config: Pinn
) -> pinn.Solution:
    """In a sweep, jobs that were given one name each get a file of their own beside it."""
    hydra = HydraConfig.get()
    given = [word for word in hydra.overrides.task if word.lstrip("+").startswith("checkpoint=")]
    if not config.checkpoint or hydra.mode != RunMode.MULTIRUN or "${" in "".join(given):
        return solve(config.checkpoint)
    shared = Path(config.checkpoint)
    if shared.exists():
        with contextlib.suppress(OtherRunError):
            return solve(shared)
    # By its settings, not its number, so that a longer sweep finds it again.
    free = (
        "out",
        "device",
        "checkpoint",
        "time_limit",
        "dry_run",
        "logger",
        "log_every",
        "verdict",
    )
    settings = {k: v for k, v in asdict(config).items() if k not in free}
    # Keys at their defaults, and our optimisers by name, give the files of earlier releases.
    settings = {k: v for k, v in settings.items() if k not in LATER_KEYS or v != LATER_KEYS[k]}
    ours = HydraConfig.get().runtime.choices.get("optimizer")
    is_plain = not any(word.lstrip("+").startswith("optimizer.") for word in hydra.overrides.task)
    if config.optimizers or (ours in OPTIMIZERS and is_plain):
        settings["optimizer"] = config.optimizers or ours
    settings.pop("optimizers")
    return solve(shared.with_stem(f"{shared.stem}-{digest(settings)[:10]}"))


def draw_solution(solution: pinn.Solution, path: Path) -> None:
    """The first field over the first two inputs, with the others at their middles."""
    space = solution.problem.space
    at = {n: (a.low + a.high) / 2 for n, a in zip(space.names[2:], space.axes[2:], strict=True)}
    problem = solution.problem
    shaped = len(problem.geometry.shaped) > 1
    figure, axes = panels(2 + bool(problem.exact) + shaped, 2 if shaped and problem.exact else 3)
    plots.solution(solution, at=at, ax=axes[0])
    if problem.exact:
        plots.error(solution, at=at, ax=axes[1])
    if shaped:
        plots.conditions(problem, at=at, ax=axes[-2])
    plots.history(solution, ax=axes[-1])
    save_figure(figure, path)
