"""Whole PINNs, and single steps of their optimisers."""

from __future__ import annotations

import importlib.util
import time
from typing import Any

import numpy as np
import torch

from llhd import pinn
from llhd.pinn.nn.multi_field import MultiFieldNetwork, subnets_for

from ...measure import multiply_adds, synchronise
from ...records import Row
from .ceilings import DTYPES
from .timing import Setup, Tasks

#: No long run may take more seconds than this. One that is cut short misses its target.
LIMIT = 20


def _options(setup: Setup) -> dict[str, Any]:
    return {"progress": False} | setup.size({"steps": 1, "n": 34, "network": pinn.MLP(4, 1)}, {})


def _default(setup: Setup, problem: pinn.Problem) -> Row:
    solve = lambda device: pinn.solve(problem, seed=setup.seed, device=device, **_options(setup))
    solution, figures = setup.times(solve, 1)
    return figures | {"size": len(solution.history["loss"]), "error": solution.error()}


def wave(setup: Setup) -> Tasks:
    yield "wave", _default(setup, pinn.wave())


def burgers(setup: Setup) -> Tasks:
    problem = pinn.burgers()
    one = _default(setup, problem)
    yield "Burgers", one
    if not (setup.on_gpu or setup.smoke):
        return
    options: dict[str, Any] = _options(setup) | {"device": setup.device, "time_limit": LIMIT}
    precise, figures = setup.once(
        lambda: pinn.solve(problem, preset="precise", seed=setup.seed, **options), 1
    )
    size = len(precise.history["loss"])
    yield "Burgers, precise", figures | {"size": size, "error": precise.error()}
    seeds = range(setup.seed, setup.seed + setup.size(2, 10))
    solutions, figures = setup.once(lambda: pinn.solve_ensemble(problem, seeds, **options), 10)
    finished = sum(solution.stopped is None for solution in solutions)
    ratio = figures["warm s"] / one["warm s"] * len(seeds) / max(finished, 1)
    yield "ten seeds of Burgers", figures | {"finished": finished, "÷ one": ratio}


def _seconds_a_step(device: torch.device, steps: int, **options: Any) -> tuple[float, float]:
    """The first step with its set-up, and the mean of the later half of the steps.

    The steps are told by the weights' updates, so that no callback makes the host wait.
    """
    kind = options.pop("optimizer")
    marks = [time.perf_counter()]

    class Marked(kind):  # type: ignore[valid-type, misc]
        def step(self, *arguments: Any) -> Any:
            result = super().step(*arguments)
            if arguments[-1] in (0, steps // 2, steps):
                synchronise()
                marks.append(time.perf_counter())
            return result

    optimizer = Marked(steps + 1)
    pinn.solve(pinn.burgers(), optimizer=optimizer, concentrate=0, seed=0, device=device, **options)
    return marks[1] - marks[0], (marks[3] - marks[2]) / (steps - steps // 2)


def _step(setup: Setup, steps: int, cpu_steps: int, **options: Any) -> Row:
    problem = pinn.burgers()
    weights = MultiFieldNetwork(subnets_for(problem, options["network"]), problem).size
    cold, seconds = _seconds_a_step(setup.device, steps, **options)
    figures = {"size": weights, "cold s": cold, "warm s": seconds, "on a GPU": setup.on_gpu}
    if setup.on_gpu and cpu_steps:
        figures["CPU s"] = _seconds_a_step(torch.device("cpu"), cpu_steps, **options)[1]
    return figures


def steps(setup: Setup) -> Tasks:
    width, n = setup.size((4, 34), (100, 1597))
    for name, dtype in DTYPES.items():
        options = {"optimizer": pinn.Adam, "network": pinn.MLP(width, 4), "n": n, "dtype": dtype}
        figures = _step(setup, setup.size(2, 20, 400), 20, **options)
        # The forward pass and two backward products, for the value and three derivatives.
        products = 3 * 4 * n * figures["size"]
        rate = multiply_adds(dtype, setup.device)
        figures["share of ceiling"] = products / figures["warm s"] / rate
        if setup.peers and importlib.util.find_spec("jax"):
            from .peers import jax_adam_step

            figures["peer s"] = jax_adam_step(width, n, np.dtype(name), setup.device.type)
        yield f"Adam step, {name}", figures

    width, n = setup.size((4, 34), (32, 2584), (65, 10_000))
    figures = _step(
        setup, setup.size(2, 4, 10), 0, optimizer=pinn.GaussNewton, network=pinn.MLP(width, 4), n=n
    )
    side, other = sorted([n, figures["size"]])
    products = side**2 * other / 2 + side**3 / 6  # The Gram matrix and its Cholesky factor.
    rate = multiply_adds(torch.float64, setup.device)
    yield "Gauss–Newton step", figures | {"share of ceiling": products / figures["warm s"] / rate}
