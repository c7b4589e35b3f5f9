"""How far a solution can be trusted, in shares of each field's own variation."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from llhd.pinn.estimation import doubts
from llhd.pinn.estimation.linearized import Correction
from llhd.pinn.estimation.residuals import LEAP, misfits
from llhd.pinn.estimation.standard_errors import uncertainty
from llhd.pinn.geometry.domain import lengths
from llhd.pinn.loss.collocation import VERDICT, streams
from llhd.pinn.loss.objective import Batch, Objective
from llhd.space import Space

#: A solution whose estimated error is above this is not trusted. The effect of noise is known
#: more surely, and may be larger.
TRUST, NOISY_TRUST = 1e-2, 2e-2
#: The error that is put down to a misfit, beside what the correction finds.
PER_MISFIT = 0.3


class Finding(NamedTuple):
    """About one network on its box. Arrays have an entry per field."""

    volume: float
    mean: np.ndarray
    variance: np.ndarray
    #: The variance with the error taken off.
    true_variance: np.ndarray
    #: The scale that the survey expected.
    expected: np.ndarray
    #: The mean square of the correction, and of the effect of the data's noise.
    correction: np.ndarray
    noise: np.ndarray
    #: By term: its residual as a share of the size of its parts.
    misfits: dict[str, float]
    standard_errors: dict[str, float]
    #: By set of data: its noise per column, as given or estimated.
    noise_levels: dict[str, list[float]]
    doubts: Sequence[str] = ()


class Verdict(NamedTuple):
    error: float
    field: str
    #: The term that is met worst, and its misfit.
    term: str
    misfit: float
    #: Whether the data's noise is most of the error.
    noisy: bool
    standard_errors: dict[str, float]
    noise_levels: dict[str, list[float]]
    #: Why the result cannot be trusted, however small its error is.
    doubts: Sequence[str] = ()

    def with_doubt(self, doubt: str) -> Verdict:
        return self._replace(doubts=[*self.doubts, doubt])


def verdict(fields: Sequence[str], findings: Sequence[Finding]) -> Verdict:
    """From all windows' findings."""
    shares = np.array([found.volume for found in findings])
    pooled = lambda values: np.average(list(values), 0, shares)
    correction, noise = pooled(f.correction for f in findings), pooled(f.noise for f in findings)
    spread = variation(findings)
    # A constant field has no variation to be judged by.
    expected = pooled(found.expected for found in findings)
    all_error = pooled(found.true_variance for found in findings) < (spread / 2) ** 2
    constant = (spread < 1e-3 * expected) & all_error | (spread < 1e-6 * expected)
    errors = np.nan_to_num(
        np.sqrt(correction + noise) / np.where(constant, expected, spread),
        nan=math.inf,
        posinf=math.inf,
    )
    misfits: dict[str, float] = {}
    for number, found in enumerate(findings):
        for name, misfit in found.misfits.items():
            # What happens at one moment lasts, and the rest counts by its duration.
            lasting = name == LEAP or not all(name in other.misfits for other in findings)
            misfits[name] = misfits.get(name, 0.0) + misfit * (
                1 if lasting else shares[number] / shares.sum()
            )
    worst, term = int(errors.argmax()), max(misfits, key=misfits.__getitem__)
    error = math.hypot(errors[worst], PER_MISFIT * misfits[term])
    noisy = bool(noise[worst] > (0.5 * error * spread[worst]) ** 2)
    last = findings[-1]
    misfit = float(misfits[term])
    doubted = list(dict.fromkeys(doubt for found in findings for doubt in found.doubts))
    return Verdict(
        error, fields[worst], term, misfit, noisy, last.standard_errors, last.noise_levels, doubted
    )


def variation(findings: Sequence[Finding]) -> np.ndarray:
    """Each field's standard deviation over all windows."""
    shares = [found.volume for found in findings]
    mean = np.average([found.mean for found in findings], 0, shares)
    return np.sqrt(np.average([f.variance + (f.mean - mean) ** 2 for f in findings], 0, shares))


def examine(
    objective: Objective,
    theta: Tensor,
    seed: int,
    whole: Space,
    floor: np.ndarray | None = None,
    carrying: Objective | None = None,
) -> tuple[Finding, Correction]:
    """For one member in float64. ``whole`` is the box of which the objective's may be a window.

    ``carrying`` is the same objective, starting from the earlier windows' corrected state.
    """
    problem, (rng,) = objective.problem, streams([seed], VERDICT)
    correction = Correction(carrying or objective, theta, rng)
    batch, n = correction.fresh_batch()
    correction.balance(batch)
    correction.solve(batch)
    x = batch[0][0, :n]
    raw = objective.network.forward(theta, x[None], ((),))[0][0].permute(1, 2, 0)
    values_at = lambda jets: problem.transform(objective.in_units(jets)[0], x.unbind(1))
    values = values_at(raw)

    def changed(change: Tensor) -> Tensor:
        return values_at(raw + correction.effect(change, x, ((),)).permute(1, 2, 0))

    square_effect = lambda moved: (moved - values).square().mean(0)
    corrected = changed(correction.change)
    noise = torch.zeros_like(values[0])
    errors: dict[str, float] = {}
    levels: dict[str, list[float]] = {}
    if problem.data or problem.unknowns:
        draws, errors, levels = uncertainty(correction, batch)
        noise = torch.stack([square_effect(changed(draw)) for draw in draws.T[:16]]).mean(0)
    host = lambda tensor: tensor.detach().cpu().numpy()
    finding = Finding(
        volume=float(np.prod(lengths(problem.space) / lengths(whole))),
        mean=host(values.mean(0)),
        variance=host(values.var(0)),
        true_variance=host(corrected.var(0)),
        expected=host(square_effect(values_at(raw + 1)).sqrt()),
        correction=host(square_effect(corrected)),
        noise=host(noise),
        misfits=misfits(objective, theta, [batch[0][:, :n], *batch[1:]], whole, floor),
        standard_errors=errors,
        noise_levels=levels,
    )
    if np.isfinite(finding.correction).all():
        vanishes = _vanishes(values, corrected, finding.expected)
        finding = _doubted(finding, correction, batch, x, vanishes)
    return finding, correction


def _vanishes(values: Tensor, corrected: Tensor, expected: np.ndarray) -> bool:
    """Whether all fields are zero but for their error."""
    size, true_size = (part.square().mean(0).sqrt().cpu().numpy() for part in (values, corrected))
    all_error = (size < 1e-2 * expected) & (true_size < size / 2)
    return bool((all_error | (size < 1e-5 * expected)).all())


def _doubted(
    found: Finding,
    correction: Correction,
    batch: Batch,
    x: Tensor,
    vanishes: bool,
) -> Finding:
    objective, theta = correction.objective, correction.theta
    problem = objective.problem
    free = doubts.free_unknowns(correction, found.misfits["residual"])
    found = found._replace(standard_errors=found.standard_errors | dict.fromkeys(free, math.inf))
    freedom = doubts.freedom(correction, x)
    if vanishes and (collapse := doubts.collapse(objective, theta, freedom is not None)):
        return found._replace(doubts=[collapse])
    said = [freedom] if freedom else []
    values = dict(zip(problem.unknowns, objective.unknowns(theta)[0].tolist(), strict=True))
    said += [
        f"the {'data' if problem.data else 'conditions'} do not determine {name}: values far from "
        f"{values[name]:.3g} fit as well; add measurements that depend on it, or fix it"
        for name in free
    ]
    said += doubts.lack_of_fit(objective, theta, batch, np.sqrt(found.correction))
    return found._replace(doubts=said)
