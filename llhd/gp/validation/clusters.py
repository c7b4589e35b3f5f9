"""Clusters of runs to hold out together, so that held-out runs are as far away as new points.

The rows of one curve in a long table, or runs around one setting, predict each other far better
than they predict anything new. So runs that are much closer to each other than new points are to
them form a cluster, as in distance-matched cross-validation of spatial data.
"""

from __future__ import annotations

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

#: Runs are linked within this share of the median distance from a new point to its nearest run.
LINK = 0.5
#: Clusters are used only if this share of the runs has such a neighbour.
CROWDED = 0.9
#: The runs that are asked for their neighbours, and the links that each may have.
SAMPLE = 500
LINKS = 12


def find_clusters(runs: np.ndarray, new: np.ndarray, fewest: int) -> np.ndarray | None:
    """Each run's cluster, for distinct ``runs`` and ``new`` points in the same coordinates.

    None if single runs are far enough apart, or if they make fewer than ``fewest`` clusters.
    """
    tree = KDTree(runs, balanced_tree=False, compact_nodes=False)
    # The search is approximate, since in many inputs an exact one visits every run.
    radius = LINK * np.median(tree.query(new[:SAMPLE], eps=0.2)[0])
    asked = runs[:: 1 + len(runs) // SAMPLE]
    neighbours = tree.query(asked, 2, distance_upper_bound=radius)[0][:, 1]
    if not radius or np.isfinite(neighbours).mean() < CROWDED:
        return None
    labels = _linked(runs, radius)
    sizes = np.bincount(labels)
    return labels if len(sizes) >= fewest and sizes.max() <= len(runs) / 2 else None


def _linked(runs: np.ndarray, radius: float) -> np.ndarray:
    """Single-linkage clusters.

    Runs are first merged by small cells, or a clump would use all links.
    """
    cells = np.floor(runs * (4 * np.sqrt(runs.shape[1]) / radius))
    _, first, cell_of = np.unique(cells, axis=0, return_index=True, return_inverse=True)
    points = runs[first]
    distance, nearest = KDTree(points).query(points, LINKS, distance_upper_bound=radius)
    linked = np.isfinite(distance)
    ends = linked.nonzero()[0], nearest[linked]
    graph = coo_array((np.ones(linked.sum()), ends), shape=(len(points), len(points)))
    return connected_components(graph, directed=False)[1][cell_of.ravel()].astype(np.int64)
