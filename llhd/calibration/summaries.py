"""A posterior in words and numbers."""

from __future__ import annotations

import math

import numpy as np

from llhd.calibration.record import Record

HEADER = ("mean", "std", "5%", "50%", "95%")
#: From this multiple of the noise, the surrogate's error is worth mentioning.
NOTABLE = 0.3


def statistics(record: Record) -> dict[str, list[float]]:
    """Those of ``HEADER``, for all but the categories."""
    pairs = zip(record.axes.items(), record.values.T.cpu().numpy(), strict=True)
    return {
        name: [x.mean(), x.std(), *np.quantile(x, [0.05, 0.5, 0.95])]
        for (name, axis), x in pairs
        if axis is None
    }


def category_shares(record: Record) -> dict[str, dict[str, float]]:
    pairs = zip(record.axes.items(), record.values.T.cpu().numpy(), strict=True)
    return {
        name: {str(value): float((x == k).mean()) for k, value in enumerate(axis.values)}
        for (name, axis), x in pairs
        if axis is not None
    }


def of_posterior(record: Record, warnings: bool = True) -> str:
    effective = dict(zip(record.axes, record.verdict.effective_draws, strict=True))
    rows = [["", *HEADER, "effective draws"]]
    for name, numbers in statistics(record).items():
        texts = [_rounded(number, numbers[1]) for number in numbers]
        rows.append([name, *texts, f"{effective[name]:,}"])
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    lines = [
        "  ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])]) for row in rows
    ]
    for name, shares in category_shares(record).items():
        lines.append(f"{name}: " + ", ".join(f"{k} {share:.0%}" for k, share in shares.items()))
    ratio = record.verdict.model_error
    if ratio > NOTABLE:
        size = f"{ratio:.2g} times" if ratio < 100 else "far above"
        lines.append(f"The model's own error is {size} the noise, so a better one would say more.")
    lines += [f"Warning: {text}." for text in record.verdict.warnings if warnings]
    return "\n".join(lines)


def _rounded(number: float, std: float) -> str:
    """The number rounded to the second digit of the std."""
    if not number or not std:
        return f"{number:.6g}"
    digits = 2 + math.floor(math.log10(abs(number))) - math.floor(math.log10(std))
    return f"{number:#.{min(max(digits, 1), 15)}g}".replace(".e", "e").rstrip(".")
