"""Solve one equation."""

from __future__ import annotations

import contextlib
from collections.abc import Callable
from dataclasses import asdict, replace
from pathlib import Path

from hydra.core.hydra_config import HydraConfig
from hydra.types import RunMode

from llhd import pinn, plots
from llhd._common.checks import choose
from llhd.pinn.training.checkpoint import OtherRunError
from llhd.pinn.training.settings import PRESETS

from . import cases, equations
from .charts import panels
from .config import Pinn
from .equations import references
from .measure import timed
from .records import Row, digest, markdown, save_figure


def run(config: Pinn, folder: Path, device: str) -> list[Row]:
    problem, design = cases.problem(config.pde), config.design
    preset = choose(config.preset, PRESETS, "preset")
    criterion = {"criterion": config.criterion["name"]} if config.criterion else {}

    def solve(checkpoint: str | Path | None) -> pinn.Solution:
        return pinn.solve(
            problem,
            preset=preset,
            design=design["method"],
            design_options=design.get("options", {}) | criterion,
            n=config.n,
            network=replace(PRESETS[preset]["network"], **config.network)
            if config.network
            else None,
            optimizer=config.optimizer,
            steps=config.steps,
            redraw=config.redraw,
            fold=config.fold or (["t"] if design.get("fold") else config.fold),
            concentrate=config.concentrate,
            tolerance=config.tolerance,
            time_limit=config.time_limit,
            march=config.march,
            seed=config.seed,
            device=device,
            checkpoint=checkpoint,
        )

    solution, seconds = timed(lambda: _with_checkpoint(solve, config))
    solution.save(folder / "solution.llhd")
    draw_solution(solution, folder / "solution.png")
    row: Row = {"pde": config.pde["_target_"], "design": design["method"], "seed": config.seed}
    row |= _error(solution, config.pde)
    row |= {"estimated error": solution.estimated_error, "converged": solution.converged}
    row |= {"fresh residual": solution.fresh_residual, **solution.unknowns, "seconds": seconds}
    print(markdown(list(row), [list(row.values())]))
    return [row]


def _error(solution: pinn.Solution, pde: Row) -> Row:
    """Against the exact solution, or for one of our outside problems its classical solver."""
    module, _, name = pde["_target_"].rpartition(".")
    if not module.startswith(equations.__name__):
        return {"error": solution.error()} if solution.problem.exact else {}
    if not solution.problem.exact and not references.classical_solver(name):
        print("No error is given: this problem's reference needs pip install scikit-fem")
        return {}
    arguments = {key: value for key, value in pde.items() if key not in ("_target_", "label")}
    points, true = references.reference(name, solution.problem, **arguments)
    return {"error": references.errors(name, solution(points), true)["error"]}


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
    free = ("out", "device", "checkpoint", "time_limit", "dry_run")
    settings = {k: v for k, v in asdict(config).items() if k not in free}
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
