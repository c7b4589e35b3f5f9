"""References on plane shapes, by quadratic finite elements. They need scikit-fem.

Each returns points ``(n, d)`` and values ``(n, fields)``, on a grid within the shape.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from numpy import ndarray
from scipy import sparse
from scipy.sparse.linalg import splu
from scipy.spatial import Delaunay

from . import shaped
from .classical import Table

Holes = Sequence[tuple[float, ...]]


def _gap(points: ndarray, holes: Holes) -> ndarray:
    return np.min([np.hypot(*(points - hole[:2]).T) - hole[2] for hole in holes], 0)


def _basis(half: tuple[float, float], holes: Holes, cells: int) -> tuple[Any, ndarray]:
    """On a centred rectangle less discs, with curved edges. Also the grid's node numbers."""
    import skfem

    h = 2 * half[0] / cells
    lines = [np.linspace(-end, end, round(2 * end / h) + 1) for end in half]
    grid = np.stack(np.meshgrid(*lines), -1).reshape(-1, 2)
    grid, rings = grid[_gap(grid, holes) > h / 2], []
    for x, y, radius in holes:
        angles = np.linspace(0, 2 * math.pi, max(32, round(8 * radius / h)), endpoint=False)
        rings.append(np.c_[x + radius * np.cos(angles), y + radius * np.sin(angles)])
    points = np.concatenate([grid, *rings])
    triangles = Delaunay(points).simplices
    triangles = triangles[_gap(points[triangles].mean(1), holes) > 0]
    mesh = skfem.MeshTri2.from_mesh(skfem.MeshTri(points.T.copy(), triangles.T.copy()))
    edge = mesh.dofs.get_facet_dofs(mesh.boundary_facets()).flatten()
    for x, y, radius in holes:
        spokes = mesh.doflocs[:, edge] - [[x], [y]]
        lengths = np.hypot(*spokes)
        on_circle = lengths < radius * (1 + 1e-9)
        mesh.doflocs[:, edge] += spokes * (radius / lengths - 1) * on_circle
    return skfem.Basis(mesh, skfem.ElementTriP2()), np.arange(len(grid))


def _dirichlet(
    half: float,
    holes: Holes,
    levels: tuple[float, float],
    decay: float,
    source: Callable[..., Any],
    cells: int,
) -> Table:
    """decay·u − Δu = source, with u at ``levels`` on the square and on the circles."""
    import skfem
    from skfem.models.poisson import laplace, mass

    basis, shown = _basis((half, half), holes, cells)
    points, inertia = basis.doflocs.T, mass.assemble(basis)
    given = np.where(_gap(points, holes) < 1e-9, levels[1], levels[0])
    load = inertia @ source(*torch.from_numpy(points).T).numpy()
    matrix = laplace.assemble(basis) + decay * inertia
    u = skfem.solve(*skfem.condense(matrix, load, x=given, D=basis.get_dofs()))
    return points[shown], u[shown, None]


def poisson_holes(cells: int = 160) -> Table:
    return _dirichlet(0.5, shaped.HOLES["poisson_holes"], (1.0, 0.0), 0, lambda x, y: 0 * x, cells)


def poisson_boltzmann(cells: int = 200) -> Table:
    holes = shaped.HOLES["poisson_boltzmann"]
    return _dirichlet(1, holes, (0.2, 1.0), 64, shaped.boltzmann_source, cells)


def heat_exchanger(cells: int = 80, substeps: int = 20) -> Table:
    """Second-order backward differences in time, after one step of the first order."""
    import skfem
    from skfem.models.poisson import laplace, mass

    hot, cool = shaped.HOLES["hot tubes"], shaped.HOLES["cool tubes"]
    basis, shown = _basis((8, 12), [*hot, *cool], cells)
    points, inertia = basis.doflocs.T, mass.assemble(basis)
    walls = mass.assemble(skfem.FacetBasis(basis.mesh, basis.elem))
    bath = np.where(_gap(points, hot) < 1e-6, 5, np.where(_gap(points, cool) < 1e-6, 1, 0.1))
    stiffness, load, h = laplace.assemble(basis) + walls, walls @ bath, 0.1 / substeps
    later = splu((1.5 * inertia + h * stiffness).tocsc())
    before, now = 0 * load, splu((inertia + h * stiffness).tocsc()).solve(h * load)
    shown, states = shown[::3], [before]
    for step in range(2, 30 * substeps + 1):
        before, now = now, later.solve(inertia @ (2 * now - before / 2) + h * load)
        if step % substeps == 0:
            states.append(now)
    times = np.repeat(np.linspace(0, 3, 31), len(shown))
    return np.c_[np.tile(points[shown], (31, 1)), times], np.array(states)[:, shown].reshape(-1, 1)


def back_step(cells: int = 24) -> Table:
    """Taylor–Hood elements and Newton's method, with ``cells`` per unit of length."""
    import skfem
    from skfem.helpers import ddot, div, dot, grad, mul

    lines = (np.linspace(0, length, length * cells + 1) for length in (4, 2))
    mesh = skfem.MeshTri.init_tensor(*lines).remove_elements(lambda x: (x[0] < 2) & (x[1] > 1))
    for reach in (0.3, 0.15, 0.07, 0.03):
        centres = mesh.p[:, mesh.t].mean(1)
        mesh = mesh.refined(np.flatnonzero(np.hypot(centres[0] - 2, centres[1] - 1) < reach))
    velocity = skfem.Basis(mesh, skfem.ElementVector(skfem.ElementTriP2()), intorder=5)
    pressure = velocity.with_element(skfem.ElementTriP1())
    viscous = skfem.BilinearForm(lambda u, v, _: 0.01 * ddot(grad(u), grad(v))).assemble(velocity)
    divergence = skfem.BilinearForm(lambda u, q, _: -div(u) * q).assemble(velocity, pressure)
    carried = skfem.BilinearForm(
        lambda u, v, w: dot(mul(grad(u), w.flow) + mul(grad(w.flow), u), v)
    )
    # Along the outlet the natural condition is p = 0.
    boundary = velocity.get_dofs()
    x, y = velocity.doflocs
    along = boundary.all("u^1")
    fixed = np.r_[along[(x[along] < 4) | (y[along] % 2 == 0)], boundary.all("u^2")]
    state = np.zeros(velocity.N + pressure.N)
    state[along] = (4 * y * (1 - y) * (x == 0))[along]
    for _ in range(12):
        flow = state[: velocity.N]
        transport = carried.assemble(velocity, flow=velocity.interpolate(flow))
        matrix = sparse.bmat([[viscous + transport, divergence.T], [divergence, None]], "csr")
        load = np.r_[transport @ flow / 2, np.zeros(pressure.N)]
        before, state = state, skfem.solve(*skfem.condense(matrix, load, x=state.copy(), D=fixed))
        if abs(state - before).max() < 1e-7:
            break
    values = np.c_[state[velocity.nodal_dofs].T, state[velocity.N :]]
    on_grid = (abs(mesh.p * cells - np.round(mesh.p * cells)) < 1e-9).all(0)
    shown = on_grid & (np.hypot(mesh.p[0] - 2, mesh.p[1] - 1) > 0)  # p is infinite at the corner
    return mesh.p.T[shown], values[shown]
