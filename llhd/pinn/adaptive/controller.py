"""The decisions of adaptive training, as functions of numbers alone.

A residual is the worst term's, over the size of its parts. An error is the estimated one.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

from llhd.pinn.estimation.estimate import TRUST
from llhd.pinn.problem.problem import Problem, member_columns
from llhd.pinn.training.settings import Settings

#: The length and the residual of a slab that was given up.
Attempt = tuple[float, float]
#: From so many inputs, no mesh would give a better answer.
BEYOND_MESHES = 5


@dataclass(frozen=True, kw_only=True)
class Controller:
    #: The user's tolerance, the budget (0 for fixed steps), and whether refinement follows.
    tolerance: float | None = None
    work: float = 0.0
    refines: bool = False

    #: Without a tolerance: the residual at which a run stops, with and without refinement.
    fine: float = 1e-6
    finer: float = 1e-8
    #: And the errors that end training, and polishing.
    enough: float = 1e-5
    polished: float = 1e-11

    #: A slab whose residual is above this after so many steps is too long.
    too_long: float = 3e-3
    probation: int = 50
    #: Above this residual a solution has no shape yet, and one shortening may well change nothing.
    #: Stiff kinetics are lost without that, and without the free share below.
    shapeless: float = 0.1
    #: The factor by which a slab is shortened.
    shortening: float = 2.5
    #: The next slab is longer after a residual below the first, and shorter above the second.
    easy: float = 1e-5
    hard: float = 3e-4
    #: The share of the work that finding the slabs may take. Within the free share, they may be as
    #: short as a fast transient needs, down to the shortest share of the whole span.
    search_share: float = 0.6
    free_share: float = 0.15
    shortest_share: float = 1e-7
    #: Within this share, shorter slabs are tried even if the last shortening did not pay.
    idle_share: float = 0.025
    #: With fixed steps there is no budget to bound the slabs.
    most_fixed_slabs: int = 64

    #: The weights of data take this many steps to settle.
    data_steps: int = 50
    #: From this step, a run has stalled if its loss falls by less than this over such a stretch.
    stall_from: int = 80
    stall_gain: float = 1.15
    stall_stretch: int = 30
    #: The share of a run before its damping is wound down.
    before_ending: float = 0.85

    #: A sweep pays if it divides the error by this.
    pays: float = 1.5
    #: After one that did not, another is tried if the error is still this many times the goal.
    far: float = 10
    #: A slab is strengthened if its residual is within this factor of the worst.
    weak: float = 10
    #: Or all are, if the error is this many times the worst residual.
    amplified: float = 100
    #: Above this error or residual a solution is lost, and no start for the next.
    lost: float = 0.2
    #: How often training starts again from the mode that an eigenvalue has left.
    restarts: int = 2

    #: A series goes on to rounding within the free share of the work. It has its trial's share, on
    #: top of the network's, before a network is tried.
    series_free_share: float = 0.02
    series_trial_share: float = 0.06
    #: It aims at a residual this many times below the goal.
    series_margin: float = 10
    #: It has stalled if so many rounds together do not pay.
    series_rounds: int = 4
    #: Later sweeps would not make up for a network's error of this many times the series'.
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
        """After how many of its steps a slab is judged."""
        return min(self.probation, steps)

    def shortest(self, whole: float, left: float, spent: float, cost: float) -> float:
        """The length with which slabs of this ``cost`` just cover the time ``left`` in budget."""
        if not self.work:
            return whole / self.most_fixed_slabs
        if spent < self.free_share * self.work:
            return whole * self.shortest_share
        return left / max(1.0, (self.search_share * self.work - spent) / cost)

    def should_shorten(
        self, residual: float, tried: Sequence[Attempt], floor: float, spent: float
    ) -> bool:
        """``floor`` is a residual that is not due to length."""
        if residual <= max(self.too_long, 3 * floor):
            return False
        may_idle = spent < self.idle_share * self.work
        longer = math.inf if may_idle or not tried else tried[-1][1]
        return residual > self.shapeless or self.pays * residual < longer

    def plateau(self, tried: Sequence[Attempt], residual: float) -> tuple[float, float]:
        """If shortening did not cure a slab: the residual that it left, and the longest as good."""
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
        """Where a run of ``steps`` should end, given its losses so far. A stalled one ends soon."""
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
        """An estimate is not exact, so polishing must gain clearly to replace a result."""
        return self.has_paid(error, before) if polishing else error < before

    def widens_next(self, widened: bool, paid: bool) -> bool:
        """Widening and halving each go on while they pay, and else give way to the other."""
        return widened if paid else not widened

    def goes_on(self, error: float, idle: int, polishing: bool) -> bool:
        """``idle`` counts the sweeps in a row that did not pay."""
        goal = self.goal(polishing)
        patience = 1 if error > self.far * goal else 0
        return bool(self.work) and not error <= goal and idle <= patience

    def next_aim(self, aim: float, residual: float, error: float, polishing: bool) -> float:
        """Half the mean ``residual`` that would just meet the goal."""
        return min(aim, residual * self.goal(polishing) / error / 2)

    def strong_below(self, error: float, worst: float) -> float:
        """The residual up to which a slab is left as it is.

        Where errors grow, those of an early slab count for more than its residual shows.
        """
        return 0.0 if error > self.amplified * worst else worst / self.weak

    def series_goes_on(self, residuals: Sequence[float], spent: float, polishing: bool) -> bool:
        """After rounds that have left these residuals."""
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
    # One sweep in few inputs gives about eight digits. These go on towards that while it pays.
    return replace(usual, enough=1e-8, far=usual.far * usual.enough / 1e-8)
