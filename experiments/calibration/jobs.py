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
    for d, who in itertools.product(
        size([2], (2, 5, 10, 15)), ("llhd", "emcee", "nautilus", "AutoEmulate")
    ):
        if who in ("llhd", "emcee") or size(False, d == 2 or (d, who) == (5, "nautilus")):
            case = seed | {"d": d, "who": who}
            yield "calibration_speed", f"{d} parameters", who, "calibration.samplers.speed", case
