"""Functions of one input each, as tables of cubics: warps, additive terms and CDFs alike.

A table is ``(D, S + 2, 4, C)``: for each input and segment, the coefficients of C functions from
the constant up. S segments cover [0, 1], and one more at each end goes on as a line.
"""

from __future__ import annotations

from collections.abc import Callable

import torch
from torch import Tensor

#: Chebyshev's extreme points, which keep the pieces continuous.
NODES = (0.0, 0.25, 0.75, 1.0)
#: Inputs are clamped to ±FAR, which is beyond any length scale and safe to square in float32.
FAR = 1e4


def tabulate(function: Callable[[Tensor], Tensor], segments: int, device: torch.device) -> Tensor:
    """``function`` takes values ``(n,)``, the same for each input, to ``(D, n, C)``."""
    nodes = torch.tensor(NODES, dtype=torch.float64, device=device)
    starts = torch.arange(-1, segments + 1, dtype=torch.float64, device=device)
    values = function(((starts[:, None] + nodes) / segments).flatten()).unflatten(1, (-1, 4))
    table = torch.linalg.inv(torch.linalg.vander(nodes)) @ (values - values[:, :, :1])
    table[:, :, 0] = values[:, :, 0]
    for end in (0, -1):
        table[:, end, 1] = values[:, end, -1] - values[:, end, 0]
        table[:, end, 2:] = 0
    return table


def look_up(table: Tensor, unit: Tensor) -> Tensor:
    """``(q, D, C)`` at points ``(q, D)``."""
    inputs, rows = table.shape[:2]
    reach = FAR * (rows - 2)
    place = (unit * (rows - 2)).clamp(-reach, reach) + 1
    segment = place.detach().clamp(0, rows - 1).long()
    t = (place - segment)[..., None]
    first_rows = rows * torch.arange(inputs, device=table.device)
    c0, c1, c2, c3 = table.flatten(0, 1)[segment + first_rows].unbind(2)
    return c0 + t * (c1 + t * (c2 + t * c3))
