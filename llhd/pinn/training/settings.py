"""The training presets, and the checks on what a user overrides."""

from __future__ import annotations

import numbers
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import torch

from llhd._common.checks import as_count, as_positive, choose
from llhd.designs import METHODS, LatticeDesign, RepeatedDesign
from llhd.pinn.loss.collocation import Sampling
from llhd.pinn.nn.taylor import MLP
from llhd.pinn.optim.adam import Adam
from llhd.pinn.optim.base import OPTIMIZERS, Optimizer
from llhd.pinn.optim.gauss_newton import GaussNewton
from llhd.pinn.optim.torch_optimizer import TorchOptimizer
from llhd.pinn.problem.problem import Problem, infers_a_field, member_columns, spec_of
from llhd.pinn.problem.roles import starts_in, time_input
from llhd.pinn.problem.terms import MeanTerm
from llhd.pinn.problem.unknowns import prior_of
from llhd.space import Space

_GAUSS_NEWTON = {"network": MLP(), "optimizer": GaussNewton(130), "n": 1597, "concentrate": 0.5}
#: ``work`` is what a preset that adapts may spend, in counted seconds: see ``tasks.Costs``.
PRESETS: dict[str, dict[str, Any]] = {
    "default": _GAUSS_NEWTON | {"work": 220.0},
    "thorough": _GAUSS_NEWTON | {"work": 1400.0},
    "precise": _GAUSS_NEWTON | {"work": 220.0, "further": 600.0},
    "accurate": {
        "network": MLP(18, 6),
        "optimizer": GaussNewton(300),
        "n": 1597,
        "concentrate": 1.0,
    },
    # Matsubara and Yaguchi (arXiv:2307.13869), whose protocol the paper follows.
    "cited": {
        "network": MLP(100, 4, sharpness=1.0),
        "optimizer": Adam(200_000),
        "n": 1597,
        "concentrate": 0.0,
    },
}
#: The first sizes of adaptive training in one input, where the usual ones are needlessly slow.
ONE_INPUT = {"network": MLP(12, 3, sharpness=2.0), "n": 233}
#: The first sizes for an inferred field. A wide network makes it depend less on the seed.
INFERRED_FIELD = {"network": MLP(24, 2, sharpness=1.5), "n": 987}
#: A family varies slowly with its parameters, so it starts from a smoother network.
FAMILY = {"network": MLP(sharpness=2.0)}
#: From this many inputs, the first network is wider and smoother, with at most this many weights.
#: In ten inputs that gains over a digit.
MANY_INPUTS = 7
MOST_FIRST_WEIGHTS = 3000
#: A first layer sees only as many directions as it has units, which from this many inputs are too
#: few. So each input gets a slow sine and cosine, from which one unit can form any smooth additive
#: function.
CURVED_INPUTS = 50
CURVED = {"network": MLP(8, 2, sharpness=0.5), "n": 987}
#: The windows that the user's module is marched in, unless their number is given.
WINDOWS = 4


@dataclass(frozen=True, eq=False, kw_only=True)
class Settings(Sampling):
    """A preset with the user's choices laid over it."""

    network: MLP | torch.nn.Module
    stages: tuple[Optimizer, ...]
    preset: str = "default"
    #: The options that the user gave.
    given: tuple[str, ...] = ()
    #: The work that may be spent, or 0 if the steps are fixed.
    work: float = 0.0
    #: More work for polishing, once training would have ended.
    further: float = 0.0
    tolerance: float | None = None
    #: The input to march in, and whether the user asked for at least two slabs.
    time: int | None = None
    forced: bool = False
    #: Whether each network is refined after training.
    refine: bool = False
    #: Whether the unknowns stay at their starting values while the fields first fit the data.
    holds_unknowns: bool = False
    #: The equal windows that the user's module is marched in.
    windows: int = 1
    #: Whether the result is judged.
    verdict: bool = True

    @property
    def steps(self) -> int:
        return sum(stage.steps for stage in self.stages)

    def with_steps(self, steps: int) -> Settings:
        """These settings with another number of steps, unless the user has fixed the steps."""
        return replace(self, stages=(replace(self.stages[0], steps=steps),)) if self.work else self

    @property
    def own_network(self) -> bool:
        """Whether the network is the solver's to choose."""
        return self.aided and "network" not in self.given and self.preset != "cited"


def resolve(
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
    fold: Any = None,
    concentrate: float | None = None,
    tolerance: float | None = None,
    march: bool | str | None = None,
    refine: bool | None = None,
    scheduler: Any = None,
    windows: int | None = None,
    verdict: bool = True,
) -> Settings:
    chosen = {"n": n, "network": network, "optimizer": optimizer, "steps": steps}
    chosen |= {"concentrate": concentrate}
    given = [name for name, value in chosen.items() if value is not None]
    preset = choose(preset, PRESETS, "preset")
    defaults = PRESETS[preset]
    if "work" in defaults and optimizer is None:
        defaults = defaults | _first_sizes(problem)
    _check_network(problem, network)
    if isinstance(design, str):
        design = choose(design, METHODS, "design")
        n = defaults["n"] if n is None else as_count(n, "n")
    else:
        design = _own_design(problem, design)
        if design_options or (n is not None and n != len(design)):
            raise ValueError("n and design_options go with a design's name, not with given points")
        n = _points_inside(problem, design)
        given = [*given, "n"]
    given_points = isinstance(design, torch.Tensor)
    redraw = not given_points if redraw is None else bool(redraw)
    if fold is None:
        # Sobol points need no periodic integrand, and folding would only double its derivative.
        sobol = isinstance(design, str) and design == "sobol"
        gains = not given_points and not sobol
        fold = ["t"] if preset == "cited" and "t" in problem.space.names and gains else []
    module = isinstance(network, torch.nn.Module)
    stages = _stages(defaults["optimizer"] if optimizer is None else optimizer, steps, scheduler)
    if concentrate is None:
        # Rating the candidates would cost a module's first-order step several times over.
        is_cheap = not module or any(isinstance(stage, GaussNewton) for stage in stages)
        concentrate = defaults["concentrate"] if redraw and is_cheap else 0.0
    fixed = optimizer is not None or steps is not None or module or not redraw
    work = 0.0 if fixed else defaults.get("work", 0.0)
    if windows is not None and not module:
        raise ValueError("the built-in network finds its own windows; give march=True instead")
    if windows is not None and march is None:
        march = True
    if not verdict and (work or refine or tolerance or (march and not module)):
        raise ValueError(
            "training that adapts, refines or has a tolerance needs its verdict; give steps, or "
            "leave verdict= out"
        )
    obstacle = "your own points" if given_points else None
    is_plain_lattice = isinstance(design, str) and design == "llhd" and not design_options
    has_prior = any(prior_of(start) is not None for start in problem.unknowns.values())
    if has_prior and problem.data and not isinstance(stages[-1], GaussNewton):
        raise ValueError(
            "only Gauss–Newton weighs a prior against the data's noise; end with that optimizer"
        )
    return Settings(
        design=design,
        design_options=dict(design_options or {}),
        n=n,
        network=defaults["network"] if network is None else network,
        stages=stages,
        redraw=redraw,
        fold=problem.columns(fold),
        concentrate=as_positive(concentrate, "concentrate") if concentrate != 0 else 0.0,
        new_lattices=redraw and is_plain_lattice and preset != "cited",
        by_member=preset != "cited",
        preset=preset,
        given=tuple(sorted(set(given))),
        work=work,
        further=defaults.get("further", 0.0) if work else 0.0,
        tolerance=None if tolerance is None else as_positive(tolerance, "tolerance"),
        time=_marching_input(problem, march if work or march else False, obstacle),
        forced=bool(march),
        refine=_refines(problem, refine, bool(work), module),
        windows=as_count(WINDOWS if windows is None else windows, "windows")
        if module and march
        else 1,
        verdict=bool(verdict),
    )


def _first_sizes(problem: Problem) -> dict[str, Any]:
    d = problem.space.d
    if d == 1:
        return ONE_INPUT
    if infers_a_field(problem):
        return INFERRED_FIELD
    inputs = d - len(member_columns(problem))
    if inputs < MANY_INPUTS:
        return FAMILY if inputs < d else {}
    if inputs >= CURVED_INPUTS:
        return CURVED
    fitting = [w for w in range(16, 40) if w * (d + 2 * w + 4) < MOST_FIRST_WEIGHTS]
    return {"network": MLP(min(round(2.4 * d), max(fitting, default=16)), 3, sharpness=1.0)}


def _refines(problem: Problem, refine: bool | None, adapts: bool, module: bool) -> bool:
    if refine and (module or problem.data):
        obstacle = "your own module" if module else "data, whose noise it would fit"
        raise ValueError(f"cannot refine with {obstacle}; leave refine= out")
    return (adapts and not problem.data) if refine is None else bool(refine)


def _check_network(problem: Problem, network: Any) -> None:
    if not isinstance(network, (MLP, torch.nn.Module, type(None))):
        raise TypeError(
            f"network must be an MLP, a module or a function that makes one, not {network!r}"
        )
    if problem.regions and isinstance(network, torch.nn.Module):
        raise ValueError("regions need the built-in network, which has outputs for each of them")
    if problem.depends and isinstance(network, torch.nn.Module):
        raise ValueError(
            "depends needs the built-in network; leave it out, and let your module ignore those "
            "inputs"
        )


def _marching_input(problem: Problem, march: Any, obstacle: str | None) -> int | None:
    if march is not None and not isinstance(march, (bool, str)):
        raise TypeError(f"march must be True, False or the name of an input, not {march!r}")
    if march is False:
        return None
    time = (
        problem.columns(march)[0]
        if isinstance(march, str)
        else time_input(spec_of(problem), problem.terms)
    )
    averages = any(isinstance(term, MeanTerm) for term in problem.terms)
    if problem.data or problem.unknowns or problem.depends or averages:
        obstacle = "data, unknowns, depends or a Mean, which tie all times together"
    if time is None or not starts_in(spec_of(problem), problem.terms, time):
        time = None
        obstacle = (
            "a problem that is not an initial-value problem: one input, which march= may name, "
            "needs its initial conditions at its low end and none at its high end, and no "
            "shape may name it"
        )
    if obstacle and march:
        raise ValueError(f"cannot march with {obstacle}; leave march= out")
    return None if obstacle else time


def _own_design(problem: Problem, design: Any) -> LatticeDesign | torch.Tensor:
    if not isinstance(design, LatticeDesign):
        points = design.points() if isinstance(design, RepeatedDesign) else design
        return problem.inside(points, "the design")
    if design.space.axes not in (problem.space.axes, Space.of(problem.space.d).axes):
        raise ValueError(
            "the design's space is neither the problem's domain nor its unit cube; "
            "build it with lattice_design(n, problem.space)"
        )
    return design


def _points_inside(problem: Problem, design: LatticeDesign | torch.Tensor) -> int:
    if problem.interior is None or isinstance(design, torch.Tensor):
        return len(design)
    count = len(problem.interior.kept([design.points(unit=True)]))
    if not count:
        raise ValueError("no point of the design lies in the domain; use a larger design")
    return count


def _stages(optimizer: Any, steps: int | None, scheduler: Any) -> tuple[Optimizer, ...]:
    is_list = isinstance(optimizer, (list, tuple)) and not _is_pair(optimizer)
    stages = [_stage(stage) for stage in (optimizer if is_list else [optimizer])]
    if not stages:
        raise ValueError(f"the list of optimizers is empty; choose from {', '.join(OPTIMIZERS)}")
    if scheduler is not None:
        first = next((k for k, own in enumerate(stages) if isinstance(own, TorchOptimizer)), None)
        if first is None or not callable(scheduler):
            raise ValueError(
                "scheduler is a function of an optimizer of torch.optim, as in "
                "optimizer=torch.optim.AdamW, scheduler=partial(CosineAnnealingLR, T_max=steps)"
            )
        stages[first] = replace(stages[first], scheduler=scheduler)  # type: ignore[call-arg]
    return tuple(stage if steps is None else replace(stage, steps=steps) for stage in stages)


def _is_pair(stage: Any) -> bool:
    return isinstance(stage, tuple) and len(stage) == 2 and isinstance(stage[1], numbers.Real)


def _stage(given: Any) -> Optimizer:
    if _is_pair(given):
        return replace(_stage(given[0]), steps=given[1])
    if isinstance(given, Optimizer):
        return given
    if isinstance(given, type) and issubclass(given, Optimizer):
        return given()
    if isinstance(given, torch.optim.Optimizer):
        raise TypeError(
            "solve trains a copy of the network, so give the optimizer as a function of the "
            f"parameters, such as partial(torch.optim.{type(given).__name__}, lr=1e-3)"
        )
    if callable(given):
        return TorchOptimizer(make=given)
    if isinstance(given, str):
        given = given.lower().replace("_", "-").replace("l-bfgs", "lbfgs")
    return OPTIMIZERS[choose(given, OPTIMIZERS, "optimizer")]()
