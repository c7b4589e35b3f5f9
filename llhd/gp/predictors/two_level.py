"""The predictor that a fit makes: a global trend, and local windows on what it leaves."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from llhd._device.state import State, with_fields
from llhd.gp.data.transforms import OutputTransform
from llhd.gp.predictors.coarse_link import CoarseLink
from llhd.gp.predictors.extrapolation import Extrapolation
from llhd.gp.predictors.global_gp import GlobalGP
from llhd.gp.predictors.local_gp import LocalGP, Moments
from llhd.gp.predictors.uneven_noise import UnevenNoise


class HeldOut(NamedTuple):
    """Standardised means and stds ``(K, r)`` at sites, each without its own output."""

    sites: Tensor
    mean: Tensor
    std: Tensor
    #: ``(K,)``: the factor on the errors that corrects for hyperparameters fitted to these sites.
    optimism: Tensor


@with_fields
class TwoLevelGP(State):
    """z = trend(x) + gain·local_gp(x). Under an exact trend, the windows give the std alone."""

    transform: OutputTransform
    trend: GlobalGP | None
    local_gp: LocalGP
    gain: Tensor
    exact: bool
    #: None where the runs fill the space.
    extrapolation: Extrapolation | None = None
    #: The exact leave-one-out means ``(K, sites)``, with NaN for those that the fit has not made.
    left_out: Tensor | None = None
    #: Where the noise is uneven: its variance, and each run's weight ``(K, runs)`` in the fit.
    noise: UnevenNoise | None = None
    weights: Tensor | None = None
    #: The emulator of a coarse simulator. The two layers then model the difference from it.
    coarse: TwoLevelGP | None = None
    link: CoarseLink | None = None

    @property
    def shared(self) -> bool:
        return self.trend is not None and self.trend.group is not None

    def kernel_rows(self) -> list[int]:
        """Each output's row of the covariances."""
        rows = torch.arange(len(self.local_gp.covariance), device=self.gain.device)
        return self.by_output(rows).tolist()

    def by_output(self, rows: Tensor) -> Tensor:
        """From a row per kernel to a row per output."""
        return rows[self.trend.group] if self.trend and self.shared else rows

    def moments(self, unit: Tensor, *, std: bool, noise: bool, blend: bool) -> Moments:
        mean, spread = self.own_moments(unit, std=std, noise=noise, blend=blend)
        added = []
        if self.link is not None:
            offset, coarse_std = self.from_coarse(unit, std=std, blend=blend)
            mean = mean + offset
            added += [] if coarse_std is None else [coarse_std**2]
        if std and noise and self.noise is not None:
            added.append(self.noise(unit))
        if std and self.extrapolation is not None:
            added.append(self.extrapolation(unit))
        if spread is not None and added:
            # The floor keeps the root's gradient finite.
            spread = sum(added, spread**2).clamp(min=1e-300).sqrt()
        return Moments(mean, spread)

    def from_coarse(self, unit: Tensor, *, std: bool = False, blend: bool = False) -> Moments:
        """The coarse simulator's share of z, which is 0 without one."""
        if self.coarse is None or self.link is None:
            return Moments(unit.new_zeros(len(self.gain), len(unit)), None)
        found = self.coarse.moments(unit, std=std, noise=False, blend=blend)
        return Moments(*self.link(self.transform, *self.coarse.transform.inverse(*found)))

    def own_moments(self, unit: Tensor, *, std: bool, noise: bool, blend: bool) -> Moments:
        """The moments of the two layers, without the coarse simulator, uneven noise or
        extrapolation.
        """
        mean = None if self.trend is None else self.trend(unit)
        if mean is not None and self.exact and not std:
            return Moments(mean, None)
        local = self.local_gp.predict(unit, std=std, noise=noise, blend=blend)
        gain = self.gain[:, None]
        if mean is None or not self.exact:
            mean = local.mean if mean is None else torch.addcmul(mean, gain, local.mean)
        if local.std is None:
            return Moments(mean, None)
        spread = local.std if self.trend is None else gain * self.by_output(local.std)
        return Moments(mean, spread)

    def predict(self, unit: Tensor, *, std: bool, noise: bool) -> tuple[Tensor, Tensor | None]:
        """The mean and std in the user's units."""
        return self.transform.inverse(*self.moments(unit, std=std, noise=noise, blend=False))

    def calibrated(self, factor: Tensor, scales_noise: bool) -> TwoLevelGP:
        """A copy with each output's std times its ``factor``. A known noise is not scaled."""
        if self.shared:
            return replace(self, gain=self.gain * factor)
        noise = self.noise
        if noise is not None and scales_noise:
            noise = replace(noise, calibration=factor)
        local_gp = replace(self.local_gp, calibration=self.local_gp.calibration * factor)
        return replace(self, local_gp=local_gp, noise=noise)


class Solved(NamedTuple):
    """A predictor that has not been judged, and the held-out runs to judge it by."""

    predictor: TwoLevelGP
    #: None on a lattice, which has checks of its own.
    held_out: HeldOut | None
