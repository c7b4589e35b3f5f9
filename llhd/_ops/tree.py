"""The descent of a k-d tree that is stored as arrays, for all points at once."""

from __future__ import annotations

import torch
from torch import Tensor


def descend(
    points: Tensor, root: int, depth: int, axis: Tensor, border: Tensor, branches: Tensor
) -> Tensor:
    """The leaf node ``(q, 1)`` of each point. It can be exported.

    A leaf is its own two ``branches``, so every point takes ``depth`` steps.
    """
    node = torch.full_like(points[:, :1], root, dtype=torch.int64)
    for _ in range(depth):
        above = points.gather(1, axis[node]) > border[node]
        node = branches.flatten()[torch.add(above.long(), node, alpha=2)]
    return node
