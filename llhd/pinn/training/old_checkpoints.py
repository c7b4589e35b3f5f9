"""Resuming checkpoints of earlier releases. No other module knows their versions."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from torch import Tensor

from llhd._device.budget import Budget
from llhd.pinn.optim.gauss_newton import GaussNewton
from llhd.pinn.problem.problem import Problem, with_separate_walls
from llhd.pinn.problem.terms import MeanTerm
from llhd.pinn.training.checkpoint import Saved
from llhd.pinn.training.settings import PRESETS, Settings, resolve

#: Settings that are off for a resumed run, unless its file names them.
LATER = ("new_lattices", "by_member")
#: The keys of a version 1 run. It keeps these alone, even after it is saved in a later version.
FIRST_KEYS = (
    *("space", "terms", "design", "n", "network", "optimizer"),
    *("redraw", "fold", "concentrate", "dtype", "shape"),
)


def upgraded(saved: Saved) -> Saved:
    """Before version 5, every device had a CPU's budget. Estimates from before 3 are made again."""
    if saved.version < 5:
        saved = saved._replace(budget=Budget(memory=0).of_training())
        if "members" in (saved.state or ()):
            saved = saved._replace(state=saved.state | {"runs": _only_run(saved)})
    return saved._replace(is_judged=saved.version >= 3)


def _only_run(saved: Saved) -> list[Any]:
    """Seeds that adapt trained in turn, so the run belongs to the first with a task left."""
    if saved.progress is None:
        return []
    first = next(s for s, state in enumerate(saved.state["members"]) if state["ahead"])
    return [(first, saved.progress.as_stored(), saved.state["steps"])]


def problem_for(problem: Problem, saved: Saved) -> Problem:
    """A run that began with a term for each of many walls keeps them."""
    return with_separate_walls(problem) if len(saved.run["terms"]) > len(problem.terms) else problem


def settings_for(problem: Problem, options: Mapping[str, Any], saved: Saved) -> Settings:
    """The user's options, with the ways of training that the run began with."""
    settings = resolve(problem, **options)
    without: dict[str, Any] = {name: False for name in LATER if not saved.run.get(name)}
    if "preset" in saved.run:
        return replace(settings, **without)
    options = dict(options)
    if options.get("concentrate") is None:
        options["concentrate"] = saved.run["concentrate"]
    if options.get("optimizer") is None:
        is_default = settings.preset == "default" and options.get("steps") is None
        own = PRESETS[settings.preset]["optimizer"]
        options["optimizer"] = GaussNewton(250) if is_default else own
    folds_time = settings.preset == "cited" and "t" in problem.space.names
    if folds_time and options.get("fold") is None and not isinstance(settings.design, Tensor):
        options["fold"] = "t"
    settings = resolve(problem, **options)
    stages = tuple(
        replace(stage, corrections=0) if isinstance(stage, GaussNewton) else stage
        for stage in settings.stages
    )
    return replace(settings, stages=stages, aided=False, **without)


def as_recorded(run: dict[str, Any], saved: Saved) -> dict[str, Any]:
    """Today's description of a run, in the form in which that run's file has it."""
    if "preset" in saved.run:
        return run
    stages = [
        [name, {key: value for key, value in options.items() if key != "corrections"}]
        for name, options in run["optimizer"]
    ]
    return {key: run[key] for key in FIRST_KEYS if key in run} | {"optimizer": stages}


def comparable_terms(problem: Problem, saved: Saved) -> slice:
    """The terms whose starting losses are still computed as they were for that file."""
    # Before version 3, normals ran over time and parameters too. Before 4, means had other rules.
    had_other_normals = saved.version < 3 and any(term.frame for term in problem.terms)
    had_other_means = saved.version < 4 and any(isinstance(t, MeanTerm) for t in problem.terms)
    return slice(1 if had_other_normals or had_other_means else None)
