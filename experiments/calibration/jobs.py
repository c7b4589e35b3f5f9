"""The benchmark's jobs on calibration."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterator
from typing import Any

from ..config import Benchmark
from ..records import Row
from .curves import CURVES, LAYOUTS


def measurements(
    config: Benchmark, size: Callable[[Any, Any], Any]
) -> Iterator[tuple[str, str, str, str, Row]]:
    seed = {"seed": config.seed}
    models = [*itertools.product(CURVES, LAYOUTS), ("growth", "family"), ("dose", "family")]
    for name, layout in size(models[:1], models):
        label = f"{name}, {layout}"
        case = seed | {"name": name, "layout": layout}
        sets = {"sets": size(1, 5)}
        yield "calibration", label, "llhd", "calibration.accuracy.against_grid", case | sets
        for quality in ("good", "poor"):
            own = case | {"quality": quality, "sets": size(1, 200)}
            yield "calibration_coverage", label, quality, "calibration.accuracy.coverage", own
    seeds = {"seeds": list(range(config.seed, config.seed + size(1, 5)))}
    yield "calibration", "two modes", "llhd", "calibration.accuracy.two_modes", seeds
    if config.tables:
        table = seed | {"folder": config.tables}
        yield "calibration", "lynx and hare", "llhd", "calibration.accuracy.lynx_and_hare", table
    samplers = ["llhd", "llhd, 100,000 draws", "emcee", "emcee, differential moves"]
    slow = [(2, "nautilus"), (5, "nautilus"), (2, "AutoEmulate")]
    for d, who in size([(2, "llhd")], [*itertools.product((2, 5, 10, 15), samplers), *slow]):
        case = seed | {"d": d, "who": who}
        yield "calibration_speed", f"{d} parameters", who, "calibration.samplers.speed", case
