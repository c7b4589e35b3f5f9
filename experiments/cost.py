"""Rough seconds, told before a run starts. They were measured on two CPU cores.

On a GPU, a PINN's arithmetic is scaled by the budget's stated rate. All else is taken as on a CPU.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import torch

from llhd._device.budget import budget_for
from llhd.pinn import Adam
from llhd.pinn.training.settings import PRESETS

from .records import Row

#: For one cell of each job of the benchmark that takes over ten seconds.
MEASUREMENTS = {
    **dict.fromkeys(("accuracy", "million", "emulator", "simulators", "many_inputs"), 40),
    **dict.fromkeys(("sensitivity", "suggestion", "series", "frozen", "frozen_tuned"), 50),
    **dict.fromkeys(("real_tables", "fidelities", "calibration", "device", "propagate"), 30),
    **dict.fromkeys(("calibration_coverage", "calibration_speed", "propagate_coverage"), 50),
    **dict.fromkeys(
        ("pinn", "pinn_step", "pinn_orders", "pinn_inputs", "pinn_everyday", "pinn_boxes"), 50
    ),
    **dict.fromkeys(("pinn_problems", "pinn_shapes", "simulators_large"), 100),
    **{"pinn_collocation": 60, "pinn_aliasing": 60, "pinn_families": 200, "pinn_many_inputs": 300},
    **dict.fromkeys(("scattered", "pinn_accurate", "pinn_precise", "pinn_flows"), 250),
    **{"pinn_hard": 750, "pinn_yardstick": 2000, "audit": 65, "predict_folder": 200},
}


def _search(n: int, d: int, iterations: int) -> float:
    return 0.1 + iterations * (2e-5 + 3e-9 * n * d)


def _correlation(cell: Row) -> float:
    pairs = cell["n"] ** 2 * cell["d"] * (cell["design"] == "LHD")
    return cell["draws"] * (0.01 + 1e-8 * pairs)


def _integration(cell: Row) -> float:
    annealed = cell["iterations"] * (cell["design"]["method"] == "olhd")
    return _search(cell["n"], 6, annealed) + cell["repeats"] * (1e-3 + 1e-6 * cell["n"])


def _step(overhead: float, arithmetic: float, speed: float) -> float:
    """A GPU replays a step as one graph, which is taken to leave a fifth of the overhead."""
    return overhead / (5 if speed > 1 else 1) + arithmetic / speed


def _adam(steps: int, points: int, width: int, depth: int, speed: float) -> float:
    return steps * _step(2e-3, 2e-9 * points * width * (width * (depth - 1) + depth + 3), speed)


def _pinn_designs(cell: Row) -> float:
    points = round(cell["n"] * len(cell["seeds"]) * (1 + cell["concentrate"]))
    if "GaussNewton" not in str(cell["optimizer"]):
        return _adam(cell["steps"], points, cell["width"], cell["depth"], cell["speed"])
    weights = cell["width"] ** 2 * (cell["depth"] - 1) + 6 * cell["width"]
    return cell["steps"] * _step(0.1, 1e-10 * points * weights**2, cell["speed"])


def _emulation(cell: Row) -> float:
    per_query = {"nearest": 0.007, "greedy": 0.15}.get(cell["method"]["emulator"], 1e-5)
    if cell.get("local_fits") and per_query > 1e-5:
        per_query += 0.3
    return (5 + cell["queries"] * per_query) * (cell["window"] / 500) ** 2


def _pinn(config: Row) -> float:
    """At most, for a preset that adapts."""
    preset = PRESETS.get(config["preset"], PRESETS["default"])
    is_first_order = config["optimizer"] and "GaussNewton" not in str(config["optimizer"])
    steps = config["steps"] or (Adam.steps if is_first_order else preset["optimizer"].steps)
    n, network = config["n"] or preset["n"], preset["network"]
    if is_first_order or config["preset"] == "cited":
        seconds = _adam(steps, n, network.width, network.depth, config["speed"])
    elif "work" in preset and not config["steps"]:
        seconds = max(preset["work"] + preset.get("further", 0), config["time_limit"] or 0)
    else:
        arithmetic = (3e-4 if config["preset"] == "accurate" else 6e-5) * n
        seconds = steps * _step(0.02, arithmetic, config["speed"])
    return min(seconds, config["time_limit"] or seconds)


#: From a comparison's cell, or from a single case's settings.
SECONDS: dict[str, Callable[[Row], float]] = {
    "convergence": lambda cell: _search(cell["n"], cell["d"], cell["iterations"]),
    "properties": lambda cell: 2 * _search(cell["n"], cell["d"], cell["iterations"]),
    "correlation": _correlation,
    "integration": _integration,
    "pinn_designs": _pinn_designs,
    "pinn_designs_newton": _pinn_designs,
    "emulation": _emulation,
    "windows": lambda cell: 1,
    "benchmark": lambda cell: MEASUREMENTS.get(cell["job"], 10),
    "demo": lambda config: 0.12 * (config["pinn_steps"] or 130) + 4e-3 * config["runs"] + 5,
    "pinn": _pinn,
    "emulate": _emulation,
}


def estimate(config: Any, cells: Sequence[Row], device: str) -> str:
    """For the cells that are still to be run."""
    budget = budget_for(torch.device(device))
    seconds = [SECONDS[config.name](cell | {"speed": budget.speed}) for cell in cells]
    if config.name == "benchmark" and config.scale == "smoke":
        seconds = [3.0] * len(cells)  # each starts a process
    place = "two CPU cores" if budget.is_host else f"{device}, by its stated rate"
    text = f"Estimated cost: roughly {_duration(sum(seconds))} on {place}"
    if len(cells) > 1:
        text += f", in {len(cells)} cells of up to {_duration(max(seconds))}"
    return text


def _duration(seconds: float) -> str:
    for unit, length in (("days", 86400), ("hours", 3600), ("minutes", 60)):
        if seconds >= 2 * length:
            return f"{seconds / length:,.0f} {unit}"
    return f"{max(seconds, 2):.0f} seconds"
