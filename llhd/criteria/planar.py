"""WS and WF of a two-column lattice in O(log n), by Gauss reduction."""

from __future__ import annotations

import math

import torch


def plane_score(n: int, ratio: torch.Tensor, criterion: str) -> torch.Tensor:
    """WS (``"ws2"``) or WF (``"wf2"``) of the lattices with generators ``(1, ratio)``."""
    aa, bb, ab = _reduced_gram(n, ratio)
    if criterion == "ws2":
        return n * aa.rsqrt()
    # The deepest hole is the circumcentre of the acute triangle 0, a, b, whose area is n/2.
    return torch.sqrt(aa * bb * (aa + bb - 2 * ab.abs())) / (2.0 * n * n)


def _reduced_gram(n: int, ratio: torch.Tensor) -> tuple[torch.Tensor, torch.Tensor, torch.Tensor]:
    """‖a‖², ‖b‖² and a·b of the shortest basis, with ‖a‖ ≤ ‖b‖.

    The coordinates are whole numbers below 2⁵³, so float64 holds the basis exactly.
    """
    ay = ratio.double()
    ax, bx, by = torch.ones_like(ay), torch.zeros_like(ay), torch.full_like(ay, n)
    # Each step shrinks the basis by 1 + √2 or more (Vallée, 1991), from length n to about √n.
    # A fixed count spares the host a look at the result.
    for _ in range(math.ceil(math.log(n) / (2 * math.log(1 + math.sqrt(2)))) + 4):
        step = (ax * bx).addcmul_(ay, by).div_((ax * ax).addcmul_(ay, ay)).round_()
        bx.addcmul_(step, ax, value=-1)
        by.addcmul_(step, ay, value=-1)
        ax, ay, bx, by = bx, by, ax, ay
    aa, bb = ax * ax + ay * ay, bx * bx + by * by
    return torch.minimum(aa, bb), torch.maximum(aa, bb), ax * bx + ay * by
