"""The training loop. It knows no equation by name."""

from __future__ import annotations

import json
import secrets
import time
import warnings
from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import torch
from torch import Tensor
from tqdm import tqdm

from llhd._checks import Device, as_count, as_device
from llhd._memory import is_host
from llhd.files.atomic import PathLike
from llhd.pinn import checkpoint as checkpoints
from llhd.pinn import restart
from llhd.pinn.checkpoint import Progress
from llhd.pinn.collocation import WEIGHTS, Collocation, streams
from llhd.pinn.network import MLP
from llhd.pinn.objective import Batch, Objective
from llhd.pinn.problem import Problem
from llhd.pinn.settings import Settings, resolve
from llhd.pinn.solution import Solution

#: A fresh residual this many times the training residual means overfitting.
OVERFIT = 10
#: Seconds between looks at the loss, which on a GPU stall the queue, and between checkpoints.
LOOK_EVERY, SAVE_EVERY = 0.25, 5.0
#: With no bar to draw, a GPU is only asked now and then whether every member has failed.
UNWATCHED_LOOK = 60.0


class TrainingWarning(RuntimeWarning):
    """Training stopped early, or its result should not be trusted."""


def solve(
    problem: Problem,
    *,
    preset: str = "default",
    design: Any = "llhd",
    design_options: Mapping[str, Any] | None = None,
    n: int | None = None,
    network: MLP | torch.nn.Module | None = None,
    optimizer: Any = None,
    steps: int | None = None,
    redraw: bool | None = None,
    fold: str | Sequence[str] | None = None,
    concentrate: float | None = None,
    start: Solution | None = None,
    seed: int | None = None,
    device: Device = None,
    dtype: torch.dtype = torch.float64,
    checkpoint: PathLike | None = None,
    progress: bool | None = None,
) -> Solution:
    """Train a network to solve ``problem``. Options left at ``None`` come from the preset.

    Args:
        preset: ``"default"``, ``"accurate"``, or ``"cited"`` for the paper's protocol.
        design: a name from ``llhd.sample`` (with ``n`` and ``design_options``), a
            ``LatticeDesign``, or points ``(n, d)``.
        network: an ``MLP``, or any module from points to fields, which is copied.
        optimizer: ``GaussNewton``, ``Adam`` or ``LBFGS``, its name, or a list run in turn.
        steps: replaces the number of steps of each optimiser.
        redraw: move the points at every step. It is on except for given points. Fixed points
            overfit unless they are many.
        fold: the inputs to tent-fold.
        concentrate: add concentrate·n points per step where the residual is large.
        start: an earlier solution, whose network, weights and coefficients training goes on
            from. It may solve a neighbouring problem with the same inputs and fields.
        checkpoint: a file that is written as training goes. If it exists, training resumes
            from it and ends as an unbroken run would.
        progress: show a bar. By default, only on a terminal.
    """
    options = {name: value for name, value in locals().items() if name not in ("problem", "seed")}
    return solve_ensemble(problem, [seed], **options)[0]


def solve_ensemble(
    problem: Problem,
    seeds: Iterable[int | None],
    *,
    start: Solution | None = None,
    device: Device = None,
    dtype: torch.dtype = torch.float64,
    checkpoint: PathLike | None = None,
    progress: bool | None = None,
    **options: Any,
) -> list[Solution]:
    """One solution per seed, trained together as one batch. ``options`` are those of ``solve``.

    Each member has its own weights, points and step sizes, as if it were trained alone.
    """
    if not isinstance(problem, Problem) or not problem.terms:
        raise TypeError("problem must be an llhd.pinn.Problem with its equation, as burgers() is")
    if dtype not in (torch.float32, torch.float64):
        raise ValueError(f"dtype must be torch.float64 or torch.float32, not {dtype!r}")
    wanted = list(seeds) if isinstance(seeds, Iterable) else []
    if not wanted:
        raise ValueError(f"seeds must list at least one seed, as range(5) does, not {seeds!r}")
    options["network"] = restart.choose_network(problem, options.get("network"), start)
    settings, where = resolve(problem, **options), as_device(device)
    resuming = checkpoint is not None and Path(checkpoint).exists()
    saved = checkpoints.load(checkpoint, where) if checkpoint and resuming else None
    chosen = [secrets.randbits(32) if s is None else as_count(s, "seed", 0) for s in wanted]
    if saved and wanted == [None] * len(saved.seeds):
        chosen = saved.seeds
    with torch.inference_mode(False), torch.enable_grad():
        visits = settings.n * sum(stage.steps for stage in settings.stages)
        objective = Objective(problem, settings.network, where, dtype, visits)
        theta = objective.initial(streams(chosen, WEIGHTS))
        if start is not None:
            theta[:] = restart.parameters(objective, theta[0], start)
        run = _Run(objective, settings, chosen, theta, checkpoint)
        if saved:
            run.resume(saved)
        run.train(progress)
        return list(run.solutions())


class _Run:
    def __init__(
        self,
        objective: Objective,
        settings: Settings,
        seeds: list[int],
        theta: Tensor,
        path: PathLike | None,
    ) -> None:
        self.objective, self.settings, self.seeds, self.path = objective, settings, seeds, path
        self.names = [term.name for term in objective.problem.terms]
        self.collocation = Collocation(objective, settings, seeds)
        batch = self.collocation.draw(0, theta)
        #: The starting losses, which also identify the problem in a checkpoint.
        self.probe = objective.term_losses(objective.residuals(theta, batch), batch)
        if not self.probe.isfinite().all():
            index = int((~self.probe.isfinite()).nonzero()[0, 1])
            raise ValueError(
                f"{self.names[index]} is NaN or infinite before training; look for a division "
                "by zero, or a root or logarithm of a negative number"
            )
        objective.balance(theta, batch)
        steps = sum(stage.steps for stage in settings.stages)
        fault = torch.full((len(seeds), 2), -1, device=theta.device)
        history = theta.new_zeros(steps, len(seeds), len(self.names))
        self.now = Progress(0, theta, theta, theta, fault, {}, history)
        self.description = checkpoints.describe_run(objective.problem, settings, theta.dtype)

    def resume(self, saved: checkpoints.Saved) -> None:
        mine = json.loads(json.dumps(self.description))
        changed = [name for name in saved.run if mine.get(name) != saved.run[name]]
        if saved.seeds != self.seeds:
            changed.append("seed")
        if not changed and not torch.allclose(saved.probe, self.probe, rtol=1e-5, atol=1e-30):
            changed.append("equation, conditions or starting weights")
        if changed:
            raise checkpoints.OtherRunError(
                f"{self.path} is the checkpoint of a run with another {', '.join(changed)}; "
                "restore those settings, or name another file"
            )
        self.now.history[: saved.progress.step] = saved.progress.history
        self.now = saved.progress._replace(history=self.now.history)

    def _save(self) -> None:
        if self.path is not None:
            checkpoints.save(self.path, self.seeds, self.description, self.probe, self.now)

    def _failed(self) -> bool:
        return bool((self.now.fault[:, 0] >= 0).all())

    def train(self, show: bool | None) -> None:
        hide = None if show is None else not show
        bar = tqdm(total=len(self.now.history), initial=self.now.step, disable=hide, desc="PINN")
        self._save()  # a path that cannot be written should fail now
        looked = saved = time.monotonic()
        watched = not bar.disable or is_host(self.objective.device)
        look_every = LOOK_EVERY if watched else UNWATCHED_LOOK
        try:
            for _ in self._steps():
                bar.update()
                if time.monotonic() - looked > look_every:
                    looked = time.monotonic()
                    if self._failed():
                        break
                    loss = self.now.history[self.now.step - 1].sum(1).nanmedian()
                    bar.set_postfix_str(f"loss {float(loss):.2e}", refresh=False)
                if time.monotonic() - saved > SAVE_EVERY:
                    self._save()
                    saved = time.monotonic()
        finally:
            bar.close()
            self._save()

    def _steps(self) -> Iterator[None]:
        start = 0
        for stage in self.settings.stages:
            batch: Batch | None = None
            while start <= self.now.step < start + stage.steps:
                now = self.now
                if now.step == start:
                    now = now._replace(anchor=now.theta, state={})
                if stage.redraws:
                    batch = self.collocation.draw(now.step, now.theta)
                elif batch is None:
                    batch = self.collocation.draw(start, now.anchor)
                t = now.step - start
                theta, state, residuals = stage.step(self.objective, batch, now.theta, now.state, t)
                losses = self.objective.term_losses(residuals, batch)
                now.history[now.step] = losses
                # One assignment, so that an interrupt never finds half a step.
                self.now = _guard(now, theta, losses)._replace(step=now.step + 1, state=state)
                yield
            start += stage.steps

    def _last_batch(self) -> Batch:
        stages = [stage for stage in self.settings.stages if stage.steps]
        if stages and not stages[-1].redraws:
            return self.collocation.draw(len(self.now.history) - stages[-1].steps, self.now.anchor)
        return self.collocation.draw(max(self.now.step - 1, 0), self.now.good)

    def _culprit(self, theta: Tensor, step: int, member: int) -> str:
        """The terms whose gradient is not finite, where their values still are."""
        batch, found = self.collocation.draw(step, theta), set()
        ends = torch.tensor(self.objective.lengths(batch), device="cpu").cumsum(0)
        for piece in self.objective.pieces(theta, batch):
            if not (piece.cotangent[member].sum() + piece.unknown[member].sum()).isfinite():
                found.add(self.names[int((ends <= piece.rows.start).sum())])
        return f"the gradient of {' and '.join(sorted(found)) or 'the loss'}"

    def solutions(self) -> Iterator[Solution]:
        objective, batch = self.objective, self._last_batch()
        # The last step's weights have not been checked yet.
        losses = objective.term_losses(objective.residuals(self.now.theta, batch), batch)
        now = _guard(self.now, self.now.theta, losses)
        training, fresh = (
            objective.plain(now.theta, 0, x).square().mean((1, 2)).sqrt().tolist()
            for x in (batch[0], self.collocation.fresh())
        )
        for s, seed in enumerate(self.seeds):
            step, index = now.fault[s].tolist()
            stopped = None
            if step >= 0:
                cause = self.names[index] if index >= 0 else self._culprit(now.theta, step, s)
                stopped = f"{cause} turned NaN or infinite at step {step}"
                _warn(f"seed {seed}: {stopped}; training stopped with the last good weights")
            elif not fresh[s] <= OVERFIT * training[s] + 1e-12:
                _warn(
                    f"seed {seed}: the residual is {fresh[s]:.1e} on fresh points and "
                    f"{training[s]:.1e} on the training points, so the network overfits; "
                    "use redraw=True or more points"
                )
            shares = now.history[: step if stopped else now.step, s].cpu()
            problem, weights = objective.problem, now.theta[s, : objective.network.size]
            unknowns = objective.unknowns(now.theta)[s].tolist()
            yield Solution(
                problem,
                Solution.build_network(problem, objective.network, weights),
                {"loss": shares.sum(1), **dict(zip(self.names, shares.T, strict=True))},
                seed=seed,
                unknowns=dict(zip(problem.unknowns, unknowns, strict=True)),
                training_residual=training[s],
                fresh_residual=fresh[s],
                stopped=stopped,
            )


def _guard(now: Progress, theta: Tensor, losses: Tensor) -> Progress:
    """Move to ``theta``, except for members whose loss at ``now.theta`` or step is not finite."""
    bad_terms, running = ~losses.isfinite(), now.fault[:, :1] < 0
    bad_loss = bad_terms.any(1, keepdim=True)
    failing = running & (bad_loss | ~theta.sum(1, keepdim=True).isfinite())
    term = bad_terms.long().argmax(1, keepdim=True).where(bad_loss, -1)
    fault = torch.cat([torch.full_like(term, now.step), term], 1).where(failing, now.fault)
    good = now.theta.where(running & ~bad_loss, now.good)
    return now._replace(theta=theta.where(running & ~failing, good), good=good, fault=fault)


def _warn(message: str) -> None:
    warnings.warn(message, TrainingWarning, stacklevel=5)
