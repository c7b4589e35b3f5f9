"""Numbers that a simulator writes in place of a result, such as -9999 and 1e30."""

from __future__ import annotations

import re

import numpy as np

#: The largest values of float32, float64 and int32, and netCDF's fill value.
_LIMITS = (3.4028235e38, 1.7976931e308, 2.0**31, 9.96921e36)
#: Fewer distinct results do not show what is far from them.
MIN_RESULTS = 5


def is_mark(values: np.ndarray, mark: float) -> np.ndarray:
    """Which values equal the mark, within float32's rounding or a large mark's shortening."""
    return np.abs(values / 2 - mark / 2) <= (5e-7 if abs(mark) >= 1e9 else 3e-8) * abs(mark)


def sentinels(values: np.ndarray) -> list[float]:
    """The customary failure marks, such as -9999, that lie far from the other values."""
    distinct, counts = np.unique(values[np.isfinite(values)], return_counts=True)
    if len(distinct) <= MIN_RESULTS:
        return []
    last = len(distinct) - 1
    tried = sorted({0, 1, last - 1, last, int(counts.argmax())})
    customary = [k for k in tried if _is_nines(distinct[k]) or _is_huge(distinct[k])]
    results = np.delete(distinct, customary)
    if len(results) < MIN_RESULTS or any(map(_is_huge, results[[0, -1]])):
        return []
    low, high = float(results[0]), float(results[-1])
    usual_count = np.delete(counts, customary).max()
    found = []
    for k in customary:
        value = float(distinct[k])
        gap = max(low - value, value - high)
        if _is_nines(value):
            has_own_sign = value < 0 <= low
            is_frequent = abs(value) > 100 and counts[k] > 2 * usual_count
            may_be_chance = value == 99 and counts[k] == 1
            apart = (gap > high - low and not may_be_chance) or has_own_sign or is_frequent
        else:
            apart = gap > 100 * (high - low) or value < 0 <= low
        if apart:
            found.append(value)
    return found


def suspects(values: np.ndarray) -> list[float]:
    """The sentinels, or else an extreme that is repeated and far from all other values."""
    if found := sentinels(values):
        return found
    distinct, counts = np.unique(values[np.isfinite(values)], return_counts=True)
    if len(distinct) <= MIN_RESULTS:
        return []
    for ordered, count in ((distinct, counts[0]), (distinct[::-1], counts[-1])):
        gap = abs(ordered[1] - ordered[0])
        # -1 is far from positive results if it is far from the smallest few of them.
        reach = MIN_RESULTS if ordered[0] == -1 and distinct[1] >= 0 else -1
        is_far = gap > (1 if reach > 0 else 3) * abs(ordered[reach] - ordered[1])
        # With replicates every value repeats, so a mark must repeat more often than is usual.
        if is_far and count > np.median(counts):
            found.append(float(ordered[0]))
    return found


def _is_nines(value: float) -> bool:
    return bool(re.fullmatch(r"99+(\.9+|\.25)?|9\.9+e\+\d+", f"{abs(value):.7g}"))


def _is_huge(value: float) -> bool:
    size = abs(float(value))
    is_limit = any(abs(size / limit - 1) < 1e-5 for limit in _LIMITS)
    return is_limit or (size >= 1e6 and f"{size:.6e}".startswith("1.000000e"))
