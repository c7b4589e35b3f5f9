"""From trained weights and their error estimate to a ``Solution``, and to warnings."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import torch
from torch import Tensor

from llhd.pinn.estimation.estimate import NOISY_TRUST, TRUST, ErrorEstimate
from llhd.pinn.estimation.residuals import LEAP
from llhd.pinn.family.members import MemberErrors, member_grid, parameter_space
from llhd.pinn.problem.problem import Problem
from llhd.pinn.problem.terms import HANDOVER
from llhd.pinn.problem.unknowns import bounds_of
from llhd.pinn.solution import REPORT, Solution
from llhd.pinn.training.settings import Settings
from llhd.warnings import NotConvergedWarning, TrainingWarning

#: A fresh residual this many times the training residual means overfitting.
OVERFIT = 10


class Outcome(NamedTuple):
    """The result of one seed's training."""

    seed: int
    network: torch.nn.Module
    unknowns: dict[str, float]
    #: Each term's loss before each step.
    history: Mapping[str, Tensor]
    #: None where the user wants no verdict.
    estimate: ErrorEstimate | None
    #: The equation's root mean square residual on the last points used, and on fresh ones.
    residuals: tuple[float, float]
    #: What turned NaN, and what else ended training early.
    fault: str | None = None
    interruption: str | None = None


def _limit(settings: Settings, estimate: ErrorEstimate) -> float:
    trusted = NOISY_TRUST if estimate.noisy else TRUST
    return min(trusted, settings.tolerance or trusted)


def is_accurate(settings: Settings, estimate: ErrorEstimate) -> bool:
    return estimate.error <= _limit(settings, estimate)


def _members(problem: Problem, estimate: ErrorEstimate, limit: float) -> MemberErrors | None:
    if not estimate.members:
        return None
    names = parameter_space(problem).names
    return MemberErrors(names, member_grid(len(names)).tolist(), estimate.members, limit)


def _within(problem: Problem, name: str, value: float) -> float:
    """Clamp an unknown to its bounds, which rounding may have carried it just past."""
    low, high = bounds_of(problem.unknowns[name])
    return min(max(value, low), high)


def unjudged(problem: Problem, network: torch.nn.Module) -> Solution:
    """A solution that only gives values."""
    return Solution(problem, network, {}, **dict.fromkeys(REPORT))


def solution(problem: Problem, settings: Settings, outcome: Outcome) -> Solution:
    shares = {name: losses.cpu() for name, losses in outcome.history.items()}
    verdict: dict[str, Any] = {}
    if (estimate := outcome.estimate) is not None:
        limit = -1.0 if outcome.fault or estimate.caveats else _limit(settings, estimate)
        verdict = {
            "estimated_error": estimate.error,
            "converged": estimate.error <= limit,
            "standard_errors": estimate.standard_errors,
            "noise": estimate.noise_levels,
            "_members": _members(problem, estimate, limit),
        }
    return Solution(
        problem,
        outcome.network,
        {"loss": torch.stack(list(shares.values()), 1).sum(1), **shares},
        seed=outcome.seed,
        unknowns={name: _within(problem, name, value) for name, value in outcome.unknowns.items()},
        training_residual=outcome.residuals[0],
        fresh_residual=outcome.residuals[1],
        stopped=outcome.fault or outcome.interruption,
        **verdict,
    )


def complaints(
    problem: Problem, settings: Settings, outcome: Outcome
) -> Iterator[tuple[str, type[TrainingWarning]]]:
    """Each warning that the outcome calls for, with its class."""
    if outcome.fault:
        yield f"{outcome.fault}; training stopped with the last good weights", TrainingWarning
    if (estimate := outcome.estimate) is None:
        return
    yield from ((text, TrainingWarning) for text in _of_training(settings, outcome, estimate))
    if not is_accurate(settings, estimate):
        yield _not_converged(problem, settings, outcome, estimate), NotConvergedWarning
    yield from ((text, TrainingWarning) for text in _of_unknowns(problem, outcome, estimate))


def _of_training(settings: Settings, outcome: Outcome, estimate: ErrorEstimate) -> Iterator[str]:
    training, fresh = outcome.residuals
    yield from estimate.caveats
    overfits = not outcome.fault and not fresh <= OVERFIT * training + 1e-12
    if overfits and not is_accurate(settings, estimate):
        yield (
            f"the residual is {fresh:.1e} on fresh points and {training:.1e} on the training "
            "points, so the network overfits; use redraw=True or more points"
        )


def _of_unknowns(problem: Problem, outcome: Outcome, estimate: ErrorEstimate) -> Iterator[str]:
    for name, value in outcome.unknowns.items():
        if any(math.isclose(value, end) for end in bounds_of(problem.unknowns[name])):
            yield (
                f"{name} rests on its bound of {value:.3g}, so its standard error does not hold; "
                "widen the bounds, or fix it there"
            )
    for name, error in estimate.standard_errors.items():
        if math.inf > error > max(abs(outcome.unknowns[name]), abs(problem.unknowns[name])):
            yield (
                f"the data do not determine {name} = {outcome.unknowns[name]:.3g} ± {error:.1g}; "
                "add measurements that depend on it, or fix it"
            )


def _not_converged(
    problem: Problem, settings: Settings, outcome: Outcome, estimate: ErrorEstimate
) -> str:
    if estimate.error == math.inf and outcome.interruption:
        return (
            f"not converged: {outcome.interruption}, before the end of the domain; allow more time"
        )
    size = f"{estimate.error:.0%}" if 0.01 <= estimate.error < 10 else f"{estimate.error:.1e}"
    opening = (
        f"not converged: the error of {estimate.field} is estimated at {size} of its variation"
    )
    if settings.tolerance and estimate.error > settings.tolerance:
        opening += f", above the tolerance of {settings.tolerance:g}"
    if members := _members(problem, estimate, _limit(settings, estimate)):
        opening += f" ({members.poor(problem.space)})"
    if estimate.noisy:
        return f"{opening}, mostly from the noise in the data; add measurements or conditions"
    term = {
        "residual": "the equation (residual)",
        HANDOVER: "the handover between windows",
        LEAP: "the equation just after the start",
    }
    worst = term.get(estimate.term, estimate.term)
    unmet = f"{worst} is met worst, to {estimate.residual:.1e} of its size"
    return f"{opening}, and {unmet}; {_remedy(problem, settings, outcome)}"


def _remedy(problem: Problem, settings: Settings, outcome: Outcome) -> str:
    if outcome.interruption:
        return f"{outcome.interruption}, so allow more time"
    if not settings.work:
        return "train for more steps, or leave steps and the optimizer to the solver"
    if chosen := [name for name in ("n", "network") if name in settings.given]:
        return f"leave {' and '.join(chosen)} to the solver, or enlarge what you gave"
    check = "check that the conditions and any data agree with each other and with the equation"
    if outcome.estimate and outcome.estimate.members:
        return f"narrow the family's ranges, polish a member with start=, or {check}"
    if settings.preset in ("thorough", "precise"):
        return f"{check}, or solve on a smaller domain"
    return f"{check}, then try preset='thorough'"
