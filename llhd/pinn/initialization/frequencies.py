"""The frequencies in a source term or in boundary values, which a tanh network learns slowly."""

from __future__ import annotations

import math
from collections.abc import Iterable

import numpy as np
from scipy.fft import dct
from scipy.optimize import minimize_scalar

from llhd.pinn.nn.first_layer import FourierFeature
from llhd.pinn.problem.problem import Problem

#: A wave has at least this many cycles along its input, and this share of the variance.
MIN_CYCLES = 1.75
MIN_SHARE = 0.2
MAX_WAVES = 3


def find_waves(lines: np.ndarray, periodic: bool) -> tuple[float, list[tuple[float, float]]]:
    """The median frequency of evenly sampled ``lines``, and each strong wave's with its variance
    share.

    Frequencies are in cycles along the line.
    """
    size = np.abs(lines).max()
    if not 0 < size < math.inf or lines.std(1).max() < 1e-9 * size:
        return 0.0, []
    rest = (lines - lines.mean(1, keepdims=True)) / size
    power = np.square(dct(rest)).sum(0).cumsum()
    typical = np.searchsorted(power, power[-1] / 2) / 2
    total = np.square(rest).sum()
    waves = []
    for _ in range(MAX_WAVES):
        cycles = _strongest(rest, periodic)
        left = _without(rest, cycles)
        share = (np.square(rest).sum() - np.square(left).sum()) / total
        if share < MIN_SHARE:
            break
        if cycles >= MIN_CYCLES:
            waves.append((cycles, share))
        rest = left
    return typical, waves


def _strongest(lines: np.ndarray, periodic: bool) -> float:
    padding = 1 if periodic else 8
    power = np.square(abs(np.fft.rfft(lines, padding * lines.shape[1]))).sum(0)
    peak = max(0.5, power.argmax() / padding)
    if periodic or peak < 1.5:
        return peak
    left = lambda cycles: np.square(_without(lines, cycles)).sum()
    bounds = peak - 0.25, peak + 0.25
    return float(minimize_scalar(left, bounds=bounds, options={"xatol": 1e-9}).x)


def _without(lines: np.ndarray, cycles: float) -> np.ndarray:
    """The lines' residuals after a least-squares fit of a constant and a wave."""
    angle = 2 * math.pi * cycles * (np.arange(lines.shape[1]) + 0.5) / lines.shape[1]
    basis = np.linalg.qr(np.stack([np.ones_like(angle), np.sin(angle), np.cos(angle)], 1))[0]
    return lines - lines @ basis @ basis.T


def distinct_waves(
    problem: Problem, found_waves: Iterable[tuple[float, FourierFeature]]
) -> tuple[FourierFeature, ...]:
    """The strongest few waves of each input, without those within a quarter cycle of a stronger
    one.
    """
    kept: list[FourierFeature] = []
    for _, wave in sorted(found_waves, reverse=True):
        axis = problem.space.axes[wave.input]
        gaps = [abs(wave.rate - other.rate) for other in kept if other.input == wave.input]
        if len(gaps) < MAX_WAVES and all(
            gap * (axis.high - axis.low) > math.pi / 2 for gap in gaps
        ):
            kept.append(wave)
    return tuple(sorted(kept))
