"""The decisions of adaptive training, as functions of numbers alone.

"Residual" means the largest relative residual among the terms, and "error" the estimated relative
error. A sweep is one pass of training over all time slabs.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

from llhd.pinn.estimation.estimate import TRUST
from llhd.pinn.problem.problem import Problem, member_columns
from llhd.pinn.training.settings import Settings

#: The length and the residual of a slab that was abandoned for a shorter one.
Attempt = tuple[float, float]
#: From this many inputs on, mesh methods are out of reach, so training aims higher and tries a
#: series.
BEYOND_MESHES = 5


@dataclass(frozen=True, kw_only=True)
class Controller:
    #: The user's tolerance, the work budget (0 for fixed steps), and whether refinement follows.
    tolerance: float | None = None
    work: float = 0.0
    refines: bool = False

    #: Without a tolerance: the residual at which a run stops, with and without refinement.
    fine: float = 1e-6
    finer: float = 1e-8
    #: Without a tolerance: the errors at which training ends, and at which polishing ends.
    enough: float = 1e-5
    polished: float = 1e-11

    #: A slab is too long if its residual is above `too_long` after `probation` steps.
    too_long: float = 3e-3
    probation: int = 50
    #: Above this residual the network has not begun to fit, so a slab is shortened again even if
    #: the last shortening did not help. Stiff kinetics fail without this and `free_share`.
    shapeless: float = 0.1
    #: The factor by which a slab is shortened.
    shortening: float = 2.5
    #: The next slab is made longer after a residual below `easy`, and shorter after one above
    #: `hard`.
    easy: float = 1e-5
    hard: float = 3e-4
    #: Finding the slabs may take `search_share` of the work. During the first `free_share`, a slab
    #: may be as short as `shortest_share` of the time span, to resolve a fast transient.
    search_share: float = 0.6
    free_share: float = 0.15
    shortest_share: float = 1e-7
    #: During this first share of the work, shortening goes on even if it did not help last time.
    idle_share: float = 0.025
    #: With fixed steps there is no budget to bound the slabs.
    most_fixed_slabs: int = 64

    #: A run with data takes at least this many steps, so that the data's loss weights converge.
    data_steps: int = 50
    #: From step `stall_from`, a run has stalled if `stall_stretch` steps divide its loss by less
    #: than `stall_gain`.
    stall_from: int = 80
    stall_gain: float = 1.15
    stall_stretch: int = 30
    #: The share of a run's steps that are taken before the step length decays to zero.
    before_ending: float = 0.85

    #: A sweep "pays" if it divides the error by at least this.
    pays: float = 1.5
    #: After a sweep that did not pay, one more is tried if the error is over this many times the
    #: goal.
    far: float = 10
    #: The next sweep halves or widens each slab whose residual is within this factor of the worst.
    weak: float = 10
    #: It does so for all slabs if the error is over this many times the worst residual.
    amplified: float = 100
    #: A solution whose error or residual is above this has failed, and is not used as a warm start.
    lost: float = 0.2
    #: The most restarts of an eigenproblem that converged to a mode far from its starting value.
    restarts: int = 2

    #: A series aims at rounding error during the first `series_free_share` of the work. It gets
    #: `series_trial_share`, on top of the network's work, before a network is tried.
    series_free_share: float = 0.02
    series_trial_share: float = 0.06
    #: A series stops at a residual this many times below the goal.
    series_margin: float = 10
    #: A series has stalled if this many rounds together divide its residual by less than `pays`.
    series_rounds: int = 4
    #: The network is abandoned if its error after a sweep is this many times the series'.
    series_lead: float = 100

    def goal(self, polishing: bool = False) -> float:
        """The error at which training ends."""
        return min(TRUST, self.tolerance or (self.polished if polishing else self.enough))

    def first_aim(self) -> float:
        """The residual at which a run of the first sweep stops."""
        if self.tolerance is not None:
            return self.goal()
        return self.fine if self.refines else self.finer

    def trial_steps(self, steps: int) -> int:
        """The step at which a slab's residual decides whether the slab is too long."""
        return min(self.probation, steps)

    def shortest(self, whole: float, left: float, spent: float, cost: float) -> float:
        """The shortest slab with which the work budget still covers the time that is ``left``.

        ``cost`` is the work for one slab, and ``spent`` the work so far.
        """
        if not self.work:
            return whole / self.most_fixed_slabs
        if spent < self.free_share * self.work:
            return whole * self.shortest_share
        return left / max(1.0, (self.search_share * self.work - spent) / cost)

    def should_shorten(
        self, residual: float, tried: Sequence[Attempt], floor: float, spent: float
    ) -> bool:
        """Whether to retry on a shorter slab.

        ``floor`` is a residual that shortening cannot remove.
        """
        if residual <= max(self.too_long, 3 * floor):
            return False
        may_idle = spent < self.idle_share * self.work
        longer = math.inf if may_idle or not tried else tried[-1][1]
        return residual > self.shapeless or self.pays * residual < longer

    def plateau(self, tried: Sequence[Attempt], residual: float) -> tuple[float, float]:
        """The residual that shortening did not remove, and the longest slab that came within twice
        it.

        Both are 0 if shortening helped or was not tried.
        """
        if not tried or not tried[-1][1] < self.shapeless or residual < self.too_long / 2:
            return 0.0, 0.0
        floor = tried[-1][1]
        return floor, max(length for length, reached in tried if reached <= 2 * floor)

    def next_length(self, length: float, residual: float, aim: float, floor: float) -> float:
        if residual <= aim:
            return 2 * length
        if residual <= self.easy:
            return 1.5 * length
        return length / 1.5 if residual > max(self.hard, floor) else length

    def last_step(self, losses: Sequence[float], steps: int) -> int:
        """The step at which a run of ``steps`` should end: soon, if its loss has stalled."""
        step = len(losses)
        stretch = self.stall_stretch
        if step < self.stall_from:
            return steps
        logs = [math.log(loss) if loss else -math.inf for loss in losses[-2 * stretch :]]
        gain = (sum(logs[:stretch]) - sum(logs[stretch:])) / stretch
        if gain < math.log(self.stall_gain):
            return min(steps, int(step / self.before_ending) + 2)
        return steps

    def is_worth_refining(self, residual: float, aim: float) -> bool:
        needless = self.tolerance is not None and residual <= aim / 10
        return residual < self.lost and not needless

    def has_paid(self, error: float, before: float) -> bool:
        return self.pays * error < before

    def is_better(self, error: float, before: float, polishing: bool) -> bool:
        """Whether a sweep replaces the best one.

        Polishing must gain clearly, as errors are estimates.
        """
        return self.has_paid(error, before) if polishing else error < before

    def widens_next(self, widened: bool, paid: bool) -> bool:
        """Whether the next sweep widens the networks or halves the slabs: it repeats what paid."""
        return widened if paid else not widened

    def goes_on(self, error: float, idle: int, polishing: bool) -> bool:
        """Whether to make another sweep. ``idle`` counts the sweeps in a row that did not pay."""
        goal = self.goal(polishing)
        patience = 1 if error > self.far * goal else 0
        return bool(self.work) and not error <= goal and idle <= patience

    def next_aim(self, aim: float, residual: float, error: float, polishing: bool) -> float:
        """The next sweep's target residual: half of what meets the goal if error ∝ residual."""
        return min(aim, residual * self.goal(polishing) / error / 2)

    def strong_below(self, error: float, worst: float) -> float:
        """The residual up to which the next sweep leaves a slab's length and network unchanged.

        It is 0 where errors grow in time, since an early slab then matters more than its residual
        shows.
        """
        return 0.0 if error > self.amplified * worst else worst / self.weak

    def series_goes_on(self, residuals: Sequence[float], spent: float, polishing: bool) -> bool:
        """Whether a series gets another round, given its residual after each round so far."""
        is_free = spent < self.series_free_share * self.work
        if not self.goal(polishing or is_free) / self.series_margin < residuals[-1] < math.inf:
            return False
        earlier = residuals[: -self.series_rounds]
        return not earlier or self.has_paid(residuals[-1], earlier[-1])

    def is_outdone(self, error: float, series_error: float) -> bool:
        return series_error < TRUST and error > self.series_lead * series_error

    def should_start_afresh(self, error: float, worst: float) -> bool:
        return error > self.lost and worst > self.too_long


def controller_for(problem: Problem, settings: Settings) -> Controller:
    usual = Controller(tolerance=settings.tolerance, work=settings.work, refines=settings.refine)
    if settings.tolerance or not (member_columns(problem) or problem.space.d >= BEYOND_MESHES):
        return usual
    # One sweep gives about eight digits in few inputs. Families and problems in many inputs keep
    # sweeping towards the same accuracy, as long as that pays.
    return replace(usual, enough=1e-8, far=usual.far * usual.enough / 1e-8)
