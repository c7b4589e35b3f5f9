"""The mean absolute error of a design's average, against its size."""

from __future__ import annotations

import itertools

import numpy as np
from matplotlib.figure import Figure

import llhd
from llhd._common.containers import as_tensor
from llhd.integration import tent

from .. import cases, charts
from ..config import Integration, option
from ..records import Row, markdown


def cells(config: Integration) -> list[Row]:
    functions = [option("function", name, config.scale) for name in config.functions]
    designs = [option("design", name, config.scale) for name in config.designs]
    return [
        {"function": f, "design": design, "n": n, "seed": seed}
        | {"iterations": config.iterations, "repeats": config.repeats}
        for f, design, n, seed in itertools.product(
            functions, designs, config.sizes, config.seed_list
        )
    ]


def compute(cell: Row, device: str) -> list[Row]:
    call, space, mean = cases.function(cell["function"])
    if mean is None:
        raise ValueError(f"{cell['function']['label']} has no known mean; add mean to its config")
    space, design, truth = llhd.Space.of(space), cell["design"], mean()
    options, rng = (
        cases.design_options(design, cell["iterations"]),
        np.random.default_rng(cell["seed"]),
    )
    optimised = design["method"] in ("llhd", "plhd", "olhd")
    errors, points = [], None
    for _ in range(cell["repeats"]):
        if points is None or not optimised:
            points = llhd.sample(
                design["method"], cell["n"], space.d, seed=rng, device=device, **options
            )
        unit = points
        if optimised:
            # A shift by whole cells keeps the design centred and its wrapped criteria. Only the
            # fold needs a real shift.
            shift = (
                rng.random(space.d)
                if design.get("fold")
                else rng.integers(cell["n"], size=space.d) / cell["n"]
            )
            unit = (points + points.new_tensor(shift)) % 1
        values = call(space.from_unit(tent(unit) if design.get("fold") else unit))
        errors.append(abs(float(as_tensor(values, "the values").mean()) - truth))
    labels = {"function": cell["function"]["label"], "design": design["label"]}
    return [labels | {"n": cell["n"], "seed": cell["seed"], "error": float(np.mean(errors))}]


def report(rows: list[Row]) -> tuple[Figure, str]:
    figure = charts.errors_by_design(rows, "function", "mean absolute error")
    return figure, markdown(*charts.means(rows, ("function", "n"), "design", "error"))
