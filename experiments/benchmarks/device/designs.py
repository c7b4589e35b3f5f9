"""The search for a lattice, and its points."""

from __future__ import annotations

from functools import partial

import torch

import llhd

from .ceilings import copied_bytes
from .timing import Setup, Tasks, warm


def design(setup: Setup) -> Tasks:
    n = setup.size(1000, 10**6, 10**7)
    search = lambda device: llhd.lattice_design(n, 10, seed=setup.seed, device=device)
    yield "search", setup.times(search, n)[1]

    n = setup.size(1000, 10**7, 10**8)
    lattice = llhd.lattice_design(n, 4, criterion="ws2", effort=1, seed=setup.seed)
    share = 0.1 if setup.on_gpu else 1.0
    points = lambda device: len(
        lattice.points(0, n if device == setup.device else n // 10, device=device)
    )
    figures = setup.times(points, n, share)[1]
    figures["share of ceiling"] = 32 * n / figures["warm s"] / copied_bytes(setup.device)
    if setup.peers:
        figures["peer s"] = warm(
            partial(torch.rand, n, 4, dtype=torch.float64, device=setup.device)
        )
    yield "points", figures
