"""The small algebra of a Newton step.

It runs on the host, and leaves LAPACK to torch. NumPy's BLAS has threads of its own, which spin
after a large call and make the likelihood that follows three times slower.
"""

from __future__ import annotations

import numpy as np
import torch


def bounded_step(
    gradient: np.ndarray, curvature: np.ndarray, below: np.ndarray, above: np.ndarray
) -> tuple[np.ndarray, float]:
    """The step that minimises the quadratic model within the box, and its predicted gain."""
    if not (np.isfinite(gradient).all() and np.isfinite(curvature).all()):
        return np.zeros_like(gradient), 0.0
    # Damp each parameter relative to its own gradient and curvature, however small those are.
    damping = np.abs(gradient) / (above - below) + 1e-9 * curvature.diagonal() + 1e-12
    unit = (curvature.diagonal() + damping) ** -0.5
    matrix = (curvature + np.diag(damping)) * unit * unit[:, None]
    linear, low, high = gradient * unit, below / unit, above / unit
    times = lambda vector: np.einsum("ij,j", matrix, vector)
    best = step = np.zeros_like(linear)
    free = np.ones(len(linear), bool)
    least = 0.0
    for _ in range(12):  # primal–dual active sets, which may cycle; so keep the best
        step = np.where(free, 0.0, step)
        system = map(torch.from_numpy, (matrix[free][:, free], -(linear + times(step))[free]))
        step[free] = torch.linalg.solve_ex(*system).result.numpy()
        inside = np.minimum(np.maximum(step, low), high)
        value = float(inside @ (linear + times(inside) / 2))
        if value < least:
            best = inside
            least = value
        at_step = linear + times(step)
        now_free = np.where(free, inside == step, np.where(step >= high, at_step, -at_step) > 0)
        if (now_free == free).all():
            break
        step = inside
        free = now_free
    found = unit * best
    return found, float((damping * found**2).sum()) / 2 - least


def information(curvature: np.ndarray, widths: np.ndarray) -> np.ndarray:
    """The eigenvalues of the curvature, in units of priors with these standard deviations."""
    scaled = torch.from_numpy(np.nan_to_num(curvature * widths * widths[:, None]))
    return torch.linalg.eigvalsh(scaled).clamp(min=0).numpy()
