"""The small algebra of a Newton step.

It is in torch, on the host. NumPy's BLAS has threads of its own, which spin after each call and
make the likelihood that follows three times slower.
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
    scaled = (curvature + np.diag(damping)) * unit * unit[:, None]
    matrix, linear, low, high = map(
        torch.from_numpy, (scaled, gradient * unit, below / unit, above / unit)
    )
    step = torch.zeros_like(linear)
    free = torch.ones_like(linear, dtype=torch.bool)
    best = step
    least = 0.0
    for _ in range(12):  # primal–dual active sets, which may cycle; so keep the best
        rows = matrix[free]
        step = step.where(~free, 0.0)
        step[free] = torch.linalg.solve(rows[:, free], -linear[free] - rows @ step)
        inside = step.clamp(low, high)
        value = float(inside @ (linear + matrix @ inside / 2))
        if value < least:
            best = inside
            least = value
        at_step = linear + matrix @ step
        now_free = (inside == step).where(free, at_step.where(step >= high, -at_step) > 0)
        if now_free.equal(free):
            break
        step = inside
        free = now_free
    found = unit * best.numpy()
    return found, float((damping * found**2).sum()) / 2 - least


def information(curvature: np.ndarray, widths: np.ndarray) -> np.ndarray:
    """The eigenvalues of the curvature, in units of priors with these standard deviations."""
    scaled = torch.from_numpy(np.nan_to_num(curvature * widths * widths[:, None]))
    return torch.linalg.eigvalsh(scaled).clamp(min=0).numpy()
