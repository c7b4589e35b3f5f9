"""History matching: the settings that the measurements do not rule out."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from scipy.special import ndtr, ndtri
from torch import Tensor

from llhd._common.checks import Device, as_count, as_positive, as_rng
from llhd._common.containers import Table
from llhd.calibration import diagnostics, draws
from llhd.calibration.likelihood import misfit_at
from llhd.calibration.problem import measurements
from llhd.calibration.problem.statement import Statement, state
from llhd.calibration.sampling import smc
from llhd.calibration.sampling.paths import Thresholds
from llhd.warnings import CalibrationWarning, warn


class PlausibleRegion:
    """The parameters that are not ruled out, as ``llhd.history_match`` finds them.

    Attributes:
        samples: by name, draws of the prior within the region. They are empty if it is.
        share: of the prior that lies within it.
        cutoff: the implausibility above which a setting is ruled out.
    """

    def __init__(self, statement: Statement, values: Tensor, share: float, cutoff: float) -> None:
        self._statement = statement
        self._values = values
        self._axes = {name: statement.surrogate.inputs[name] for name in statement.parameters}
        self.samples: dict[str, Any] = measurements.by_name(values, self._axes)
        self.share = share
        self.cutoff = cutoff

    @torch.no_grad()
    def implausibility(self, x: Table) -> Tensor:
        """The largest misfit among the measurements, in stds of the noise and the model's error.

        Args:
            x: the parameters, as columns by name or ``(q, p)``.

        Returns:
            ``(q,)``, which is infinite where the model gives no value.

        >>> import llhd
        >>> options = {"noise": 0.1, "prior": {"k": (0, 5)}, "seed": 0}
        >>> region = llhd.history_match(lambda k: k**2, {"y": 4}, **options)
        >>> region.implausibility({"k": [2, 3]}).round().tolist()
        [0.0, 50.0]
        """
        names = list(self._axes)
        columns = measurements.as_table(x, names)
        if absent := [name for name in names if name not in columns]:
            raise ValueError(f"x has no column {absent[0]}; give {measurements.listed(names)}")
        is_used = np.ones(len(columns[names[0]]), bool)
        values = measurements.read_settings({n: columns[n] for n in names}, self._axes, is_used)
        return _implausibility(self._statement, values.to(self._values.device))

    @torch.no_grad()
    def suggest(self, n: int, *, seed: int = 0) -> Any:
        """The next wave of runs, within the region and at the settings that were measured.

        Args:
            n: how many.
            seed: chooses the candidates.

        Returns:
            Points ``(n, d)`` of all the model's inputs, or with text categories a dict of columns.

        Raises:
            ValueError: if the region holds fewer distinct settings.

        >>> import llhd
        >>> options = {"noise": 0.1, "prior": {"k": (0, 5)}, "seed": 0}
        >>> region = llhd.history_match(lambda k: k**2, {"y": 4}, **options)
        >>> len(region.suggest(5))
        5
        """
        return draws.suggest(self._statement.forward, self._values, n, seed)

    def __repr__(self) -> str:
        return f"PlausibleRegion({100 * self.share:.3g}% of the prior, cutoff {self.cutoff:.3g})"


def _implausibility(statement: Statement, values: Tensor) -> Tensor:
    misfits = (misfit_at(statement, part) for part in statement.forward.chunks(values))
    found = torch.cat([(misfit.residuals / misfit.std).abs().amax(1) for misfit in misfits])
    return found.nan_to_num(torch.inf, torch.inf)


@torch.inference_mode(False)
@torch.no_grad()
def history_match(
    model: Any,
    data: Table,
    *,
    noise: Any,
    prior: Mapping[str, Any] | None = None,
    cutoff: float | None = None,
    noise_model: str = "additive",
    seed: int | None = None,
    draws: int = 4000,
    device: Device = None,
    progress: bool | None = None,
) -> PlausibleRegion:
    """Find the parameters under which no measurement is far from the model.

    It assumes nothing of how the errors go together, and suits the first waves of runs, while the
    emulator is rough. ``calibrate`` then says more.

    Args:
        model: as in ``calibrate``.
        data: as in ``calibrate``.
        noise: as in ``calibrate``, but it must be given. Include what the simulator itself may be
            wrong by.
        prior: as in ``calibrate``.
        cutoff: the misfit, in standard deviations, that rules a setting out. By default it is 3 for
            one measurement, and rises so that many rule out the truth no more often.
        noise_model: as in ``calibrate``.
        seed: fixes the draws.
        draws: at least so many are returned.
        device: where a function is called.
        progress: show a bar. By default, only on a terminal.

    Returns:
        The region, with draws of it and its share of the prior.

    Warns:
        CalibrationWarning: if every setting is ruled out, or the region leaves that of the runs.

    >>> import llhd
    >>> square = lambda k: k**2
    >>> region = llhd.history_match(square, {"y": 4}, noise=0.1, prior={"k": (0, 5)}, seed=0)
    >>> round(region.share, 2)
    0.03
    """
    statement = state(model, data, noise, prior, noise_model, device)
    if statement.noise.names:
        raise ValueError("history matching needs the noise of every output; give it, or calibrate")
    by_chance = -float(ndtri(ndtr(-3.0) / len(statement.measurements.values)))
    cutoff = by_chance if cutoff is None else as_positive(cutoff, "cutoff")
    rng = as_rng(seed)
    found = smc.sample(
        Thresholds(lambda scores: -_implausibility(statement, statement.values(scores)), -cutoff),
        [own.is_bounded for own in statement.priors.values()],
        draws=as_count(draws, "draws"),
        effort=1.0,
        device=statement.surrogate.device,
        rng=rng,
        progress=progress,
    )
    scores = found.scores.flatten(0, 1)
    scores = scores[rng.permutation(len(scores))]
    said = [
        "no setting fits the data; check the model, the units and the ranges, or raise the noise"
    ]
    if len(scores):
        said = list(diagnostics.about_the_model(statement, scores, found.failures, "region"))
    if len(scores) and (names := diagnostics.unconverged(statement, found)):
        said.append(f"the sampler has not converged for {', '.join(names)}; narrow the priors")
    for complaint in said:
        warn(complaint, CalibrationWarning)
    return PlausibleRegion(statement, statement.values(scores), math.exp(found.log_mass), cutoff)
