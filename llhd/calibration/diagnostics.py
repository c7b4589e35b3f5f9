"""The checks on a posterior, and the warnings that they give."""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np
import torch
from scipy import stats
from torch import Tensor
from torch.special import ndtr, ndtri

from llhd._statistics.misfit_pattern import shared_by_neighbours, size_of_wave
from llhd._statistics.priors import Prior
from llhd.calibration.likelihood import Likelihood, Misfit
from llhd.calibration.problem.measurements import listed, stem
from llhd.calibration.problem.statement import Statement
from llhd.calibration.sampling.smc import Draws

#: With fewer effective draws than this, the ends of an interval are not known.
FEWEST_DRAWS = 400
#: A parameter is undetermined if its KL divergence from the prior is under `LITTLE` nats, or if
#: over `FREE_SHARE` of its prior variance lies in directions where the prior outweighs the data.
LITTLE = 0.1
FREE_SHARE = 0.15
#: A posterior presses on a bound if this share of it lies within a quarter std. A normal that peaks
#: there has 12%. The limit is lower where the model's range has cut the prior.
PRESSING = 0.1
PRESSING_ON_CUT = 0.04
#: The mean normal score from which the data contradict the prior.
FAR = 3.5
#: The share of the draws that may be extrapolations, and of the proposals that may fail.
OUTSIDE = 0.1
FAILING = 0.02
#: The significance level of the χ² test of the fit.
UNLIKELY = 1e-3


def unconverged(statement: Statement, draws: Draws) -> list[str]:
    poor = (~draws.settled | (draws.effective < FEWEST_DRAWS)).tolist()
    return [name for name, is_poor in zip(statement.priors, poor, strict=False) if is_poor]


def complaints(likelihood: Likelihood, draws: Draws, scores: Tensor) -> Iterator[str]:
    """The text of each warning. ``scores`` are the draws, in a random order."""
    statement = likelihood.statement
    if names := unconverged(statement, draws):
        yield (
            f"the sampler has not converged for {listed(names)}; raise effort=, narrow the priors, "
            "or fix what the data cannot tell apart"
        )
    yield from _lack_of_fit(likelihood, scores[:200])
    free = _undetermined(likelihood, scores)
    if parameters := [name for name in free if name in statement.parameters]:
        yield (
            f"the data do not determine {listed(parameters)}, so the prior sets the answer; add "
            "measurements that depend on each, or fix some in prior="
        )
    if sizes := [name for name in free if name in statement.noise.names]:
        yield f"the data do not determine {listed(sizes)}; give noise=, or add measurements"
    for k, (name, prior) in enumerate(statement.priors.items()):
        if name not in free and not prior.discrete:
            yield from _at_an_end(name, prior, scores[:, k], name in statement.noise.names)
    yield from about_the_model(statement, scores, draws.failures, "posterior")


def about_the_model(
    statement: Statement, scores: Tensor, failures: float, what: str
) -> Iterator[str]:
    surrogate = statement.surrogate
    if surrogate.caveat:
        yield f"the model's own error is in doubt: {surrogate.caveat}"
    if failures > FAILING:
        yield (
            f"the model gave no usable value at {failures:.0%} of the settings tried near the "
            f"{what}, and those count as impossible; mend it, or narrow the priors"
        )
    parameters = statement.values(scores[:256])[:, : len(statement.parameters)]
    forward = statement.forward
    points = forward.paired(parameters, np.arange(len(parameters)) % len(forward.settings))
    share = float(surrogate.outside(points).double().mean())
    if share > OUTSIDE:
        yield (
            f"{share:.0%} of the {what} lies outside the region that the runs fill, where the "
            "emulator extrapolates; add the runs of its suggest(), and calibrate again"
        )


def _at_an_end(name: str, prior: Prior, scores: Tensor, is_noise: bool) -> Iterator[str]:
    values = prior(scores)
    ends = values.new_tensor([prior.low, prior.high])
    if prior.is_logarithmic:
        values = values.log()
        ends = ends.log()
    shares = ((values[:, None] - ends).abs() < values.std() / 4).double().mean(0).tolist()
    for side, end in enumerate((prior.low, prior.high)):
        if is_noise and not side:  # a noise near zero only means exact data
            continue
        if shares[side] > (PRESSING_ON_CUT if prior.cut[side] else PRESSING):
            yield (
                f"the posterior of {name} presses on its {('lower', 'upper')[side]} bound of "
                f"{end:.4g}; unless that bound is certain, widen it in the model and the prior"
            )
        elif prior.axis is None and float(scores.mean()) * (2 * side - 1) > FAR and not is_noise:
            yield f"the data put {name} far out in the tail of its prior; check that, and the units"


def _undetermined(likelihood: Likelihood, scores: Tensor) -> list[str]:
    statement = likelihood.statement
    names = list(statement.priors)
    quantiles = ndtr(scores[:, : len(names)]).cpu().numpy()
    gains = [_information(column) for column in quantiles.T]
    free = _free_shares(likelihood, scores) + [0.0] * len(statement.noise.names)
    limits = [LITTLE if name in statement.parameters else 3 * LITTLE for name in names]
    found = zip(names, gains, limits, free, strict=True)
    return [name for name, gain, limit, share in found if gain < limit or share > FREE_SHARE]


def _information(quantiles: np.ndarray) -> float:
    """The KL divergence from the prior, given the draws' prior quantiles."""
    shares = np.histogram(quantiles, 12, (0, 1))[0] / len(quantiles)
    return math.log(12) - float(stats.entropy(shares))


def _free_shares(likelihood: Likelihood, scores: Tensor) -> list[float]:
    """The share of each parameter's prior variance in directions that the data do not constrain.

    Those come from Fisher's information at some draws, which finds ridges that marginals hide.
    """
    statement = likelihood.statement
    count = len(statement.parameters)
    smooth = [not statement.priors[name].discrete for name in statement.parameters]
    quantiles = ndtr(scores[:, :count])
    some = scores[:15]

    def differences(steps: Tensor) -> Tensor:
        centre = quantiles[:15].clamp(1.01 * steps, 1 - 1.01 * steps)
        moves = torch.stack([steps.diag(), -steps.diag()])
        moved = some[:, None, None].repeat(1, 2, count, 1)
        moved[..., :count] = ndtri(centre[:, None, None] + moves)
        residuals = likelihood.misfit(moved.flatten(0, 2)).residuals.unflatten(0, moved.shape[:3])
        change = (residuals[:, 0] - residuals[:, 1]) / likelihood.misfit(some).std[:, None]
        return (change / (2 * steps[:, None] * math.sqrt(12))).nan_to_num(1e6, 1e6, -1e6)

    # A step that suits both a narrow posterior and a surrogate in float32.
    partials = differences((0.1 * quantiles.std(0)).clamp(max=1e-3))
    is_flat = (partials == 0).all(2, keepdim=True)
    if is_flat.any():  # A model with jumps has no slope, so take secants across the posterior.
        partials = differences((2 * quantiles.std(0)).clamp(max=0.1)).where(is_flat, partials)
    partials = partials * partials.new_tensor(smooth)[:, None]
    information, directions = torch.linalg.eigh(partials @ partials.mT)
    left = (information < 1) / (1 + information.clamp(min=0))
    shares = (directions.square() * left[:, None]).sum(2).mean(0)
    return (shares * shares.new_tensor(smooth)).tolist()


def _lack_of_fit(likelihood: Likelihood, scores: Tensor) -> Iterator[str]:
    statement = likelihood.statement
    found = statement.measurements
    # Add the scores of a model error above its stated size, which is a misfit too.
    latent = scores[:, len(statement.priors) :]
    squares = likelihood.squares_and_volume(scores)[0] + latent.clamp(min=0).square().sum(1)
    freedom = len(found.values) + latent.shape[1]
    misfit = likelihood.misfit(scores)
    check = "check the model, the units and the ranges"
    if stats.chi2.sf(squares.cpu().numpy(), freedom).mean() < UNLIKELY:
        sizes = (misfit.residuals / misfit.std).abs().mean(0)
        worst = int(sizes.argmax())
        yield (
            f"no setting fits the data: {statement.surrogate.outputs[found.output[worst]]} in row "
            f"{int(found.row[worst])} is off by {float(sizes[worst]):.1f} standard deviations, so "
            f"the posterior is too narrow; {check}, or raise the noise"
        )
    elif names := _patterned(statement, misfit):
        yield (
            f"no setting fits the data: the misfit of {listed(names)} is a smooth curve and not "
            f"noise, so the posterior is too narrow; {check}"
        )


def _patterned(statement: Statement, misfit: Misfit) -> list[str]:
    """The outputs whose residuals are smooth, so that their inferred noise hides a model error."""
    found = statement.measurements
    if not statement.noise.names:
        return []
    residuals = misfit.residuals.mean(0).cpu().numpy()
    errors = 0 * residuals if misfit.error is None else misfit.error.mean(0).cpu().numpy()
    rows, outputs, groups = (
        p.cpu().numpy() for p in (found.row, found.output, statement.noise.group)
    )
    places = np.c_[found.settings.cpu().numpy()[rows], outputs]
    names = []
    for group in range(len(statement.noise.names)):
        own = groups == group
        spread = np.ptp(places[own], axis=0)
        unit = places[own][:, spread > 0] / spread[spread > 0] if spread.any() else rows[own, None]
        floor = 3 * math.sqrt(np.square(errors[own]).mean()) + 1e-9
        size = shared_by_neighbours(unit, residuals[own])
        if unit.shape[1] == 1:
            size = max(size, size_of_wave(unit[:, 0], residuals[own], len(statement.parameters)))
        if size > floor:
            name = statement.surrogate.outputs[outputs[own][0]]
            names.append(stem(name) if np.ptp(outputs[own]) else name)
    return names


def error_over_noise(likelihood: Likelihood, scores: Tensor) -> float:
    """The surrogate's error as a multiple of the noise, at the posterior."""
    if likelihood.model_error is None:
        return 0.0
    _, noise, error = likelihood.misfit(scores[:64])
    assert error is not None
    return float((error / noise).square().mean(1).median().sqrt())
