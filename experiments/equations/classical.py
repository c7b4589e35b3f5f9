"""Small classical solvers. Each returns points ``(n, d)`` and values ``(n, fields)``."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from numpy import ndarray
from scipy import fft, sparse
from scipy.integrate import solve_bvp, solve_ivp
from scipy.interpolate import BarycentricInterpolator
from scipy.sparse.linalg import cg, splu

from . import boxes, everyday, shaped

PI = math.pi
Table = tuple[ndarray, ndarray]


def on_grid(lines: Sequence[ndarray], values: ndarray) -> Table:
    """From values on the grid of ``lines``, with any fields last."""
    points = np.stack(np.meshgrid(*lines, indexing="ij"), -1).reshape(-1, len(lines))
    return points, values.reshape(len(points), -1)


def etdrk4(
    linear: ndarray,
    nonlinear: Callable[[ndarray, float], ndarray],
    start: ndarray,
    times: ndarray,
    substeps: int,
) -> ndarray:
    """v′ = linear·v + nonlinear(v, t) by Cox and Matthews' scheme, with the times last.

    The weights are means over a circle in the complex plane, which avoids their cancellation.
    """
    h = (times[1] - times[0]) / substeps
    z = h * linear[..., None] + np.exp(2j * PI * (np.arange(32) + 0.5) / 32)
    mean = lambda f: h * (f.mean(-1) if np.iscomplexobj(linear) else f.mean(-1).real)
    whole, half, lead = np.exp(h * linear), np.exp(h * linear / 2), mean(np.expm1(z / 2) / z)
    first = mean((np.exp(z) * (4 - 3 * z + z**2) - 4 - z) / z**3)
    middle = mean((np.exp(z) * (z - 2) + 2 + z) / z**3)
    last = mean((np.exp(z) * (4 - z) - 4 - 3 * z - z**2) / z**3)
    v, states = start, [start]
    for step in range(substeps * (len(times) - 1)):
        t = times[0] + step * h
        k1 = nonlinear(v, t)
        a = half * v + lead * k1
        k2 = nonlinear(a, t + h / 2)
        k3 = nonlinear(half * v + lead * k2, t + h / 2)
        k4 = nonlinear(half * a + lead * (2 * k3 - k1), t + h)
        v = whole * v + first * k1 + 2 * middle * (k2 + k3) + last * k4
        if (step + 1) % substeps == 0:
            states.append(v)
    return np.stack(states, -1)


def _periodic_line(
    box: tuple[float, float, float],
    start: Callable[[ndarray], ndarray],
    linear: Callable[[ndarray], ndarray],
    nonlinear: Callable[[ndarray, ndarray], ndarray],
    modes: int,
    substeps: int,
) -> tuple[list[ndarray], ndarray]:
    """Fourier modes in x. ``box`` is its two ends and the last time; the result is 256 × 101."""
    x, times = np.linspace(*box[:2], modes, endpoint=False), np.linspace(0, box[2], 101)
    k = 2 * PI * fft.fftfreq(modes, x[1] - x[0])
    real = np.isrealobj(start(x))
    field = lambda v: fft.ifft(v, axis=0).real if real else fft.ifft(v, axis=0)
    states = etdrk4(
        linear(k), lambda v, t: nonlinear(field(v), k), fft.fft(start(x)), times, substeps
    )
    return [x[:: modes // 256], times], field(states)[:: modes // 256]


def allen_cahn() -> Table:
    """The kink in its start needs many modes."""
    start, linear = lambda x: x**2 * np.cos(PI * x), lambda k: 5 - 1e-4 * k**2
    cubic = lambda u, k: fft.fft(-5 * u * u * u)
    return on_grid(*_periodic_line((-1, 1, 1), start, linear, cubic, 16384, 4))


def nls() -> Table:
    start, linear = lambda x: 2 / np.cosh(x) + 0j, lambda k: -0.5j * k**2
    focusing = lambda h, k: fft.fft(1j * abs(h) ** 2 * h)
    lines, h = _periodic_line((-5, 5, PI / 2), start, linear, focusing, 2048, 20)
    return on_grid(lines, np.stack([h.real, h.imag], -1))


def kdv_pirate() -> Table:
    start, linear = lambda x: np.cos(PI * x), lambda k: 1j * 0.022**2 * k**3
    steepening = lambda u, k: -0.5j * k * fft.fft(u**2)
    return on_grid(*_periodic_line((-1, 1, 1), start, linear, steepening, 512, 40))


def kuramoto_sivashinsky() -> Table:
    start = lambda x: np.cos(x) * (1 + np.sin(x))
    linear = lambda k: 100 * ((k / 16) ** 2 - (k / 16) ** 4)
    steepening = lambda u, k: -50j / 16 * k * fft.fft(u**2)
    return on_grid(*_periodic_line((0, 2 * PI, 1), start, linear, steepening, 512, 100))


def gray_scott(modes: int = 512) -> Table:
    x, times = np.linspace(-1, 1, modes, endpoint=False), np.linspace(0, 200, 11)
    k = 2 * PI * fft.fftfreq(modes, 2 / modes)
    squares = k[:, None] ** 2 + k[: modes // 2 + 1] ** 2
    linear = -np.stack([1e-5 * squares + 0.04, 5e-6 * squares + 0.1])

    def reaction(state: ndarray, t: float) -> ndarray:
        u, v = fft.irfft2(state)
        return fft.rfft2(np.stack([0.04 - u * v**2, u * v**2]))

    start = boxes.gray_scott_start(torch.from_numpy(x)[:, None], torch.from_numpy(x)).numpy()
    states = etdrk4(linear, reaction, fft.rfft2(np.moveaxis(start, -1, 0)), times, 40)
    every = modes // 64
    values = np.moveaxis(fft.irfft2(states, axes=(1, 2)), 0, -1)[::every, ::every]
    return on_grid([x[::every], x[::every], times], values)


def _sine_modes(
    diffusion: tuple[float, float],
    start: Callable[[ndarray, ndarray], ndarray],
    source: Callable[[ndarray, ndarray, ndarray, float], ndarray],
    times: ndarray,
    cells: int,
    substeps: int,
) -> Table:
    """Heat on the unit square with zero walls."""
    x, k = np.arange(1, cells) / cells, PI * np.arange(1, cells)
    transform = lambda u: fft.dstn(u, 1, axes=(0, 1), norm="ortho")  # its own inverse
    linear = -diffusion[0] * k[:, None] ** 2 - diffusion[1] * k**2
    heating = lambda v, t: transform(source(transform(v), x[:, None], x, t))
    states = etdrk4(linear, heating, transform(start(x[:, None], x)), times, substeps)
    kept = slice(1, None, max(1, cells // 36))
    return on_grid([x[kept], x[kept], times], transform(states)[kept, kept])


def heat_multiscale() -> Table:
    start = lambda x, y: np.sin(20 * PI * x) * np.sin(PI * y)
    diffusion, times = ((500 * PI) ** -2, PI**-2), np.linspace(0, 5, 21)
    return _sine_modes(diffusion, start, lambda u, *_: 0 * u, times, 64, 1)


def heat_long_time(cells: int = 192) -> Table:
    def source(u: ndarray, x: ndarray, y: ndarray, t: float) -> ndarray:
        forcing = 5 * (1 + 2 * math.sin(PI * t / 4)) * np.sin(4 * PI * x) * np.sin(2 * PI * y)
        return np.sin(u**2) * forcing

    start = lambda x, y: np.sin(4 * PI * x) * np.sin(3 * PI * y)
    return _sine_modes((0.001, 0.001), start, source, np.linspace(0, 100, 101), cells, 100)


def heat_varying(table: str, cells: int = 255) -> Table:
    """Five-point differences and Crank–Nicolson."""
    x, times, substeps = np.arange(1, cells) / cells, np.linspace(0, 5, 51), 10
    line = sparse.diags([1.0, -2.0, 1.0], [-1, 0, 1], (cells - 1,) * 2) * cells**2
    a = boxes.diffusivity_table(table)(torch.from_numpy(x)[:, None], torch.from_numpy(x)).numpy()
    h, identity = times[1] / substeps, sparse.identity(a.size)
    half_step = h / 2 * sparse.diags(a.ravel()) @ sparse.kronsum(line, line)
    implicit = splu((identity - half_step).tocsc())
    shape = 200 * np.outer(np.sin(PI * x), np.sin(5 * PI * x)).ravel()
    states = [u := np.zeros(a.size)]
    for step in range(substeps * 50):
        u = implicit.solve(u + half_step @ u + h * shape * math.sin(PI * h * (step + 0.5)))
        if (step + 1) % substeps == 0:
            states.append(u)
    kept = slice(2, None, max(1, cells // 36))
    return on_grid(
        [x[kept], x[kept], times], np.stack(states, -1).reshape(*a.shape, -1)[kept, kept]
    )


def poisson_3d(cells: int = 80) -> Table:
    """Finite volumes, with the open share of each face and cell from 3 points along each side."""
    h, holes = 1 / cells, shaped.HOLES["poisson_3d"]
    centres = (np.arange(cells) + 0.5) * h
    fine = (centres[:, None] + np.array([-1, 0, 1]) * h / 3).ravel()

    def is_open(*lines: ndarray) -> ndarray:
        x, y, z = np.meshgrid(*lines, indexing="ij", sparse=True)
        gaps = ((x - a) ** 2 + (y - b) ** 2 + (z - c) ** 2 > r**2 for a, b, c, r in holes)
        return functools.reduce(np.logical_and, gaps)

    def means(values: ndarray) -> ndarray:
        blocks = [
            part for size in values.shape for part in ((cells, 3) if size > cells else (size, 1))
        ]
        return values.reshape(blocks).mean((1, 3, 5)).ravel()

    volumes = means(is_open(fine, fine, fine))
    points, _ = on_grid([centres] * 3, volumes)
    matrix = sparse.diags(np.where(points[:, 2] < 0.5, 64, 100) * np.maximum(volumes, 1e-6))
    step = sparse.diags([-1 / h, 1 / h], [0, 1], (cells - 1, cells))
    for k in range(3):
        factors = (step if j == k else sparse.identity(cells) for j in range(3))
        slope = functools.reduce(sparse.kron, factors)
        faces = means(is_open(*(centres[1:] - h / 2 if j == k else fine for j in range(3))))
        matrix += slope.T @ sparse.diags(faces) @ slope
    source = volumes * shaped.source_3d(*torch.from_numpy(points).T).numpy()
    u = cg(matrix.tocsr(), source, rtol=1e-7, M=sparse.diags(1 / matrix.diagonal()))[0]
    kept = np.flatnonzero(volumes == 1)[::23]
    return points[kept], u[kept, None]


def lotka_volterra() -> Table:
    times = np.linspace(0, 1, 2001)
    rates = lambda t, u: (40 * u[0] - 160 * u[0] * u[1], 80 * u[0] * u[1] - 21.2 * u[1])
    found = solve_ivp(rates, (0, 1), (0.5, 0.075), "DOP853", times, rtol=1e-13, atol=1e-15)
    return on_grid([times], found.y.T)


def _system(name: str, method: str) -> Table:
    rates, start, end = everyday.SYSTEMS[name]
    times = np.linspace(0, end, 2001)
    found = solve_ivp(
        lambda t, u: rates(*u), (0, end), start, method, times, rtol=1e-12, atol=1e-16
    )
    return on_grid([times], found.y.T)


def van_der_pol() -> Table:
    return _system("van_der_pol", "DOP853")


def robertson() -> Table:
    return _system("robertson", "LSODA")


def euler_beam() -> Table:
    x = np.linspace(0, 1, 101)
    rates = lambda x, u: np.vstack([u[1:], -np.ones_like(x)])
    found = solve_bvp(rates, lambda a, b: np.r_[a[:2], b[2:]], x, np.zeros((4, len(x))), tol=1e-10)
    return on_grid([x], found.sol(x)[0])


def chebyshev_nodes(count: int, low: float, high: float) -> ndarray:
    return low + (high - low) * (1 - np.cos(np.linspace(0, PI, count))) / 2


def lagrange(nodes: ndarray, at: ndarray, order: int = 0) -> ndarray:
    """The matrix from a polynomial's values at ``nodes`` to its derivative ``at`` other points."""
    return BarycentricInterpolator(nodes, np.eye(len(nodes))).derivative(at, order)


def helmholtz(count: int = 40) -> Table:
    """Chebyshev collocation."""
    nodes, shown = chebyshev_nodes(count, -1, 1), np.linspace(-1, 1, 101)
    second, identity = lagrange(nodes, nodes, 2)[1:-1, 1:-1], np.eye(count - 2)
    operator = np.kron(second + identity, identity) + np.kron(identity, second)
    source = (1 - 17 * PI**2) * np.outer(np.sin(PI * nodes), np.sin(4 * PI * nodes))[1:-1, 1:-1]
    u, spread = np.linalg.solve(operator, source.ravel()), lagrange(nodes, shown)[:, 1:-1]
    return on_grid([shown, shown], spread @ u.reshape(source.shape) @ spread.T)


def _steady_flow(
    box: Sequence[tuple[float, float]],
    nu: float,
    walls: Callable[[ndarray, ndarray], Any],
    count: int,
) -> Table:
    """Navier–Stokes by Chebyshev collocation and Newton, with p = 0 at the first corner.

    The pressure lives on the inner nodes, which leaves it no spurious modes.
    """
    x, y = (chebyshev_nodes(count, *side) for side in box)
    inner, identity = slice(1, -1), np.eye(count)
    inside = np.pad(np.ones((count - 2,) * 2, bool), 1).ravel()
    by_x = lambda order: np.kron(lagrange(x, x, order)[inner], identity[inner])
    by_y = lambda order: np.kron(identity[inner], lagrange(y, y, order)[inner])
    slopes, viscous, size = (by_x(1), by_y(1)), nu * (by_x(2) + by_y(2)), (count - 2) ** 2
    small, zero = np.eye(count - 2), np.zeros((size, size))
    gradient = (
        np.kron(lagrange(x[inner], x[inner], 1), small),
        np.kron(small, lagrange(y[inner], y[inner], 1)),
    )
    grid = np.meshgrid(x, y, indexing="ij")
    velocity, p = np.reshape(walls(*grid), (2, -1)) * ~inside, np.zeros(size)
    for _ in range(20):
        u, v = velocity[:, inside]
        transport = u[:, None] * slopes[0] + v[:, None] * slopes[1] - viscous
        residual = [transport @ velocity[i] + gradient[i] @ p for i in (0, 1)]
        residual.append(slopes[0] @ velocity[0] + slopes[1] @ velocity[1])
        blocks = [[np.diag(slope @ w) for slope in slopes] for w in velocity]
        for i in (0, 1):
            blocks[i][i] += transport[:, inside]
            blocks[i].append(gradient[i])
        # The mean pressure takes up the one redundant continuity equation.
        blocks.append([slopes[0][:, inside], slopes[1][:, inside], zero + 1 / size])
        residual[2] += p.mean()
        step = np.linalg.solve(np.block(blocks), -np.concatenate(residual)).reshape(3, size)
        velocity[:, inside] += step[:2]
        p += step[2]
        if abs(step[:2]).max() < 1e-9:
            break
    lines = [np.linspace(*side, 101) for side in box]
    on_lines = lambda values, kept: (
        lagrange(x[kept], lines[0])
        @ values.reshape(len(x[kept]), -1)
        @ lagrange(y[kept], lines[1]).T
    )
    fields = [on_lines(w, slice(None)) for w in velocity] + [on_lines(p, inner)]
    fields[2] -= fields[2][0, 0]
    return on_grid(lines, np.stack(fields, -1))


def kovasznay(count: int = 26) -> Table:
    exact: Any = boxes.kovasznay().exact
    true = lambda x, y: [part.numpy() for part in exact(torch.from_numpy(x), torch.from_numpy(y))]
    points, values = _steady_flow([(-0.5, 1), (-0.5, 1.5)], 1 / 40, lambda *x: true(*x)[:2], count)
    values[:, 2] += true(*points[-1:].T)[2] - values[-1, 2]
    return points, values


def cavity(count: int = 44) -> Table:
    lid = lambda x, y: (4 * x * (1 - x) * (y == 1), 0 * x)
    points, values = _steady_flow([(0, 1), (0, 1)], 0.01, lid, count)
    # The lid's corners make the polynomials ripple along the walls, the pressure's most of all.
    inside = (abs(points - 0.5) < 0.495).all(1)
    corner = inside & (points < 0.085).all(1)
    x, y = points[corner].T
    quadratic = np.stack([np.ones_like(x), x, y, x * x, x * y, y * y], 1)
    values[:, 2] -= np.linalg.lstsq(quadratic, values[corner, 2])[0][0]
    return points[inside], values[inside]
