"""How a fitted emulator's errors are correlated, in a form small enough for a frozen model."""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor

from llhd.gp.analysis.joint_posterior import Correlation
from llhd.gp.predictors.fitted import FittedGP
from llhd.gp.predictors.surrogate import ErrorShape, Understatement
from llhd.gp.validation.leave_one_out import errors_at, output_factor, rows_at_hand

#: The points at which correlations are probed, the runs that each is conditioned on, and the lags.
PLACES = 6
KNOWN = 300
STEPS = 0.5 ** np.arange(8, 0, -1)
#: The largest rank of the correlation between the outputs' errors.
RANK = 64
#: The runs that an understatement is judged on, the strata in each tail, and the outermost's runs.
JUDGED, STRATA, OUTERMOST = 4000, 6, 3


def error_shape(fitted: FittedGP) -> ErrorShape:
    unit = fitted.encoding(fitted.encoding.uniform(64, np.random.default_rng(0)))
    whole, own = (
        fitted.predictor.moments(unit, std=True, noise=noise, blend=False).std
        for noise in (True, False)
    )
    assert whole is not None and own is not None
    systematic = (own / whole).square().nan_to_num(1.0).mean(1).clamp(max=1)
    if fitted.runs is None:  # on a lattice, the errors' correlation length is the runs' spacing
        lengths = torch.full_like(unit[0], len(fitted.y) ** (-1 / unit.shape[1]))
    else:
        lengths = _lengths(fitted, unit[:PLACES])
    factor = torch.nn.functional.normalize(output_factor(fitted)[:, :RANK], dim=1)
    return ErrorShape(factor, lengths, systematic, unit.new_tensor([len(fitted.y)]))


@torch.inference_mode(False)
@torch.no_grad()
def understatement(fitted: FittedGP) -> Understatement:
    known = rows_at_hand(fitted)
    y = fitted.outputs[:, known]
    # Beside a random sample, take the most extreme runs of some outputs.
    some = y[:: -(-len(y) // 16)]
    rows = [(sign * some).nan_to_num(-torch.inf).argsort(1)[:, -32:].flatten() for sign in (-1, 1)]
    rows.append(rows[0].new_tensor(np.random.default_rng(0).permutation(y.shape[1])[:JUDGED]))
    judged = torch.cat(rows).unique()
    errors, std = errors_at(fitted, known[judged])
    table = torch.stack([y[:, judged] - errors, (errors / std).square()], 1).cpu().numpy()
    edges, factors = zip(*(_strata(*own[:, np.isfinite(own).all(0)]) for own in table), strict=True)
    return Understatement(y.new_tensor(np.array(edges)), y.new_tensor(np.array(factors)))


def stored_errors(fitted: FittedGP) -> dict[str, Tensor]:
    """What a frozen model keeps of its errors, by name."""
    return error_shape(fitted)._asdict() | understatement(fitted)._asdict()


def _strata(predicted: np.ndarray, squares: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The strata grow geometrically from both ends to the median."""
    count = len(predicted)
    if count < 2 * OUTERMOST:
        return np.zeros(2 * STRATA - 1), np.ones(2 * STRATA)
    order = predicted.argsort()
    lower = np.geomspace(OUTERMOST, count // 2, STRATA).round().astype(int)
    ranks = np.r_[lower, count - lower[-2::-1]]
    means = [own.mean() if len(own) else 1.0 for own in np.split(squares[order], ranks)]
    return predicted[order[ranks]], np.sqrt(np.maximum(means, 1))


def _lengths(fitted: FittedGP, places: Tensor) -> Tensor:
    """The errors' correlation lengths: the longest of up to three kernels, to be conservative."""
    kernel_of = fitted.predictor.kernel_rows()
    outputs = [kernel_of.index(kernel) for kernel in sorted(set(kernel_of))[:3]]
    return torch.stack([_lengths_of(Correlation(fitted, k), places) for k in outputs]).amax(0)


def _lengths_of(correlation: Correlation, places: Tensor) -> Tensor:
    """The length scales of a Gaussian that falls to ½ where the mean posterior correlation does."""
    steps = places.new_tensor(STEPS)
    moves = torch.ones_like(places[0]).diag()[:, None] * steps[:, None]
    found = []
    for place in places.split(1):
        moved = place + moves * torch.where(place > 0.5, -1, 1)
        found.append(correlation.around(place, KNOWN)(moved.flatten(0, 1)).view(-1, len(steps)))
    mean = torch.stack(found).mean(0).nan_to_num(1.0)
    last = ((mean > 0.5).long().cumprod(1).sum(1, keepdim=True) - 1).clamp(min=0)
    return (steps[last] / (-2 * mean.gather(1, last).clamp(0.1, 0.999).log()).sqrt())[:, 0]
