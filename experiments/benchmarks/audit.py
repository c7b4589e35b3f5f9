"""How often llhd is wrong in silence, and how often it warns of a good result."""

from __future__ import annotations

from collections import Counter

from ..audit import calibrations, emulators, equations, propagations
from ..records import Row, grouped, markdown

SIDES = {"emulator": emulators.case, "PINN": equations.case, "calibration": calibrations.case}
SIDES |= {"propagation": propagations.case}
KINDS = [
    *(("emulator", kind) for kind in emulators.LAYOUTS),
    *(("PINN", kind) for kind in equations.KINDS),
    *(("calibration", kind) for kind in calibrations.KINDS),
    *(("propagation", kind) for kind in propagations.KINDS),
]
#: The defaults were tuned on even seeds alone.
HALVES = ("tuned", "held out")
#: For each kind and half.
SEEDS = {"emulator": 24, "PINN": 10, "calibration": 10, "propagation": 16}
COUNTS = ("cases", "good", "wrong", "wrong_in_silence", "false_alarm")


def seeds_of(half: str, count: int, seed: int) -> list[int]:
    first = 2 * count * seed + HALVES.index(half)
    return list(range(first, first + 2 * count, 2))


def measure(side: str, kind: str, seeds: list[int], device: str) -> Row:
    outcomes = [SIDES[side](kind, seed, device) for seed in seeds]
    found = {name: sum(getattr(outcome, name) for outcome in outcomes) for name in COUNTS[1:]}
    return {"cases": len(outcomes)} | found


def table(rows: list[Row]) -> str:
    """The two rates for each half: by kind, for each part of llhd, and over all."""
    totals: dict[tuple[int, str, str], Counter[str]] = {}
    for (case, half), group in grouped(rows, "case", "who").items():
        counts = {row["metric"]: round(row["value"]) for row in group if row["metric"] in COUNTS}
        for level, name in enumerate(("all", case.partition(":")[0], case)):
            totals.setdefault((level, name, half), Counter()).update(counts)
    lines = [
        [
            *(name, half, str(counts["cases"]), str(counts["wrong"])),
            _rate(counts["wrong_in_silence"], counts["cases"]),
            _rate(counts["false_alarm"], counts["good"]),
        ]
        for (_, name, half), counts in sorted(totals.items(), key=lambda item: item[0][0])
    ]
    return markdown(["kind", "seeds", "cases", "wrong", "wrong in silence", "false alarms"], lines)


def _rate(count: int, among: int) -> str:
    return f"{count} of {among} ({count / among:.1%})" if among else ""
