"""A frozen model's std: its logarithm is a curve for each input plus a constant for each cell."""

from __future__ import annotations

import dataclasses
import math

import torch
from scipy.optimize import brentq
from torch import Tensor

from llhd._ops.cell_sum import splines
from llhd._ops.cell_sum.reference import STDS, CellSum
from llhd.gp.kernels.covariance import chebyshev
from llhd.gp.validation.calibration import AIM

#: The polynomial degree of each input's curve.
DEGREE = 8
#: Outside the bounds the std grows to `WIDEST` times the output's spread, within `WITHIN` of the
#: range.
WIDEST, WITHIN = 3.0, 0.1


def with_stds(kernel_sum: CellSum, unit: Tensor, logs: Tensor, known: Tensor) -> CellSum:
    """The sum with its std columns fitted to ``logs`` ``(n, 2)``.

    ``known`` has each cell's offset.
    """
    cells = kernel_sum.locate(splines.look_up(kernel_sum.table[..., :1], unit)[..., 0])
    degree = max(1, min(DEGREE, 400 // unit.shape[1]))
    features = chebyshev(unit - 0.5, degree).flatten(1)
    middle = features.mean(0)
    features = features - middle
    rest = logs - known[cells, None]
    mean = rest.mean(0)
    gram = features.T @ features + torch.eye(len(middle), dtype=unit.dtype, device=unit.device)
    series = torch.linalg.solve(gram, features.T @ (rest - mean))
    rest = rest - mean - features @ series

    # Shrunk towards 0, since a cell may have few of the points.
    counts = cells.bincount(minlength=len(known))[:, None]
    own = rest.new_zeros(len(known), STDS).index_put((cells,), rest, accumulate=True) / (counts + 1)
    constant = kernel_sum.constant.clone()
    constant[:, -STDS:] = known[:, None] + own + mean - middle @ series

    rise = (math.log(WIDEST) - logs.mean(0)).clamp(min=1) / WITHIN

    def curves(values: Tensor) -> Tensor:
        inside = values.clamp(0, 1)
        within = chebyshev(inside - 0.5, degree) @ series.view(-1, degree, STDS)
        return within + (values - inside).abs()[:, None] * rise

    table = kernel_sum.table.clone()
    table[..., -STDS:] = splines.tabulate(curves, table.shape[1] - 2, table.device)
    return dataclasses.replace(kernel_sum, table=table, constant=constant)


def calibration(log_ratios: Tensor) -> float:
    """The log factor on the fitted std that gives a 95% interval the coverage ``AIM``.

    ``log_ratios`` are the logarithms of the model's stds over the fitted ones.
    """
    ratios = log_ratios.clamp(-30, 30).exp() * math.sqrt(2)
    shortfall = lambda log: float(torch.erf(1.96 * math.exp(log) / ratios).mean()) - AIM
    return brentq(shortfall, -35, 35, xtol=1e-3)
