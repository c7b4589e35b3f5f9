"""Marching the user's module through equal windows of time, one seed after the other."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from itertools import pairwise
from typing import Any

import numpy as np
import torch
from torch import Tensor

from llhd.pinn.estimation.estimate import ErrorEstimate, combine, examine
from llhd.pinn.loss.objective import Objective
from llhd.pinn.nn.own_modules import BySeed, Marched
from llhd.pinn.problem.problem import Problem, within
from llhd.pinn.solution import Solution
from llhd.pinn.training import report
from llhd.pinn.training.checkpoint import Saved
from llhd.pinn.training.handover import Jets, continuing
from llhd.pinn.training.initial_run import open_run
from llhd.pinn.training.loop import Progress, Run
from llhd.pinn.training.report import Outcome
from llhd.pinn.training.settings import Settings


class ModuleMarch:
    """Each window starts from the last one's weights, and from the state in which that ends."""

    def __init__(
        self, problem: Problem, settings: Settings, seeds: Sequence[int], like: Tensor
    ) -> None:
        assert settings.time is not None
        self.problem = problem
        self.settings = settings
        self.seeds = seeds
        self.like = like
        self.time = settings.time
        axis = problem.space.axes[self.time]
        self.spans = list(pairwise(np.linspace(axis.low, axis.high, settings.windows + 1).tolist()))
        self.total = len(seeds) * len(self.spans) * settings.steps
        #: The runs that have begun: the first seed's windows, and then the next seed's.
        self.runs: list[Run] = []
        self.probe = self._open().probe

    def _open(self) -> Run:
        s, window = divmod(len(self.runs), len(self.spans))
        network: Any = self.settings.network
        network = network[s] if isinstance(network, BySeed) else network
        if isinstance(network, Marched):  # an earlier solution has a start for each window
            network = network.windows[window]
        elif window:
            network = _module_of(self.runs[-1])
        problem = self._problem(window, _jets_of(self.runs[-1]) if window else None)
        objective = Objective(problem, network, self.like.device, self.like.dtype)
        self.runs.append(open_run(objective, self.settings, [self.seeds[s]], None, {}))
        return self.runs[-1]

    def _problem(self, window: int, before: Jets | None) -> Problem:
        slab = within(self.problem, self.time, self.spans[window])
        return slab if before is None else continuing(slab, self.time, before)

    def resume(self, saved: Saved) -> None:
        for number, progress in enumerate(saved.state["windows"]):
            (self._open() if number else self.runs[0]).restore(Progress(**progress))

    def state(self) -> tuple[None, Any]:
        *done, last = (run.now for run in self.runs)
        stored = [now._replace(state={}).as_stored() for now in done]
        return None, {"windows": [*stored, last.as_stored()]}

    @property
    def step(self) -> int:
        return (len(self.runs) - 1) * self.settings.steps + self.runs[-1].now.step

    def losses(self) -> dict[str, float]:
        return self.runs[-1].losses()

    def place(self) -> str:
        return f"window {(len(self.runs) - 1) % len(self.spans) + 1}, "

    def failed(self) -> bool:
        return False

    def steps(self) -> Iterator[None]:
        yield from self.runs[-1].steps()
        while len(self.runs) < len(self.seeds) * len(self.spans):
            yield from self._open().steps()

    def _runs_of(self, s: int) -> list[Run]:
        return self.runs[s * len(self.spans) :][: len(self.spans)]

    def _joined(self, runs: Sequence[Run]) -> Marched:
        """A window that has not begun is served by the last one that has."""
        modules = [_module_of(runs[min(k, len(runs) - 1)]) for k in range(len(self.spans))]
        before = self.problem.space.names[: self.time]
        return Marched(modules, self.time + len({*before} & {*self.problem.periodic}), self.spans)

    def _current(self) -> int:
        return (len(self.runs) - 1) // len(self.spans)

    def network(self) -> torch.nn.Module:
        return self._joined(self._runs_of(self._current()))

    def snapshot(self) -> Solution:
        return report.solution(self.problem, self.settings, self._outcome(self._current(), None))

    def outcomes(self, interruption: str | None) -> Iterator[Outcome]:
        while len(self.runs) <= (len(self.seeds) - 1) * len(self.spans):
            self._open()  # every seed has a result, though it be untrained
        return (self._outcome(s, interruption) for s in range(len(self.seeds)))

    def _outcome(self, s: int, interruption: str | None) -> Outcome:
        runs = self._runs_of(s)
        is_whole = sum(run.now.step for run in runs) == len(self.spans) * self.settings.steps
        names = dict.fromkeys(name for run in runs for name in run.names)
        history = {name: torch.cat([_history(run, name) for run in runs]) for name in names}
        estimate, residuals = None, (np.nan, np.nan)
        if self.settings.verdict:
            estimate = self._estimate(runs, self.seeds[s])
            if len(runs) < len(self.spans):
                estimate = estimate._replace(error=np.inf)
            each = [run.equation_residuals(run.now.theta, run.objective)[0] for run in runs]
            residuals = tuple(np.sqrt(np.square(each).mean(0)).tolist())
        fault = next(filter(None, (run.fault(run.now, 0) for run in runs)), None)
        stopped = None if is_whole else interruption
        network = self._joined(runs)
        return Outcome(self.seeds[s], network, {}, history, estimate, residuals, fault, stopped)

    def _estimate(self, runs: Sequence[Run], seed: int) -> ErrorEstimate:
        """Each window's error is the next one's initial error."""
        estimates = []
        corrected = None
        for window, run in enumerate(runs):
            objective = run.objective.of_seed(0)
            carrying = Objective(
                self._problem(window, corrected), _module_of(run), self.like.device, torch.float64
            ).weighted(scales=objective.scales)
            theta = run.now.theta.double()
            own, correction = examine(objective, theta, seed, self.problem.space, None, carrying)
            estimates.append(own)
            corrected = correction.corrected
        return combine(self.problem.fields, estimates)


def _module_of(run: Run) -> torch.nn.Module:
    return run.objective.own_module.holding(run.now.theta[0], 0)


def _jets_of(run: Run) -> Jets:
    network, theta = run.objective.network, run.now.theta

    @torch.enable_grad()
    def jets(x: Tensor, keys: Any) -> Tensor:
        return network.forward(theta, x.detach().to(theta)[None], keys)[0][0]

    return jets


def _history(run: Run, name: str) -> Tensor:
    """A term that a window lacks has no loss there."""
    losses = run.now.history[: run.now.step, 0]
    return losses[:, run.names.index(name)] if name in run.names else 0 * losses[:, 0]
