"""Where runs fail, by an emulator of the failure indicator.

It treats scattered failures as noise.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from llhd._common.progress import progress_bar
from llhd.gp.data.encoding import Encoding
from llhd.gp.data.replicates import Replicates
from llhd.gp.fitting import route
from llhd.gp.fitting.options import Options

#: The most runs that failures are learnt from.
MAX_RUNS = 3000
#: By how much a point's chance of failing may exceed that in the safest tenth of the space.
MARGIN = 0.05


def safe_places(
    encoding: Encoding, points: Tensor, failed: Tensor, rng: np.random.Generator
) -> Callable[[Tensor], Tensor]:
    """A function that tells which encoded points are unlikely to fail, learned from the runs."""
    if failed.all() or not failed.any():
        return lambda unit: torch.ones_like(unit[:, 0]).bool()
    rows = torch.from_numpy(rng.permutation(len(failed))[:MAX_RUNS]).to(failed.device)
    sites = Replicates(encoding(points[rows]), failed[None, rows].double(), merge=True)
    options = Options("matern32", None, len(encoding.numeric), seed=0, progress=False)
    with progress_bar("learning where runs fail", route.stages(sites, options), False) as bar:
        predictor = route.solve(route.search([sites], options, bar)[0]).predictor

    def risk(unit: Tensor) -> Tensor:
        return predictor.predict(unit, std=False, noise=False)[0][0]

    limit = risk(encoding(encoding.uniform(2000, rng))).quantile(0.1).clamp(min=0) + MARGIN
    return lambda unit: risk(unit) <= limit
