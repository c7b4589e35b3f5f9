"""``solve``: check the options, pick a way to train, and report."""

from __future__ import annotations

import secrets
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import torch

from llhd._common.checks import Device, as_count, as_device, as_positive
from llhd._common.containers import Table
from llhd._device.budget import budget_for, overriding
from llhd._device.precision import full_precision
from llhd._storage.archive import parsing
from llhd._storage.atomic import PathLike
from llhd.designs import LatticeDesign
from llhd.pinn.adaptive.driver import AdaptiveTraining
from llhd.pinn.nn.own_modules import Marched, require_unused
from llhd.pinn.nn.taylor import MLP
from llhd.pinn.optim.base import Optimizer
from llhd.pinn.problem.problem import Problem
from llhd.pinn.solution import Solution
from llhd.pinn.training import checkpoint as checkpoints
from llhd.pinn.training import old_checkpoints, report, warm_start
from llhd.pinn.training.fixed_steps import FixedTraining
from llhd.pinn.training.module_march import ModuleMarch
from llhd.pinn.training.monitor import Monitor, Status
from llhd.pinn.training.settings import Settings, resolve
from llhd.warnings import warn


def solve(
    problem: Problem,
    *,
    preset: str = "default",
    design: str | LatticeDesign | Table = "llhd",
    design_options: Mapping[str, Any] | None = None,
    n: int | None = None,
    network: MLP | torch.nn.Module | Callable[[], torch.nn.Module] | None = None,
    optimizer: str | Optimizer | Callable[..., Any] | Sequence[Any] | None = None,
    scheduler: Callable[..., Any] | None = None,
    steps: int | None = None,
    redraw: bool | None = None,
    fold: str | Sequence[str] | None = None,
    concentrate: float | None = None,
    tolerance: float | None = None,
    time_limit: float | None = None,
    callback: Callable[[Status], bool | None] | None = None,
    march: bool | str | None = None,
    windows: int | None = None,
    refine: bool | None = None,
    verdict: bool = True,
    start: Solution | None = None,
    seed: int | None = None,
    device: Device = None,
    dtype: torch.dtype = torch.float64,
    checkpoint: PathLike | None = None,
    progress: bool | None = None,
) -> Solution:
    """Train a network to solve a problem.

    Unless ``steps`` or ``optimizer`` is given, training stops when it has converged and goes on,
    with more points and a larger network, while that pays. From five inputs, a sparse
    series is tried first. Options left at None come from the preset. For one equation in two or
    three inputs, a classical solver is far faster.

    Args:
        problem: the equation, with its conditions and any data.
        tolerance: train until ``estimated_error`` is below this, and warn if it is not.
        time_limit: seconds after which to stop with the best so far. Training that adapts goes on
            for all of them while that pays, beyond the preset's budget.
        preset: ``"default"``, ``"thorough"`` for a larger budget, ``"precise"`` to go on from the
            default's result towards rounding, ``"accurate"``, or ``"cited"`` for the paper's
            protocol.
        start: an earlier solution, whose network, weights and coefficients training goes on from. A
            refined one is refined anew. The equation and the box may differ, but not the inputs and
            fields.
        checkpoint: a file that is written as training goes. If it exists, training resumes from it
            and ends as an unbroken run would. Fixed ``steps`` may be raised, to train on.
        callback: called after each step with a ``Status``. Training stops if it returns True.
        seed: fixes the result. Without it, each call differs.
        device: where to train. The default is the CPU.
        progress: show a bar. By default, only on a terminal.
        network: an ``MLP``, which is then not grown, or any module, or a function that makes one
            under each seed. A module is copied and put in evaluation mode. It gets points in the
            user's units, with each periodic input as a sine and a cosine, and returns a column for
            each field.
        optimizer: ``GaussNewton``, ``Adam`` or ``LBFGS``, its name, or a function from the
            parameters to an optimiser of ``torch.optim``, such as ``partial(AdamW, lr=1e-3)``. A
            list is run in turn, and an entry may be a pair of an optimiser and its steps.
        scheduler: a function from the first optimiser of ``torch.optim`` to its scheduler, which
            is stepped after each step.
        steps: replaces the number of steps of each optimiser.
        n: the points in the domain at each step, which are then not grown. Each condition gets a
            lattice of its own, of n/8 points or more.
        design: a name from ``llhd.sample``, a ``LatticeDesign``, or points ``(n, d)``.
        design_options: those of a design that is given by name.
        redraw: take new points at every step: a fresh shift of a lattice, grid or OLHD, a new draw
            of the others, and both for an LHD. From three inputs the default lattice also gets a
            new generator, unless there are ``design_options``. It is on except for given points.
        fold: the inputs to tent-fold.
        concentrate: add concentrate·n points a step, drawn in proportion to the residual. It is off
            if ``redraw`` is, and for your own module without Gauss–Newton.
        march: solve an initial-value problem in windows of time. By default that happens where one
            window does not do. True, or the name of the input, forces it, with any given ``steps``
            for each window. False forbids it.
        windows: the equal windows that your own module is marched in. ``march=True`` takes 4.
        verdict: False skips the error estimate and its warnings. It needs fixed steps.
        refine: after training, add a linear correction that often gains two or three digits. It is
            on unless the steps are fixed or there are data, and needs float64. False also rules out
            the series.
        dtype: float32 suits Adam only.

    Returns:
        A ``Solution``, with its ``estimated_error`` and its verdict ``converged``.

    Raises:
        ValueError: if options conflict, or a term is not finite before training.
        OtherRunError: if the checkpoint is of another problem or other settings.

    Warns:
        TrainingWarning: if the result cannot be trusted. It says why, and what to try.

    >>> import llhd
    >>> from llhd.pinn import Condition, Problem, solve
    >>> start = Condition({"t": 0}, lambda u, t: u.value - 1)
    >>> decay = Problem({"t": (0, 1)}, lambda u, t: u.d("t") + u.value, [start])
    >>> round(float(solve(decay, tolerance=1e-6, seed=0)([1.0])), 4)
    0.3679
    """
    options = {name: value for name, value in locals().items() if name not in ("problem", "seed")}
    return solve_ensemble(problem, [seed], **options)[0]


def solve_ensemble(
    problem: Problem,
    seeds: Iterable[int | None],
    *,
    time_limit: float | None = None,
    callback: Callable[[Status], bool | None] | None = None,
    start: Solution | None = None,
    device: Device = None,
    dtype: torch.dtype = torch.float64,
    checkpoint: PathLike | None = None,
    progress: bool | None = None,
    **options: Any,
) -> list[Solution]:
    """Solve a problem once for each seed, as if each were trained alone.

    They are trained as one batch, which keeps a GPU busy. Where training adapts, a seed leaves the
    batch when its course differs from the others'. They start from different weights, unless
    ``network`` is one module.

    Args:
        problem: as in ``solve``.
        seeds: one for each solution, such as ``range(5)``.
        time_limit: for all of them together.
        callback: as in ``solve``.
        start: as in ``solve``.
        checkpoint: one file for all of them.
        device: as in ``solve``.
        dtype: as in ``solve``.
        progress: as in ``solve``.
        options: the other options of ``solve``.

    Returns:
        A list of solutions, in the order of the seeds.

    >>> import llhd
    >>> from llhd.pinn import Condition, Problem, solve_ensemble
    >>> start = Condition({"t": 0}, lambda u, t: u.value - 1)
    >>> decay = Problem({"t": (0, 1)}, lambda u, t: u.d("t") + u.value, [start])
    >>> [own.seed for own in solve_ensemble(decay, range(2), steps=15)]
    [0, 1]
    """
    if not isinstance(problem, Problem) or not problem.terms:
        raise TypeError("problem must be an llhd.pinn.Problem with its equation, as burgers() is")
    if dtype not in (torch.float32, torch.float64):
        raise ValueError(f"dtype must be torch.float64 or torch.float32, not {dtype!r}")
    wanted = list(seeds) if isinstance(seeds, Iterable) else []
    if not wanted:
        raise ValueError(f"seeds must list at least one seed, as range(5) does, not {seeds!r}")
    if callback is not None and not callable(callback):
        raise TypeError(f"callback must be a function of the status, not {callback!r}")
    time_limit = None if time_limit is None else as_positive(time_limit, "time_limit")
    like = torch.empty(0, device=as_device(device), dtype=dtype)
    monitor = Monitor(like.device, progress, time_limit, callback)
    saved = None
    budget = budget_for(like.device).of_training()
    if checkpoint and Path(checkpoint).exists():
        saved = checkpoints.load(checkpoint, like.device)
        with parsing(checkpoint):
            saved = old_checkpoints.upgraded(saved)
            problem = old_checkpoints.problem_for(problem, saved)
            budget = {name: as_positive(saved.budget[name], name) for name in budget}
            budget["weights"] = int(budget["weights"])
    chosen = [secrets.randbits(32) if s is None else as_count(s, "seed", 0) for s in wanted]
    if saved and wanted == [None] * len(saved.seeds):
        chosen = saved.seeds
    options["network"] = warm_start.choose_network(problem, options.get("network"), start, chosen)
    if isinstance(options["network"], torch.nn.Module):
        require_unused(options["network"], problem, like)
    refinable = dtype == torch.float64 and not problem.data
    if options.get("refine") is None and refinable and warm_start.was_refined(start):
        options["refine"] = True  # without refinement the result would be worse than its start
    warm = warm_start.from_solution(problem, start)
    settings = _settings(problem, options, warm, time_limit, saved)
    if dtype != torch.float64:
        if options.get("refine"):
            raise ValueError("refinement needs float64; leave refine= or dtype= out")
        settings = replace(settings, refine=False)
    if checkpoint and saved:
        with parsing(checkpoint):
            settings = checkpoints.as_started(settings, saved)
    description = checkpoints.describe_run(problem, settings, dtype)
    if checkpoint and saved:
        description = old_checkpoints.as_recorded(description, saved)
        checkpoints.require_same_run(checkpoint, saved, description, chosen)

    with torch.inference_mode(False), torch.enable_grad(), full_precision(), overriding(**budget):
        training: AdaptiveTraining | FixedTraining | ModuleMarch
        if settings.time is not None and isinstance(settings.network, torch.nn.Module):
            training = ModuleMarch(problem, settings, chosen, like)
        elif settings.work or settings.refine or settings.time is not None:
            training = AdaptiveTraining(problem, settings, chosen, warm, like, monitor.deadline)
        else:
            training = FixedTraining(problem, settings, chosen, warm, like, saved)
        if checkpoint and saved:
            terms = old_checkpoints.comparable_terms(problem, saved)
            checkpoints.require_same_probe(checkpoint, saved, training.probe, terms)
            with parsing(checkpoint):
                training.resume(saved)

        def save() -> None:
            if checkpoint is not None:
                start = chosen, description, budget, training.probe
                checkpoints.save(checkpoint, checkpoints.Saved(*start, *training.state()))

        outcomes = list(training.outcomes(monitor.follow(training, training.total, save)))
    for outcome in outcomes:
        for complaint, category in report.complaints(problem, settings, outcome):
            warn(f"seed {outcome.seed}: {complaint}", category)
    return [report.solution(problem, settings, outcome) for outcome in outcomes]


def _settings(
    problem: Problem,
    options: Mapping[str, Any],
    warm: warm_start.WarmStart,
    time_limit: float | None,
    saved: checkpoints.Saved | None,
) -> Settings:
    if warm.time is not None:
        if options.get("march") is False:
            raise ValueError(
                "start was marched in windows, which cannot be joined; leave march= out"
            )
        options = {**options, "march": problem.space.names[warm.time]}
    if isinstance(network := options["network"], Marched):
        options = {**options, "windows": len(network.windows)}
    if saved is None:
        settings = resolve(problem, **options)
    else:
        settings = old_checkpoints.settings_for(problem, options, saved)
    if settings.work and time_limit:
        settings = replace(settings, work=max(settings.work, time_limit))
    return settings
