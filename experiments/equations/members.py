"""Classical solvers for one member of each family, at an effort that rises from 0.

Each gives the fields on the grid of ``lines``, the member's own inputs, with any fields last.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence

import numpy as np
from numpy import ndarray
from scipy import fft
from scipy.integrate import odeint

from .classical import chebyshev_nodes, lagrange

PI = math.pi
Lines = Sequence[ndarray]


def _integrated(
    rates: Callable, start: ndarray, times: ndarray, effort: int, **more: int
) -> ndarray:
    tolerance = 10.0 ** (-2 - effort)
    return odeint(rates, start, times, rtol=tolerance, atol=tolerance / 100, mxstep=10**6, **more)


def convection(lines: Lines, effort: int, beta: float) -> ndarray:
    """Each Fourier mode turns at its own rate."""
    x, t = lines
    count = 4 + 4 * effort
    modes = fft.fft(1 + np.sin(np.arange(count) * 2 * PI / count)) / count
    k = fft.fftfreq(count, 1 / count)
    return (np.exp(1j * np.outer(x, k)) * modes @ np.exp(-1j * beta * np.outer(k, t))).real


def reaction(lines: Lines, effort: int, rho: float) -> ndarray:
    x, t = lines
    start = np.exp(-2 * (x - PI) ** 2 / PI**2)
    return _integrated(lambda u, _: rho * u * (1 - u), start, t, effort, ml=0, mu=0).T


def burgers_family(lines: Lines, effort: int, nu: float) -> ndarray:
    """The Cole–Hopf integral is the reference. This is the general way: sines, and RK4 in time."""
    x, t = lines
    count = fft.next_fast_len(round(1.4**effort * max(16, 0.4 / nu)), real=True)
    k = PI * np.arange(count // 2 + 1)
    steps = math.ceil(count * max(1, 1.2**effort / 2) / (len(t) - 1))
    dt = t[1] / steps
    half = np.exp(-nu * k**2 * dt / 2)
    rate = lambda v: -0.5j * dt * k * fft.rfft(fft.irfft(v, count) ** 2)
    states = [fft.rfft(np.sin(2 * PI * np.arange(count) / count))]
    for _ in t[1:]:
        v = states[-1]
        for _ in range(steps):
            a = rate(v)
            b = rate(half * (v + a / 2))
            c = rate(half * v + b / 2)
            d = rate(half * (half * v + c))
            v = half * (half * (v + a / 6) + (b + c) / 3) + d / 6
        states.append(v)
    return np.sin(np.outer(x + 1, k)) @ np.array(states).imag.T * (-2 / count)


def klein_gordon(lines: Lines, effort: int, alpha: float, beta: float, gamma: float) -> ndarray:
    """Chebyshev collocation in x."""
    x, t = lines
    nodes = chebyshev_nodes(round(6 * 1.3**effort), -1, 1)
    second = alpha * lagrange(nodes, nodes, 2)
    count = len(nodes)

    def rates(state: ndarray, time: float) -> ndarray:
        u = state[:count]
        forced = nodes * math.cos(time)
        acceleration = forced**2 - forced - second @ u - (beta + gamma * u) * u
        acceleration[[0, -1]] = -forced[[0, -1]]
        return np.concatenate([state[count:], acceleration])

    states = _integrated(rates, np.concatenate([nodes, 0 * nodes]), t, min(effort, 6))
    return lagrange(nodes, x) @ states[:, :count].T


def boundary_layers(lines: Lines, effort: int, width: float) -> ndarray:
    nodes = chebyshev_nodes(round(8 * 1.3**effort), 0, 1)
    slope = lagrange(nodes, nodes, 1)
    inner = np.linalg.solve((slope - width * slope @ slope)[1:-1, 1:-1], np.ones(len(nodes) - 2))
    return lagrange(nodes, lines[0])[:, 1:-1] @ inner


def epidemics(lines: Lines, effort: int, spread: float, cure: float, first: float) -> ndarray:
    rates = lambda u, _: (-spread * u[0] * u[1], (spread * u[0] - cure) * u[1])
    return _integrated(rates, np.array([1 - first, first]), lines[0], effort)


#: The effort that serves as the reference, where no exact solution does.
UTMOST = 10
