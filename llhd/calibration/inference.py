"""``calibrate``: state the problem, sample it, and judge the result."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from llhd._common.checks import Device, as_count, as_positive, as_rng
from llhd._common.containers import Table
from llhd.calibration import diagnostics
from llhd.calibration.likelihood import Likelihood
from llhd.calibration.posterior import Posterior
from llhd.calibration.problem.statement import state
from llhd.calibration.record import Record, Verdict
from llhd.calibration.sampling import smc
from llhd.calibration.sampling.paths import Tempering
from llhd.warnings import CalibrationWarning, warn

#: A surrogate's error below this share of an inferred noise needs no second pass.
SMALL_ERROR = 0.1


@torch.inference_mode(False)
@torch.no_grad()
def calibrate(
    model: Any,
    data: Table,
    *,
    noise: Any = None,
    prior: Mapping[str, Any] | None = None,
    noise_model: str = "additive",
    seed: int | None = None,
    draws: int = 10_000,
    effort: float = 1.0,
    device: Device = None,
    progress: bool | None = None,
) -> Posterior:
    """The posterior of a model's parameters, given measurements.

    The model's own error enters the likelihood, so a poor surrogate gives a wide answer. For one
    quick estimate from an equation, give ``llhd.pinn.Problem`` its ``unknowns``. To find what the
    data rule out, with no claim about the rest, use ``history_match``.

    Args:
        model: an emulator, a frozen one, a solved PINN family, or a batched function. A function
            gets its arguments by name as tensors ``(n,)``, or with one argument of another name
            the parameters ``(n, p)``. It returns ``(n,)``, ``(n, k)`` or a dict by output. If it
            takes no column of ``data``, an output may be ``(n, rows)``.
        data: a dict or a frame. Columns that name inputs were known, those that name outputs were
            measured, and all other inputs are inferred. NaN marks a missing measurement.
        noise: the measurements' standard deviation, in their units: a number, one for each output,
            row or measurement, the name of a column, or a dict of those by output. Where it is
            None or a distribution, it is inferred.
        prior: by name, a distribution of SciPy or torch, a range, or a value to fix. The default
            is the model's own range or distribution, at whose ends any prior is cut off.
        noise_model: ``"additive"``, or ``"lognormal"``, where ``noise`` is that of the logarithm.
        seed: fixes the draws.
        draws: at least so many are returned.
        effort: multiplies the number of particles and the steps that they may take.
        device: where a function is called. Other models stay on their own.
        progress: show a bar. By default, only on a terminal.

    Returns:
        The draws, with their summary and predictions.

    Raises:
        ValueError: if the data, the noise or a prior do not suit the model.

    Warns:
        CalibrationWarning: if the sampler has not converged, no setting fits the data, they do not
            determine a parameter, or the posterior presses on a bound or leaves the runs' region.

    >>> import llhd
    >>> data = {"t": [1, 2, 3], "y": [0.61, 0.37, 0.22]}
    >>> decay = lambda t, k: (-k * t).exp()
    >>> posterior = llhd.calibrate(decay, data, noise=0.01, prior={"k": (0, 2)}, seed=0)
    >>> round(float(posterior.samples["k"].mean()), 2)
    0.5
    """
    rng = as_rng(seed)
    options: Any = {"draws": as_count(draws, "draws"), "effort": as_positive(effort, "effort")}
    statement = state(model, data, noise, prior, noise_model, device)
    options |= {"device": statement.surrogate.device, "rng": rng, "progress": progress}
    likelihood = Likelihood(statement)
    found, shuffled = _sampled(likelihood, options)
    if statement.noise.names and diagnostics.error_over_noise(likelihood, shuffled) > SMALL_ERROR:
        usual_noise = likelihood.misfit(shuffled[:256]).noise.median(0, keepdim=True).values
        likelihood = Likelihood(statement, usual_noise)
        found, shuffled = _sampled(likelihood, options)
    verdict = Verdict(
        not diagnostics.unconverged(statement, found),
        found.effective[: len(statement.priors)].round().long().tolist(),
        list(diagnostics.complaints(likelihood, found, shuffled)),
        diagnostics.error_over_noise(likelihood, shuffled),
    )
    for complaint in verdict.warnings:
        warn(complaint, CalibrationWarning)
    # Order the draws by particle, so that a long stretch of them resembles a chain.
    scores = found.scores.transpose(0, 1).flatten(0, 1)
    return Posterior(Record.of(statement, statement.values(scores), verdict), statement.forward)


def _sampled(likelihood: Likelihood, options: dict[str, Any]) -> tuple[smc.Draws, Tensor]:
    """The draws, and some of them in a random order."""
    path = Tempering(likelihood, floor=1.0 if likelihood.statement.noise.names else 0.0)
    found = smc.sample(path, likelihood.bounded, **options)
    if not len(found.scores):
        raise ValueError(
            "the data lie too many standard deviations from all that the model predicts; check "
            "their units and their noise"
        )
    scores = found.scores.flatten(0, 1)
    return found, scores[options["rng"].permutation(len(scores))[:4000]]
