"""The mean response of a noisy output that is emulated on a power or a logarithm.

The inverse transform of a mean is a median. Duan's smearing estimate averages it over the runs'
residuals, whatever their distribution. A Gauss rule of a few nodes stands for those.
"""

from __future__ import annotations

import torch
from torch import Tensor

NODES = 6


def gauss_rule(residuals: Tensor) -> tuple[Tensor, Tensor]:
    """Nodes and weights ``(K, NODES)`` with the moments of ``residuals`` ``(K, n)``, NaN aside.

    It is the method of Golub and Welsch, with Lanczos's recurrence for the Jacobi matrix.
    """
    known = (~residuals.isnan()).double()
    values = residuals.nan_to_num(0.0)
    basis = (known / known.norm(dim=1, keepdim=True).clamp(min=1))[:, None]
    for _ in range(NODES - 1):
        following = (values * basis[:, -1])[:, None]
        size = following.norm(dim=2, keepdim=True)
        for _ in range(2):  # orthogonalise twice, since once leaves too much rounding
            following = following - following @ basis.mT @ basis
        left = following.norm(dim=2, keepdim=True)
        # With fewer distinct residuals than nodes, the rest get the weight 0.
        basis = torch.cat([basis, (following / left).where(left > 1e-10 * size, 0.0)], 1)
    nodes, vectors = torch.linalg.eigh((basis * values[:, None]) @ basis.mT)
    return nodes, vectors[:, 0].square()
