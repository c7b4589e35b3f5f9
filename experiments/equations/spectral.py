"""Spectral solvers of the hard problems. Each returns points ``(n, d)`` and values."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial

import numpy as np
import torch
from numpy import ndarray
from numpy.polynomial import Chebyshev
from scipy import fft
from scipy.linalg import lu_factor, lu_solve
from scipy.special import roots_jacobi
from torch import Tensor

from . import hard
from .classical import PI, Table, etdrk4, on_grid

#: The factor between two Reynolds numbers of the cavity's continuation.
RATIO = 1.3
#: The functions in each direction during that continuation.
COARSE = 48


def _cavity(speed: Callable[[Tensor], Tensor], reynolds: float, count: int) -> Table:
    """The velocity, by collocation of the stream function and Newton's method.

    Newton's method needs a near start. So the Reynolds number grows from 100 in small steps on a
    coarse basis, and then the basis grows.
    """
    stages = max(0, math.ceil(math.log(reynolds / 100, RATIO)))
    coarse = min(count, COARSE)
    psi = np.zeros((0, 1))
    for nu in RATIO ** np.arange(stages, -1, -1) / reynolds:
        psi = _stream_function(speed, nu, coarse, psi, 1e-3)
    psi = _stream_function(speed, 1 / reynolds, count, psi, 1e-7)
    shown = np.linspace(0, 1, 129)
    values, slopes = (_basis(count, shown, order) for order in (0, 1))
    velocity = [values[:, :-1] @ psi @ slopes.T, -slopes[:, :-1] @ psi @ values.T]
    return on_grid([shown, shown], np.stack(velocity, -1))


def _basis(count: int, points: ndarray, order: int) -> ndarray:
    """Functions that vanish with their slopes at both ends, and one more with slope 1 at 1."""
    x = Chebyshev.identity([0, 1])
    clamped = [(x * (1 - x)) ** 2 * Chebyshev.basis(k, [0, 1]) for k in range(count)]
    return np.stack([p.deriv(order)(points) for p in [*clamped, x * x * (x - 1)]], 1)


def _stream_function(
    speed: Callable[[Tensor], Tensor], nu: float, count: int, start: ndarray, tolerance: float
) -> ndarray:
    """Its coefficients ``(count, count + 1)``, from a ``start`` that may have fewer."""
    nodes = (roots_jacobi(count, 2, 2)[0] + 1) / 2
    d = [_basis(count, nodes, order) for order in range(5)]
    psi = np.zeros((count, count + 1))
    interpolate = partial(np.linalg.solve, d[0][:, :-1])
    psi[:, -1] = interpolate(speed(torch.from_numpy(nodes)).numpy())
    of = lambda i, j: d[i][:, :-1] @ psi @ d[j].T
    if len(start):
        earlier = _basis(len(start), nodes, 0)
        psi[:, :-1] = interpolate(interpolate(earlier[:, :-1] @ start @ earlier.T - of(0, 0)).T).T
    before = last = math.inf
    for _ in range(40):
        u, v = of(0, 1), -of(1, 0)
        # The residual u·∇Δψ − νΔ²ψ is Σ coefficient·∂ₓⁱ∂ᵧʲψ.
        parts = {(3, 0): u, (1, 2): u, (2, 1): v, (0, 3): v}
        parts |= {(4, 0): -nu, (2, 2): -2 * nu, (0, 4): -nu}
        residual = sum(factor * of(*key) for key, factor in parts.items())
        if not last < before / 4:  # while the steps shrink fast, the old factor serves
            parts |= {(0, 1): of(3, 0) + of(1, 2), (1, 0): -of(2, 1) - of(0, 3)}
            jacobian = np.zeros((count**2, count**2))
            for (i, j), factor in parts.items():
                jacobian += np.reshape(factor, (-1, 1)) * np.kron(d[i][:, :-1], d[j][:, :-1])
            factors = lu_factor(jacobian, overwrite_a=True)
        psi[:, :-1] -= lu_solve(factors, np.ravel(residual)).reshape(count, count)
        before, last = last, abs(of(0, 1) - u).max()
        if last < tolerance:
            return psi
    raise ValueError(f"the reference does not converge at Re {1 / nu:g}; lower reynolds")


def cavity_smooth(reynolds: float = 1000, count: int = 56) -> Table:
    return _cavity(hard.smooth_lid, reynolds, count)


def cavity_cosh(reynolds: float = 5000, count: int = 80) -> Table:
    return _cavity(hard.cosh_lid, reynolds, count)


class _Plane:
    """Fourier modes on a periodic square. A state is ``(fields, modes, modes/2 + 1)``."""

    def __init__(self, low: float, high: float, modes: int) -> None:
        self.x = np.linspace(low, high, modes, endpoint=False)
        k = 2 * PI * fft.fftfreq(modes, (high - low) / modes)
        self.kx, self.ky = k[:, None], abs(k[: modes // 2 + 1])
        self.squares = self.kx**2 + self.ky**2

    def state(self, start: Callable[[Tensor, Tensor], Tensor]) -> ndarray:
        x = torch.from_numpy(self.x)
        return fft.rfft2(start(*torch.meshgrid(x, x, indexing="ij")).movedim(-1, 0).numpy())

    def table(self, states: ndarray, times: ndarray) -> Table:
        """On 64 × 64 of the nodes, from states with the times last."""
        every = max(1, len(self.x) // 64)
        values = np.moveaxis(fft.irfft2(states, axes=(1, 2)), 0, -1)[::every, ::every]
        return on_grid([self.x[::every], self.x[::every], times], values)


def ginzburg_landau(modes: int = 256) -> Table:
    plane, times = _Plane(-1, 1, modes), np.linspace(0, 1, 21)

    def saturation(state: ndarray, t: float) -> ndarray:
        u, v = fft.irfft2(state)
        return fft.rfft2(-10 * (u * u + v * v) * np.stack([u - 1.5 * v, v + 1.5 * u]))

    start = plane.state(hard.ginzburg_landau_start)
    return plane.table(etdrk4(10 - 0.004 * plane.squares, saturation, start, times, 20), times)


def gray_scott_2(modes: int = 128) -> Table:
    plane, times = _Plane(-1, 1, modes), np.linspace(0, 2, 21)
    linear = -np.stack([0.2 * plane.squares + 40, 0.1 * plane.squares + 100])

    def reaction(state: ndarray, t: float) -> ndarray:
        u, v = fft.irfft2(state)
        rate = 1000 * u * v * v
        return fft.rfft2(np.stack([40 - rate, rate]))

    start = plane.state(hard.gray_scott_2_start)
    return plane.table(etdrk4(linear, reaction, start, times, 250), times)


def kolmogorov(reynolds: float = 2000, modes: int = 256) -> Table:
    """The velocity, from the equation of the vorticity ω = vₓ − uᵧ."""
    plane, times = _Plane(0, 1, modes), np.linspace(0, 1, 21)
    gradient = 1j * np.stack(np.broadcast_arrays(plane.kx, plane.ky))
    velocity = np.stack([gradient[1], -gradient[0]]) / np.where(plane.squares, plane.squares, 1)
    force = -8 * PI * np.cos(4 * PI * plane.x)

    def transport(vorticity: ndarray, t: float) -> ndarray:
        flow, slopes = fft.irfft2(np.stack([velocity, gradient]) * vorticity)
        return fft.rfft2(force - (flow * slopes).sum(0))

    u, v = plane.state(hard.kolmogorov_start)
    start = gradient[0] * v - gradient[1] * u
    states = etdrk4(-plane.squares / reynolds, transport, start, times, modes // 5)
    return plane.table(velocity[..., None] * states, times)
