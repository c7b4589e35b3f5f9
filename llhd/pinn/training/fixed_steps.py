"""Training for a given number of steps, with all seeds in one batch."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from typing import Any

import torch
from torch import Tensor

from llhd.pinn.estimation import modes
from llhd.pinn.estimation.estimate import ErrorEstimate, combine, examine
from llhd.pinn.initialization.scaling import FieldScales, find_scales
from llhd.pinn.loss.objective import Objective
from llhd.pinn.nn.multi_field import MultiFieldNetwork, describe_subnets, rebuild_subnets
from llhd.pinn.nn.piecewise import PiecewiseNetwork
from llhd.pinn.nn.taylor import MLP
from llhd.pinn.problem.problem import Problem
from llhd.pinn.solution import Solution
from llhd.pinn.training import report
from llhd.pinn.training.checkpoint import Saved
from llhd.pinn.training.initial_run import TRAINED, first_subnets, in_own_units, open_run
from llhd.pinn.training.loop import Progress
from llhd.pinn.training.report import Outcome
from llhd.pinn.training.settings import Settings
from llhd.pinn.training.warm_start import WarmStart

#: With a tolerance, the error is estimated at these steps. Geometric spacing keeps that cheap.
CHECKS = frozenset(round(20 * 1.3**k) for k in range(60))


class FixedTraining:
    def __init__(
        self,
        problem: Problem,
        settings: Settings,
        seeds: Sequence[int],
        warm: WarmStart,
        like: Tensor,
        saved: Saved | None,
    ) -> None:
        """``like`` has the device and the dtype to train in."""
        self.problem = problem
        self.settings = settings
        self.seeds = seeds
        network: Any = settings.network
        field_scales = FieldScales.plain(problem)
        earlier = next(iter(warm.networks), None)
        if saved and saved.state:
            field_scales = FieldScales(*map(tuple, saved.state["levels"]))
            network = rebuild_subnets(saved.state["branches"])
        elif isinstance(network, MLP):
            if settings.aided:
                field_scales = find_scales(problem, like.device, settings.by_member)
            network = (
                earlier[0].subnets
                if earlier
                else first_subnets(problem, settings, field_scales, like.device)
            )
        visits = settings.n * settings.steps
        objective = Objective(problem, network, like.device, like.dtype, visits, field_scales)
        self.goes_on = bool(earlier or warm.unknowns)
        trained = TRAINED if self.goes_on else 0
        self.run = open_run(objective, settings, seeds, earlier, warm.unknowns, trained)
        self.probe = self.run.probe
        self.total = settings.steps

    def resume(self, saved: Saved) -> None:
        assert saved.progress is not None
        self.run.restore(saved.progress)

    def state(self) -> tuple[Progress, Any]:
        network = self.run.objective.network
        field_scales = self.run.objective.field_scales
        if not isinstance(network, MultiFieldNetwork):
            return self.run.now, None
        return self.run.now, {
            "levels": field_scales[:2],
            "branches": describe_subnets(network.subnets),
        }

    @property
    def step(self) -> int:
        return self.run.now.step

    def losses(self) -> dict[str, float]:
        return self.run.losses()

    def network(self) -> torch.nn.Module:
        return self._module(self.run.now.theta, 0)

    def _module(self, theta: Tensor, s: int) -> torch.nn.Module:
        objective = self.run.objective
        if objective.is_built_in:
            return PiecewiseNetwork(self.problem, [in_own_units(objective, theta[s])], None)
        return objective.own_module.holding(theta[s], s)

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
        estimates = (self._estimate(self.run.now.theta, s) for s in range(len(self.seeds)))
        return all(report.is_accurate(self.settings, found) for found in estimates)

    def _estimate(self, theta: Tensor, s: int) -> ErrorEstimate:
        objective = self.run.objective.of_seed(s)
        own = theta[s : s + 1].double()
        whole, _ = examine(objective, own, self.seeds[s], self.problem.space)
        found = combine(self.problem.fields, [whole])
        if self.goes_on:  # after a warm start, the mode is that of the earlier solution
            return found
        mode = modes.nearer_mode(objective, own, self.seeds[s])
        if mode is None:
            return found
        return found.with_caveat(modes.describe(self.problem, float(objective.unknowns(own)), mode))

    def snapshot(self) -> Solution:
        return report.solution(self.problem, self.settings, next(self.outcomes(None)))

    def outcomes(self, interruption: str | None) -> Iterator[Outcome]:
        run = self.run
        objective = self.run.objective
        now = run.checked()
        judges = self.settings.verdict
        residuals = run.equation_residuals(now.theta, objective) if judges else None
        for s, seed in enumerate(self.seeds):
            fault = run.fault(now, s)
            shares = now.history[: int(now.fault[s, 0]) if fault else now.step, s]
            unknowns = objective.unknowns(now.theta)[s].tolist()
            yield Outcome(
                seed,
                self._module(now.theta, s),
                dict(zip(self.problem.unknowns, unknowns, strict=True)),
                dict(zip(run.names, shares.T, strict=True)),
                self._estimate(now.theta, s) if judges else None,
                residuals[s] if residuals else (math.nan, math.nan),
                fault,
                interruption if now.step < self.total else None,
            )
