"""A fitted emulator's whole state, which is all that its helpers are given."""

from __future__ import annotations

from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from llhd._device.state import State, with_fields
from llhd.designs.base import Design
from llhd.gp.data.encoding import Encoding
from llhd.gp.data.transforms import OutputTransform
from llhd.gp.predictors.local_gp import LocalGP
from llhd.gp.predictors.two_level import TwoLevelGP
from llhd.gp.predictors.uneven_noise import UnevenNoise


def outputs_last(values: Tensor) -> Tensor:
    """From outputs first to outputs last, with no such axis for a single output."""
    return values[0] if len(values) == 1 else values.movedim(0, -1).contiguous()


class Request(NamedTuple):
    """What a user has asked of each query."""

    noise: bool
    #: In place of the mean and std, the ends of an interval that reaches so many stds.
    reach: float | None = None

    def answer(
        self,
        transform: OutputTransform,
        uneven: UnevenNoise | None,
        unit: Tensor,
        mean: Tensor,
        std: Any,
    ) -> tuple[Tensor, Any]:
        """The answer in the user's units, from standardised moments at encoded points."""
        inverse: Any = transform.inverse
        if not self.noise and transform.noise is not None:
            size = 1.0 if uneven is None else uneven.size(unit)
            inverse = partial(transform.mean_response, size=size)
        if self.reach is None:
            return inverse(mean, std)
        # The transform of a negative output runs the other way.
        one, other = (inverse(mean + sign * self.reach * std, None)[0] for sign in (-1, 1))
        return one.minimum(other), one.maximum(other)


class Assessment(NamedTuple):
    """What to expect at new points. The lists have an entry per output, as in ``Accuracy``."""

    rmse: list[float]
    coverage: list[float]
    #: A warning of why the errors at new points may be larger than the runs show.
    caveat: str | None = None
    #: Runs, their errors and their stds, for a plot just after the fit. They are not saved.
    held_out: tuple[Tensor, Tensor, Tensor] | None = None
    #: Whether new points are taken to be like the runs, and not to fill the space.
    like_runs: bool = False

    def at_least(self, rmse: Tensor) -> Assessment:
        return self._replace(rmse=rmse.maximum(rmse.new_tensor(self.rmse)).tolist())


class Searched(NamedTuple):
    """What ``add`` goes on from."""

    #: The runs that the last whole search had, and the degree of the additive term.
    runs: int
    degree: int
    #: The search's result for each kernel.
    candidates: list[Any]


@with_fields
class ListedRuns(State):
    """The ``points`` in the user's units, each run's ``site``, and each site's ``first`` run."""

    points: Tensor
    site: Tensor
    first: Tensor
    #: ``(K, runs)``, if the user has given each run's noise.
    stds: Tensor | None = None


@with_fields
class FittedGP(State):
    """Inputs are encoded, a predictor gives a standardised output, and a transform maps it back."""

    encoding: Encoding
    predictor: TwoLevelGP
    #: The runs' outputs, ``(runs,)`` or ``(runs, K)``.
    y: Tensor
    names: tuple[str, ...]
    plan: Design | None
    #: The runs' points, or None if the plan gives them.
    runs: ListedRuns | None = None
    #: The fit to a coarse simulator's runs, whether or not it has helped.
    coarse: FittedGP | None = None
    #: None for the paper's windows, which are not assessed, and for a draft before its validation.
    assessment: Assessment | None = None
    #: None for a ``WindowGP``, and for a file from before version 5.
    searched: Searched | None = None

    @property
    def rmse(self) -> Tensor:
        """The RMSE ``(K,)`` to expect at new points."""
        assert self.assessment is not None
        return self.y.new_tensor(self.assessment.rmse)

    @property
    def caveat(self) -> str | None:
        return None if self.assessment is None else self.assessment.caveat

    @property
    def transform(self) -> OutputTransform:
        return self.predictor.transform

    @property
    def local_gp(self) -> LocalGP:
        return self.predictor.local_gp

    @property
    def outputs(self) -> Tensor:
        """The runs' outputs ``(K, runs)``."""
        return self.y.view(len(self.y), -1).T

    @property
    def listed(self) -> ListedRuns:
        assert self.runs is not None, "only an Emulator lists its runs"
        return self.runs

    def predict(
        self,
        points: Tensor,
        *,
        std: bool,
        noise: bool,
        blend: bool = False,
        far: bool = False,
        reach: float | None = None,
    ) -> tuple[Tensor, Any]:
        """The mean and std ``(K, q)`` in the user's units. ``far`` points may lie anywhere."""
        if not len(points):
            empty = points.new_empty(len(self.names), 0)
            return empty, empty
        unit = self.encoding(points)
        if far:  # clamp beyond any length scale, so that squares stay finite
            unit = unit.clamp(-1e4, 1e4)
        moments = self.predictor.moments(unit, std=std, noise=noise, blend=blend)
        return Request(noise, reach).answer(self.transform, self.predictor.noise, unit, *moments)

    def errors(self, rows: Tensor, mean: Tensor, std: Tensor) -> tuple[Tensor, Tensor]:
        """From standardised predictions at runs to errors and stds in the user's units."""
        predicted, spread = self.transform.inverse(mean, std)
        assert spread is not None
        errors = self.outputs[:, rows] - predicted
        return errors, spread.where(~errors.isnan(), torch.nan)
