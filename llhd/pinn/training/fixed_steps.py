"""Training for a given number of steps, with all seeds in one batch."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Any

import torch
from torch import Tensor

from llhd.pinn.estimation import modes
from llhd.pinn.estimation.estimate import Verdict, examine, verdict
from llhd.pinn.initialization.scaling import Survey, survey
from llhd.pinn.loss.objective import Objective
from llhd.pinn.nn.multi_field import BuiltIn, describe_branches, rebuild_branches
from llhd.pinn.nn.piecewise import Patches
from llhd.pinn.nn.taylor import MLP
from llhd.pinn.problem.problem import Problem
from llhd.pinn.solution import Solution
from llhd.pinn.training import report
from llhd.pinn.training.checkpoint import Saved
from llhd.pinn.training.initial_run import TRAINED, first_branches, in_own_units, open_run
from llhd.pinn.training.loop import Progress
from llhd.pinn.training.report import Outcome
from llhd.pinn.training.settings import Settings
from llhd.pinn.training.warm_start import Beginning

#: With a tolerance, the error is estimated at these steps, so that it costs a small share.
CHECKS = frozenset(round(20 * 1.3**k) for k in range(60))


class Fixed:
    def __init__(
        self,
        problem: Problem,
        settings: Settings,
        seeds: Sequence[int],
        beginning: Beginning,
        like: Tensor,
        saved: Saved | None,
    ) -> None:
        """``like`` has the device and the dtype to train in."""
        self.problem, self.settings, self.seeds = problem, settings, seeds
        network: Any = settings.network
        levels, earlier = Survey.plain(problem), next(iter(beginning.networks), None)
        if saved and saved.course:
            levels = Survey(*map(tuple, saved.course["levels"]))
            network = rebuild_branches(saved.course["branches"])
        elif isinstance(network, MLP):
            levels = survey(problem, like.device) if settings.finds_scales else levels
            network = (
                earlier[0].branches
                if earlier
                else first_branches(problem, settings, levels, like.device)
            )
        visits = settings.n * settings.steps
        objective = Objective(problem, network, like.device, like.dtype, visits, levels)
        self.goes_on = bool(earlier or beginning.unknowns)
        trained = TRAINED if self.goes_on else 0
        self.run = open_run(objective, settings, seeds, earlier, beginning.unknowns, trained)
        self.probe, self.total = self.run.probe, settings.steps

    def resume(self, saved: Saved) -> None:
        assert saved.progress is not None
        self.run.restore(saved.progress)

    def state(self) -> tuple[Progress, Any]:
        network, levels = self.run.objective.network, self.run.objective.levels
        if not isinstance(network, BuiltIn):
            return self.run.now, None
        return self.run.now, {"levels": levels[:2], "branches": describe_branches(network.branches)}

    @property
    def step(self) -> int:
        return self.run.now.step

    def loss(self) -> float:
        return float(self.run.now.history[self.step - 1].sum(1).nanmedian())

    def place(self) -> str:
        return ""

    def failed(self) -> bool:
        return self.run.failed()

    def steps(self) -> Iterator[None]:
        steps = self.run.steps()
        while not self._within_tolerance() and next(steps, True) is None:
            yield

    def _within_tolerance(self) -> bool:
        if self.settings.tolerance is None or self.step not in CHECKS:
            return False
        verdicts = (self._verdict(self.run.now.theta, s) for s in range(len(self.seeds)))
        return all(report.is_accurate(self.settings, found) for found in verdicts)

    def _verdict(self, theta: Tensor, s: int) -> Verdict:
        objective, own = self.run.objective.member(s), theta[s : s + 1].double()
        finding, _ = examine(objective, own, self.seeds[s], self.problem.space)
        found = verdict(self.problem.fields, [finding])
        if self.goes_on:  # from an earlier solution, whose mode it should follow
            return found
        mode = modes.nearer_mode(objective, own, self.seeds[s])
        if mode is None:
            return found
        return found.with_doubt(modes.describe(self.problem, float(objective.unknowns(own)), mode))

    def snapshot(self) -> Solution:
        return report.solution(self.problem, self.settings, next(self.outcomes(None)))

    def outcomes(self, interruption: str | None) -> Iterator[Outcome]:
        run, objective, network = self.run, self.run.objective, self.run.objective.network
        now = run.checked()
        residuals = run.equation_residuals(now.theta, objective)
        for s, seed in enumerate(self.seeds):
            module: torch.nn.Module
            if isinstance(network, BuiltIn):
                module = Patches(self.problem, [in_own_units(objective, now.theta[s])], None)
            else:
                module = network.holding(now.theta[s, : network.size])
            fault = run.fault(now, s)
            shares = now.history[: int(now.fault[s, 0]) if fault else now.step, s]
            unknowns = objective.unknowns(now.theta)[s].tolist()
            yield Outcome(
                seed,
                module,
                dict(zip(self.problem.unknowns, unknowns, strict=True)),
                dict(zip(run.names, shares.T, strict=True)),
                self._verdict(now.theta, s),
                residuals[s],
                fault,
                interruption if now.step < self.total else None,
            )
